"""Priors on poses, from g2o records and RTAB-Map's links, as absolute measurements, and back."""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from mac_ros.arrays import FloatArray
from mac_ros.errors import InputError
from mac_ros.formats.recording import refusal_warnings
from mac_ros.geometry import poses
from mac_ros.geometry.groups import OFF_PLANE, PLANE
from mac_ros.graph.absolute import is_position, position_edge
from mac_ros.graph.checks import Refusal, check_factors, name_factor
from mac_ros.graph.covariances import NoiseSettings, is_positive_definite
from mac_ros.graph.edges import Edges, concatenated, index_poses, is_planar
from mac_ros.graph.keys import EARTH, parse_key

# For each tag, the axes that it measures and the number of values before the matrix.
_LAYOUTS = {
    "EDGE_PRIOR_SE2": (PLANE, 3),
    "EDGE_PRIOR_SE2_XY": (np.arange(2), 2),
    "EDGE_SE3_PRIOR": (np.arange(6), 7),
    "EDGE_SE3_XYZ_PRIOR": (np.arange(3), 3),
    "EDGE_POINTXYZ_PRIOR": (np.arange(3), 3),  # g2o's for a landmark, and RTAB-Map's for a pose
    "EDGE_SE3_PRIORXY": (np.arange(2), 2),  # these two are hdl_graph_slam's
    "EDGE_SE3_PRIORXYZ": (np.arange(3), 3),
}
_WITH_OFFSET = "EDGE_SE3_PRIOR", "EDGE_SE3_XYZ_PRIOR"  # the number of one follows the key
_OFFSET = "PARAMS_SE3OFFSET"
_FREE = 1e-6  # information for an axis that a pose leaves out


class Prior(NamedTuple):
    """A position if it has no rotational information. An axis that is not measured has zeros."""

    key: int
    pose: FloatArray  # earth_T_sensor
    information: FloatArray  # 6 × 6: for a position in the earth's axes, or else in the sensor's
    body_T_sensor: FloatArray = poses.IDENTITY


def read_priors(records: list[str], edges: Edges) -> tuple[Edges, set[str], list[str]]:
    """The priors on the poses of `edges`, the records that were read for them, and warnings."""
    relevant = [(line, line.split()) for line in records if "PRIOR" in line or "OFFSET" in line]
    offsets = {words[1]: line for line, words in relevant if words[:-8] == [_OFFSET]}
    keys = set(index_poses(edges)[0].tolist()) if relevant else set()
    priors, used, refusals = [], set(), []
    for line, (tag, *values) in relevant:
        try:
            if tag in _LAYOUTS and values and parse_key(values[0]) in keys:
                used.add(line)
                prior, offset = _parse(tag, values, offsets)
                priors.append(prior)
                used.add(offset)
        except InputError as error:
            refusals.append(Refusal(f"{tag} {values[0][:40]}", str(error)))
    absolute, unsound = absolute_edges(priors, edges)
    return absolute, used, refusal_warnings(refusals + unsound)


def without_priors(records: list[str], edges: Edges) -> list[str]:
    """The records less the priors on the poses of `edges`. Others may need their offsets."""
    read = read_priors(records, edges)[1]
    return [line for line in records if line not in read or line.startswith(_OFFSET)]


def prior_records(absolute: Edges, planar: bool, others: list[str]) -> list[str]:
    """g2o records to go beside `others`. A planar one has no offset, so give it no antenna."""
    taken = {line.split()[1] for line in others if line.startswith("PARAMS") and line.split()[1:]}
    free = (number for number in map(str, itertools.count()) if number not in taken)
    offsets: dict[tuple[float, ...], str] = {}
    records = []
    for edge, position in zip(absolute, is_position(absolute).tolist(), strict=True):
        pose, information = edge["pose"], edge["information"]
        antenna = tuple(pose[3:6].tolist()) if position else (0.0, 0.0, 0.0)
        if position and planar:
            tag, values, information = "EDGE_PRIOR_SE2_XY", pose[:2], horizontal(information)
        elif position and not any(antenna):
            tag, values = "EDGE_SE3_XYZ_PRIOR", pose[:3]
        elif position:  # g2o applies an offset only to a whole pose, whose rotation is left free
            tag, values = "EDGE_SE3_PRIOR", np.append(pose[:3], poses.IDENTITY[3:])
        elif planar:
            tag, values = "EDGE_PRIOR_SE2", poses.to_planar(pose)
        else:
            tag, values = "EDGE_SE3_PRIOR", pose
        words = [tag, str(edge["target"])]
        if tag in _WITH_OFFSET:
            if antenna not in offsets:
                offsets[antenna] = next(free)
            words.append(offsets[antenna])
        axes = _LAYOUTS[tag][0]
        matrix = information[np.ix_(axes, axes)][np.triu_indices(len(axes))]
        records.append(" ".join([*words, *map(repr, values.tolist() + matrix.tolist())]))
    declared = [
        f"{_OFFSET} {number} {' '.join(map(repr, antenna))} 0 0 0 1"
        for antenna, number in offsets.items()
    ]
    return declared + records


