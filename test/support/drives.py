"""A simulated robot whose odometry driver misbehaves on demand, in 4 × 4 matrices."""

import json

import numpy as np
from support import runs, stacks
from support.bags import feed, source_of

from mac_ros.formats.bags.definitions import blank_message
from mac_ros.geometry.geodesy import Datum

DATUM = Datum(47.4, 8.5, 450.0)
SESSION = 2**48
TICK = 10**8  # nanoseconds between messages


def flat(x, y=0.0, yaw=0.0):
    cos, sin = np.cos(yaw), np.sin(yaw)
    return np.array([[cos, -sin, 0, x], [sin, cos, 0, y], [0, 0, 1, 0], [0, 0, 0, 1]])


def circle(tick, radius=3.0):
    """A lap from the origin every 200 ticks."""
    angle = 2 * np.pi * tick / 200
    return flat(radius * np.sin(angle), radius * (1 - np.cos(angle)), angle)


def stamp_of(tick):
    return runs.START + round(tick * TICK)


def odom(tick, pose, variances=None, frame="odom", body="base", stamp=None, make=blank_message):
    stamp = stamp_of(tick) if stamp is None else stamp
    covariance = None if variances is None else np.diag(np.array(variances, float))
    message = stacks.odometry_message(make, frame, body, stamp, pose, covariance)
    return "odom", stacks.ODOMETRY, stamp_of(tick), message


def lost(tick, make=blank_message):
    entry = odom(tick, np.eye(4), make=make)
    entry[3].pose.pose.orientation.w = 0.0
    return entry


def closure(first, second, pose=None, variances=None, text=str, make=blank_message):
    """Between two ticks, whose stamps `text` prints."""
    pose = np.eye(4) if pose is None else pose
    names = text(stamp_of(first)), text(stamp_of(second))
    message = odom(second, pose, variances, *names, make=make)[3]
    return "loop_closures", stacks.ODOMETRY, stamp_of(second), message


def fix(tick, place=(0, 0, 0), variance=1.0, status=0, topic="fix", make=blank_message, **changes):
    """At a place east, north and up of DATUM."""
    kind = "sensor_msgs/msg/NavSatFix"
    message = make(kind)
    message.header.stamp.sec, message.header.stamp.nanosec = divmod(stamp_of(tick), 10**9)
    message.latitude, message.longitude, message.altitude = DATUM.to_geodetic(place).tolist()
    message.status.status, message.position_covariance_type = status, 3
    message.position_covariance = np.diag(np.full(3, float(variance))).ravel()
    for name, value in changes.items():
        setattr(message, name, value)
    return topic, kind, stamp_of(tick), message


def laps(count=450, make=blank_message):
    """With an exact closure to the first lap every two seconds of the others."""
    messages = []
    for tick in range(count):
        messages.append(odom(tick, circle(tick), make=make))
        if tick >= 200 and tick % 20 == 0:
            messages.append(closure(tick % 200, tick, make=make))
    return messages


def converted(messages, **settings):
    return feed(source_of("odometry", **settings), messages)


def restarted(source, updates):
    """A new source, from what a store would hold after these updates."""
    journal = {key: record for update in updates for key, record in update.journal.items()}
    fresh = type(source)(source.settings)
    held = np.concatenate([update.added for update in updates])
    fresh.restore(json.loads(json.dumps(source.state())), held, journal)
    return fresh


def matrix_of(pose):
    result = np.eye(4)
    result[:3, :3], result[:3, 3] = runs.Rotation.from_quat(pose[3:]).as_matrix(), pose[:3]
    return result


def lap_with_fixes(antenna, climb=0.0):
    """Odometry and exact fixes, and the body's pose in their frame at each keyframe."""
    messages, truth = [], []
    for tick in range(0, 200, 4):
        odom_T_body = circle(tick, 10)
        odom_T_body[2, 3] = climb * tick
        truth.append(flat(0, 0, 2) @ odom_T_body)
        messages += [odom(tick, odom_T_body), fix(tick, (truth[-1] @ [*antenna, 1])[:3], 0.25)]
    truth = np.array(truth)
    truth[:, :3, 3] -= (truth[0] @ [*antenna, 1])[:3]
    return messages, truth
