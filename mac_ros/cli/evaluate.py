"""mac_ros evaluate: methods and budgets side by side on one graph or bag."""

import argparse
import math
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mac_ros.backend.settings import BackendSettings
from mac_ros.cli import flags, output
from mac_ros.cli.policy import count_budget, policy_settings
from mac_ros.errors import InputError
from mac_ros.evaluation.truth import PAIRINGS, match_truth
from mac_ros.formats.reading import InputSettings
from mac_ros.formats.recording import Recording
from mac_ros.formats.trajectories import read_trajectory
from mac_ros.geometry.poses import Trajectory
from mac_ros.graph.edges import index_poses
from mac_ros.online.settings import TARGET_POLICIES, SparsifierSettings
from mac_ros.selection.settings import METHODS, SelectionSettings
from mac_ros.sources.settings import SourceSettings

if TYPE_CHECKING:
    from mac_ros.evaluation.comparison import Comparison
    from mac_ros.evaluation.recommendation import Advice

HELP = "Compare methods and budgets on a graph, a database or a bag, and write a report."

_BUDGETS = [f"{percent}%" for percent in range(10, 101, 10)]
_RATES = ("growth_rate", "fraction", "connectivity", "heading_sigma")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_comparison(parser, METHODS[:-1], "mac_ros_report")
    parser.add_argument(
        "--ground-truth",
        metavar="FILE",
        help="A TUM, EuRoC, KITTI or g2o trajectory, or a table of positions, to measure errors "
        "against. Default: the full graph's solution.",
    )
    parser.add_argument(
        "--truth-by",
        choices=PAIRINGS,
        help="Pair the ground truth by the bag's clock, by the time since the first pose, by key "
        "or by row. Default: whichever fits the odometry.",
    )
    parser.add_argument(
        "--truth-gap",
        type=float,
        metavar="SECONDS",
        help="Interpolate the ground truth across gaps up to this long. Default: 1.5 times its "
        "usual step, from 0.25 to 3 s.",
    )
    parser.add_argument(
        "--target-error",
        type=float,
        default=0.1,
        metavar="METRES",
        help="The ATE that a sufficient budget stays within. Default: 0.1.",
    )
    parser.add_argument(
        "--target-revisit",
        type=float,
        metavar="METRES",
        help="How much worse than in the full graph revisits may line up. "
        "Default: half of --target-error, so 0.05, which is a cell of a usual grid map.",
    )
    parser.add_argument(
        "--search",
        action=argparse.BooleanOptionalAction,
        default=True,
        help="Search for the smallest sufficient budget, beyond those given.",
    )
    flags.add_settings(parser, BackendSettings, {"judge_closures"}, title="the back end")
    flags.add_screen(parser)
    flags.add_input(parser)
    flags.add_online(parser)
    batch = set(parser.get_default("declared_settings"))
    unused = {"method", "budget", "state_dir"}  # runs that shared a store would not start afresh
    flags.add_settings(parser, SparsifierSettings, unused, title="the sparsifier, if online")
    flags.add_settings(parser, BackendSettings, title="the back end, if online")
    online_only = parser.get_default("declared_settings") - batch | {"every", "period"}
    parser.set_defaults(online_only=sorted(online_only), budget=None)


def add_comparison(parser: argparse.ArgumentParser, methods: Sequence[str], folder: str) -> None:
    """The flags that `evaluate` and `paper` share."""
    parser.add_argument(
        "-o",
        "--output",
        default=folder,
        metavar="FOLDER",
        help=f"Where the report goes; nothing in it is overwritten. Default: {folder}.",
    )
    parser.add_argument("--json", action="store_true", help="print one JSON object, not tables")
    parser.add_argument(
        "--methods",
        "--method",
        nargs="+",
        action="extend",
        metavar="NAME",
        help=f"Any of {', '.join(METHODS)}. Default: {' '.join(methods)}.",
    )
    parser.add_argument(
        "--budgets",
        "--budget",
        nargs="+",
        action="extend",
        metavar="N|N%",
        help="Numbers or shares of the loop closures. Default: 10%% 20%% ... 100%%.",
    )
    parser.add_argument(
        "--certify",
        action="store_true",
        help="prove each graph's optimum under isotropic noise, by SE-Sync",
    )
    parser.set_defaults(default_methods=methods)
    flags.add_settings(parser, SelectionSettings, {"method"}, title="how to select")


