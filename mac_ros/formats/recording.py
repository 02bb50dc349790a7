"""A pose graph as read from a file, a database or a bag."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mac_ros.arrays import BoolArray, KeyArray
from mac_ros.geometry.geodesy import Datum
from mac_ros.geometry.poses import Trajectory
from mac_ros.graph.checks import Refusal
from mac_ros.graph.edges import Edges, no_edges
from mac_ros.graph.keys import format_key
from mac_ros.graph.placement import Start, stamps_of
from mac_ros.sources.fixes import Fix
from mac_ros.sources.source import Update


class Database(NamedTuple):
    """An RTAB-Map database as it was at one time."""

    path: Path
    size: int
    modified: int

    @classmethod
    def at(cls, path: Path) -> "Database":
        status = path.stat()
        return cls(path, status.st_size, status.st_mtime_ns)


@dataclass(frozen=True)
class Recording:
    edges: Edges  # in the file's or the bag's order; all planar or all spatial
    vertices: Trajectory | None = None  # the file's own estimate, perhaps of some poses only
    warnings: list[str] = field(default_factory=list)
    other_records: list[str] = field(default_factory=list)  # lines to carry through to the output
    log: list[Update] | None = None  # for a bag, what arrived when
    # By id, the g2o lines of an edge that the table cannot hold whole: see write_g2o.
    own_records: dict[int, list[str]] = field(default_factory=dict)
    pinned: KeyArray = field(default_factory=lambda: np.zeros(0, np.uint64))  # ids of closures
    stamps: dict[int, int] = field(default_factory=dict)  # nanoseconds by key, where stored
    database: Database | None = None  # what a pruned copy is made from
    absolute: Edges = field(default_factory=no_edges)  # priors and fixes, on poses of `edges`
    saved_datum: Datum | None = None  # of a state_dir

    @property
    def starts(self) -> dict[int, Start]:
        """For a bag, the first pose of each session, where its source tells."""
        return {start.key: start for update in self.log or () for start in update.starts}

    @property
    def known_stamps(self) -> dict[int, int]:
        """Nanoseconds by key, where there is more to go by than the edges' stamps."""
        return stamps_of(self.starts) | self.stamps

    @property
    def datum(self) -> Datum | None:
        """For a bag or a state_dir, the origin of the frame that its fixes are in."""
        return next((u.datum for u in reversed(self.log or ()) if u.datum), self.saved_datum)

    @property
    def fixes(self) -> list[tuple[int, Fix]]:
        """Those of `absolute` that a receiver measured, each with the key of its keyframe."""
        measured = {id_: fix for update in self.log or () for id_, fix in update.fixes.items()}
        rows = self.absolute[["id", "target"]].tolist()
        return [(key, measured[id_]) for id_, key in rows if id_ in measured]

    def pins(self, edges: Edges) -> BoolArray:
        """Which of these edges are closures that must be kept."""
        return np.isin(edges["id"], self.pinned)

    @property
    def stay_joined(self) -> bool:
        """RTAB-Map leaves out of its map any session that no closure joins to the last."""
        return self.database is not None

    @property
    def refused(self) -> int:
        """The number of a bag's factors that were malformed. In a file, one is an error."""
        return sum(len(update.refusals) for update in self.log or ())


def refusal_warnings(refusals: Iterable[Refusal]) -> list[str]:
    """One line for each cause."""
    alike = defaultdict(list)
    for refusal in refusals:
        alike[refusal.cause].append(refusal)
    return [f"refused {len(group):,} like {group[0]}" for group in alike.values()]


def sole_ties_warning(source: KeyArray, target: KeyArray) -> list[str]:
    """What to say, if anything, of these closures that were taken for odometry."""
    if not len(source):
        return []
    return [
        f"{len(source):,} edges tie in poses that have no odometry, so they count as odometry "
        f"and are always kept (first: {format_key(source[0])} -> {format_key(target[0])})"
    ]


def untied_vertices(vertices: Trajectory, edges: Edges) -> list[str]:
    """What to say, if anything, of poses that no edge mentions."""
    untied = np.setdiff1d(vertices.keys, np.concatenate([edges["source"], edges["target"]]))
    if not len(untied):
        return []
    return [
        f"{len(untied):,} poses have no edge to another pose and take no part "
        f"(first: {format_key(untied[0])})"
    ]
