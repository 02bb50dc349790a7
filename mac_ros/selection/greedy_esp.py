"""Greedy ESP (Khosoussi et al. 2019): maximise log det of the Laplacian, one edge at a time.

Adding an edge raises the log-determinant by log(1 + w R), so the best one has the largest w R.
"""

import numpy as np

from mac_ros.arrays import FloatArray, IndexArray
from mac_ros.selection.problem import TIE, Links, Problem
from mac_ros.selection.rounding import largest
from mac_ros.selection.search import Search
from mac_ros.spectral.laplacian import Laplacian, differences
from mac_ros.spectral.resistance import unit_responses

_BLOCK = 32  # right-hand sides solved at once


def greedy_esp(problem: Problem, budget: int, search: Search) -> IndexArray:
    """The exact greedy choice. Pieces are first joined by their heaviest candidates.

    Scores are computed once. After that one solve a step keeps all of them exact
    (Sherman-Morrison), which costs less than the many re-evaluations of a lazy queue.
    The lazy bound, that a score can only fall, still decides when rounding calls for a fresh one.
    """
    links, offset = problem.candidates, len(problem.fixed.i)
    chosen = list(problem.joins(np.argsort(-links.weight, kind="stable"))[:budget])
    taken = problem.mask(np.array(chosen, np.intp))
    laplacian = problem.laplacian(exact=True).factor(problem.weights(links.weight * taken))
    score = _scores(laplacian, links, search)
    score[taken] = -np.inf
    while len(chosen) < budget and not search.expired:
        k = int(np.argmax(score))
        response = unit_responses(laplacian, links.i[k : k + 1], links.j[k : k + 1])[0]
        coupling = differences(response, links.i, links.j)
        weight, stale = links.weight[k], score[k]
        score[k] = weight * coupling[k]
        if score[k] < stale * (1 - TIE) and score[k] < score.max():
            continue
        score -= links.weight * coupling**2 * (weight / (1 + score[k]))
        score[k] = -np.inf
        chosen.append(k)
        laplacian.strengthen(offset + k, weight)
    return np.concatenate([np.array(chosen, np.intp), largest(score, budget - len(chosen))])


def _scores(laplacian: Laplacian, links: Links, search: Search) -> FloatArray:
    """w R for every candidate; for those that the deadline cuts off, w alone."""
    score = links.weight.copy()
    for start in range(0, len(score), _BLOCK):
        if search.expired:
            break
        i, j = links.i[start : start + _BLOCK], links.j[start : start + _BLOCK]
        response, row = unit_responses(laplacian, i, j), np.arange(len(i))
        score[start : start + _BLOCK] *= response[row, i] - response[row, j]
    return score
