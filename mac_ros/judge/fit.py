"""The least-squares map of the odometry and a jury of closures, with what each edge costs it.

With whitened Jacobian J, the residuals of a fit are (I − H) r, where H = J (JᵀJ)⁻¹ Jᵀ. Freeing
some of them lowers χ² by gᵀ M⁻¹ g, with g the force that they bear and M its covariance (Baarda's
data snooping). Noise sent through the same factorisation estimates every M at once.
"""

import numpy as np

from mac_ros.arrays import FloatArray, IndexArray
from mac_ros.judge.normal_equations import NormalEquations
from mac_ros.judge.slips import Slip
from mac_ros.judge.survey import Survey
from mac_ros.judge.tolerance import Level, testimony
from mac_ros.skeleton.groups import apply, transposed
from mac_ros.skeleton.pose_graph import PoseGraph
from mac_ros.skeleton.skeleton import Estimate, Skeleton
from mac_ros.spectral.components import Components
from mac_ros.spectral.eigen import random_signs

_MESH = 64  # nodes spread along the odometry, which keep a chain's bend small
_MOST_STEPS = 12
_SETTLED = 0.05  # radians: the step after one this small would be about its square
_TYPICAL = 0.7  # the quantile at which a squared Gaussian is about its mean
_HEAVY_TAIL = 2.0  # by which the mean may exceed that
_WELL_SHOWN = 5.0  # degrees of freedom from which that quantile means something
_PRIOR_EVIDENCE = 0.7  # degrees of freedom an axis that the stated noise counts for


