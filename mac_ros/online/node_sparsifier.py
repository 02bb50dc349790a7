"""What the node needs of a Sparsifier beyond the Python interface."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from mac_ros.arrays import BoolArray, IndexArray, KeyArray
from mac_ros.estimation.estimate import Estimate
from mac_ros.estimation.guess import chordal_guess
from mac_ros.estimation.least_squares import LeastSquares
from mac_ros.geometry.groups import transposed
from mac_ros.geometry.poses import Trajectory
from mac_ros.graph.checks import Refusal
from mac_ros.graph.edges import EDGE, Edges, concatenated, make_edges
from mac_ros.graph.factors import measured
from mac_ros.graph.placement import Start, in_map
from mac_ros.graph.skeleton import Skeleton
from mac_ros.online.published import Published
from mac_ros.online.sparsifier import Sparsifier
from mac_ros.online.store import Records


class Sketch(NamedTuple):
    """The graph after a cycle with rough poses in the back end's map frame, for any thread."""

    published: Published
    estimate: Estimate
    starts: Mapping[int, Start]
    dropped_rows: IndexArray  # (2, n): the ends of the candidates that are not retained

    def trajectory(self) -> Trajectory:
        return in_map(self.estimate.trajectory(), self.published.graph(), self.starts)

    def dropped(self) -> Edges:
        """With their keys alone."""
        return _between(*self.published.measurements.odometry.keys[self.dropped_rows])


class NodeSparsifier(Sparsifier):
    starts: Mapping[int, Start] = MappingProxyType({})  # where the map puts each session

    def receive(
        self, edges: Edges, withdrawn: KeyArray, invalid: int, source: Any, journal: Records
    ) -> list[Refusal]:
        """All that a source delivered at once, and its own state, stored in one transaction."""
        with self._taking:
            self._inbox.withdraw(withdrawn)
            self._inbox.notes["source"] = source
            if self._store:
                self._store.record(journal)
            return self._accept(edges, invalid)

    def source_state(self) -> tuple[Any, Edges, Records]:
        """Before the first cycle: what a source needs to carry on after a restart."""
        journal, graph = self._store.load_journal() if self._store else {}, self._held.graph
        closures = graph.constraints.edges(np.flatnonzero(graph.constraints.is_closure))
        held = concatenated([graph.odometry.archive.edges(), closures, self._held.waiting.edges()])
        return self._inbox.notes.get("source"), held, journal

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
        graph, ids = self._held.graph, edges["id"].tolist()
        found = set(graph.constraints.ids[graph.constraints.find(ids)].tolist())
        found -= self._held.rejected if believed else set()
        return np.array([n in found or n in graph.odometry.archive.index_of for n in ids], bool)

    def carried_to(self, closure: Edges, key: int) -> Edges:
        """Right after a cycle: one closure, moved on along the odometry to a later target."""
        odometry, group = self._held.odometry, self._held.graph.group
        a, b = odometry.rows_of(np.array([closure["target"][0], key], np.uint64))[:, None]
        if not odometry.on_one_segment(a, b) or odometry.place[a] > odometry.place[b]:
            return closure[:0]
        a_T_b, drift = self._held.detector.estimate.reckoning.between(a, b)
        source_T_a, root = measured(group, self.settings, closure)
        covariance = np.linalg.inv(transposed(root) @ root) + drift
        information = np.linalg.inv(group.carry(group.inverse(a_T_b), covariance))
        information = (information + transposed(information)) / 2
        pose = group.to_rows(group.normalised(source_T_a @ a_T_b))
        return make_edges(closure["source"], [key], pose, information, True)

    def sketch(self) -> tuple[Sketch, Trajectory]:
        """Right after a cycle. Also the poses of the retained closures' ends."""
        with self._cycling:
            held, odometry, closures = self._held, self._held.odometry, self._held.closures
            ends = closures.ends(np.flatnonzero(closures.retained))
            keys = (key for start in self.starts.values() for key in (start.key, start.parent))
            rows = [
                *odometry.stops,
                *(odometry.row_of[key] for key in keys if key in odometry.row_of),
            ]
            ties = odometry.ties.ends(odometry.ties.slots())
            skeleton = Skeleton(odometry, ends, ties, np.array(rows, np.intp))
            reckoning, constraints = held.detector.estimate.reckoning, held.graph.constraints
            used = np.union1d(
                constraints.find(self._published.ids), np.flatnonzero(~constraints.is_closure)
            )
            chains = reckoning.chains(*skeleton.chain_ends())[0]
            problem = LeastSquares.on(skeleton, chains.joined(constraints.factors(used)))
            nodes = held.detector.estimate.at(skeleton.rows)
            if len(skeleton) > 1 and (held.detector.posterior is None or len(odometry.starts) > 1):
                nodes = chordal_guess(problem)
            elif len(skeleton):
                nodes = problem.gauge.anchored(odometry.group, nodes)
            order, (i, j) = problem.keys.argsort(), problem.factors[:2]
            poses = Trajectory(problem.keys[order], odometry.group.to_rows(nodes[order]))
            poses = in_map(poses, _between(problem.keys[i], problem.keys[j]), self.starts)
            dropped = closures.ends(np.flatnonzero(closures.used & ~closures.retained)).reshape(
                2, -1
            )
            return Sketch(
                self._published, Estimate(skeleton, reckoning, nodes).frozen(), self.starts, dropped
            ), poses


def _between(source: KeyArray, target: KeyArray) -> Edges:
    edges = np.zeros(len(source), EDGE)
    edges["source"], edges["target"] = source, target
    return edges
