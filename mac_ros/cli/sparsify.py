"""mac_ros sparsify: keep the best loop closures of a recorded graph, at once or as it grows."""

import argparse
import dataclasses
import math
import sys
import time
from typing import Any

import numpy as np

from mac_ros.backend.settings import BackendSettings
from mac_ros.cli import flags, output
from mac_ros.cli.convert import OUTPUT_HELP, write_output
from mac_ros.cli.policy import add_policy, policy_settings
from mac_ros.errors import InputError
from mac_ros.formats.recording import Recording
from mac_ros.graph.edges import Edges, arrival_order, index_poses, selection_input
from mac_ros.graph.keys import format_key
from mac_ros.online.settings import SparsifierSettings
from mac_ros.selection.select import fewest_edges, select_edges
from mac_ros.selection.settings import SelectionSettings

HELP = "Keep the best loop closures of a graph or a bag."

_LABELS = {
    "poses": "poses",
    "components": "components",
    "loop_closures_seen": "loop closures seen",
    "budget": "budget",
    "retained": "retained",
    "rejected": "rejected",
    "evictions": "evictions",
    "cycles": "cycles",
    "lambda2": "λ₂",
    "upper_bound": "upper bound on λ₂",
    "solve_seconds": "selection time (s)",
    "total_solve_seconds": "selection time, all cycles (s)",
}
_REJECTIONS_SHOWN = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", metavar="OUT", help=OUTPUT_HELP)
    parser.add_argument("--json", action="store_true", help="print one JSON object, not a table")
    add_policy(parser)
    flags.add_settings(parser, SelectionSettings, title="how to select")
    flags.add_input(parser)
    flags.add_online(parser)
    batch = set(parser.get_default("declared_settings"))
    flags.add_settings(parser, SparsifierSettings, {"budget"}, title="the sparsifier, if online")
    flags.add_settings(parser, BackendSettings, title="the back end's verdict, if online")
    online_only = parser.get_default("declared_settings") - batch | {"every", "period"}
    parser.set_defaults(online_only=sorted(online_only))


def run(args: argparse.Namespace) -> int:
    _refuse_ignored(args, policy_settings(args, closures=0))  # before a long read
    recording = flags.read_input(args)
    settings = policy_settings(args, int(recording.edges["closure"].sum()))
    graph, report = (
        _online(recording, settings, args) if args.online else _batch(recording, settings)
    )
    if report["components"] > 1:
        output.warn(
            f"the result has {report['components']} components, so λ₂ is 0; --json gives each one's"
        )
    if args.output is not None:
        write_output(args.output, recording, graph[arrival_order(graph)])
    if args.json:
        output.print_json(report)
    else:
        rows = [(label, report[key]) for key, label in _LABELS.items() if key in report]
        output.print_table(rows, file=sys.stderr if args.output == "-" else sys.stdout)
    return 0


def _batch(recording: Recording, settings: SparsifierSettings) -> tuple[Edges, dict[str, Any]]:
    edges = recording.edges[arrival_order(recording.edges)]
    odometry, closures = edges[~edges["closure"]], edges[edges["closure"]]
    fixed, candidates = selection_input(edges)
    poses = len(index_poses(edges)[0])
    budget = settings.allowance(poses, len(closures))
    options = {name: getattr(settings, name) for name in SelectionSettings.parameters()}
    started = time.perf_counter()
    if budget is None:
        del options["method"], options["objective"]
        selection = fewest_edges(fixed, candidates, settings.connectivity, **options)
    else:
        selection = select_edges(fixed, candidates, budget, **options)
    report = {
        "lambda2": selection.lambda2,
        "upper_bound": selection.upper_bound,
        "poses": poses,
        "loop_closures_seen": len(closures),
        "retained": len(selection.indices),
        "budget": len(selection.indices) if budget is None else budget,
        "components": selection.components,
        "rejected": recording.refused,
        "solve_seconds": time.perf_counter() - started,
        "component_lambda2": selection.component_lambda2,
    }
    return np.concatenate([odometry, closures[selection.indices]]), report


def _online(
    recording: Recording, settings: SparsifierSettings, args: argparse.Namespace
) -> tuple[Edges, dict[str, Any]]:
    from mac_ros.evaluation.replay import run_online

    backend = flags.settings_from(args, BackendSettings)
    with output.progress(len(recording.edges), "sparsifying", "edge") as bar:
        result = run_online(
            recording,
            settings,
            every=args.every,
            period=args.period,
            backend=backend if backend.judge_closures else None,
            progress=bar.update,
        )
    rejections = [
        {"from": format_key(each.source), "to": format_key(each.target), "reason": each.reason}
        for each in result.rejections
    ]
    for rejection in rejections[:_REJECTIONS_SHOWN]:
        output.warn("rejected closure {from} -> {to}: {reason}".format_map(rejection))
    if len(rejections) > _REJECTIONS_SHOWN:
        output.warn(f"rejected {len(rejections) - _REJECTIONS_SHOWN:,} more; --json lists them")
    if result.status.invalid:
        output.warn(f"{result.status.invalid:,} factors were beyond --max-poses or --max-pending")
    report = dataclasses.asdict(result.status)
    report["rejected"] += recording.refused
    report["invalid"] += recording.refused
    report["total_solve_seconds"] = math.fsum(step.select_seconds for step in result.history)
    return result.graph, report | {"rejections": rejections}


def _refuse_ignored(args: argparse.Namespace, settings: SparsifierSettings) -> None:
    """A flag that would change nothing is a mistake, and its user should hear of it."""
    if args.json and args.output == "-":
        raise InputError("--json and -o - both want standard output: give -o a file")
    searching = settings.policy == "connectivity"
    kernel = [name for name in BackendSettings.parameters() if name != "judge_closures"]
    for names, applies, condition in (
        (args.online_only, args.online, "with --online"),
        (["effort", "objective"], settings.method == "mac", "to --method mac"),
        (["screen_sigmas"], settings.screen, "without --no-screen"),
        (kernel, args.judge_closures is not False, "without --no-judge-closures"),
        (["method"], not searching or settings.method == "mac", "to a policy with a budget"),
        (["objective"], not searching or args.objective != "trace", "to a policy with a budget"),
    ):
        for name in names:
            if not applies and getattr(args, name) is not None:
                raise InputError(f"{flags.flag_of(name)} applies only {condition}")
