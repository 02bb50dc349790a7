import numpy as np
import pytest
import yaml
from mcap.reader import make_reader
from support import stacks
from support.bags import feed, source_of

from mac_ros.errors import InputError
from mac_ros.evaluation import worlds
from mac_ros.formats.bags import read_bag, write_bag
from mac_ros.formats.bags.definitions import blank_message
from mac_ros.formats.reading import read_recording
from mac_ros.graph.edges import arrival_order

EDGES = worlds.sessions(2, 80).edges


@pytest.mark.parametrize("name", ["folder", "file.mcap", "file.db3"])
@pytest.mark.parametrize("edges", [EDGES, worlds.grid3d(4).edges])
def test_a_graph_comes_back_with_the_same_ids_in_order_of_arrival(name, edges, tmp_path):
    write_bag(tmp_path / name, edges[::-1])
    assert [path.name for path in tmp_path.iterdir()] == [name]
    back = read_recording(tmp_path / name).edges
    assert back["id"].tolist() == edges["id"].tolist()
    np.testing.assert_allclose(back["information"], edges["information"], rtol=1e-12)


@pytest.mark.parametrize("name", ["intel", "ais2klinik", "kitti_05", "sphere2500"])
def test_real_graphs_keep_their_ids(name, benchmark_graphs, tmp_path):
    edges = read_recording(benchmark_graphs / f"{name}.g2o").edges
    write_bag(tmp_path / "bag", edges)
    back = read_recording(tmp_path / "bag").edges
    assert back["id"].tolist() == edges["id"][arrival_order(edges)].tolist()


def test_the_clock_follows_the_stamps_of_all_robots_or_counts_poses(tmp_path):
    stamped = feed(source_of("native"), stacks.native(stacks.TEAM, blank_message)).added
    write_bag(tmp_path / "stamped", stamped)
    assert all(0 <= u.time - u.added["stamp"][0] < 1000 for u in read_bag(tmp_path / "stamped"))
    write_bag(tmp_path / "plain", worlds.laps(2, 101).edges)
    times = [update.time for update in read_bag(tmp_path / "plain")]
    assert (times[-1] - times[0]) / 1e9 == pytest.approx(2.0, abs=1e-3)


def test_mcap_and_rclpy_read_what_was_written(tmp_path):
    serialization = pytest.importorskip("rclpy.serialization")
    odometry = pytest.importorskip("nav_msgs.msg").Odometry
    write_bag(tmp_path / "bag", EDGES)
    with (tmp_path / "bag" / "bag.mcap").open("rb") as file:
        records = list(make_reader(file, validate_crcs=True).iter_messages())
    assert {(s.name, s.encoding, c.message_encoding) for s, c, _ in records} == {
        ("nav_msgs/msg/Odometry", "ros2msg", "cdr")
    }
    messages = [
        (channel.topic[1:], None, 0, serialization.deserialize_message(record.data, odometry))
        for _, channel, record in records
    ]
    assert feed(source_of("native"), messages).added["id"].tolist() == EDGES["id"].tolist()


def test_the_metadata_offers_reliable_delivery_in_the_form_that_humble_reads(tmp_path):
    write_bag(tmp_path / "bag", EDGES)
    metadata = yaml.safe_load((tmp_path / "bag" / "metadata.yaml").read_text())
    metadata = metadata["rosbag2_bagfile_information"]
    assert (metadata["version"], metadata["message_count"]) == (8, len(EDGES))
    for topic in metadata["topics_with_message_count"]:
        [profile] = yaml.safe_load(topic["topic_metadata"]["offered_qos_profiles"])
        assert profile["reliability"] == 1


def test_an_existing_folder_is_left_alone(tmp_path):
    (tmp_path / "bag").mkdir()
    (tmp_path / "bag" / "notes").write_text("mine")
    with pytest.raises(InputError, match="exists already"):
        write_bag(tmp_path / "bag", EDGES)
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["bag", "notes"]