def listed(words: Sequence[str]) -> list[str]:
    """Items given with spaces or commas between them, each once."""
    return list(dict.fromkeys(item.strip() for word in words for item in word.split(",")))


def chosen_methods(args: argparse.Namespace) -> list[str]:
    declared = SelectionSettings.parameters()["method"]
    methods = listed(args.methods or args.default_methods)
    return [declared.checked("--methods", method) for method in methods]


def chosen_budgets(args: argparse.Namespace, closures: int) -> list[int]:
    return sorted({count_budget(text, closures) for text in listed(args.budgets or _BUDGETS)})


def run(args: argparse.Namespace) -> int:
    from mac_ros.evaluation import report
    from mac_ros.evaluation.comparison import Comparison, Trial
    from mac_ros.evaluation.folder import claim_folder
    from mac_ros.evaluation.playback import pace_of
    from mac_ros.evaluation.recommendation import Targets, advise

    _check_flags(args)
    methods, settings = chosen_methods(args), policy_settings(args, closures=0)
    backend = flags.settings_from(args, BackendSettings)
    recording = flags.read_input(args)
    every, period = pace_of(recording, args.every, args.period) if args.online else (None, None)
    truth = None if args.ground_truth is None else _read_truth(args, recording)
    variants = _variants(args, settings, recording)
    trials = [
        Trial(replace(variant, method=method), args.online, every, period)
        for variant in variants
        for method in methods
    ]
    folder = claim_folder(args.output, report.FILES)

    with output.progress(len(trials) + 2, "evaluating", "run") as bar:
        comparison = Comparison(recording, backend, truth, args.certify, settings)
        bar.update()
        comparison.run(trials, bar.update)
        if args.online:
            comparison.run_rival(every, period)
        bar.set_description("searching")
        revisit = args.target_error / 2 if args.target_revisit is None else args.target_revisit
        targets, changed = Targets(args.target_error, revisit), _changed_parameters(args)
        advice = advise(comparison, settings, targets, changed, args.search)
        bar.set_description("writing")
        effective = _effective(args, settings, backend) | {"methods": methods}
        effective["budgets"] = sorted({run.figures.budget for run in comparison.runs})
        effective |= {"every": every, "period": period} if args.online else {}
        name = "standard input" if args.input == "-" else Path(args.input).absolute().name
        report.write_report(folder, comparison, name, effective, advice)

    for caveat in report.caveats(comparison):
        output.warn(caveat)
    output.warn_of_pending(
        max((run.online.status.pending for run in comparison.runs if run.online), default=0)
    )
    if args.json:
        output.print_json(report.summarise(comparison, advice) | {"folder": str(folder)})
    else:
        _print(comparison, advice, folder, every_method=bool(args.methods))
    return 0


def _print(comparison: "Comparison", advice: "Advice", folder: Path, every_method: bool) -> None:
    """First whether the figures mean anything, and last the answer."""
    from mac_ros.evaluation import figures, payoff, report

    output.print_prose(*advice.trust.findings, *advice.trust.doubts)
    print()
    output.print_prose(report.describe(comparison))
    runs = [run.figures for run in comparison.runs]
    shown = [run for run in runs if every_method or run.method == "mac"]
    headings, rows = figures.table(shown)
    print()
    output.print_table(rows, headings)
    if len(advice.smallest) > 1 and advice.trust.trusted:
        print("\nSmallest sufficient budget of those tried:")
        output.print_table(
            (method, figures.describe_budget(run) if run else "none")
            for method, run in advice.smallest.items()
        )
    if rival := comparison.keep_all:
        headings, rows = payoff.table(rival, shown)
        print(f"\n{payoff.TITLE}:")
        output.print_table(rows, headings)
        output.print_prose(payoff.conclusion(rival, runs))
    print(f"\nReport{'' if every_method else ', with every method'}: {folder / 'report.html'}\n")
    output.print_prose(*advice.lines)
    if advice.launch:
        print(f"\n    {advice.launch}")


