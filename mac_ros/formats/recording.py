"""A pose graph as read from a file or a bag."""

from dataclasses import dataclass, field

from mac_ros.graph.edges import Edges
from mac_ros.graph.poses import Trajectory
from mac_ros.sources.base import Update


@dataclass(frozen=True)
class Recording:
    edges: Edges  # in the file's or the bag's order; all planar or all spatial
    vertices: Trajectory | None = None  # the file's own estimate, perhaps of some poses only
    warnings: list[str] = field(default_factory=list)
    other_records: list[str] = field(default_factory=list)  # lines to carry through to the output
    log: list[Update] | None = None  # for a bag, what arrived when

    @property
    def refused(self) -> int:
        """The number of a bag's factors that were malformed. In a file, one is an error."""
        return sum(len(update.refusals) for update in self.log or ())
