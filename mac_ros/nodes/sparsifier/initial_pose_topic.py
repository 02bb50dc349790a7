"""The topic `initialpose`: a guess that waits until there is a session to place."""

from collections.abc import Callable

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped

from mac_ros.arrays import FloatArray
from mac_ros.errors import InputError
from mac_ros.geometry import poses
from mac_ros.graph.edges import Edges, index_poses
from mac_ros.maps.initial_pose import completed, pose_in, session_of, start_for
from mac_ros.nodes import qos
from mac_ros.nodes.sparsifier.inputs import Inputs
from mac_ros.nodes.worker_node import WorkerNode
from mac_ros.online.node_sparsifier import Sketch
from mac_ros.sources import fields
from mac_ros.sources.source import Source

_WAITS = "the initial pose waits for odometry, since there has been none to place yet"


class InitialPose:
    def __init__(self, node: WorkerNode, warn: Callable[[str, str], None]) -> None:
        self.guess: FloatArray | None = None  # map_T_body
        self._saved_root: int | None = None  # the first key of the map that state_dir held
        self._frame, self._warn = node.settings.map_frame, warn
        node.create_subscription(PoseWithCovarianceStamped, "initialpose", self._take, qos.STREAM)

    def note_saved(self, graph: Edges) -> None:
        """A guess never moves this map."""
        self._saved_root = int(index_poses(graph)[0][0]) if len(graph) else None

    def due(self, source: Source) -> bool:
        if self.guess is not None and source.whereabouts() is None:
            self._warn(_WAITS, _WAITS)
            return False
        return self.guess is not None

    def place(self, sketch: Sketch, inputs: Inputs, key: int, key_T_body: FloatArray) -> None:
        """Right after a cycle: start the session at the guess, ignore that, or let it wait again.

        Call it without the inputs' lock, since it reads the whole graph.
        """
        guess, self.guess = self.guess, None
        if guess is None:
            return
        source, trajectory = inputs.source, sketch.trajectory()
        try:
            first = session_of(sketch, trajectory, key)
            with inputs.lock:
                if first == self._saved_root and source.break_off():
                    self.guess = guess
                    return
                keyframe = source.latest_keyframe
            is_root = not (trajectory.keys < np.uint64(first)).any()
            if first == self._saved_root or (is_root and not keyframe):
                raise InputError("this session is the map itself, which a guess does not move")
        except InputError as error:
            self._ignore(str(error))
            return
        map_T_first, map_T_key = pose_in(trajectory, first), pose_in(trajectory, key)
        if map_T_first is None or map_T_key is None:  # it has not made a step yet
            map_T_first = map_T_key = np.array(keyframe.odom_T_body if keyframe else poses.IDENTITY)
        present = poses.compose(map_T_key, key_T_body)
        first_T_body = poses.between(map_T_first, present)
        start = start_for(completed(guess, present), first, first_T_body, trajectory, sketch.starts)
        with inputs.lock:
            source.place(start)

    def _take(self, message: PoseWithCovarianceStamped) -> None:
        frame, pose = message.header.frame_id, fields.unit_pose(fields.read_pose(message.pose.pose))
        if frame.lstrip("/") != self._frame.lstrip("/"):
            remedy = f"set RViz's fixed frame to {self._frame}"
            self._ignore(f"it is in the frame {frame[:40]!r}, not in {self._frame!r}: {remedy}")
        elif pose is None:
            self._ignore(fields.UNUSABLE_POSE)
        else:
            self.guess = np.array(pose)

    def _ignore(self, cause: str) -> None:
        self._warn(f"initialpose {cause[:12]}", f"ignored an initial pose: {cause}")
