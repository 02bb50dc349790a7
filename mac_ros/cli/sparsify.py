"""mac_ros sparsify: keep the best loop closures of a recorded graph, at once or as it grows."""

import argparse
import dataclasses
import math
import sys
import warnings
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mac_ros.backend.settings import BackendSettings
from mac_ros.cli import flags, output
from mac_ros.cli.convert import OUTPUT_HELP, check_output, names_database, write_output
from mac_ros.cli.policy import add_policy, policy_settings
from mac_ros.errors import InputError
from mac_ros.estimation.noise import noise_figures
from mac_ros.evaluation.batch import reduced, run_batch, screened
from mac_ros.evaluation.folding import as_vertices, folded, folded_priors, refined
from mac_ros.forgetting.settings import NO_ABSOLUTE
from mac_ros.formats.priors import without_priors
from mac_ros.formats.recording import Recording
from mac_ros.geometry.poses import Trajectory
from mac_ros.graph.absolute import locates
from mac_ros.graph.edges import Edges, arrival_order, concatenated, index_poses, is_planar
from mac_ros.graph.keys import format_key
from mac_ros.online.reports import out_of_reach
from mac_ros.online.settings import TARGET_POLICIES, SparsifierSettings
from mac_ros.outliers.offline import Verdict
from mac_ros.outliers.verdicts import Rejection, Stretch, listed
from mac_ros.selection.settings import SelectionSettings

if TYPE_CHECKING:
    from mac_ros.evaluation.playback import OnlineRun

HELP = "Keep the best loop closures of a graph, an RTAB-Map database or a bag."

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
    "heading_sigma": "heading uncertainty (rad)",
    "solve_seconds": "selection time (s)",
    "total_solve_seconds": "selection time, all cycles (s)",
}
_OBJECTIVE = {"connectivity": "lambda2", "uncertainty": "trace"}
_REJECTIONS_SHOWN = 10


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", metavar="OUT", help=OUTPUT_HELP)
    parser.add_argument("--json", action="store_true", help="print one JSON object, not a table")
    parser.add_argument(
        "--fold",
        action="store_true",
        help="restate the edges written, so that they alone give the solution of all closures",
    )
    add_policy(parser)
    flags.add_settings(parser, SelectionSettings, title="how to select")
    flags.add_screen(parser)
    others = SparsifierSettings.parameters().keys() - {"place_size", "place_angle"}
    flags.add_settings(parser, SparsifierSettings, others, title="forgetting poses")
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
    if args.output is not None:
        check_output(args.output, recording)
    if args.fold and (args.output is None or names_database(args.output, recording)):
        raise InputError(
            "--fold restates the edges that are written: give -o a graph file or a bag"
        )
    if args.fold and find_spec("gtsam") is None:
        raise InputError("--fold needs GTSAM, which is not installed")
    settings = policy_settings(args, int(recording.edges["closure"].sum()))
    if settings.place_size and len(recording.absolute):
        raise InputError(f"the input has fixes or priors, and {NO_ABSOLUTE}")
    if settings.place_size and args.output is not None and names_database(args.output, recording):
        raise InputError("--place-size restates the edges: give -o a graph file or a bag")
    graph, report, solve, rejections = (
        _online(recording, settings, args) if args.online else _batch(recording, settings)
    )
    if report["components"] > 1:
        output.warn(
            f"the result has {report['components']} components, so λ₂ is 0; --json gives each one's"
        )
    if report["retained"] > report["budget"] and recording.stay_joined:
        pins = f"a user added {len(recording.pinned):,}, and " if len(recording.pinned) else ""
        output.warn(
            f"kept {report['retained']:,} closures for a budget of {report['budget']:,}: "
            f"{pins}sessions have to stay joined"
        )
    for text in report["advice"]:
        output.warn(text)
    noise = report["noise"]
    rejected = np.isin(recording.absolute["id"], np.array([r.id for r in rejections], np.uint64))
    recording = dataclasses.replace(recording, absolute=recording.absolute[~rejected])
    if settings.place_size:
        recording = _of_the_poses_left(recording, graph)
    if args.fold:
        solution, backend = solve(), flags.settings_from(args, BackendSettings)
        graph = folded(graph, solution, noise, backend)
        priors = recording.absolute[np.isin(recording.absolute["target"], solution.keys)]
        priors = priors[locates(priors)]  # the restated edges hold what gravity said
        recording = dataclasses.replace(
            recording,
            vertices=as_vertices(solution, recording.vertices, located=bool(len(priors))),
            absolute=folded_priors(priors, solution, bool(is_planar(graph).all()), noise, backend),
            other_records=without_priors(recording.other_records, recording.edges),
        )
    if args.output is not None:
        write_output(args.output, recording, graph[arrival_order(graph)])
    if args.json:
        output.print_json(report | {"noise": list(map(dataclasses.asdict, noise))})
    else:
        rows = [(label, report[key]) for key, label in _LABELS.items() if key in report]
        rows += [
            (f"learnt {name}", value)
            for name, value in noise_figures(noise).items()
            if value not in (0, 1)
        ]
        output.print_table(rows, file=sys.stderr if args.output == "-" else sys.stdout)
    return 0


