"""Select among all closures of a recorded graph at once."""

import time
from dataclasses import dataclass

import numpy as np

from mac_ros.arrays import BoolArray
from mac_ros.estimation.noise import SensorNoise
from mac_ros.forgetting.merger import Measurements, Wishes, merge
from mac_ros.forgetting.past import Past
from mac_ros.formats.recording import Recording
from mac_ros.graph.edges import Edges, concatenated, index_poses, selection_input
from mac_ros.online.settings import SparsifierSettings
from mac_ros.outliers.offline import Verdict, find_outliers
from mac_ros.selection.methods import Selection
from mac_ros.selection.select import fewest_edges, select_edges
from mac_ros.selection.settings import SelectionSettings
from mac_ros.spectral.components import Components
from mac_ros.spectral.threads import one_blas_thread


@dataclass(frozen=True)
class BatchRun:
    kept: BoolArray  # over all edges: odometry, and the pinned and the chosen closures
    selection: Selection  # its figures are the kept graph's
    seconds: float


def screened(edges: Edges, recording: Recording, sigmas: float) -> tuple[Verdict, Edges]:
    """The verdict on `edges`, and those of the recording's absolute measurements that it believes.

    All are tested together, so the rejections are of both kinds.
    """
    both, count = concatenated([edges, recording.absolute]), len(edges)
    verdict = find_outliers(both, sigmas, recording.pins(both))
    believed = recording.absolute[~verdict.false[count:]]
    return verdict._replace(edges=verdict.edges[:count], false=verdict.false[:count]), believed


@one_blas_thread()
def reduced(
    edges: Edges, pinned: BoolArray, noise: tuple[SensorNoise, ...], settings: SparsifierSettings
) -> Edges:
    """Believed edges in order of arrival, without the poses that others cover."""
    once = np.sort(np.unique(edges["id"], return_index=True)[1])
    edges, pinned = edges[once], pinned[once]
    closure = edges["closure"]
    rejected = np.zeros(np.count_nonzero(closure), bool)
    graph = Measurements(edges[~closure], edges[closure], rejected, pinned[closure], noise)
    merger = merge(graph, Past(), Wishes(), settings, final=True)
    if not merger:
        return edges
    return concatenated([merger.forest, merger.loops, edges[~np.isin(edges["id"], merger.merged)]])


def run_batch(
    edges: Edges,
    settings: SparsifierSettings,
    budget: int | None,
    pinned: BoolArray,
    stay_joined: bool = False,
) -> BatchRun:
    """Keep `budget` closures or, for None, as few as meet the policy's target.

    `pinned` closures count against the budget and are kept even beyond it. With `stay_joined`,
    so are the fewest closures that leave the graph in no more pieces than it came in.
    """
    kept = ~edges["closure"] | pinned
    fixed, candidates = selection_input(edges, pinned)
    options = {name: getattr(settings, name) for name in SelectionSettings.parameters()}
    started = time.perf_counter()
    if budget is None:
        del options["method"], options["objective"]
        target = "heading_sigma" if settings.policy == "uncertainty" else "connectivity"
        selection = fewest_edges(fixed, candidates, **options | {target: getattr(settings, target)})
    else:
        least = _joins_needed(edges, kept) if stay_joined else 0
        free = max(budget - int((pinned & edges["closure"]).sum()), least)
        selection = select_edges(fixed, candidates, free, **options)
    kept[np.flatnonzero(~kept)[selection.indices]] = True
    return BatchRun(kept, selection, time.perf_counter() - started)


def _joins_needed(edges: Edges, fixed: BoolArray) -> int:
    keys, i, j = index_poses(edges)
    return Components(len(keys), i[fixed], j[fixed]).count - Components(len(keys), i, j).count
