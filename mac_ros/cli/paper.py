"""mac_ros paper: repeat the experiments of the MAC paper, with our selector beside its methods."""

import argparse
from dataclasses import asdict
from pathlib import Path

from mac_ros.cli import flags, output
from mac_ros.cli.evaluate import add_comparison, chosen_budgets, chosen_methods, listed
from mac_ros.errors import InputError
from mac_ros.formats.reading import read_recording
from mac_ros.online.settings import SparsifierSettings
from mac_ros.selection.settings import METHODS, SelectionSettings

HELP = "Reproduce the MAC paper's figures from a folder of benchmark graphs."

_BENCHMARKS = ("intel", "ais2klinik", "city10000", "sphere2500", "torus3D")
_SIMULATED = ("grid", "sessions")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", metavar="FOLDER", help="holds NAME.g2o or NAME.g2o.gz files")
    parser.add_argument(
        "--graphs",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="Graphs in the folder, and the simulated grid and sessions. "
        f"Default: {' '.join(_BENCHMARKS + _SIMULATED)}.",
    )
    parser.add_argument(
        "--grid-side",
        type=int,
        default=20,
        metavar="N",
        help="Poses along an edge of the grid. Default: 20, as in the paper.",
    )
    add_comparison(parser, METHODS, "mac_ros_paper")


def run(args: argparse.Namespace) -> int:
    from mac_ros.evaluation import experiments, figures, report
    from mac_ros.evaluation.comparison import Comparison
    from mac_ros.evaluation.folder import claim_folder

    methods, selection = chosen_methods(args), flags.settings_from(args, SelectionSettings)
    settings = SparsifierSettings(**asdict(selection))
    if not 2 <= args.grid_side <= 50:
        raise InputError(f"--grid-side must be from 2 to 50, not {args.grid_side}")
    chosen = []
    for name, path in _graphs(Path(args.folder), args.graphs).items():
        if path:
            chosen.append(experiments.benchmark(name, read_recording(path)))
        elif name == "grid":
            chosen.append(experiments.grid(args.grid_side, settings.seed))
        else:
            chosen.append(experiments.sessions(settings.seed))
    budgets = {
        each.name: chosen_budgets(args, int(each.recording.edges["closure"].sum()))
        for each in chosen
    }
    effective = {name: value for name, value in asdict(selection).items() if name != "method"}
    effective |= {name: getattr(args, name) for name in ("folder", "grid_side", "certify")}
    folder = claim_folder(args.output, experiments.FILES)
    findings = experiments.ExperimentResults(
        folder, effective | {"methods": methods, "budgets": budgets}
    )

    for each in chosen:
        trials = each.trials(settings, methods, budgets[each.name])
        with output.progress(len(trials), each.name, "run") as bar:
            comparison = Comparison(each.recording, each.backend, each.truth, args.certify)
            comparison.run(trials, bar.update)
            findings.add(each, comparison)
        for warning in [*each.recording.warnings, *report.caveats(comparison)]:
            output.warn(f"{each.name}: {warning}")
        if not args.json:
            headings, rows = figures.table([run.figures for run in comparison.runs])
            print(f"{each.name}: {report.describe(comparison)}\n")
            output.print_table(rows, headings)
            print(flush=True)
    if args.json:
        output.print_json({"runs": findings.rows, "folder": str(folder)})
    else:
        print(f"Report: {folder / 'report.html'}")
    return 0


def _graphs(folder: Path, wanted: list[str] | None) -> dict[str, Path | None]:
    """Each graph's file, or None where it is simulated. A file of that name wins."""
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder")
    files = {
        path.name[: -len(suffix)]: path
        for suffix in (".g2o.gz", ".g2o")
        for path in sorted(folder.glob(f"*{suffix}"))
    }
    if wanted:
        names = listed(wanted)
    elif present := [name for name in _BENCHMARKS if name in files]:
        names = [*present, *_SIMULATED]
        if absent := [name for name in _BENCHMARKS if name not in files]:
            output.warn(f"{folder} lacks the paper's {', '.join(absent)}")
    elif files:
        names = [*files, *_SIMULATED]
    else:
        raise InputError(f"{folder} holds no .g2o file; --graphs grid sessions needs none")
    for name in names:
        if name not in files and name not in _SIMULATED:
            raise InputError(f"{folder} holds no {name}.g2o")
    return {name: files.get(name) for name in names}
