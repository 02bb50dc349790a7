"""The real launch file, run by the real `ros2 launch` on this checkout."""

import os
import signal
import sys
from pathlib import Path

import pytest

pytest.importorskip("launch_ros", reason="needs launch_ros, which has no wheel: source ROS 2")
pytest.importorskip("ros2launch", reason="needs ros2launch, which has no wheel: source ROS 2")

from rcl_interfaces.srv import GetParameters
from rclpy.parameter import parameter_value_to_python
from support import interfaces, stacks
from support.bags import record
from support.live import Live, pairs

from mac_ros.formats.bags.definitions import blank_message
from mac_ros.formats.reading import read_recording

ROOT = Path(__file__).parents[2]
EXECUTABLES = {
    "mac_ros": "mac_ros",
    "sparsifier_node": "mac_ros.nodes.sparsifier_node",
    "backend_node": "mac_ros.nodes.backend_node",
}
# In place of RViz, which needs a display: a node that shows where its tf topics end up.
RVIZ = """
import contextlib, rclpy
from tf2_msgs.msg import TFMessage
rclpy.init()
node = rclpy.create_node("rviz")
for topic in ("/tf", "/tf_static"):
    node.create_publisher(TFMessage, topic, 1)
with contextlib.suppress(BaseException):
    rclpy.spin(node)
"""
OURS = "mac_ros", "sparsifier.launch.py"


@pytest.fixture(scope="module")
def prefix(tmp_path_factory):
    """The layout that colcon installs, with executables that run in the tests' Python."""
    prefix = tmp_path_factory.mktemp("install")
    index = prefix / "share/ament_index/resource_index/packages"
    for folder in (index, prefix / "lib/mac_ros", prefix / "share/mac_ros"):
        folder.mkdir(parents=True)
    (index / "mac_ros").touch()
    (prefix / "share/mac_ros/launch").mkdir()
    for path in ("config", "launch/sparsifier.launch.py"):
        (prefix / "share/mac_ros" / path).symlink_to(ROOT / path)
    for name, module in EXECUTABLES.items():
        script = prefix / "lib/mac_ros" / name
        script.write_text(f'#!/bin/sh\nexec "{sys.executable}" -m {module} "$@"\n')
        script.chmod(0o755)
    (index / "rviz2").touch()
    (rviz := prefix / "lib/rviz2/rviz2").parent.mkdir()
    rviz.write_text(f"#!{sys.executable}{RVIZ}")
    rviz.chmod(0o755)
    return prefix


@pytest.fixture
def live(tmp_path):
    with Live(tmp_path) as live:
        yield live
        for process in live.processes:  # on SIGTERM, launch would leave its children behind
            process.stop()


@pytest.fixture
def launch(live, prefix):
    def start(*words, **arguments):
        ros2 = [sys.executable, "-c", "import sys, ros2cli.cli; sys.exit(ros2cli.cli.main())"]
        words = [*(words or OURS), *(f"{name}:={value}" for name, value in arguments.items())]
        prefixes = filter(None, [str(prefix), os.environ.get("AMENT_PREFIX_PATH")])
        env = {"AMENT_PREFIX_PATH": os.pathsep.join(prefixes), "ROS_LOG_DIR": str(live.folder)}
        return live.run([*ros2, "launch", "--noninteractive", *words], env, start_new_session=True)

    return start


def parameters(live, node, *names):
    answer = live.call(f"{node}/get_parameters", GetParameters, GetParameters.Request(names=names))
    return list(map(parameter_value_to_python, answer.values))


def test_intel_is_replayed_through_both_nodes_and_ctrl_c_is_clean(launch, live, benchmark_graphs):
    intel = benchmark_graphs / "intel.g2o"
    process = launch(namespace=live.namespace, replay=intel, budget=157)
    assert len(live.settle(read_recording(intel).edges)) == 157
    assert len(live.path()) == 1728
    live.until(lambda: "process has finished cleanly" in process.log)
    os.killpg(process.pid, signal.SIGINT)  # as a terminal does
    assert process.wait(30) == 0
    assert process.log.count("process has finished cleanly") == 3
    assert "Traceback" not in process.log


