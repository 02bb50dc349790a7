"""Outlier rejection for a back end whose sparsifier does none."""

import numpy as np

from mac_ros.arrays import FloatArray
from mac_ros.graph.edges import Edges, concatenated, no_edges
from mac_ros.outliers.offline import Verdict, find_outliers
from mac_ros.outliers.verdicts import Stretch

_SIGMAS = 5.0  # as the sparsifier has it by default
_BEYOND_DOUBT = 7.0  # standard deviations; more, since a caller makes this verdict final
_REMEMBERED = 1000  # closures that were named and removed


class Screen:
    """It runs find_outliers when the cost has jumped, and keeps only the last verdict."""

    def __init__(self) -> None:
        self.due = False
        self.false = np.zeros(0, np.uint64)
        self._verdict: Verdict | None = None
        self._removed = no_edges()  # they still count, so that those after them can overrule this

    @property
    def stretches(self) -> list[Stretch]:
        return self._verdict.stretches if self._verdict else []

    def note_removed(self, closures: Edges) -> None:
        if len(closures) and len(self.false):
            named = closures[np.isin(closures["id"], self.false)]
            self._removed = concatenated([self._removed, named])[-_REMEMBERED:]

    def note_solved(self, before: float, cost: float, held: int, new: int) -> None:
        """The rise in cost that the new closures brought is held against that of the others."""
        usual = before / held if held else 0.0
        suspected = self._verdict is not None and bool(self._verdict.false.any())
        self.due |= new > 0 and (suspected or cost - before > usual * (4 + 2 * new) + 1e-6)

    def note_residuals(self, chi2: FloatArray) -> None:
        """Among many new closures, one that the kernel has switched off barely raises the cost."""
        self.due |= bool((chi2 > _BEYOND_DOUBT**2).any())

    def run(self, odometry: Edges, closures: Edges) -> None:
        self.due = False
        for stretch in self.stretches:
            for edge in stretch.given:
                odometry[odometry["id"] == edge["id"]] = edge
        keys = np.concatenate([odometry["source"], odometry["target"]])
        removed = self._removed[
            np.isin(self._removed["source"], keys) & np.isin(self._removed["target"], keys)
        ]
        edges = concatenated([odometry, closures, removed])
        self._verdict = verdict = find_outliers(edges, _SIGMAS, earlier=self._verdict)
        assert verdict.findings
        # Under learnt noise that is below the stated, a closure has to be that much further off.
        least = min((max(each.translation, each.rotation) for each in verdict.noise), default=1.0)
        self.false = np.array(
            [
                id_
                for id_, outlier in verdict.findings.outliers.items()
                if outlier.sigmas * np.clip(least, 1 / 3, 1) > _BEYOND_DOUBT
                and id_ not in verdict.marginal
            ],
            np.uint64,
        )
