"""The one kind of change that an Estimator takes, and how callers' arguments become one."""

from typing import NamedTuple

import numpy as np

from mac_ros.arrays import KeyArray
from mac_ros.errors import InputError
from mac_ros.estimation.evidence import Evidence
from mac_ros.estimation.noise import SensorNoise
from mac_ros.graph.absolute import is_absolute
from mac_ros.graph.edges import EDGE, Edges, concatenated
from mac_ros.graph.rows import check_rows


class GraphChange(NamedTuple):
    """What goes, goes first. It may add an edge that is there, or remove one that is not."""

    removed: KeyArray  # ids of odometry that goes, and of closures that are retained no more
    retracted: KeyArray  # ids of closures and absolute measurements that count no more
    counted: Edges  # all that counts from now on, odometry first
    retained: Edges  # closures
    noise: tuple[SensorNoise, ...]
    pinned: KeyArray  # ids of all that carry no kernel from now on

    @classmethod
    def of(cls, added: Edges, removed: KeyArray, evidence: Evidence) -> "GraphChange":
        """From a change of the retained graph, and the evidence beyond that."""
        closure = added["closure"]
        odometry, closures = added, added[:0]
        if closure.any():
            odometry, closures = added[~closure], added[closure & ~is_absolute(added)]
        counted = concatenated([odometry, evidence.added]) if len(evidence.added) else odometry
        return cls(removed, evidence.retracted, counted, closures, evidence.noise, evidence.pinned)


def checked(edges: Edges) -> Edges:
    """A caller's table of edges, or an InputError."""
    if getattr(edges, "dtype", None) != EDGE:
        raise InputError(f"a table of edges is needed, as a cycle has, not {type(edges).__name__}")
    sound, _, refusals = check_rows(edges.ravel())
    if refusals:
        raise InputError(str(refusals[0]))
    return sound


def new_among(edges: Edges, known: list[bool]) -> Edges:
    """Those that are not `known`, each once."""
    ids = edges["id"].tolist()
    if len(set(ids)) == len(ids) and not any(known):
        return edges
    first = np.sort(np.unique(edges["id"], return_index=True)[1])
    return edges[first[~np.asarray(known)[first]]]