def test_a_bag_is_replayed_with_the_source_settings_of_the_yaml(launch, live):
    case = stacks.CASES["odometry"]
    messages = [(*m[:2], m[2] // 50, m[3]) for m in case.encode(case.run, blank_message)]
    bag = record(live.folder / "bag", messages)
    settings = ", ".join(f"{name}: {value}" for name, value in case.settings.items())
    (live.folder / "my.yaml").write_text(
        f"/**: {{ros__parameters: {{source: odometry, {settings}}}}}"
    )
    process = launch(namespace=live.namespace, replay=bag, params_file="my.yaml", backend="off")
    closures = sorted((m.source[1], m.target[1]) for m in case.run if m.closure)
    live.reports(poses=48, retained=len(closures))
    assert pairs(live.retained()) == closures
    assert process.stop() == 0
    assert "backend_node" not in process.log


def test_arguments_win_over_every_section_of_the_yaml(launch, live):
    (live.folder / "my.yaml").write_text(f"""
{live.namespace}/mac_sparsifier:
  ros__parameters: {{budget: 1, period: 9, seed: 3, source: odometry}}
/**/mac_sparsifier:
  ros__parameters: {{budget: 2, growth_rate: 0.7, swap_gain: 1e-3, odometry_topic: wheels}}
{live.namespace.strip("/")}:
  mac_backend:
    ros__parameters: {{kernel: huber, use_sim_time: false}}
/*/*:
  ros__parameters: {{policy: fraction, map_frame: "2025"}}
/**:
  ros__parameters: {{budget: 4, seed: 4, effort: 1}}
/elsewhere/mac_sparsifier:
  ros__parameters: {{effort: 5}}
""")
    given = {"budget": 12, "period": 2, "growth_rate": 0.25, "policy": "growth"}
    launch(namespace=live.namespace, params_file="my.yaml", use_sim_time=True, **given)
    expected = given | {"seed": 3, "effort": 1, "swap_gain": 0.001, "map_frame": "2025"}
    expected |= {"odometry_topic": "wheels", "loop_closure_topic": "loop_closures"}
    assert parameters(live, "mac_sparsifier", *expected) == list(expected.values())
    assert parameters(live, "mac_backend", "kernel", "use_sim_time") == ["huber", True]


def test_any_parameter_is_an_argument_and_implies_its_policy(launch, live):
    given = {"keyframe_distance": 0.2, "dimension": "2d", "growth_rate": 0.05}
    process = launch(namespace=live.namespace, kernel="huber", keyframe_angel=1, **given)
    assert parameters(live, "mac_sparsifier", "policy", *given) == ["growth", *given.values()]
    assert parameters(live, "mac_backend", "kernel", "dimension") == ["huber", "2d"]
    assert "did you mean keyframe_angle" in process.log


def test_it_can_be_included_twice_under_a_pushed_namespace(launch, live):
    (live.folder / "team.launch.py").write_text(f"""
from launch import LaunchDescription
from launch.actions import GroupAction, IncludeLaunchDescription
from launch_ros.actions import PushRosNamespace
from launch_ros.substitutions import FindPackageShare

def generate_launch_description():
    def include(**arguments):
        path = [FindPackageShare("mac_ros"), "/launch/sparsifier.launch.py"]
        return IncludeLaunchDescription(path, launch_arguments=arguments.items())

    return LaunchDescription([
        GroupAction([PushRosNamespace("{live.namespace}"), include(namespace="a", budget="7")]),
        GroupAction([PushRosNamespace("{live.namespace}/b"), include(period="3")]),
    ])
""")
    launch("team.launch.py")
    assert parameters(live, "a/mac_sparsifier", "budget", "period") == [7, 1.0]
    assert parameters(live, "b/mac_sparsifier", "budget", "period") == [500, 3.0]
    for robot in "ab":
        assert parameters(live, f"{robot}/mac_backend", "kernel") == ["cauchy"]


@pytest.mark.parametrize("namespaced", [None, True])
def test_the_back_end_and_rviz_use_the_namespaces_tf_only_on_request(launch, live, namespaced):
    interfaces.require("tf2_msgs")
    launch(namespace=live.namespace, rviz=True, **({"namespaced_tf": True} if namespaced else {}))
    tree = live.namespace if namespaced else ""

    def tf_topics(name):
        if (name, live.namespace) not in live.node.get_node_names_and_namespaces():
            return set()
        topics = live.node.get_publisher_names_and_types_by_node(name, live.namespace)
        return {topic for topic, _ in topics if "/tf" in topic}

    live.until(lambda: tf_topics("mac_backend_tf") == {f"{tree}/tf"})
    live.until(lambda: tf_topics("rviz") == {f"{tree}/tf", f"{tree}/tf_static"})


def test_every_argument_is_listed(launch):
    process = launch(*OURS, "--show-args")
    assert process.wait(60) == 0
    names = "policy budget growth_rate period params_file namespace use_sim_time source"
    for name in f"{names} odometry_topic loop_closure_topic backend rviz replay".split():
        assert f"'{name}':" in process.log


@pytest.mark.parametrize(
    ("argument", "cause"),
    [
        ("budget:=many", "budget must be a whole number"),
        ("source:=kimera", "source must be one of"),
        ("backend:=maybe", "backend must be true or false"),
        ("namespaced_tf:=robot", "namespaced_tf must be true or false"),
        ("replay:=nowhere.g2o", "nowhere.g2o does not exist"),
        ("params_file:=value.yaml", "value.yaml: period must be above 0"),
        ("params_file:=flat.yaml", "flat.yaml: parameters belong under"),
    ],
)
def test_a_bad_argument_is_named_and_nothing_starts(launch, live, argument, cause):
    (live.folder / "value.yaml").write_text("/**: {ros__parameters: {period: 0}}")
    (live.folder / "flat.yaml").write_text("budget: 3")
    process = launch(*OURS, argument)
    assert process.wait(60) != 0
    assert cause in process.log
    assert "process started" not in process.log
