"""Odometry that was wrong at one step: where that was, and the loosened edges that say so."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from mac_ros.geometry.groups import diagonals, sandwich
from mac_ros.graph.covariances import covariance_of, invert_noise
from mac_ros.graph.edges import Edges, is_planar, make_edges
from mac_ros.graph.pose_graph import PoseGraph
from mac_ros.outliers.solution import Slip, Solution
from mac_ros.outliers.verdicts import Findings, Stretch

_SHORTLIST = 12  # chains whose test is made exact, since draws cannot tell near rivals apart
_LONGEST = 16  # steps in a stretch; each costs every later skeleton a node
_ANYWHERE = 1e4, 1e2  # m² and rad²: a false tie stays, but only to keep its poses in the graph
_LEAST = 0.1, 0.05  # metres and radians: the sigmas of a slip that only turns, or only shifts


def likeliest_slip(solution: Solution, least_chi2: float) -> Slip | None:
    """In the chain that the rest contradicts most, the steps where the least shift would do."""
    group, skeleton, chains = solution.group, solution.skeleton, np.arange(len(solution.chains))
    if not len(chains):
        return None
    rough = solution.run_chi2(chains, chains, np.zeros(group.dof))
    if rough.max() < least_chi2 / 2:
        return None
    shortlist = rough.argsort()[-_SHORTLIST:]
    errors, covariances, chi2 = solution.misclosures(shortlist)
    if chi2[best := int(chi2.argmax())] < least_chi2:
        return None
    node, reckoning = solution.chains[shortlist[best]], solution.estimate.reckoning
    rows = skeleton.odometry.rows_at(
        np.arange(skeleton.places[node], skeleton.places[node + 1] + 1)
    )
    # The chain's error, as a jump at the end of each of its steps.
    k_T_b = group.inverse(reckoning.poses(rows[1:])) @ reckoning.poses(rows[-1:])
    jumps = k_T_b @ group.exp(errors[[best]]) @ group.inverse(k_T_b)
    shift = (jumps[:, :-1, -1] ** 2).sum(axis=1)
    doubt = diagonals(sandwich(group.adjoint(k_T_b), covariances[best]))[:, : group.space].sum(
        axis=1
    )
    # Steps that need up to three times the least shift are about as likely.
    near = np.flatnonzero(shift <= 9 * (shift.min() + doubt[shift.argmin()]) + _LEAST[0] ** 2)
    middle = near[len(near) // 2]
    near = near[np.abs(near - middle) <= _LONGEST // 2]
    turn = float(group.angle(group.log(jumps[:1]))[0])
    variances = float(shift[near].max()) + _LEAST[0] ** 2, turn**2 + _LEAST[1] ** 2
    return Slip(rows[near[0] : near[-1] + 2], variances)


def loosened_odometry(
    graph: PoseGraph, findings: Findings, known: Sequence[Stretch] = ()
) -> list[Stretch]:
    """The slips, and the ties that are outliers. Those that are `known` are not built again."""
    archive, ties = graph.odometry.archive, graph.odometry.ties
    wrong = ties.edges[ties.find(sorted(findings.outliers.keys() & ties.slot_of.keys()))]
    built = {(each.first, each.last, each.variances or each.given["id"][0]): each for each in known}
    stretches = []
    for edge in wrong[:, None]:
        first, last = sorted(edge[["source", "target"]].tolist()[0])
        stretch = built.get((first, last, edge["id"][0]))
        stretches.append(stretch or Stretch(first, last, edge, _loosened(edge, _ANYWHERE)))
    for first, last, variances in findings.slips:
        if not (stretch := built.get((first, last, variances))):
            given = archive.within(first, last)
            given = given[~np.isin(given["id"], wrong["id"])]
            steps = len(np.unique(np.maximum(given["source"], given["target"])))
            loose = _loosened(given, np.divide(variances, max(steps, 1)))
            stretch = Stretch(first, last, given, loose, variances)
        stretches.append(stretch)
    return [each for each in stretches if len(each.given)]


def _loosened(edges: Edges, variances: ArrayLike) -> Edges:
    """With these variances of translation and rotation added. Their ids stay."""
    covariance = covariance_of(edges) + np.diag(np.repeat(variances, 3))
    source, target, pose, stamp = (edges[name] for name in ("source", "target", "pose", "stamp"))
    loose = make_edges(
        source, target, pose, invert_noise(covariance, is_planar(edges)), False, stamp
    )
    loose["id"] = edges["id"]
    return loose
