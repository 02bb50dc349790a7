"""Which components of a graph have a place on the earth, and which of those share one frame."""

from collections.abc import Container, Iterable

from mac_ros.backend.estimator import Estimator
from mac_ros.graph.absolute import KNOWN_HEADING, locates
from mac_ros.graph.edges import Edges
from mac_ros.graph.keys import TRACK_SHIFT


class Located:
    """A fix or two leave a component free to turn. It joins the others once its heading is known.

    Until then it keeps its place in the map, which is a better guess than an arbitrary heading.
    """

    def __init__(self, estimator: Estimator) -> None:
        self.oriented: frozenset[int] = frozenset()  # anchors of those whose heading is known
        self.reference: int | None = None  # anchor of the one that puts the map on the earth
        self._estimator = estimator
        self._measured: list[int] = []  # keys; after an update, the latest of each stretch

    def note(self, believed: Edges) -> None:
        self._measured += believed["target"][locates(believed)].tolist()

    def update(self, held: Container[int], tips: Iterable[int]) -> None:
        """After a solve. The `tips` of the tracks stand in for measured poses that have gone."""
        if not self._measured:
            return
        estimator = self._estimator
        keys = (key for key in (*tips, *self._measured) if key in held and estimator.located(key))
        latest = {(estimator.anchor(key), key >> TRACK_SHIFT): key for key in keys}
        self._measured = list(latest.values())
        self.oriented = frozenset(
            anchor
            for (anchor, _), key in latest.items()
            if anchor in self.oriented or estimator.covariance(key)[5, 5] < KNOWN_HEADING**2
        )
        self.reference = min(self.oriented or [anchor for anchor, _ in latest], default=None)

    def anchor(self, key: int) -> int:
        """The first key of all that the estimator gives in one frame with this pose."""
        anchor = self._estimator.anchor(key)
        return min(self.oriented) if anchor in self.oriented else anchor
