"""Poses for the graph as a cycle left it: rough ones at once, and refined ones on request."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mac_ros.arrays import FloatArray, IndexArray
from mac_ros.estimation.estimate import Estimate, trajectory_of
from mac_ros.estimation.guess import chordal_guess
from mac_ros.estimation.kernel import Kernel
from mac_ros.estimation.least_squares import LeastSquares
from mac_ros.estimation.noise import NoiseModel
from mac_ros.estimation.refinement import Refinement
from mac_ros.geometry import poses
from mac_ros.geometry.poses import Trajectory
from mac_ros.graph.absolute import is_tilt, locates
from mac_ros.graph.edges import EDGE, concatenated
from mac_ros.graph.placement import Start, in_map
from mac_ros.graph.pose_graph import PoseGraph
from mac_ros.graph.skeleton import Skeleton
from mac_ros.online.published import Published
from mac_ros.online.table import ConstraintTable, State
from mac_ros.outliers.detector import Detector
from mac_ros.spectral.threads import one_blas_thread

_STEPS = 30  # of a refinement, which takes under ten unless the kernel keeps changing its mind


class RefinedMap(NamedTuple):
    trajectory: Trajectory
    local_T_map: FloatArray | None  # in the frame of the absolute measurements, if it has any


class Sketch(NamedTuple):
    """Any thread may read it. Its poses are in the back end's map frame."""

    published: Published
    estimate: Estimate
    starts: Mapping[int, Start]
    nodes: Trajectory  # rough: the ends of the retained closures and of the odometry

    @classmethod
    def of(
        cls,
        published: Published,
        table: ConstraintTable,
        detector: Detector,
        starts: Mapping[int, Start],
    ) -> "Sketch":
        """Between two cycles."""
        odometry, ties = table.graph.odometry, np.flatnonzero(~table.graph.constraints.is_closure)
        keys = (key for start in starts.values() for key in (start.key, start.parent))
        rows = [*odometry.stops, *(odometry.row_of[n] for n in keys if n in odometry.row_of)]
        used = np.union1d(table.rows[State.RETAINED], ties)
        estimate, problem = rough_estimate(table.graph, detector, used, np.array(rows, np.intp))
        links = np.zeros(len(problem.factors.i), EDGE)
        links["source"] = problem.keys[problem.factors.i]
        links["target"] = problem.keys[problem.factors.j]
        order = problem.keys.argsort()
        nodes = Trajectory(problem.keys[order], odometry.group.to_rows(estimate.nodes[order]))
        return cls(published, estimate.frozen(), starts, in_map(nodes, links, starts))

    def trajectory(self) -> Trajectory:
        """Rough."""
        return in_map(self.estimate.trajectory(), self.published.graph(), self.starts)

    @one_blas_thread()
    def refined(self) -> RefinedMap:
        """At the optimum that a back end reaches with the default kernel."""
        retained, evidence = self.published.whole()
        rough = self.estimate.trajectory()
        if not len(rough.keys):
            return RefinedMap(rough, None)
        edges = concatenated([retained[~retained["closure"]], evidence.added])
        graph = PoseGraph.of(edges, noise=self.published.settings)
        graph.constraints.pinned = evidence.pinned
        odometry = graph.odometry
        start = graph.group.from_rows(rough.at(odometry.keys[: odometry.length]))
        refinement = Refinement(graph, NoiseModel.of(evidence.noise, odometry), Kernel())
        solved = trajectory_of(odometry, refinement.run([start], _STEPS).poses)
        level = [] if graph.group.planar else edges["target"][is_tilt(edges)].tolist()
        placed = in_map(solved, edges, self.starts, level=level)
        located = edges["target"][locates(edges)][:1]
        if not len(located):
            return RefinedMap(placed, None)
        [local_T_map] = poses.compose(solved.at(located), poses.inverse(placed.at(located)))
        return RefinedMap(placed, local_T_map)


def rough_estimate(
    graph: PoseGraph, detector: Detector, used: IndexArray, rows: IndexArray
) -> tuple[Estimate, LeastSquares]:
    """From the odometry and the constraints `used`, with a node at each of these `rows` too."""
    odometry, constraints, estimate = graph.odometry, graph.constraints, detector.estimate
    skeleton = Skeleton(odometry, constraints.i[used], constraints.j[used], rows)
    chains = estimate.reckoning.chains(*skeleton.chain_ends())[0]
    problem = LeastSquares.on(skeleton, chains.joined(constraints.factors(used)))
    nodes: FloatArray = np.tile(odometry.group.identity, (len(skeleton), 1, 1))
    unsolved = detector.posterior is None or len(odometry.starts) > 1
    if len(skeleton) > 1 and unsolved:
        nodes = chordal_guess(problem)
    elif len(skeleton):
        nodes = problem.gauge.anchored(odometry.group, estimate.at(skeleton.rows))
    return Estimate(skeleton, estimate.reckoning, nodes), problem
