"""Odometry that was wrong at one step: where that was, and the loosened edges that say so."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from mac_ros.arrays import FloatArray
from mac_ros.geometry.groups import diagonals
from mac_ros.graph.covariances import covariance_of, invert_noise
from mac_ros.graph.edges import Edges, is_planar, make_edges
from mac_ros.graph.pose_graph import PoseGraph
from mac_ros.outliers.solution import Slip, Solution
from mac_ros.outliers.verdicts import Findings, Stretch

_SHORTLIST = 12  # chains whose test is made exact, since draws cannot tell near rivals apart
_LONGEST = 16  # steps in a stretch; each costs every later skeleton a node
_ANYWHERE = 1e4, 1e2  # m² and rad²: a false tie stays, but only to keep its poses in the graph
# Metres and radians: the sigmas of a slip that only turns, or only shifts. Smaller ones would leave
# the loosened step too stiff to take up what the estimate of the slip has missed.
_LEAST_SHIFT, _LEAST_TURN = 0.1, 0.05
_AS_LIKELY = 3.0  # times the least shift: steps that need no more may as well be the one


def likeliest_slip(solution: Solution, least_chi2: float) -> Slip | None:
    """In the chain that the rest contradicts most, the steps where the least shift would do."""
    chains = np.arange(len(solution.chains))
    if not len(chains):
        return None
    rough = solution.run_chi2(chains, chains, np.zeros(solution.group.dof))
    if rough.max() < least_chi2 / 2:  # draws seldom miss χ² by half
        return None
    shortlist = rough.argsort()[-_SHORTLIST:]
    errors, covariances, chi2 = solution.misclosures(shortlist)
    worst = int(chi2.argmax())
    if chi2[worst] < least_chi2:
        return None
    return _within(solution, solution.chains[shortlist[worst]], errors[worst], covariances[worst])


def _within(solution: Solution, node: int, error: FloatArray, covariance: FloatArray) -> Slip:
    """Where in the chain from this node its error arose."""
    group = solution.group
    skeleton, reckoning, _ = solution.estimate
    places = np.arange(skeleton.places[node], skeleton.places[node + 1] + 1)
    rows = skeleton.odometry.rows_at(places)

    # The chain's error, as a jump at the end of each of its steps.
    step_T_end = group.inverse(reckoning.poses(rows[1:])) @ reckoning.poses(rows[-1:])
    jumps = step_T_end @ group.exp(error[None]) @ group.inverse(step_T_end)
    squared_shift = (jumps[:, :-1, -1] ** 2).sum(axis=1)
    variance = diagonals(group.carry(step_T_end, covariance))[:, : group.space].sum(axis=1)

    best = squared_shift.argmin()
    limit = _AS_LIKELY**2 * (squared_shift[best] + variance[best]) + _LEAST_SHIFT**2
    steps = np.flatnonzero(squared_shift <= limit)
    middle = steps[len(steps) // 2]
    steps = steps[np.abs(steps - middle) <= _LONGEST // 2]
    turn = float(group.angle(group.log(jumps[:1]))[0])
    variances = float(squared_shift[steps].max()) + _LEAST_SHIFT**2, turn**2 + _LEAST_TURN**2
    return Slip(rows[steps[0] : steps[-1] + 2], variances)


def loosened_odometry(
    graph: PoseGraph, findings: Findings, known: Sequence[Stretch] = ()
) -> list[Stretch]:
    """The slips, and the ties that are outliers. Those that are `known` are not built again."""
    archive, ties = graph.odometry.archive, graph.odometry.ties
    wrong = ties.edges[ties.find(sorted(findings.outliers.keys() & ties.slot_of.keys()))]
    built = {(old.first, old.last, old.variances or old.given["id"][0]): old for old in known}
    stretches = []
    for edge in wrong[:, None]:
        first, last = sorted(edge[["source", "target"]].tolist()[0])
        stretch = built.get((first, last, edge["id"][0]))
        stretches.append(stretch or Stretch(first, last, edge, _loosened(edge, _ANYWHERE)))
    for first, last, variances in findings.slips:
        stretch = built.get((first, last, variances))
        if not stretch:
            given = archive.within(first, last)
            given = given[~np.isin(given["id"], wrong["id"])]
            steps = len(np.unique(np.maximum(given["source"], given["target"])))
            loose = _loosened(given, np.divide(variances, max(steps, 1)))
            stretch = Stretch(first, last, given, loose, variances)
        stretches.append(stretch)
    return [stretch for stretch in stretches if len(stretch.given)]


def _loosened(edges: Edges, variances: ArrayLike) -> Edges:
    """With these variances of translation and rotation added. Their ids stay."""
    covariance = covariance_of(edges) + np.diag(np.repeat(variances, 3))
    information = invert_noise(covariance, is_planar(edges))
    ends = edges["source"], edges["target"]
    loose = make_edges(*ends, edges["pose"], information, closure=False, stamp=edges["stamp"])
    loose["id"] = edges["id"]
    return loose
