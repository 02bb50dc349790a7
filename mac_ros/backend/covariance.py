"""The covariance of a pose, in the frame that the estimate is given in."""

import numpy as np

from mac_ros.arrays import FloatArray, IndexArray, KeyArray
from mac_ros.backend.tracker import Tracker
from mac_ros.estimation.estimate import Estimate
from mac_ros.estimation.kernel import Kernel
from mac_ros.estimation.least_squares import LeastSquares, linearised, squared
from mac_ros.estimation.noise import NoiseModel
from mac_ros.estimation.reckoning import Reckoning
from mac_ros.geometry.groups import transposed
from mac_ros.graph.factors import Factors
from mac_ros.graph.pose_graph import PoseGraph
from mac_ros.graph.skeleton import Skeleton
from mac_ros.selection.rounding import evenly_spaced

_MOST = 500  # constraints beyond the retained. Leaving the others out only widens a covariance
# Of the retained, times a pose's degrees of freedom. A factorisation holds Python's lock, and in a
# dense 3D graph its cost grows about as the square of their number.
_MOST_RETAINED = 9000
_AROUND = 100  # constraints next to the first pose, on whose heading every position depends
_LATEST = 12  # constraints that came since, which a Kalman filter takes in; each adds two solves
# On the kernel's weights, which would also weaken closures that are as noisy as expected. A closure
# then counts in full until the kernel has doubled its sigma.
_LENIENCE = 4.0


def _slow_variance(factors: Factors, noise: NoiseModel) -> float:
    """The part of the latest fixes' error that no number of them averages out."""
    fixes = factors.take(np.flatnonzero(factors.locates)[-_AROUND:])
    if not len(fixes.j):
        return 0.0
    return float(np.median(fixes.horizontal_variances)) * noise.slow_share / (1 + noise.shared_with)


def _last(graph: PoseGraph, indices: IndexArray, count: int) -> IndexArray:
    """So many of the tilts among them, and as many of the others."""
    tilt = graph.constraints.is_tilt(indices)
    return np.concatenate([indices[~tilt][-count:], indices[tilt][-count:]])


