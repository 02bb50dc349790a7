"""RTAB-Map: rtabmap_msgs/MapGraph, the whole working graph in every message."""

from typing import Any

import numpy as np

from mac_ros.arrays import BoolArray, FloatArray
from mac_ros.geometry import poses
from mac_ros.geometry.groups import OFF_PLANE
from mac_ros.graph.covariances import invert_noise, is_positive_definite
from mac_ros.graph.edges import Edges, is_planar
from mac_ros.sources import fields
from mac_ros.sources.fields import MakeMessage, Message
from mac_ros.sources.republished import Mark, RepublishedSource, among_nodes, mark_of
from mac_ros.sources.source import Factor, Journal, Keyframe, Topic, tilt_factor

MAP_GRAPH = "rtabmap_msgs/msg/MapGraph"
# By link type. Virtual links, priors, landmarks and gravity are no edges between poses.
IS_CLOSURE = {0: False, 6: False, 1: True, 2: True, 3: True, 4: True}
_GLOBAL_CLOSURE, USER_CLOSURE, MERGED_NEIGHBOUR = 1, 4, 6
GRAVITY_LINK = 9  # from a node to itself. It holds the IMU's attitude, and states no noise
_IGNORED = 1 / 9999  # information at or below this marks an axis as not measured
_FLAT = 1e-6  # height or tilt that single precision leaves in a 2D map


class RtabmapSource(RepublishedSource):
    install = "install rtabmap_msgs (sudo apt install ros-$ROS_DISTRO-rtabmap-msgs)"
    _flattens = True  # whether a flat map is read as 2D, whatever its variances say

    def state(self) -> dict[str, Any]:
        return super().state() | {"flattens": self._flattens}

    def restore(self, state: dict[str, Any], held: Edges, journal: Journal | None = None) -> None:
        super().restore(state, held, journal)
        # A store that does not say holds its links as stated. Flattened, they would be others.
        self._flattens = state.get("flattens", not len(held))

    def topics(self) -> list[Topic]:
        name = self.settings.loop_closure_topic or self.settings.odometry_topic or "mapGraph"
        return [Topic(name, MAP_GRAPH, "loop_closure", transient_local=True)]

    def echo(self, added: Edges, make: MakeMessage) -> list[tuple[Topic, Message]]:
        closures = added[added["closure"]]
        information = closures["information"]
        information[np.flatnonzero(is_planar(closures))[:, None], OFF_PLANE, OFF_PLANE] = _IGNORED
        links = []
        for edge in closures:
            link = make("rtabmap_msgs/msg/Link")
            link.from_id, link.to_id = int(edge["source"]), int(edge["target"])
            link.type, link.information = _GLOBAL_CLOSURE, edge["information"].ravel()
            fields.fill_transform(link.transform, edge["pose"])
            links.append(link)
        message = make(MAP_GRAPH)
        message.links = links
        return [(self.echo_topics()[0], message)] if links else []

    def _read(self, topic: Topic, message: Message) -> None:
        nodes = [int(node) for node in message.poses_id]
        newest, stamp = max(nodes, default=0), fields.read_stamp(message.header.stamp)
        factors = [
            Factor(
                link.from_id,
                link.to_id,
                fields.read_transform(link.transform),
                link.information,
                IS_CLOSURE[link.type],
                stamp if newest in (link.from_id, link.to_id) else 0,  # no other node is dated
            )
            for link in message.links
            if link.type in IS_CLOSURE and min(link.from_id, link.to_id) >= 0
        ]
        flatten = self._flattens and self.settings.dimension == "auto"
        offered = _marked(among_nodes(factors, nodes), flatten)
        spatial = self.settings.dimension == "3d"
        if self.settings.dimension == "auto":
            spatial = not is_flat(np.array([f.pose for f in offered.values()]).reshape(-1, 7))
        if spatial:
            offered |= _tilts(message.links, {key for mark in offered for key in mark[:2]})
        self._withdraw(self._known.keys() - offered.keys())
        self._offer(offered)
        self._listed[topic.name] = set(offered)
        if newest > 0 and len(nodes) == len(message.poses):
            map_T_odom = np.array(fields.read_transform(message.map_to_odom))
            map_T_body = np.array(fields.read_pose(message.poses[nodes.index(newest)]))
            if np.isfinite([map_T_odom, map_T_body]).all() and map_T_odom[3:].any():
                odom_T_body = poses.between(map_T_odom, map_T_body)
                self.latest_keyframe = Keyframe(newest, odom_T_body, stamp, "")

    def _covariances(self, noise: FloatArray, pose: FloatArray) -> FloatArray:
        return covariances_of(noise)


