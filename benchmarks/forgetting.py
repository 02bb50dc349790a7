"""Poses held against the error on recorded graphs: python -m benchmarks.forgetting GRAPH.g2o …

Each graph needs its ground truth beside it, as GRAPH_truth.txt.
"""

import argparse
from dataclasses import replace
from pathlib import Path

from mac_ros.backend.settings import BackendSettings
from mac_ros.cli.output import print_table
from mac_ros.evaluation.batch import reduced, screened
from mac_ros.evaluation.folding import refined
from mac_ros.evaluation.metrics import trajectory_errors
from mac_ros.evaluation.playback import run_online
from mac_ros.evaluation.truth import match_truth
from mac_ros.formats.reading import read_recording
from mac_ros.formats.recording import Recording
from mac_ros.formats.trajectories import read_trajectory
from mac_ros.geometry.poses import Trajectory
from mac_ros.graph.edges import arrival_order
from mac_ros.online.settings import SparsifierSettings


def online(recording: Recording, settings: SparsifierSettings) -> Trajectory:
    run = run_online(recording, settings, every=25, backend=BackendSettings(), course=False)
    return run.trajectory


def at_once(recording: Recording, settings: SparsifierSettings) -> Trajectory:
    edges = recording.edges[arrival_order(recording.edges)]
    verdict = screened(edges, recording, settings.screen_sigmas)[0]
    edges = verdict.edges[~verdict.false]
    if settings.place_size:
        edges = reduced(edges, recording.pins(edges), verdict.noise, settings)
    return refined(edges, edges[edges["closure"]], verdict.noise, BackendSettings())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("graphs", nargs="+", type=Path)
    parser.add_argument("--place-size", type=float, default=3.0)
    parser.add_argument("--settle-after", type=int, default=SparsifierSettings.settle_after)
    args = parser.parse_args()
    settings = SparsifierSettings(place_size=args.place_size, settle_after=args.settle_after)
    rows = [("graph", "way", "poses", "held", "error (m)", "keeping all", "… at the poses held")]
    for path in args.graphs:
        recording = read_recording(path)
        truth_file = read_trajectory(path.with_name(f"{path.stem}_truth.txt"))
        truth = match_truth(truth_file, recording.edges, by="key")[0]
        for way in (at_once, online):
            few, every = way(recording, settings), way(recording, replace(settings, place_size=0))
            same = Trajectory(few.keys, every.at(few.keys))
            errors = (trajectory_errors(poses, truth).ate_rmse for poses in (few, every, same))
            rows.append((path.stem, way.__name__, len(every.keys), len(few.keys), *errors))
    print_table(rows)


if __name__ == "__main__":
    main()
