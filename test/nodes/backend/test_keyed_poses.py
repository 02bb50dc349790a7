"""A front end that knows only the documented table gets each pose under its own key."""

import numpy as np
import pytest

pytest.importorskip("rclpy")

from support.live import decode, factor

from mac_ros import Sparsifier

SECOND = 10**9
A, B = ord("a") << 56, ord("b") << 56
STEP = np.diag([0.01, 0.01, 0, 0, 0, 1e-4])


class FrontEnd:
    def __init__(self, live):
        self.live, self.messages = live, live.listen("mac_backend/keyed_poses", qos=100)

    def send(self, topic, source, target, x, seconds):
        message = factor(source, target, (x, 0, 0, 0, 0, 0, 1), STEP, seconds * SECOND)
        self.live.publisher(f"{topic}_factors").publish(message)

    def drive(self, keys, stride=1.0, since=0):
        for key in keys:
            self.send("odometry", key - 1, key, stride, since + key % 256)

    def close(self, source, target, x, since=0):
        self.send("loop_closure", source, target, x, since + target % 256)
        return source, target, (since + target % 256) * SECOND

    def x_by_key(self):
        places = {}
        for cloud in self.messages:
            rows = decode(cloud)
            rows = rows[rows["receipt"] == 0]
            if cloud.header.frame_id.split()[2] == "whole":
                places = {}
            places.update(zip(rows["key"].tolist(), rows["pose"][:, 0], strict=True))
        return places

    def receipts(self):
        rows = decode(self.messages[-1])
        return set(rows[rows["receipt"] == 1][["from", "key", "stamp"]].tolist())

    def wait_for(self, *receipts):
        def answered():
            refined = self.messages and self.messages[-1].header.frame_id.endswith(" refined")
            return refined and set(receipts) <= self.receipts()

        self.live.until(answered)


def test_only_moved_poses_come_and_a_receipt_names_each_robots_last_closure(live):
    front_end = FrontEnd(live)
    live.start("sparsifier_node", period=0.2, screen=False)
    live.start("backend_node")
    front_end.drive([*range(A + 1, A + 11), *range(A + 15, A + 21), *range(B + 1, B + 4)])
    front_end.wait_for(front_end.close(B, B + 3, 3.0))
    live.until(lambda: len(front_end.x_by_key()) == 22)
    before, first = front_end.x_by_key(), len(front_end.messages)
    assert [before[A + k] for k in (0, 10)] == pytest.approx([0, 10]) and A + 12 not in before

    early = front_end.close(A + 17, A + 22, 5.6)  # before its odometry
    live.reports(pending=1)
    live.cycle()
    live.solved()
    assert live.call("mac_backend/resend_poses").message == "sent 22 poses"
    live.until(lambda: any(" whole" in m.header.frame_id for m in front_end.messages[first:]))
    assert early not in front_end.receipts()

    first = len(front_end.messages)
    front_end.drive([A + 21, A + 22])
    front_end.wait_for(early, (B, B + 3, 3 * SECOND))
    after = front_end.x_by_key()
    assert after[A + 22] - after[A + 17] == pytest.approx(5.5, abs=0.02)  # 5 : 1 by their variances
    rows = np.concatenate([decode(cloud) for cloud in front_end.messages[first:]])
    assert set(rows["key"][rows["receipt"] == 0].tolist()) == set(range(A + 18, A + 23))
    assert len(after) == len(live.path())
    numbers = [int(cloud.header.frame_id.split()[1]) for cloud in front_end.messages]
    assert np.all(np.diff(numbers) == 1)


def test_a_restarted_front_end_gets_its_new_poses_and_a_repeat_gets_its_receipt(live):
    front_end = FrontEnd(live)
    settings = {"period": 0.2, "state_dir": live.folder / "state"}
    sparsifier = live.start("sparsifier_node", **settings)
    live.start("backend_node")
    front_end.drive(range(1, 31))
    live.until(lambda: len(front_end.x_by_key()) == 31)
    front_end.drive(range(1, 11), stride=2.0, since=100)
    live.reports(poses=42)
    front_end.wait_for(front_end.close(0, 10, 20.0, since=100))
    expected = pytest.approx({key: 30 + 2 * key for key in range(11)}, abs=1e-3)
    assert front_end.x_by_key() == expected

    assert sparsifier.stop() == 0
    live.until(lambda: not live.node.count_subscribers(f"{live.namespace}/loop_closure_factors"))
    live.start("sparsifier_node", **settings)
    live.until(lambda: not front_end.receipts())
    front_end.wait_for(front_end.close(0, 10, 20.0, since=100))
    assert front_end.x_by_key() == expected


def test_in_localisation_a_front_end_that_goes_on_counting_keeps_its_keys(live):
    with Sparsifier(state_dir=str(live.folder / "state")) as mapper:
        for key in range(5):
            mapper.add_odometry(key, key + 1, (1, 0, 0))
    front_end = FrontEnd(live)
    live.start("sparsifier_node", period=0.2, state_dir=live.folder / "state", mode="localization")
    live.start("backend_node")
    front_end.drive(range(101, 104))
    front_end.wait_for(front_end.close(2, 103, 0.5))
    expected = {key: key for key in range(6)} | {key: key - 100.5 for key in range(100, 104)}
    assert front_end.x_by_key() == pytest.approx(expected, abs=1e-3)
