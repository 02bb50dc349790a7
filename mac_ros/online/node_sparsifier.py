"""What the node needs of a Sparsifier beyond the Python interface."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from mac_ros.arrays import BoolArray, KeyArray
from mac_ros.estimation.estimate import Estimate
from mac_ros.estimation.guess import chordal_guess
from mac_ros.estimation.least_squares import LeastSquares
from mac_ros.geometry.groups import transposed
from mac_ros.geometry.poses import Trajectory
from mac_ros.graph.checks import Refusal
from mac_ros.graph.edges import EDGE, Edges, concatenated, make_edges
from mac_ros.graph.factors import measured
from mac_ros.graph.placement import Start, in_map
from mac_ros.graph.rows import check_rows
from mac_ros.graph.skeleton import Skeleton
from mac_ros.online.pipeline import Checkpoint
from mac_ros.online.published import Published
from mac_ros.online.sparsifier import Sparsifier
from mac_ros.online.store import Records
from mac_ros.online.table import State


class Sketch(NamedTuple):
    """The graph after a cycle with rough poses in the back end's map frame, for any thread."""

    published: Published
    estimate: Estimate
    starts: Mapping[int, Start]
    dropped_keys: KeyArray  # (2, n): the ends of the candidates that are not retained

    def trajectory(self) -> Trajectory:
        return in_map(self.estimate.trajectory(), self.published.graph(), self.starts)

    def dropped(self) -> Edges:
        """With their keys alone."""
        return _between(*self.dropped_keys)


class NodeSparsifier(Sparsifier):
    starts: Mapping[int, Start] = MappingProxyType({})  # where the map puts each session

    def receive(
        self, edges: Edges, withdrawn: KeyArray, invalid: int, source: Any, journal: Records
    ) -> list[Refusal]:
        """All that a source delivered at once, and its own state, stored in one transaction."""
        sound, _, refusals = check_rows(edges)
        with self._taking:
            self._inbox.withdraw(withdrawn.tolist())
            self._inbox.note("source", source)
            if self._store:
                self._store.record(journal)
            refusals += self._accept(sound, invalid + len(refusals))
            self._inbox.commit()
        return refusals

    def source_state(self) -> tuple[Any, Edges, Records]:
        """Before the first cycle: what a source needs to carry on after a restart."""
        odometry, closures, *_ = Checkpoint.of(self._published)
        edges = concatenated([odometry, closures, self._inbox.batch().net()[1]])
        if not self._store:
            return None, edges, {}
        return self._store.noted("source"), edges, self._store.load_journal()

    def resume(self, restore: Callable[[dict[str, Any], Edges, Records], None]) -> None:
        """Hand source_state() to a source. If it cannot use that, the store is named as damaged."""
        try:
            with self._store.reading() if self._store else nullcontext():
                state, held, journal = self.source_state()
                restore(state or {}, held, journal)
        except BaseException:
            if self._store:
                self._store.close()
            raise

    def has_tested(self, edges: Edges, believed: bool = False) -> BoolArray:
        """Right after a cycle: which of these it has taken into the graph, or also believes."""
        table, ids = self._sound_pipeline().table, edges["id"].tolist()
        rows, odometry = table.graph.constraints.find(ids), table.graph.odometry.archive.index_of
        if believed:
            rows = rows[table.state[rows] != State.REJECTED]
        closures = set(table.graph.constraints.ids[rows].tolist())
        return np.array([id_ in closures or id_ in odometry for id_ in ids], bool)

    def carried_to(self, closure: Edges, key: int) -> Edges:
        """Right after a cycle: one closure, moved on along the odometry to a later target."""
        pipeline = self._sound_pipeline()
        odometry, group = pipeline.graph.odometry, pipeline.graph.group
        a, b = odometry.rows_of(np.array([closure["target"][0], key], np.uint64))[:, None]
        if not odometry.on_one_segment(a, b) or odometry.place[a] > odometry.place[b]:
            return closure[:0]
        a_T_b, drift = pipeline.detector.estimate.reckoning.between(a, b)
        source_T_a, root = measured(group, self.settings, closure)
        covariance = np.linalg.inv(transposed(root) @ root) + drift
        information = np.linalg.inv(group.carry(group.inverse(a_T_b), covariance))
        information = (information + transposed(information)) / 2
        pose = group.to_rows(group.normalised(source_T_a @ a_T_b))
        return make_edges(closure["source"], [key], pose, information, True)

    def sketch(self) -> tuple[Sketch, Trajectory]:
        """Right after a cycle. Also the poses of the retained closures' ends."""
        with self._cycling:
            pipeline = self._sound_pipeline()
            table, estimate = pipeline.table, pipeline.detector.estimate
            odometry, constraints = table.graph.odometry, table.graph.constraints
            used = np.union1d(table.rows[State.RETAINED], np.flatnonzero(~constraints.is_closure))
            keys = (key for start in self.starts.values() for key in (start.key, start.parent))
            rows = [*odometry.stops, *(odometry.row_of[n] for n in keys if n in odometry.row_of)]
            skeleton = Skeleton(odometry, *constraints.links(used)[:2], np.array(rows, np.intp))
            chains = estimate.reckoning.chains(*skeleton.chain_ends())[0]
            problem = LeastSquares.on(skeleton, chains.joined(constraints.factors(used)))
            nodes = estimate.at(skeleton.rows)
            unsolved = pipeline.detector.posterior is None or len(odometry.starts) > 1
            if len(skeleton) > 1 and unsolved:
                nodes = chordal_guess(problem)
            elif len(skeleton):
                nodes = problem.gauge.anchored(odometry.group, nodes)
            order, (i, j) = problem.keys.argsort(), problem.factors[:2]
            poses = Trajectory(problem.keys[order], odometry.group.to_rows(nodes[order]))
            poses = in_map(poses, _between(problem.keys[i], problem.keys[j]), self.starts)
            dropped = odometry.keys[np.array(constraints.links(table.rows[State.RESERVE])[:2])]
            rough = Estimate(skeleton, estimate.reckoning, nodes).frozen()
            return Sketch(self._published, rough, self.starts, dropped), poses


def _between(source: KeyArray, target: KeyArray) -> Edges:
    edges = np.zeros(len(source), EDGE)
    edges["source"], edges["target"] = source, target
    return edges
