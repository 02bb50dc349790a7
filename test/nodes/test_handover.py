"""A large graph goes over in pieces, which read as the documented protocol."""

import numpy as np
import pytest

pytest.importorskip("rclpy")

from nav_msgs.msg import Path
from sensor_msgs.msg import PointCloud2
from support.live import decode

from mac_ros.estimation.evidence import Evidence
from mac_ros.estimation.noise import SensorNoise
from mac_ros.evaluation import worlds
from mac_ros.geometry.geodesy import Datum
from mac_ros.nodes import handover
from mac_ros.nodes.clouds import to_cloud
from mac_ros.nodes.handover import PIECE, HandoverPieces, Sender, read_handover
from mac_ros.sources.source import Keyframe

EDGES = worlds.manhattan(4000, closures=3600).edges
KEYFRAME = Keyframe(7, np.array([1.0, 2, 0, 0, 0, 0, 1]), 5, "wheel odom")


def sent(live, *handovers):
    """The messages for these calls of send(), as a subscriber with the usual queue gets them."""
    sender = Sender(live.node)
    clouds = live.listen("~/graph", qos=100)
    live.until(lambda: sender.heartbeat() or clouds)
    for arguments in handovers:
        sender.send(*arguments)
    live.until(lambda: clouds[-1].header.frame_id.startswith(sender.position + " "))
    return [cloud for cloud in clouds if " idle" not in cloud.header.frame_id]


def test_a_back_end_that_knows_no_pieces_ends_with_the_graph(live):
    first, later = EDGES[:6000], EDGES[6000:]
    gone = first[first["closure"]]
    clouds = sent(live, ("whole", first, first[:0], None), ("change", later, gone, KEYFRAME))
    held = {}
    for number, cloud in enumerate(clouds, 1):
        assert len(cloud.data) < 10**6
        kind = "whole" if number == 1 else "change"
        assert cloud.header.frame_id.split()[1:3] == [str(number), kind]
        rows = decode(cloud)
        for id_ in rows["id"][rows["action"] == 1]:
            del held[id_]
        held |= {row["id"]: row for row in rows[rows["action"] == 0]}
        ends = [set(), set()]  # of odometry and of closures
        for row in held.values():
            ends[row["closure"]] |= {row["from"], row["to"]}
        assert ends[1] <= ends[0]
    assert set(held) == set(EDGES["id"]) - set(gone["id"])


@pytest.mark.parametrize("rows", [1, PIECE - 1, PIECE, PIECE + 1, 2 * PIECE])
def test_only_the_last_piece_completes_a_hand_over(live, rows):
    added, removed = EDGES[: rows // 2], EDGES[rows // 2 : rows - 1]
    clouds = sent(live, ("change", added, removed, KEYFRAME))
    *early, last = map(HandoverPieces().join, map(read_handover, clouds))
    assert early == [None] * (rows // PIECE)
    assert (last.kind, last.number) == ("change", len(clouds))
    assert sorted(last.added["id"]) == sorted(added["id"])
    assert last.removed.tolist() == removed["id"].tolist()
    assert last.keyframe.as_json() == KEYFRAME.as_json()


def test_the_evidence_has_a_topic_of_its_own(live):
    graph, closures = EDGES[:100], EDGES[EDGES["closure"]]
    noise = SensorNoise("closures", 0, 2, 3), SensorNoise("odometry", 2**63, 1, 2, 3, -0.1, 0.2)
    evidence, datum = Evidence(closures[:3000], closures["id"][3000:], noise), Datum(1.5, -2, 3)
    evidence = evidence._replace(pinned=closures["id"][:2])
    sender, topics = Sender(live.node), ("~/graph", "~/graph_with_evidence")
    plain, full = (live.listen(topic, qos=100) for topic in topics)
    live.until(lambda: sender.heartbeat() or (plain and full))
    sender.send("whole", graph, graph[:0], KEYFRAME, (), evidence, datum)
    live.until(lambda: plain[-1].width and 0 < full[-1].width < PIECE)
    assert decode(plain[-1])["action"].tolist() == [0] * 100 + [2]
    pieces = HandoverPieces()
    *_, got = (pieces.join(read_handover(cloud, True)) for cloud in full)
    assert (got.kind, got.number, got.position, got.datum) == ("whole", 2, sender.position, datum)
    assert (got.added == graph).all() and (got.evidence.added == evidence.added).all()
    assert (got.evidence.retracted == evidence.retracted).all() and got.evidence.noise == noise
    assert got.evidence.pinned.tolist() == evidence.pinned.tolist()


def test_a_whole_graph_ends_one_that_broke_off(live):
    handovers = ("whole", EDGES, EDGES[:0], None), ("whole", EDGES[:10], EDGES[:0], None)
    first, *_, last = map(read_handover, sent(live, *handovers))
    pieces = HandoverPieces()
    assert pieces.join(first) is None
    assert pieces.join(last).added["id"].tolist() == EDGES["id"][:10].tolist()


def test_a_full_message_from_a_sender_without_pieces_is_completed_by_its_next(live):
    full, *_ = map(read_handover, sent(live, ("whole", EDGES, EDGES[:0], None)))
    idle = full._replace(kind="idle", added=EDGES[:0], continued=False)
    change = idle._replace(kind="change", removed=full.added["id"][:5])
    for following, count in ((idle, PIECE), (change, PIECE - 5)):
        first, second, third = map(HandoverPieces().join, (full, following, idle))
        assert first is None and third is None
        assert (second.kind, len(second.added)) == ("whole", count)


def test_a_heartbeat_does_not_complete_what_broke_off(live, monkeypatch):
    sender, clouds = Sender(live.node), live.listen("~/graph", qos=100)
    live.until(lambda: sender.heartbeat() or clouds)

    def memory_for_one_piece(rows, header):
        if len(rows) and " whole" not in header.frame_id:
            raise MemoryError
        return to_cloud(rows, header)

    monkeypatch.setattr(handover, "to_cloud", memory_for_one_piece)
    with pytest.raises(MemoryError):
        sender.send("whole", EDGES, EDGES[:0], None)
    sender.heartbeat()
    live.until(lambda: len(clouds) > 1 and clouds[-2].width)
    piece, beat = map(read_handover, clouds[-2:])
    assert piece.continued and beat.kind == "idle" and beat.number > piece.number


def test_the_back_end_solves_nothing_around_a_lost_piece(live):
    edges = worlds.manhattan(5200, closures=5).edges
    first, middle, last = sent(live, ("whole", edges, edges[:0], None))
    live.start("backend_node")
    graph = live.publisher("mac_sparsifier/graph", PointCloud2)
    for piece in (first, last):
        graph.publish(piece)
    live.says("out of step", "mac_backend")
    assert not live.call("mac_backend/save").success  # which waits for any solve under way
    for piece in (first, middle, last):
        graph.publish(piece)
    live.reports("mac_backend", poses=5200)
    assert {values["poses"] for values in live.history["mac_backend"]} == {0, 5200}


def test_the_back_end_publishes_no_path_from_half_a_graph(live):
    edges = worlds.manhattan(6000, closures=20).edges
    live.start("sparsifier_node", period=1000)
    live.start("backend_node")
    paths = []
    live.node.create_subscription(Path, "mac_backend/path", paths.append, 100, raw=True)
    live.until(lambda: live.node.count_publishers(f"{live.namespace}/mac_backend/path"))
    live.send(edges)
    live.settle(edges)
    assert live.call("mac_sparsifier/resend_graph").success
    live.settle(edges)
    assert len(live.path()) == 6000
    assert paths and len(set(map(len, paths))) == 1
