"""What a Sparsifier tells its caller."""

from dataclasses import dataclass

from mac_ros.graph.edges import Edges
from mac_ros.graph.keys import format_key


@dataclass(frozen=True)
class Status:
    """Counts as they are now; spectral figures as of the last cycle."""

    lambda2: float  # of the retained graph; 0 while it has several components
    upper_bound: float  # for any selection of this size among the candidates held at the time
    poses: int
    loop_closures_seen: int  # distinct and well formed, whatever became of them
    retained: int
    budget: int
    components: int
    rejected: int  # invalid + inconsistent
    solve_seconds: float
    invalid: int  # malformed factors, and those beyond a limit
    inconsistent: int  # closures judged false by the screen or the back end
    duplicates: int
    pending: int  # closures waiting for their poses
    reserve: int
    pinned: int
    evictions: int
    cycles: int
    odometry_gaps: int  # breaks in the odometry within one robot's or session's keys
    component_lambda2: tuple[float, ...]  # in order of the components' first keys
    store_error: str  # why state_dir is behind; empty while it is not


@dataclass(frozen=True)
class Rejection:
    """A closure judged false."""

    id: int
    source: int
    target: int
    reason: str

    def __str__(self) -> str:
        return f"closure {format_key(self.source)} -> {format_key(self.target)}: {self.reason}"


@dataclass(frozen=True)
class Cycle:
    """How one cycle changed the graph for the back end: odometry and retained closures."""

    added: Edges
    removed: Edges
    rejections: tuple[Rejection, ...]  # since the previous cycle
    status: Status
