"""mac_ros demo: both nodes as real processes, a graph played through them, a table and a map."""

import argparse
from pathlib import Path

import numpy as np

from mac_ros.cli import flags, output
from mac_ros.cli.policy import count_budget
from mac_ros.cli.replay import needing_ros
from mac_ros.errors import InputError
from mac_ros.formats.atomic import atomic_path
from mac_ros.formats.reading import InputSettings, read_recording
from mac_ros.graph.poses import Trajectory
from mac_ros.online.reports import Status

HELP = "Play a graph through both nodes, print how well it went and draw the map."

_RATE = 1000.0  # factors a second
_EXAMPLE = "sphere2500.txt"  # ships with gtsam


def add_arguments(parser: argparse.ArgumentParser) -> None:
    flags.add_input(parser, optional=True)
    parser.add_argument(
        "--budget", default="20%", metavar="N|N%", help="Closures to keep. Default: 20%%."
    )
    parser.add_argument(
        "-o", "--output", default="mac_ros_demo.png", metavar="PNG", help="Where to save the map."
    )
    parser.add_argument("--json", action="store_true", help="Print one JSON object.")


def run(args: argparse.Namespace) -> int:
    with needing_ros():
        from mac_ros.nodes.demo import run_live
        from mac_ros.nodes.player import schedule
    from mac_ros.backend.batch import solve
    from mac_ros.backend.examples import example_graph
    from mac_ros.evaluation.maps import draw_map
    from mac_ros.evaluation.metrics import trajectory_errors

    if args.input is None:
        recording = read_recording(example_graph(_EXAMPLE), InputSettings(toro_order="toro"))
    else:
        recording = flags.read_input(args)
    edges, seconds = schedule(recording, _RATE)
    odometry = edges[~edges["closure"]]
    if not len(odometry):
        raise InputError(f"{args.input} has no odometry: no edge joins two consecutive poses")
    budget = count_budget(args.budget, int(edges["closure"].sum()))
    with output.progress(len(edges), "replay", "factor") as bar:
        live = run_live(edges, seconds, {"budget": budget}, bar.update)

    estimate = Trajectory(np.union1d(odometry["source"], odometry["target"]), live.poses)
    kept = np.isin(edges["id"], live.ids)
    everything, sparse = solve(edges), solve(edges[kept])
    result = {
        name: kind(live.diagnostics[name])
        for name, kind in Status.__annotations__.items()
        if kind in (int, float)
    }
    result.update(
        ate=trajectory_errors(estimate, everything.trajectory).ate_rmse,
        backend_seconds=sparse.seconds,
        backend_seconds_full=everything.seconds,
        picture=args.output,
    )
    name = Path(args.input or _EXAMPLE).name
    title = f"{name}: {result['retained']:,} of {result['loop_closures_seen']:,} closures kept"
    with atomic_path(args.output) as path:
        path.write_bytes(draw_map(estimate, edges, live.ids, title))
    if args.json:
        output.print_json(result)
        return 0
    rows = [(label, result[key]) for label, key in _ROWS.items() if result[key] != _USUAL.get(key)]
    output.print_table(rows, (name, "result"))
    print(f"The map is in {args.output}")
    return 0


_USUAL = {"pending": 0, "components": 1}  # these rows show only with another value
_ROWS = {
    "poses": "poses",
    "loop closures seen": "loop_closures_seen",
    "loop closures kept": "retained",
    "loop closures rejected": "rejected",
    "loop closures whose poses lack odometry": "pending",
    "separate pieces (so λ₂ is 0)": "components",
    "λ₂": "lambda2",
    "λ₂ upper bound": "upper_bound",
    "trajectory error against keeping all (m)": "ate",
    "back-end solve (s)": "backend_seconds",
    "back-end solve, keeping all (s)": "backend_seconds_full",
}
