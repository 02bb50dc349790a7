"""What a closed Sparsifier had in mind beyond its graph, so that the next decides as it would have.

Without it, as after a crash, the judge hears the closures again and the reserve is ranked anew.
"""

import io
import json
from typing import Any

import numpy as np

from mac_ros.online.candidate_graph import CandidateGraph
from mac_ros.online.states import State
from mac_ros.skeleton.pose_graph import PoseGraph

_COLUMNS = ("heard", "doubted", "juror", "appealed", "contested", "recent", "priority")
_LAYOUT = 1  # raise it with any change here or in the judge's memory: older ones are then ignored


def memory_of(held: CandidateGraph, occasion: Any) -> bytes:
    """`occasion` is any JSON value that must be the same for the memory to hold."""
    closures, packed = held.graph.closures, io.BytesIO()
    slots = closures.slots()
    arrays: dict[str, Any] = {name: getattr(closures, name)[slots] for name in _COLUMNS}
    np.savez(
        packed,
        occasion=_described(held.graph, occasion),
        ids=closures.edges["id"][slots],
        witnesses=closures.edges[closures.forgotten],
        **arrays,
        **held.judge.memory(),
    )
    return packed.getvalue()


def recall(held: CandidateGraph, packed: bytes, occasion: Any) -> bool:
    """False if the memory is of another occasion, or the graph has done more than grow since."""
    memory, graph = dict(np.load(io.BytesIO(packed))), held.graph
    closures, witnesses = graph.closures, memory["witnesses"]
    ends = {*witnesses["source"].tolist(), *witnesses["target"].tolist()}
    missing = set(memory["ids"].tolist()) - closures.slot_of.keys()
    if (
        str(memory["occasion"]) != _described(graph, occasion)
        or missing != set(witnesses["id"].tolist())
        or not ends <= graph.odometry.row_of.keys()
    ):
        return False
    slots = graph.add_closures(witnesses)
    closures.forgotten[slots], closures.stated[slots] = True, State.RESERVE
    slots = closures.find(memory["ids"].tolist())
    for name in _COLUMNS:
        getattr(closures, name)[slots] = memory[name]
    held.judge.recall(memory)
    return True


def _described(graph: PoseGraph, occasion: Any) -> str:
    shape = graph.group.dof, len(graph.odometry.starts), len(graph.odometry.bridges())
    return json.dumps([_LAYOUT, shape, occasion], sort_keys=True)
