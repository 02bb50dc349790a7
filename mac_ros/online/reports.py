"""What a Sparsifier tells its caller."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from mac_ros.arrays import KeyArray
from mac_ros.estimation.evidence import Evidence
from mac_ros.estimation.noise import SensorNoise
from mac_ros.graph.edges import Edges
from mac_ros.online.spectrum import Spectrum
from mac_ros.outliers.verdicts import Rejection, Stretch


@dataclass(frozen=True)
class Status:
    """Counts as they are now; spectral figures as of the last cycle.

    The spectral figures are worked out when they are first read, so a cycle does not pay for them.
    """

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
    heading_sigma: float = field(
        default_factory=float
    )  # radians: √(tr L⁺ / n) of the retained graph
    best_heading_sigma: float = 0.0  # with all closures held, where that misses the policy's target
    loosened: int = 0  # stretches of odometry that the closures overruled
    evidence: int = 0  # closures and absolute measurements that are believed, but not retained
    noise: tuple[SensorNoise, ...] = ()  # as learnt, for each sensor; empty without the screen
    advice: tuple[str, ...] = ()  # on settings, where the learnt noise is far from the stated

    @classmethod
    def of(cls, spectrum: Spectrum, **counts: Any) -> "Status":
        status = object.__new__(cls)
        status.__dict__.update(counts, _spectrum=spectrum)
        return status

    def __getattr__(self, name: str) -> Any:
        if name not in self.__dataclass_fields__:
            raise AttributeError(f"'Status' object has no attribute {name!r}")
        return getattr(self._spectrum, name)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy holds the figures, and not the graph that they come from."""
        return Status, tuple(getattr(self, entry.name) for entry in fields(self))


@dataclass(frozen=True)
class Cycle:
    """How one cycle changed the graph for the back end: odometry and retained closures."""

    added: Edges
    removed: Edges
    rejections: tuple[Rejection, ...]  # since the previous cycle
    status: Status
    loosened: tuple[Stretch, ...] = ()  # its edges are in `removed`, and under new ids in `added`
    evidence: Evidence | None = None  # the rest is for Estimator.follow
    position: tuple[int, int] = (0, 0)  # which run of a sparsifier this is of, and its number there
    whole: Callable[[], tuple[Edges, Evidence]] | None = field(default=None, repr=False)
    idle: bool = False  # it had nothing to do, and has the position of the cycle before it
    # The keys whose scans the front end may now delete. Each is given once.
    released: KeyArray = field(default_factory=lambda: np.zeros(0, np.uint64))

    def __getstate__(self) -> dict[str, Any]:
        """A copy holds the changes, and not the whole graph."""
        return self.__dict__ | {"whole": None}


def out_of_reach(best_heading_sigma: float) -> str:
    best = f"{best_heading_sigma:.3g} rad"
    return f"heading_sigma is out of reach: all the closures held would give {best}"
