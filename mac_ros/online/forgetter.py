"""Forgetting as a cycle sees it: carry late closures, and merge the table when that is due."""

import logging
from collections.abc import Collection, Container
from typing import NamedTuple

import numpy as np

from mac_ros.arrays import BoolArray, KeyArray
from mac_ros.errors import SolveError
from mac_ros.estimation.noise import SensorNoise
from mac_ros.forgetting.merger import Measurements, Merger, Wishes, is_due, merge
from mac_ros.forgetting.past import Past
from mac_ros.forgetting.settings import ForgettingSettings
from mac_ros.graph.edges import Edges, concatenated, no_edges
from mac_ros.online.table import ConstraintTable, State
from mac_ros.outliers.verdicts import Stretch


class Forgetting(NamedTuple):
    """What one cycle did."""

    carried: Edges = no_edges()  # closures, as they now stand in the graph
    merger: Merger | None = None


class Forgetter:
    def __init__(self, past: Past) -> None:
        self.past = past
        self._tried_at = past.merged_at

    def carry(
        self, closures: Edges, table: ConstraintTable, settings: ForgettingSettings
    ) -> tuple[Edges, Edges]:
        """The closures that may enter the graph, and those of them that went to survivors."""
        past, poses = self.past, table.graph.odometry.row_of
        ends = closures[["id", "source", "target"]].tolist()
        reasons = {id_: why for id_, *keys in ends if (why := past.refusal(keys, poses, True))}
        too_late = _among(closures["id"], reasons)
        table.keep_out(closures[too_late], State.BANNED, reasons)
        closures = closures[~too_late]
        late = past.heirs.cover(closures) & ~_between(closures, poses)
        if not late.any():
            return closures, closures[:0]
        closures[late] = past.heirs.carry(closures[late], settings)
        within_one_heir = closures["source"] == closures["target"]
        table.keep_out(closures[within_one_heir], State.FORGOTTEN)
        return closures[~within_one_heir], closures[late & ~within_one_heir]

    def merger(
        self,
        table: ConstraintTable,
        stretches: list[Stretch],
        noise: tuple[SensorNoise, ...],
        wishes: Wishes,
        settings: ForgettingSettings,
    ) -> Merger | None:
        """The one that is due. It has yet to be entered in the table."""
        graph, poses = table.graph, len(table.graph.odometry.row_of)
        poses_seen = self.past.forgotten + poses
        if not is_due(poses, poses_seen - self._tried_at, settings):
            return None
        self._tried_at = poses_seen
        odometry = graph.odometry.archive.edges()
        for loose in concatenated([stretch.loosened for stretch in stretches]):
            odometry[odometry["id"] == loose["id"]] = loose
        rows = np.flatnonzero(graph.constraints.is_closure)
        rejected = table.state[rows] == State.REJECTED
        measurements = Measurements(
            odometry, graph.constraints.edges(rows), rejected, table.pinned[rows], noise
        )
        try:
            merger = merge(measurements, self.past, wishes, settings, final=False)
        except (SolveError, np.linalg.LinAlgError) as error:
            logging.getLogger("mac_ros").warning("no pose could be forgotten: %s", error)
            return None
        self.past = merger.past if merger else self.past
        return merger


def enter(merger: Merger, table: ConstraintTable) -> Edges:
    """Gives the odometry that went. The table gets a new graph, with the loops in reserve."""
    table.write(table.closures_among(merger.condemned.tolist()), State.BANNED)
    table.write(table.closures_among(merger.merged.tolist()), State.ABSENT)
    went = table.remove_odometry(merger.merged.tolist())[0]
    table.rebuild(table.graph.group, merger.forest)
    table.write(table.add_closures(merger.loops), State.RESERVE)
    return went


def _among(ids: KeyArray, some: Collection[int]) -> BoolArray:
    return np.array([id_ in some for id_ in ids.tolist()], bool)


def _between(closures: Edges, poses: Container[int]) -> BoolArray:
    ends = closures[["source", "target"]].tolist()
    return np.array([source in poses and target in poses for source, target in ends], bool)