def horizontal(information: FloatArray) -> FloatArray:
    """A position's 6 × 6 information with the height marginalised out."""
    if not information[2, 2]:
        return information
    marginal = np.zeros((6, 6))
    marginal[:2, :2] = np.linalg.inv(np.linalg.inv(information[:3, :3])[:2, :2])
    return marginal


def absolute_edges(priors: Iterable[Prior], graph: Edges) -> tuple[Edges, list[Refusal]]:
    """The sound ones, each once and in the dimension of `graph`, and a refusal for each other."""
    tables, refusals, planar = [], [], bool(is_planar(graph).all())
    whole: dict[str, list[tuple[int, FloatArray, FloatArray]]] = {"2d": [], "3d": []}
    for key, pose, information, body_T_sensor in priors:
        axes = np.flatnonzero(information.diagonal())
        try:
            if not {0, 1} <= set(axes.tolist()):
                raise InputError("it does not measure both x and y")
            if not is_positive_definite(measured := information[np.ix_(axes, axes)][None])[0]:
                raise InputError("its information is not positive definite")
            if not (np.abs(pose) <= 1e9).all():
                raise InputError("its pose holds NaN or a value above 1e+09")
            if axes[-1] < 3:
                covariance = np.linalg.inv(measured[0])
                tables.append(position_edge(key, pose[: len(axes)], covariance, body_T_sensor[:3]))
                continue
        except InputError as error:
            refusals.append(Refusal(name_factor(EARTH, key), str(error)))
            continue
        covariance, carry = np.eye(6) / _FREE, poses.adjoint(body_T_sensor)
        covariance[np.ix_(axes, axes)] = np.linalg.inv(measured[0])
        earth_T_body = poses.compose(pose, poses.inverse(body_T_sensor))
        dimension = "2d" if planar or not information[OFF_PLANE].any() else "3d"
        whole[dimension].append((key, earth_T_body, carry @ covariance @ carry.T))
    for dimension, rows in whole.items():
        if rows:
            keys, places, covariances = zip(*rows, strict=True)
            earth, noise = [EARTH] * len(rows), NoiseSettings(dimension=dimension)
            edges, unsound = check_factors(earth, keys, places, covariances, True, 0, noise)
            tables.append(edges)
            refusals += unsound
    edges = concatenated(tables)
    edges = edges[np.unique(edges["id"], return_index=True)[1]]
    return edges[edges["target"].argsort(kind="stable")], refusals


def _parse(tag: str, values: list[str], offsets: dict[str, str]) -> tuple[Prior, str]:
    """With the record of its offset, if it has one."""
    (axes, count), (key, *words), offset = _LAYOUTS[tag], values, ""
    row, column = np.triu_indices(len(axes))
    if tag in _WITH_OFFSET and len(words) == 1 + count + len(row):  # some writers leave it out
        offset = offsets.get(words.pop(0), "")
    if len(words) != count + len(row):
        raise InputError(f"it does not have the {count + len(row)} numbers of its kind")
    numbers, information = _numbers(words), np.zeros((6, 6))
    information[axes[row], axes[column]] = information[axes[column], axes[row]] = numbers[count:]
    pose, body_T_sensor = poses.IDENTITY.copy(), poses.IDENTITY
    pose[:count] = numbers[:count]
    if tag == "EDGE_PRIOR_SE2":
        pose = poses.from_planar(numbers[:count])
    elif tag == "EDGE_SE3_PRIOR":  # g2o applies the offset to no other
        pose = _normalised(pose)
        body_T_sensor = _normalised(_numbers(offset.split()[2:])) if offset else body_T_sensor
    if 5 in axes and not information[3:].any():  # a position, stated in its own axes
        turn = poses.rotation_matrix(pose[3:])
        information[:3, :3] = turn @ information[:3, :3] @ turn.T
    return Prior(parse_key(key), pose, information, body_T_sensor), offset


def _numbers(words: list[str]) -> FloatArray:
    try:
        if np.isfinite(numbers := np.array(words, float)).all():
            return numbers
    except ValueError:
        pass
    raise InputError("it holds something that is no finite number")


def _normalised(pose: FloatArray) -> FloatArray:
    if not 1e-6 < (norm := np.linalg.norm(pose[3:])) < 1e9:
        raise InputError("its quaternion is zero or huge")
    return np.concatenate([pose[:3], pose[3:] / norm])
