"""select_edges in place of Swarm-SLAM's own copy of MAC. Copy this file beside your nodes, and say

    AlgebraicConnectivityMaximization.run_mac_solver = run_mac_solver

Swarm-SLAM selects among matches before it verifies them, since verifying one sends a keyframe.
So this is the place to save bandwidth: our node sees only the closures that have passed.

Run as a script, it chooses among the matches of two robots for three rounds.
"""

from typing import NamedTuple

import numpy as np

import mac_ros

LEAST_WEIGHT = 1e-6  # a similarity can be zero or below, and a weight cannot


def run_mac_solver(self, fixed_edges, candidate_edges, w_init, nb_candidates_to_choose):
    """1 for each candidate to verify, and 0 for the others. An edge has `i`, `j` and `weight`.

    `w_init` marks the best scores. select_edges needs no such start.
    """
    fixed = as_arrays(fixed_edges)
    selection = mac_ros.select_edges(fixed, as_arrays(candidate_edges), nb_candidates_to_choose)
    chosen = np.zeros(len(candidate_edges))
    chosen[selection.indices] = 1
    return chosen


def as_arrays(edges):
    weights = [max(edge.weight, LEAST_WEIGHT) for edge in edges]
    return [edge.i for edge in edges], [edge.j for edge in edges], weights


class Match(NamedTuple):
    i: int
    j: int
    weight: float


def main():
    keyframes, rng = 200, np.random.default_rng(0)
    fixed = [Match(k, k + 1, 1.0) for k in range(2 * keyframes - 1) if k != keyframes - 1]
    matches = [Match(k, keyframes + k, rng.uniform(0.5, 1)) for k in range(keyframes)]
    for number in (1, 2, 3):
        chosen = run_mac_solver(None, fixed, matches, None, 4)
        verified = [match for match, taken in zip(matches, chosen, strict=True) if taken]
        fixed += [match._replace(weight=1.0) for match in verified]
        matches = [match for match in matches if match not in verified]
        print(f"round {number}:", *(match.i for match in verified))


if __name__ == "__main__":
    main()