def covariances_of(noise: FloatArray) -> FloatArray:
    """From links' (n, 36) information, translation first; the identity stands for unknown."""
    information = noise.reshape(-1, 6, 6)
    sound = is_positive_definite(information)
    covariance = np.tile(-np.eye(6), (len(noise), 1, 1))  # refused as not positive definite
    covariance[sound] = invert_noise(information[sound], np.zeros(sound.sum(), bool))
    covariance[_is_unknown(noise)] = 0
    return covariance


def measures(noise: FloatArray) -> BoolArray:
    """For (..., 36) information, whether any axis is measured, or else is left to be refused."""
    return np.asarray(measures_axes(noise[..., ::7]).any(axis=-1))


def measures_axes(diagonal: FloatArray) -> BoolArray:
    return (diagonal <= 0) | ~(diagonal <= _IGNORED * (1 + 1e-6))


def is_flat(pose: FloatArray) -> bool:
    """Whether these links are a 2D map's. Its variances do not tell: they look like any other's."""
    return not (np.abs(pose[:, 2:5]) >= _FLAT).any()


def _is_unknown(noise: FloatArray) -> BoolArray:
    return (noise == np.eye(6).ravel()).all(axis=1) | ~noise.any(axis=1)


def flattened(noise: FloatArray) -> FloatArray:
    """The information with z, roll and pitch marked as not measured, as RTAB-Map solves in 2D."""
    information = noise.reshape(-1, 6, 6).copy()
    information[:, OFF_PLANE] = information[:, :, OFF_PLANE] = 0
    information[:, OFF_PLANE, OFF_PLANE] = _IGNORED
    return np.where(_is_unknown(noise)[:, None], noise, information.reshape(-1, 36))


def _tilts(links: list[Message], nodes: set[int]) -> dict[Mark, Factor]:
    tilts = (
        tilt_factor(link.to_id, fields.read_transform(link.transform))
        for link in links
        if link.type == GRAVITY_LINK and link.to_id in nodes
    )
    return {mark_of(tilt): tilt for tilt in tilts}


def _marked(factors: list[Factor], flatten: bool) -> dict[Mark, Factor]:
    """The links that measure something, under marks that do not depend on their direction.

    RTAB-Map turns a link round by inverting its pose, in single precision, and keeps the matrix.
    The marks of a flat map change once it leaves the plane, so its links are then read anew.
    """
    pose = np.array([factor.pose for factor in factors]).reshape(-1, 7)
    noise = np.array([factor.noise for factor in factors]).reshape(-1, 36)
    measured = measures(noise)
    if flatten and is_flat(pose[measured]):
        noise = flattened(noise)
    backward = np.array([factor.source > factor.target for factor in factors], bool)
    with np.errstate(all="ignore"):
        pose[backward] = poses.inverse(pose[backward])
        pose[:, 3:] *= np.copysign(1, pose[:, 6:])
        rounded = np.round(pose, 4) + 0.0  # no −0
    marked: dict[Mark, Factor] = {}
    for k in np.flatnonzero(measured).tolist():
        source, target, motion, _, closure, stamp = factors[k]
        digest = hash((rounded[k].tobytes(), noise[k].tobytes()))
        mark = Mark(min(source, target), max(source, target), closure, digest)
        marked.setdefault(mark, Factor(source, target, motion, noise[k], closure, stamp))
    return marked