def _check_flags(args: argparse.Namespace) -> None:
    """Find mistakes before a long read."""
    chosen_budgets(args, closures=0)
    for name in ("target_error", "target_revisit"):
        if (value := getattr(args, name)) is not None and not 0 <= value < math.inf:
            raise InputError(f"{flags.flag_of(name)} must be 0 metres or more, not {value}")
    if args.truth_gap is not None and not 0 <= args.truth_gap < 1e9:
        raise InputError(f"--truth-gap must be 0 seconds or more, not {args.truth_gap}")
    for name in ("truth_by", "truth_gap"):
        if args.ground_truth is None and getattr(args, name) is not None:
            raise InputError(f"{flags.flag_of(name)} applies only with --ground-truth")
    for name in args.online_only:
        if not args.online and getattr(args, name) is not None:
            raise InputError(f"{flags.flag_of(name)} applies only with --online")
    if args.budgets and _has_own_size(args):
        raise InputError(
            "--budgets cannot go with --growth-rate, --fraction or a policy with a target, "
            "which set the size themselves"
        )


def _has_own_size(args: argparse.Namespace) -> bool:
    return args.policy in TARGET_POLICIES or any(getattr(args, name) is not None for name in _RATES)


def _variants(
    args: argparse.Namespace, settings: SparsifierSettings, recording: Recording
) -> list[SparsifierSettings]:
    """For each budget, the settings under which the policy ends on it."""
    if _has_own_size(args):
        return [settings]
    closures, poses = int(recording.edges["closure"].sum()), len(index_poses(recording.edges)[0])
    return [
        replace(
            settings,
            budget=budget,
            growth_rate=min(budget, closures) / poses**settings.growth_exponent,
            fraction=min(budget / max(closures, 1), 1),
        )
        for budget in chosen_budgets(args, closures)
    ]


def _read_truth(args: argparse.Namespace, recording: Recording) -> Trajectory:
    def tell(note: str) -> None:
        recording.warnings.append(f"{args.ground_truth}: {note}")
        output.warn(recording.warnings[-1])

    file = read_trajectory(args.ground_truth)
    for note in file.notes:
        tell(note)
    edges, stamps = recording.edges, recording.known_stamps
    return match_truth(file, edges, stamps, args.truth_by, args.truth_gap, tell)[0]


def _changed_parameters(args: argparse.Namespace) -> dict[str, Any]:
    """The nodes' parameters that flags gave, apart from those that set the size."""
    changed = {} if args.period is None else {"period": args.period}
    for settings in (SourceSettings, SparsifierSettings, BackendSettings):
        changed |= flags.given(args, settings)
    return {name: value for name, value in changed.items() if name not in ("policy", *_RATES)}


def _effective(
    args: argparse.Namespace, settings: SparsifierSettings, backend: BackendSettings
) -> dict[str, Any]:
    """Every setting that bore on the runs, defaults too."""
    values = asdict(flags.settings_from(args, InputSettings)) | asdict(settings) | asdict(backend)
    idle = {"method", "budget", "state_dir", *(() if args.online else args.online_only)}
    idle |= set() if _has_own_size(args) else set(_RATES)
    own: tuple[str, ...] = ("input", "ground_truth", "truth_by", "truth_gap", "certify", "online")
    own += ("target_error", "target_revisit", "search")
    return {name: getattr(args, name) for name in own} | {
        name: value for name, value in values.items() if name not in idle
    }