class _Result(NamedTuple):
    graph: Edges
    report: dict[str, Any]
    solve: Callable[[], Trajectory]  # over all closures that are believed
    rejections: list[Rejection]


def _batch(recording: Recording, settings: SparsifierSettings) -> _Result:
    edges = recording.edges[arrival_order(recording.edges)]
    poses, closures = len(index_poses(edges)[0]), int(edges["closure"].sum())
    budget, pinned = settings.allowance(poses, closures), recording.pins(edges)
    verdict = Verdict(edges, np.zeros(len(edges), bool), [], [])
    absolute = recording.absolute
    if settings.screen:
        verdict, absolute = screened(edges, recording, settings.screen_sigmas)
    edges, pinned = verdict.edges[~verdict.false], pinned[~verdict.false]
    findings = _told(verdict.rejections, verdict.stretches, recording)
    if settings.place_size:
        edges = reduced(edges, pinned, verdict.noise, settings)
        poses, pinned = len(index_poses(edges)[0]), recording.pins(edges)
        budget = settings.allowance(poses, closures)
    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("always", "a heading_sigma")
        result = run_batch(edges, settings, budget, pinned, recording.stay_joined)
    for warning in caught:
        output.warn(warning.message)
    graph, selection = edges[result.kept], result.selection
    retained = int(graph["closure"].sum())
    report = {
        "lambda2": selection.lambda2,
        "upper_bound": selection.upper_bound,
        "poses": poses,
        "loop_closures_seen": closures,
        "retained": retained,
        "budget": retained if budget is None else budget,
        "pinned": int(pinned.sum()),
        "components": selection.components,
        "rejected": recording.refused + len(verdict.rejections),
        "solve_seconds": result.seconds,
        "component_lambda2": selection.component_lambda2,
        "noise": verdict.noise,
        "advice": verdict.advice(settings),
    }
    if selection.heading_sigma is not None:
        report["heading_sigma"] = selection.heading_sigma
    believed = concatenated([edges[edges["closure"]], absolute])
    solve = partial(refined, graph, believed, verdict.noise, BackendSettings())
    return _Result(graph, report | findings, solve, verdict.rejections)


def _of_the_poses_left(recording: Recording, graph: Edges) -> Recording:
    """Records that are carried through unread might name any pose, so they are left out."""
    if recording.other_records:
        output.warn(f"--place-size leaves out {len(recording.other_records):,} other records")
    vertices = recording.vertices
    if vertices:
        left = np.isin(vertices.keys, index_poses(graph)[0])
        vertices = Trajectory(vertices.keys[left], vertices.poses[left])
    return dataclasses.replace(recording, vertices=vertices, other_records=[], own_records={})


