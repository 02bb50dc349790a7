"""Real front ends' mistakes, against GNC: python -m benchmarks.false_closures --graphs FOLDER."""

from pathlib import Path

import numpy as np

from benchmarks.cases import parser_for
from benchmarks.gnc import gnc
from mac_ros.backend.settings import BackendSettings
from mac_ros.backend.solver import solve
from mac_ros.cli.output import print_table
from mac_ros.evaluation.batch import run_batch
from mac_ros.evaluation.metrics import trajectory_errors
from mac_ros.evaluation.playback import run_online
from mac_ros.formats.reading import read_recording
from mac_ros.geometry import poses
from mac_ros.geometry.poses import Trajectory
from mac_ros.graph.edges import Edges, arrival_order
from mac_ros.online.settings import SparsifierSettings
from mac_ros.outliers.offline import find_outliers

SEEDS = 3


def compared(path: Path) -> list[object]:
    """The worst of some seeds. A truth file has a key, x and y on each line."""
    keys, x, y = np.loadtxt(path.with_name(f"{path.stem.split('_')[0]}_truth.txt")).T
    truth = Trajectory(keys.astype(np.uint64), poses.from_planar(np.column_stack([x, y, 0 * x])))
    recording = read_recording(path)
    edges = recording.edges[arrival_order(recording.edges)]
    closures = int(edges["closure"].sum())
    trajectory, _, seconds = gnc(edges)
    reference, rows = trajectory_errors(trajectory, truth).ate_rmse, []

    def error(graph: Edges) -> float:
        plain = solve(graph, BackendSettings(kernel="none")).trajectory
        return trajectory_errors(plain, truth).ate_rmse / reference

    for seed in range(SEEDS):
        settings = SparsifierSettings(budget=closures // 5, seed=seed)
        verdict = find_outliers(edges, settings.screen_sigmas)
        sound = verdict.edges[~verdict.false]
        batch = sound[run_batch(sound, settings, settings.budget, recording.pins(sound)).kept]
        run = run_online(recording, settings, backend=BackendSettings(), course=False)
        cpu = sum(step.cpu_seconds for step in run.history)
        rejected = max(len(verdict.rejections), run.status.rejected)
        rows.append([error(batch), error(run.graph), cpu / seconds, 100 * rejected / closures])
    return [path.stem, reference, *np.max(rows, axis=0)]


def main() -> None:
    folder = parser_for(__doc__).parse_args().graphs / "false_closures"
    header = (
        "",
        "GNC's error (m)",
        "batch / GNC",
        "online / GNC",
        "online CPU / GNC's",
        "rejected (%)",
    )
    print_table(
        [compared(path) for path in sorted(folder.glob("*.g2o")) if path.stem != "tunnels"], header
    )


if __name__ == "__main__":
    main()
