"""Outlier rejection for a back end whose sparsifier does none."""

import numpy as np

from mac_ros.arrays import FloatArray, KeyArray
from mac_ros.graph.edges import Edges, concatenated, no_edges
from mac_ros.outliers.offline import Verdict, find_outliers
from mac_ros.outliers.verdicts import Stretch

_SIGMAS = 5.0  # as the sparsifier has it by default
_BEYOND_DOUBT = 7.0  # standard deviations; more, since a caller makes this verdict final
_REMEMBERED = 1000  # closures that were named and removed; each is tested again in every run
# A true closure adds the usual cost. The new ones may add twice that each, and four times more
# between them for the long tail of a few; a lower limit would spend more runs on true closures.
_RISE_EACH, _RISE_TOGETHER = 2, 4
_MOST_PRECISE = 1 / 3  # of the stated sigmas: noise that is learnt to be lower counts as this


class Screen:
    """It runs find_outliers when the cost has jumped, and keeps only the last verdict."""

    def __init__(self) -> None:
        self.due = False
        self.false: KeyArray = np.zeros(0, np.uint64)
        self._verdict: Verdict | None = None
        self._removed = no_edges()  # they still count, so that those after them can overrule this

    @property
    def stretches(self) -> list[Stretch]:
        return self._verdict.stretches if self._verdict else []

    def note_removed(self, closures: Edges) -> None:
        if len(closures) and len(self.false):
            named = closures[np.isin(closures["id"], self.false)]
            self._removed = concatenated([self._removed, named])[-_REMEMBERED:]

    def note_solved(self, before: float, cost: float, old: int, new: int) -> None:
        """The rise in cost that the `new` closures brought is compared with that of the `old`."""
        if not new:
            return
        usual = before / old if old else 0.0
        jumped = cost - before > usual * (_RISE_TOGETHER + _RISE_EACH * new) + 1e-6
        suspected = self._verdict is not None and bool(self._verdict.false.any())
        self.due |= jumped or suspected

    def note_residuals(self, chi2: FloatArray) -> None:
        """Among many new closures, one that the kernel has switched off barely raises the cost."""
        self.due |= bool((chi2 > _BEYOND_DOUBT**2).any())

    def run(self, odometry: Edges, closures: Edges) -> None:
        self.due = False
        for stretch in self.stretches:
            for edge in stretch.given:
                odometry[odometry["id"] == edge["id"]] = edge
        keys = np.concatenate([odometry["source"], odometry["target"]])
        removed = self._removed
        removed = removed[np.isin(removed["source"], keys) & np.isin(removed["target"], keys)]
        edges = concatenated([odometry, closures, removed])
        self._verdict = find_outliers(edges, _SIGMAS, earlier=self._verdict)
        self.false = _beyond_doubt(self._verdict)


def _beyond_doubt(verdict: Verdict) -> KeyArray:
    """Under learnt noise that is below the stated, a closure has to be that much further off."""
    assert verdict.findings
    factors = [max(sensor.translation, sensor.rotation) for sensor in verdict.noise]
    factor = np.clip(min(factors, default=1.0), _MOST_PRECISE, 1)
    ids = [
        id_
        for id_, outlier in verdict.findings.outliers.items()
        if outlier.sigmas * factor > _BEYOND_DOUBT and id_ not in verdict.marginal
    ]
    return np.array(ids, np.uint64)
