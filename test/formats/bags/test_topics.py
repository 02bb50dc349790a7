import pytest
from support import stacks
from support.bags import assert_measures, record

from mac_ros.errors import InputError
from mac_ros.formats.bags.definitions import blank_message
from mac_ros.formats.reading import InputSettings, read_recording

RUN, OTHER = stacks.SPATIAL, stacks.PLANAR
ODOMETRY = [m for m in RUN if not m.closure]


def published(encode, run=RUN, namespace="", **names):
    return [
        (f"{namespace}/{names.get(topic, topic)}", *rest)
        for topic, *rest in encode(run, blank_message)
    ]


WHEELS = published(stacks.plain_odometry, ODOMETRY)


@pytest.fixture
def read(tmp_path_factory):
    def read(messages, **settings):
        bag = record(tmp_path_factory.mktemp("topics") / "bag", messages)
        return read_recording(bag, InputSettings(**settings)).edges

    return read


def test_factors_win_over_wheel_odometry_and_a_stacks_graph(read):
    others = WHEELS + published(stacks.hydra_whole, OTHER)
    assert_measures(read(published(stacks.native) + others), RUN)
    assert_measures(read(published(stacks.native) + others, source="pose_graph_tools"), OTHER)


def test_two_namespaces_are_a_choice_that_one_flag_settles(read):
    messages = published(stacks.native, RUN, "/a") + published(stacks.native, OTHER, "/b")
    with pytest.raises(InputError, match="--odometry-topic with /a/odometry_factors or /b/"):
        read(messages)
    assert_measures(read(messages, odometry_topic="/a/odometry_factors"), RUN)
    assert_measures(read(messages, loop_closure_topic="b/loop_closure_factors"), OTHER)


def test_another_robots_closures_are_not_taken(read):
    messages = published(stacks.native, ODOMETRY, "/a") + published(stacks.native, OTHER, "/b")
    assert_measures(read(messages, odometry_topic="/a/odometry_factors"), ODOMETRY)


def test_factor_topics_of_other_names(read):
    messages = WHEELS + published(stacks.native, odometry_factors="x", loop_closure_factors="y")
    with pytest.raises(InputError, match="--odometry-topic with /x or /y"):
        read(messages)
    assert_measures(read(messages, odometry_topic="x"), RUN)
    assert_measures(read(messages, odometry_topic="/x", loop_closure_topic="/y"), RUN)


def test_a_stacks_topic_is_found_by_its_type(read):
    assert_measures(read(WHEELS + published(stacks.rtabmap, mapGraph="graph")), RUN)
    assert_measures(read(published(stacks.hydra_whole, pose_graph="graph")), RUN)


def test_two_stacks_are_a_choice(read):
    messages = published(stacks.rtabmap) + published(stacks.slam_toolbox, OTHER)
    with pytest.raises(InputError, match="--source with rtabmap or slam_toolbox"):
        read(messages)
    assert_measures(read(messages, source="slam_toolbox"), OTHER)


def test_with_no_factors_the_error_lists_the_bag_and_the_flags(read):
    with pytest.raises(InputError, match=r"--odometry-topic.*--source odometry") as error:
        read(WHEELS)
    assert "/odom (nav_msgs/msg/Odometry, 189)" in str(error.value)
    assert_measures(read(WHEELS, source="odometry", **stacks.KEYFRAMES), ODOMETRY)


def test_a_named_topic_must_be_there(read):
    with pytest.raises(InputError, match=r"--loop-closure-topic /typo names no .* /odometry_f"):
        read(published(stacks.native), loop_closure_topic="/typo")


def test_wheel_odometry_named_as_factors_is_told_what_to_do(read):
    with pytest.raises(InputError, match=r"not pose keys.*--source odometry"):
        read(WHEELS, odometry_topic="/odom")
