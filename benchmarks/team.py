"""λ₂ against bytes sent, for a team of robots: python -m benchmarks.team [--plot PNG].

A match between two robots is verified by sending either of its keyframes to the other robot.
"""

import argparse
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from benchmarks.cases import geometric_mean
from mac_ros import select_edges
from mac_ros.cli.output import print_table
from mac_ros.evaluation import worlds
from mac_ros.evaluation.maps import as_png
from mac_ros.graph.edges import selection_input
from mac_ros.graph.keys import track_of

ROBOTS, POSES, MATCHES = 4, 600, 6000
MEDIAN_KILOBYTES, SPREAD = 60, 0.6  # of a keyframe's size, which is log-normal
KILOBYTES = (500, 1000, 2000, 4000, 8000, 16_000)
SEEDS = range(3)
WAYS = ("keyframes by cost", "matches, then paid for", "… with all that those keyframes verify")


class Team(NamedTuple):
    fixed: tuple
    matches: tuple
    ends: np.ndarray  # (matches, 2): the groups of each match's two keyframes
    groups: list[np.ndarray]
    kilobytes: np.ndarray


def simulate(seed: int) -> Team:
    """A group is one keyframe sent to one robot. Closures within a robot cost nothing."""
    edges = worlds.sessions(ROBOTS, POSES, MATCHES, seed).edges
    edges["closure"] = track_of(edges["source"]) != track_of(edges["target"])
    fixed, matches = selection_input(edges)
    keys = np.column_stack(matches[:2])
    sendings = np.column_stack([keys.ravel(), track_of(keys[:, ::-1].ravel()).astype(np.uint64)])
    sendings, ends = np.unique(sendings, axis=0, return_inverse=True)
    keyframes, keyframe = np.unique(sendings[:, 0], return_inverse=True)
    sizes = MEDIAN_KILOBYTES * np.random.default_rng(seed).lognormal(0, SPREAD, len(keyframes))
    ends = ends.reshape(-1, 2)
    groups = [np.flatnonzero((ends == group).any(axis=1)) for group in range(len(sendings))]
    return Team(fixed, matches, ends, groups, sizes[keyframe])


def keyframes_for(team: Team, chosen: np.ndarray) -> list[int]:
    """A cheap cover of the chosen matches: greedily, the most matches for a kilobyte."""
    ends, sent = team.ends[chosen], []
    while len(ends):
        sent.append(
            np.argmax(np.bincount(ends.ravel(), minlength=len(team.groups)) / team.kilobytes)
        )
        ends = ends[(ends != sent[-1]).all(axis=1)]
    return sent


def lambda2_of_each_way(team: Team, kilobytes: float) -> tuple[float, float, float]:
    graph = team.fixed, team.matches
    ours = select_edges(*graph, kilobytes, costs=team.kilobytes, groups=team.groups)
    low, high, paid, sent = 0, len(team.ends), 0.0, []
    while high - low > 1:  # the most matches whose keyframes fit
        middle = (low + high) // 2
        selection = select_edges(*graph, middle)
        needed = keyframes_for(team, selection.indices)
        if team.kilobytes[needed].sum() <= kilobytes:
            low, paid, sent = middle, selection.lambda2, needed
        else:
            high = middle
    verified = np.isin(team.ends, sent).any(axis=1)
    extras = select_edges(team.fixed, [column[verified] for column in team.matches], len(verified))
    return ours.lambda2, paid, extras.lambda2


def draw(values: np.ndarray, path: str) -> None:
    figure = Figure(figsize=(6, 4), constrained_layout=True)
    axes = figure.subplots()
    for way, column, marker in zip(WAYS, values.T, "os^", strict=True):
        axes.plot(np.array(KILOBYTES) / 1000, column, marker + "-", label=way)
    axes.set(title=f"{ROBOTS} robots, {POSES} keyframes each", xlabel="megabytes sent", ylabel="λ₂")
    axes.set(xlim=(0, None), ylim=(0, None))
    axes.grid(alpha=0.3)
    axes.legend()
    Path(path).write_bytes(as_png(figure, dpi=100))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plot", help="Also draw the table, to this PNG.")
    args = parser.parse_args()
    teams = [simulate(seed) for seed in SEEDS]
    runs = np.array([[lambda2_of_each_way(team, size) for team in teams] for size in KILOBYTES])
    values = np.array([[geometric_mean(way) for way in each.T] for each in runs])
    rows = [
        (f"{size:,}", *row, row[0] / row[1:].max())
        for size, row in zip(KILOBYTES, values, strict=True)
    ]
    print_table(rows, ("λ₂ for kilobytes", *WAYS, "gain"))
    if args.plot:
        draw(values, args.plot)


if __name__ == "__main__":
    main()
