"""A closed Sparsifier's working state, so that the next one decides as this one would have.

Without it, as after a crash, the estimate is solved for again and the reserve is ranked anew.
"""

import io
import json
from dataclasses import astuple
from typing import Any

import numpy as np

from mac_ros.estimation.estimate import Estimate
from mac_ros.estimation.noise import NoiseModel
from mac_ros.estimation.reckoning import Reckoning
from mac_ros.graph.skeleton import Skeleton
from mac_ros.online.candidate_graph import CandidateGraph
from mac_ros.outliers.posterior import Posterior
from mac_ros.outliers.schedule import Schedule

_COLUMNS = ("marginal", "recent", "priority")
_LAYOUT = 3  # raise it with any change here: older memories are then ignored


def memory_of(held: CandidateGraph, occasion: Any) -> bytes:
    """`occasion` is any JSON value that must be the same for the memory to hold."""
    closures, detector, packed = held.closures, held.detector, io.BytesIO()
    slots = closures.slots()
    arrays: dict[str, Any] = {name: getattr(closures, name)[slots] for name in _COLUMNS}
    if posterior := detector.posterior:
        skeleton, reckoning, nodes = posterior.estimate
        arrays.update(
            keys=held.odometry.keys[skeleton.rows],
            nodes=nodes,
            draws=posterior.draws,
            bias_draws=posterior.bias_draws,
            frames=posterior.frames,
            variances=reckoning.noise.variances,
            bias=reckoning.noise.bias,
            bias_sigmas=detector.bias_sigmas,
            tolerance=detector.tolerance,
            schedule=json.dumps(astuple(detector.schedule)),
            marginal_ids=np.array(list(detector.marginal), np.uint64),
            support=np.array(list(detector.support), np.uint64),
        )
    np.savez(packed, occasion=_described(held, occasion), ids=closures.edges["id"][slots], **arrays)
    return packed.getvalue()


def recall(held: CandidateGraph, packed: bytes, occasion: Any) -> bool:
    """False if the memory is of another occasion, or the graph has done more than grow since."""
    memory, closures = dict(np.load(io.BytesIO(packed))), held.closures
    ids = memory["ids"].tolist()
    if str(memory["occasion"]) != _described(held, occasion) or set(ids) != closures.slot_of.keys():
        return False
    for name in _COLUMNS:
        getattr(closures, name)[closures.find(ids)] = memory[name]
    odometry, detector = held.odometry, held.detector
    if "keys" in memory and odometry.row_of.keys() >= set(memory["keys"].tolist()):
        skeleton = Skeleton(odometry, rows := odometry.rows_of(memory["keys"]))
        if len(skeleton) == len(rows):
            order = odometry.place[rows].argsort()
            reckoning = Reckoning(odometry, NoiseModel(memory["variances"], memory["bias"]))
            detector.estimate = Estimate(skeleton, reckoning, memory["nodes"][order])
            draws, frames = memory["draws"][order], memory["frames"][np.append(order, -1)]
            detector.posterior = Posterior(detector.estimate, draws, memory["bias_draws"], frames)
            detector.bias_sigmas, detector.tolerance = memory["bias_sigmas"], memory["tolerance"]
            detector.marginal = set(memory["marginal_ids"].tolist())
            detector.support = set(memory["support"].tolist())
            detector.schedule = Schedule(*json.loads(str(memory["schedule"])))
    return True


def _described(held: CandidateGraph, occasion: Any) -> str:
    odometry = held.odometry
    shape = odometry.group.dof, len(odometry.starts), len(odometry.bridges()), list(odometry.tracks)
    return json.dumps([_LAYOUT, shape, occasion], sort_keys=True)