class Marginals:
    """From one factorisation of a skeleton, which serves while the graph grows by a tenth."""

    reckoning: Reckoning

    def __init__(
        self,
        graph: PoseGraph,
        tracker: Tracker,
        retained: KeyArray,
        kernel: Kernel,
        earlier: "Marginals | None",
    ) -> None:
        """The running sums of `earlier` ones are used again."""
        reckoning = earlier.reckoning if earlier else Reckoning(graph.odometry, tracker.noise)
        constraints = graph.constraints
        self._graph = graph
        self._tracker = tracker
        # What it is made for:
        self._version = tracker.version
        self._gauge = tracker.pieces.gauge
        self._serial = constraints.added
        self._noise = tracker.noise

        indices = constraints.find(retained)
        count = min(len(indices), _MOST_RETAINED // graph.group.dof)
        retained = constraints.ids[indices[evenly_spaced(len(indices), count)]]
        used = tracker.skeleton_constraints(retained, _MOST)
        early = np.minimum(np.abs(constraints.i), constraints.j).argsort(kind="stable")
        early = _last(graph, early[::-1], _AROUND)
        late = _last(graph, np.arange(len(constraints)), _AROUND)
        used = np.unique(np.concatenate([used, early, late]))
        factors = tracker.noise.constraints(graph, used)
        self._slow = _slow_variance(factors, tracker.noise)
        skeleton = Skeleton(graph.odometry, factors.i, factors.j)
        self.reckoning = reckoning.under(tracker.noise)
        self._estimate = Estimate(skeleton, self.reckoning, tracker.poses[skeleton.rows])
        chains = self.reckoning.chains(*skeleton.chain_ends())[0]
        self._problem = problem = LeastSquares.on(skeleton, chains.joined(factors))
        linear = linearised(graph.group, problem.factors, tracker.poses[skeleton.rows])
        robust = np.append(np.zeros(len(chains.i), bool), constraints.robust(used))
        weights = np.minimum(_LENIENCE * kernel.weights(squared(linear.residual), robust), 1)
        problem.factored(linear.weighted(weights), tracker.poses[skeleton.rows])

    @property
    def current(self) -> bool:
        tracker, constraints = self._tracker, self._graph.constraints
        return (
            self._version == tracker.version
            and self._gauge is tracker.pieces.gauge
            and self._noise is tracker.noise
            and constraints.added - self._serial <= len(constraints) // 10
        )

    def of(self, row: int) -> FloatArray:
        """6 × 6, translation first, along the world's axes."""
        group = self._graph.group
        rows = np.array([row])
        own = self._updated(row)
        turn = self._tracker.poses[rows]
        turn[:, :-1, -1] = 0
        result = np.zeros((6, 6))
        result[np.ix_(group.axes, group.axes)] = group.carry(turn, own)[0]
        if self._tracker.pieces.located(rows):
            result[:2, :2] += self._slow * np.eye(2)
        return (result + result.T) / 2

    def _updated(self, row: int) -> FloatArray:
        """In the pose's frame, given the latest constraints on its segment too."""
        graph, group, constraints = self._graph, self._graph.group, self._graph.constraints
        latest = _last(graph, constraints.since(self._serial), _LATEST)
        factors = self._tracker.noise.constraints(graph, latest)
        factors = factors.turned(group, factors.i > factors.j)
        rows = np.concatenate([[row], factors.j, np.maximum(factors.i, 0)])
        joint = self._joint(rows)
        count = len(latest)
        if count:
            index = np.arange(count)
            j, i = 1 + index, 1 + count + index  # where each factor's poses are in `rows`
            earth = factors.i < 0
            local = factors._replace(i=np.where(earth, -1, i), j=j)
            linear = linearised(group, local, self._tracker.poses[rows])
            blocks = np.zeros((count, group.dof, len(rows), group.dof))
            blocks[index, :, j] = linear.at_j
            blocks[index, :, i] = np.where(earth[:, None, None], 0.0, linear.at_i)
            jacobian = blocks.reshape(count * group.dof, -1)
            cross = jacobian @ joint
            innovation = cross @ jacobian.T + np.eye(len(cross))
            joint = joint - cross.T @ np.linalg.solve(innovation, cross)
        return joint[None, : group.dof, : group.dof]

    def _joint(self, rows: IndexArray) -> FloatArray:
        """Of these poses, each in its own frame: from their nodes and the odometry since."""
        dof, count = self._graph.group.dof, len(rows)
        bridges = self._estimate.bridges(rows)
        by_node, by_onward = self._estimate.jacobians(bridges)

        # J Σ Jᵀ, with Σ the covariance of all nodes. J is zero but at the ends of these chains.
        columns: FloatArray = np.zeros((len(self._estimate.nodes), dof, count, dof))
        columns[bridges.node, :, np.arange(count)] = transposed(by_node)
        columns[bridges.onward, :, np.arange(count)] += transposed(by_onward)
        columns[self._problem.gauge.held] = 0
        columns = columns.reshape(len(columns), dof, count * dof)
        solved = self._problem.equations.solve(columns)
        ends = np.union1d(bridges.node, bridges.onward)
        from_nodes = np.concatenate(columns[ends]).T @ np.concatenate(solved[ends])

        # Two poses of one chain share the odometry up to the earlier of them.
        reach, to_pose = bridges.reach, bridges.to_pose
        earlier = np.where((rows[:, None] < rows)[..., None, None], reach[:, None], reach)
        shared = earlier - bridges.share[:, None] @ reach
        shared[bridges.node[:, None] != bridges.node] = 0
        from_odometry = to_pose[:, None] @ shared @ transposed(to_pose)
        return from_nodes + from_odometry.swapaxes(1, 2).reshape(from_nodes.shape)