class Fit:
    """Edges are the chains, then the ties that bridge them, then the jurors.

    Ties beside a chain are left out: they mostly repeat it, and would leave nothing to contract.
    """

    def __init__(
        self,
        graph: PoseGraph,
        jurors: IndexArray,
        slips: list[Slip],
        level: Level,
        guess: Estimate,
        rng: np.random.Generator,
    ) -> None:
        odometry, group = graph.odometry, graph.group
        ties, jury = odometry.ties.motions(odometry.bridges()), testimony(graph, jurors)
        mesh = odometry.present(np.arange(0, jury.b.max(initial=0), 1 + odometry.length // _MESH))
        skeleton = Skeleton(odometry, *ties[:2], *jury[:2], mesh, *(slip.rows for slip in slips))
        edges = skeleton.chains().joined(ties, jury)
        self.graph = graph
        self.jurors = jurors
        self.slips = slips
        self.level = level
        self.edges = edges
        self.first_juror = len(edges.a) - len(jurors)
        self.chains = self.first_juror - len(ties.a)
        edges.covariance[: self.first_juror] *= level.odometry
        edges.covariance[self.first_juror :] *= level.closures
        for slip in slips:
            edges.covariance[: self.chains][np.isin(edges.b[: self.chains], slip.rows[1:])] += (
                slip.each
            )

        self.i, self.j = i, j = skeleton.node_before(edges.a), skeleton.node_before(edges.b)
        self._components = components = Components(len(skeleton), i, j)
        self._root = np.linalg.inv(np.linalg.cholesky(edges.covariance))
        self._system = system = NormalEquations(components, i, j, group.dof)
        nodes, unmeasure = guess.carried_to(skeleton, ties, jury).nodes, group.inverse(edges.a_T_b)
        for _ in range(_MOST_STEPS):
            i_T_j = group.inverse(nodes[i]) @ nodes[j]
            system.factor(-self._root, self._root @ group.adjoint(i_T_j))
            step, residual = system.solve(self._root @ group.log(i_T_j @ unmeasure)[..., None])
            nodes = nodes @ group.exp(-step[..., 0])
            if group.angle(step[i, :, 0]).max(initial=0) < _SETTLED:
                break
        self.redundancy = group.dof * (len(i) - len(skeleton) + components.count)
        self._residual, self.chi2 = residual[..., 0], float((residual**2).sum())
        # Enough draws that inverting their covariance seldom overstates a χ² by half.
        draws, self._drawn = system.solve(random_signs(rng, len(i), group.dof, 6 * group.dof + 6))
        steps = odometry.place[edges.b[: self.chains]] - odometry.place[edges.a[: self.chains]]
        turning = edges.covariance[: self.chains, -1, -1] / level.odometry / steps
        step_variance = float(np.median(turning)) if self.chains else np.inf
        self.survey = Survey(
            Estimate(skeleton, nodes), draws, components.labels, level, step_variance
        )

    def untwisted(self) -> Estimate | None:
        """A start from rotations alone (Martinec and Pajdla 2007), if that is far from this map.

        A false closure can wind a loop round once more, and no descent unwinds it afterwards.
        """
        (skeleton, nodes), n, edges = self.survey.estimate, self.graph.group.space, self.edges
        system, i, j = NormalEquations(self._components, self.i, self.j, n), self.i, self.j
        root = np.einsum("kii->k", edges.covariance[:, n:, n:])[:, None, None] ** -0.5
        j_R_i, rows = transposed(edges.a_T_b[:, :n, :n]), transposed(nodes[:, :n, :n])
        system.factor(-root * j_R_i, root * np.eye(n))
        u, _, vt = np.linalg.svd(
            transposed(rows - system.solve(root * (rows[j] - j_R_i @ rows[i]))[0])
        )
        u[:, :, -1] *= np.linalg.det(u @ vt)[:, None]
        rotations, nodes = u @ vt, nodes.copy()
        if np.einsum("kij,kji->k", rotations, rows).min() > n - 2:  # within a quarter turn
            return None
        system.factor(-root * np.eye(n), root * np.eye(n))
        places, steps = nodes[:, :n, n:], rotations[i] @ edges.a_T_b[:, :n, n:]
        places -= system.solve(root * (places[j] - places[i] - steps))[0]
        nodes[:, :n, :n] = rotations
        return Estimate(skeleton, nodes)

    def shown_level(self) -> Level:
        """The noise that the residuals show, on the worst axis (variance components)."""
        squares, expected = self._residual**2, (self._drawn**2).mean(axis=2)
        parts = slice(self.first_juror), slice(self.first_juror, None)
        factors = (
            _variance_factor(squares[part], expected[part], believed)
            for part, believed in zip(parts, self.level, strict=True)
        )
        return self.level.times(*factors)

    def forces(self, edges: slice) -> tuple[FloatArray, FloatArray, FloatArray]:
        """What these edges bear, its draws, and their information, at their starts."""
        root = transposed(self._root[edges])
        return (
            apply(root, self._residual[edges]),
            root @ self._drawn[edges],
            root @ self._root[edges],
        )

    def exact_forces(
        self, bodies: list[tuple[IndexArray, FloatArray]]
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """What each body bears, the covariance of that, and its information.

        A body is some edges, each with the matrix that carries a shift of the body to its start.
        """
        count, dof = self._residual.shape
        shifts = np.zeros((len(bodies), count, dof, dof))
        for shift, (edges, carry) in zip(shifts, bodies, strict=True):
            shift[edges] = self._root[edges] @ carry
        left = self._system.solve(np.concatenate(list(shifts), axis=2))[1]
        left = left.reshape(count * dof, len(bodies), dof).transpose(1, 0, 2)
        columns = shifts.reshape(len(bodies), count * dof, dof)
        force = transposed(columns) @ self._residual.ravel()
        return force, transposed(left) @ left, transposed(columns) @ columns


def _variance_factor(squares: FloatArray, expected: FloatArray, believed: float) -> float:
    """Squared residuals over their expectation, (edges, dof), on the worst axis.

    The few edges that a false run strains must not raise the level until they hide it.
    """
    ratio = squares / (expected + 1e-9)
    order = ratio.argsort(axis=0)
    ratio, weight = (np.take_along_axis(values, order, 0) for values in (ratio, expected))
    total = weight.sum(axis=0)
    typical = (ratio * (weight.cumsum(axis=0) <= _TYPICAL * total)).max(axis=0, initial=0)
    shown = np.minimum(
        squares.sum(axis=0), np.where(total > _WELL_SHOWN, _HEAVY_TAIL * typical * total, np.inf)
    )
    return float(((shown + _PRIOR_EVIDENCE / believed) / (total + _PRIOR_EVIDENCE)).max())
