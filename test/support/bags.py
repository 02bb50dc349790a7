"""Record the messages of support.stacks in bags of every kind, or hand them to a source."""

import sqlite3
from contextlib import closing

import numpy as np
from rosbags import rosbag2
from support import runs

from mac_ros.formats.bags.definitions import known_types
from mac_ros.sources import make_source
from mac_ros.sources.settings import SourceSettings


def record(folder, messages, storage="MCAP", compression="NONE", namespace=""):
    store, connections = known_types(), {}
    writer = rosbag2.Writer(folder, version=8, storage_plugin=rosbag2.StoragePlugin[storage])
    writer.set_compression(rosbag2.CompressionMode[compression], rosbag2.CompressionFormat.ZSTD)
    with writer:
        for number, (topic, kind, time, message) in enumerate(messages):
            name = topic if topic.startswith("/") else f"{namespace}/{topic}"
            if name not in connections:
                connections[name] = writer.add_connection(name, kind, typestore=store)
            writer.write(connections[name], time + number, store.serialize_cdr(message, kind))
    return folder


def record_as_humble(folder, messages, **options):
    """SQLite of schema 3, which holds no message definitions."""
    record(folder, messages, "SQLITE3", **options)
    with closing(sqlite3.connect(next(folder.glob("*.db3")))) as database:
        database.executescript(
            "DROP TABLE message_definitions; UPDATE schema SET schema_version = 3;"
        )
    return folder


def source_of(source, **settings):
    return make_source(SourceSettings(source=source, **settings))


def feed(source, messages):
    """What the live node does: receive them all, then drain."""
    topics = {topic.name: topic for topic in source.topics() + source.gps_topics()}
    for name, _, _, message in messages:
        source.receive(topics[name], message)
    return source.drain()


def assert_measures(edges, run):
    """The edges are the run's measurements, in any order; unstated noise is the default."""
    rows = {(int(edge["source"]), int(edge["target"])): edge for edge in edges}
    assert len(rows) == len(edges) == len(run)
    for m in run:
        edge = rows[runs.key_of(m.source), runs.key_of(m.target)]
        assert edge["closure"] == m.closure
        pose = runs.row(m.motion)
        pose[3:] *= np.sign(pose[3:] @ edge["pose"][3:])
        np.testing.assert_allclose(edge["pose"], pose, atol=1e-7)
        covariance = m.covariance if m.covariance.any() else np.diag([0.1**2] * 3 + [0.01**2] * 3)
        information = np.linalg.pinv(covariance, 1e-12)
        np.testing.assert_allclose(edge["information"], information, atol=1e-6 * information.max())
