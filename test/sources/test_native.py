import numpy as np
import pytest
from support.bags import feed, source_of
from support.stacks import odometry_message

from mac_ros.formats.bags.definitions import blank_message
from mac_ros.sources import SOURCES
from mac_ros.sources.settings import SourceSettings


def factor(source, target, stamp=0):
    message = odometry_message(blank_message, source, target, stamp, np.eye(4))
    return "odometry_factors", None, 0, message


def test_keys_keep_all_64_bits():
    update = feed(source_of("native"), [factor("a17", str(2**64 - 1), 5), factor("1", "2")])
    assert update.added["source"].tolist() == [(ord("a") << 56) + 17, 1]
    assert update.added["target"].tolist() == [2**64 - 1, 2]
    assert update.added["stamp"].tolist() == [5, 0]


def test_wheel_odometry_is_told_what_the_topic_expects():
    [refusal] = feed(source_of("native"), [factor("odom", "base_link")]).refusals
    for words in ("'odom' -> 'base_link'", "child_frame_id", "source:=odometry"):
        assert words in str(refusal)


@pytest.mark.parametrize("key", ["", "-1", "1.5", str(2**64), "1"])
def test_a_bad_factor_harms_no_other(key):
    messages = [factor("0", "1", 10), factor("1", key, 20), factor("1", "2", 30)]
    update = feed(source_of("native"), messages)
    assert update.added[["target", "stamp"]].tolist() == [(1, 10), (2, 30)]
    assert len(update.refusals) == 1


@pytest.mark.parametrize("name", SourceSettings.parameters()["source"].choices)
def test_each_source_names_the_package_to_install(name):
    for topic in source_of(name).topics():
        assert topic.type.split("/")[0] in SOURCES[name].install
