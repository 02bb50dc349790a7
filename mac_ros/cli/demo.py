"""mac_ros demo: both nodes as real processes, a graph played through them, a table and maps."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from mac_ros.arrays import KeyArray
from mac_ros.backend.settings import BackendSettings
from mac_ros.cli import flags, output
from mac_ros.cli.policy import count_budget
from mac_ros.cli.replay import needing_ros
from mac_ros.errors import InputError
from mac_ros.estimation.noise import SensorNoise
from mac_ros.evaluation.learnt import as_learnt
from mac_ros.formats.atomic import atomic_path
from mac_ros.formats.reading import InputSettings, read_recording
from mac_ros.formats.recording import Recording
from mac_ros.formats.trajectories import chained
from mac_ros.geometry.poses import Trajectory
from mac_ros.graph.edges import Edges
from mac_ros.online.reports import Status
from mac_ros.online.settings import SparsifierSettings
from mac_ros.outliers.offline import find_outliers

HELP = "Play a graph through both nodes, print how well it went and draw the maps."

_RATE = 1000.0  # factors a second
_EXAMPLE = "sphere2500.txt"  # ships with gtsam
_FALSE_SHARE = 0.02  # of its closures
# Plain least squares. Among false closures it creeps on for over a hundred steps, and to no good.
_BELIEVING = BackendSettings(kernel="none", max_iterations=20)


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
        from mac_ros.nodes.live_run import run_live
        from mac_ros.nodes.player import schedule
    from mac_ros.backend.solver import solve
    from mac_ros.evaluation.maps import Panel, draw_side_by_side
    from mac_ros.evaluation.metrics import aligned, trajectory_errors

    recording, planted = _example() if args.input is None else (flags.read_input(args), None)
    edges, seconds = schedule(recording, _RATE)
    odometry = edges[~edges["closure"]]
    if not len(odometry):
        raise InputError(f"{args.input} has no odometry: no edge joins two consecutive poses")
    budget = count_budget(args.budget, int(edges["closure"].sum()))
    with output.progress(len(edges), "replay", "factor") as bar:
        live = run_live(edges, seconds, {"budget": budget}, bar.update)

    kept = np.isin(edges["id"], live.ids)
    true, noise = _without_false(edges, planted)
    reference, sparse = (solve(as_learnt(graph, noise)) for graph in (true, edges[kept]))
    trajectories = {
        "ate_dead_reckoning": chained(odometry),
        "ate_every_closure": solve(edges, _BELIEVING).trajectory,
        "ate": Trajectory(np.union1d(odometry["source"], odometry["target"]), live.poses),
    }
    result = {
        name: kind(live.diagnostics[name])
        for name, kind in Status.__annotations__.items()
        if kind in (int, float)
    }
    for key, trajectory in trajectories.items():
        result[key] = trajectory_errors(trajectory, reference.trajectory).ate_rmse
    result.update(
        false_added=None if planted is None else len(planted),
        backend_seconds=sparse.seconds,
        backend_seconds_full=reference.seconds,
        picture=args.output,
    )
    name = Path(args.input or _EXAMPLE).name
    title = f"{name}: {result['poses']:,} poses and {result['loop_closures_seen']:,} loop closures"
    if planted is not None:
        title += f", of which {len(planted):,} are false"
    maps = {key: aligned(poses, reference.trajectory) for key, poses in trajectories.items()}
    captions = _captions(result)
    inliers = edges[kept | ~edges["closure"] | np.isin(edges["id"], true["id"])]
    panels = [
        Panel(captions[0], maps["ate_dead_reckoning"], odometry, odometry["id"]),
        Panel(captions[1], maps["ate_every_closure"], edges, edges["id"]),
        Panel(captions[2], maps["ate"], inliers, live.ids),
    ]
    with atomic_path(args.output) as path:
        path.write_bytes(draw_side_by_side(panels, title))
    if args.json:
        output.print_json(result)
        return 0
    rows = [(label, result[key]) for label, key in _ROWS.items() if result[key] != _USUAL.get(key)]
    output.print_table(rows, (name, "result"))
    print(f"Errors are against a solve of all true closures. The maps are in {args.output}")
    return 0


def _captions(result: dict[str, Any]) -> tuple[str, str, str]:
    seen, retained = result["loop_closures_seen"], result["retained"]
    rejected = result["inconsistent"]
    dropped = seen - retained - rejected - result["pending"]
    counts = f"{retained:,} kept, {dropped:,} dropped, {rejected:,} rejected"
    return (
        f"Dead reckoning: error {_metres(result['ate_dead_reckoning'])}\nnone kept",
        f"Every closure believed: error {_metres(result['ate_every_closure'])}\n{seen:,} kept",
        f"mac_ros: error {_metres(result['ate'])}\n{counts}",
    )


def _metres(error: float) -> str:
    """To the millimetre only where centimetres would show nothing."""
    return f"{error:.3f} m" if error < 0.1 else f"{error:.2f} m"


def _example() -> tuple[Recording, KeyArray]:
    """A public graph with false closures added, and their ids."""
    from mac_ros.evaluation.examples import example_graph
    from mac_ros.evaluation.worlds import with_false_closures

    public = read_recording(example_graph(_EXAMPLE), InputSettings(toro_order="toro"))
    edges, planted = with_false_closures(public.edges, _FALSE_SHARE)
    return Recording(edges), planted


def _without_false(edges: Edges, planted: KeyArray | None) -> tuple[Edges, tuple[SensorNoise, ...]]:
    """And the noise that they show. In a user's graph, a test has to say which are false."""
    if planted is not None:
        edges = edges[~np.isin(edges["id"], planted)]
    verdict = find_outliers(edges, SparsifierSettings().screen_sigmas)
    return verdict.edges[~verdict.false], verdict.noise


_USUAL = {"pending": 0, "components": 1}  # these rows show only with another value
_ROWS = {
    "poses": "poses",
    "loop closures seen": "loop_closures_seen",
    "false ones, added for this demo": "false_added",
    "loop closures kept": "retained",
    "loop closures rejected": "rejected",
    "loop closures whose poses lack odometry": "pending",
    "separate pieces (so λ₂ is 0)": "components",
    "λ₂": "lambda2",
    "λ₂ upper bound": "upper_bound",
    "error of dead reckoning (m)": "ate_dead_reckoning",
    "error with every closure believed (m)": "ate_every_closure",
    "error with mac_ros (m)": "ate",
    "back-end solve (s)": "backend_seconds",
    "back-end solve, all true closures (s)": "backend_seconds_full",
}