def _told(
    rejections: list[Rejection], stretches: list[Stretch], recording: Recording
) -> dict[str, Any]:
    """Warn of what the screen found, and give it for the report."""
    for rejection in rejections[:_REJECTIONS_SHOWN]:
        output.warn(f"rejected {rejection}")
    if len(rejections) > _REJECTIONS_SHOWN:
        output.warn(f"rejected {len(rejections) - _REJECTIONS_SHOWN:,} more; --json lists them")
    for stretch in stretches:
        output.warn(f"{stretch}{'; a database keeps it as it was' * bool(recording.database)}")
    ends = [{"from": format_key(each.first), "to": format_key(each.last)} for each in stretches]
    return {"rejections": listed(rejections), "loosened_odometry": ends}


def _online(
    recording: Recording, settings: SparsifierSettings, args: argparse.Namespace
) -> _Result:
    from mac_ros.evaluation.playback import run_online

    backend = flags.settings_from(args, BackendSettings)
    if backend.judge_closures and find_spec("gtsam") is None:
        output.warn("GTSAM is not installed, so no back end adds its verdicts to the screen's")
        backend = dataclasses.replace(backend, judge_closures=False)
    with output.progress(len(recording.edges), "sparsifying", "edge") as bar:
        result = run_online(
            recording,
            settings,
            every=args.every,
            period=args.period,
            backend=backend
            if args.fold or (backend.judge_closures and not settings.screen)
            else None,
            progress=bar.update,
            course=False,
        )
    findings = _told(result.rejections, result.loosened, recording)
    if result.status.best_heading_sigma:
        output.warn(out_of_reach(result.status.best_heading_sigma))
    if result.status.invalid:
        output.warn(f"{result.status.invalid:,} factors were beyond --max-poses or --max-pending")
    output.warn_of_pending(result.status.pending)
    report, graph = dataclasses.asdict(result.status), result.graph
    if recording.stay_joined and result.status.components > 1 and not settings.place_size:
        graph, figures = _rejoined(recording, result, settings)
        report |= figures
    report["rejected"] += recording.refused
    report["invalid"] += recording.refused
    report["total_solve_seconds"] = math.fsum(step.select_seconds for step in result.history)
    report["noise"] = result.status.noise

    def solve() -> Trajectory:
        assert result.trajectory
        return result.trajectory

    return _Result(graph, report | findings, solve, result.rejections)


def _rejoined(
    recording: Recording, result: "OnlineRun", settings: SparsifierSettings
) -> tuple[Edges, dict[str, Any]]:
    """The online graph with the joins that its budget had no room for, and the figures of that."""
    edges = recording.edges[arrival_order(recording.edges)]
    false = {(each.source, each.target) for each in result.rejections}
    doubted = np.array([ends in false for ends in edges[["source", "target"]].tolist()])
    held = np.isin(edges["id"], result.graph["id"])
    edges, held = edges[held | ~doubted], held[held | ~doubted]
    joined = run_batch(edges, settings, 0, held, stay_joined=True)
    names = ("lambda2", "upper_bound", "components", "component_lambda2")
    figures = {name: getattr(joined.selection, name) for name in names}
    return edges[joined.kept], figures | {"retained": int(edges["closure"][joined.kept].sum())}


def _refuse_ignored(args: argparse.Namespace, settings: SparsifierSettings) -> None:
    """A flag that would change nothing is a mistake, and its user should hear of it."""
    if args.json and args.output == "-":
        raise InputError("--json and -o - both want standard output: give -o a file")
    searching = settings.policy in TARGET_POLICIES
    kernel = [name for name in BackendSettings.parameters() if name != "judge_closures"]
    for names, applies, condition in (
        (args.online_only, args.online, "with --online"),
        (["effort", "objective"], settings.method == "mac", "to --method mac"),
        (["place_angle", "settle_after"], settings.place_size > 0, "with --place-size"),
        (["screen_sigmas"], settings.screen, "without --no-screen"),
        (kernel, args.judge_closures is not False, "without --no-judge-closures"),
        (["method"], not searching or settings.method == "mac", "to a policy with a budget"),
        (
            ["objective"],
            not searching or args.objective == _OBJECTIVE[settings.policy],
            "to a policy with a budget",
        ),
    ):
        for name in names:
            if not applies and getattr(args, name) is not None:
                raise InputError(f"{flags.flag_of(name)} applies only {condition}")
