"""The C++ header: its conversions wherever there are message headers, and the example on rclcpp."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

pytest.importorskip("rclpy")

from scipy.spatial.transform import Rotation
from std_msgs.msg import Header
from support.drives import matrix_of
from support.live import factor

from mac_ros.maps.scan_tables import SCAN
from mac_ros.nodes.clouds import to_cloud

ROOT = Path(__file__).parents[2]
EIGEN = Path("/usr/include/eigen3")
SOURCED = filter(None, os.environ.get("AMENT_PREFIX_PATH", "").split(os.pathsep))
PREFIXES = [Path(prefix) for prefix in (*SOURCED, sys.prefix)]
FIRST = 2**64 - 1000  # keys that a double would not hold

pytestmark = pytest.mark.skipif(
    not (shutil.which("c++") and EIGEN.exists()), reason="needs a C++ compiler and libeigen3-dev"
)


@pytest.fixture(scope="module")
def convert(tmp_path_factory):
    """Gives the words of the program's answer to each command."""
    program = tmp_path_factory.mktemp("cpp") / "conversions"
    packages = [path for prefix in PREFIXES for path in prefix.glob("include/*") if path.is_dir()]
    theirs = [path for path in packages if (path / path.name).is_dir()]
    command = ["c++", "-std=c++17", "-Wall", "-Wextra", "-Wpedantic", "-Werror", "-o", program]
    command += [f"-isystem{path}" for path in (EIGEN, *theirs)]
    subprocess.run(
        [*command, f"-I{ROOT / 'include'}", ROOT / "test/cpp/conversions.cpp"], check=True
    )

    def run(*commands):
        text = "\n".join(" ".join(map(str, words)) for words in commands)
        output = subprocess.check_output([program], input=text, text=True)
        return [line.split() for line in output.splitlines()]

    return run


def words_of(cloud, data=None):
    data = cloud.data if data is None else data
    fields = [word for field in cloud.fields for word in (field.name, field.offset)]
    layout = cloud.width, cloud.point_step, len(cloud.fields), *fields
    return [f'"{cloud.header.frame_id}"', *layout, len(data), *data]


def test_a_factor_is_written_in_ros_order_from_either(convert):
    rng = np.random.default_rng(0)
    pose = np.append(rng.normal(size=3), Rotation.from_rotvec([2.0, -1.0, 1.5]).as_quat())
    root = rng.normal(size=(6, 6))
    in_ros, rotation_first = root @ root.T, [3, 4, 5, 0, 1, 2]
    given = {"ros": in_ros, "gtsam": in_ros[np.ix_(rotation_first, rotation_first)]}
    for order, covariance in given.items():
        [words] = convert(["factor", order, 7, FIRST, *matrix_of(pose).flat, *covariance.flat])
        numbers = np.array(words[2:], float)
        assert words[:2] == ["7", str(FIRST)]
        np.testing.assert_allclose(matrix_of(numbers[:7]), matrix_of(pose), atol=1e-12)
        np.testing.assert_array_equal(numbers[7:].reshape(6, 6), in_ros)


def test_gravity_becomes_an_attitude_that_turns_it_down(convert):
    vectors = [(1, -2, -9), (0, 0, 9.81), (0, 0, 0)]
    *sound, zero = convert(*(["gravity", FIRST, 0.1, *vector] for vector in vectors))
    for vector, words in zip(vectors, sound, strict=False):
        numbers = np.array(words[2:], float)
        assert words[:2] == ["gravity", str(FIRST)]
        turned = Rotation.from_quat(numbers[3:7]).apply(vector)
        np.testing.assert_allclose(turned, [0, 0, -np.linalg.norm(vector)], atol=1e-4)
        np.testing.assert_allclose(numbers[7::7][3:5], 0.01)
    assert np.isnan(float(zero[5]))


def test_released_keys_are_read_with_all_their_bits(convert):
    scans = np.ones(3, SCAN)
    scans["key"] = np.array([FIRST + 1, 0, 7], np.uint64)
    tables = scans, scans[:0], np.ones(3, [("stamp", "<i8")])
    clouds = [to_cloud(table, Header(frame_id="map")) for table in tables]
    keys, none, keyless = convert(*(["keys", *words_of(cloud)] for cloud in clouds))
    assert keys == [str(FIRST + 1), "0", "7"] and none == []
    assert "lacks the field key" in " ".join(keyless)


def test_the_back_ends_answers_are_read_and_a_gap_is_noticed(convert, live):
    step = np.append([1, 0.2, 0.1], Rotation.from_rotvec([0.1, 0.2, 0.3]).as_quat())
    truth = [np.linalg.matrix_power(matrix_of(step), count) for count in range(3)]
    closure = FIRST + 2, FIRST, 5_000_000_007
    back = np.linalg.inv(truth[2])
    back = np.append(back[:3, 3], Rotation.from_matrix(back[:3, :3]).as_quat())
    clouds = live.listen("mac_backend/keyed_poses", qos=100)
    live.start("sparsifier_node", period=0.2)
    live.start("backend_node", publish_tf=False)
    live.publisher("odometry_factors").publish(factor(FIRST, FIRST + 1, step))
    whole = live.until(lambda: clouds and clouds[0])
    live.publisher("odometry_factors").publish(factor(FIRST + 1, FIRST + 2, step))
    live.publisher("loop_closure_factors").publish(factor(*closure[:2], back, stamp=closure[2]))
    live.reports(loop_closures_seen=1, poses=3)
    live.cycle()
    live.solved()
    count = len(clouds)
    live.until(lambda: len(clouds) > count + 1)

    def command(cloud, data=None):
        return ["answer", *closure, *words_of(cloud, data)]

    answers = convert(*map(command, clouds))
    assert [words[0] for words in answers] == ["1"] * len(clouds)
    assert answers[0][1] == "0" and answers[-1] == ["1", "1", "1", "3"]
    moved = [word for words in answers for word in words[4:]]
    assert list(map(int, moved[::17])) == [FIRST, FIRST + 1, FIRST + 2]
    poses = np.array(moved, float).reshape(3, 17)[:, 1:].reshape(3, 4, 4)
    np.testing.assert_allclose(poses, truth, atol=1e-6)

    commands = command(whole), command(clouds[-1]), command(whole, whole.data[:-1])
    _, after_a_gap, cut_short = convert(*commands)
    assert after_a_gap[:2] == ["0", "0"] and after_a_gap[3:] == ["2"]
    assert "not as long as its rows" in " ".join(cut_short)


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    if not (shutil.which("cmake") and any((p / "share/rclcpp").exists() for p in PREFIXES)):
        pytest.skip("needs cmake and rclcpp, which has no wheel: source ROS 2")
    build = tmp_path_factory.mktemp("example")
    prefixes = ";".join(map(str, PREFIXES))
    configure = [
        "cmake",
        "-S",
        ROOT / "examples/cpp",
        "-B",
        build,
        f"-DCMAKE_PREFIX_PATH={prefixes}",
    ]
    subprocess.run([*configure, f"-Dmac_ros_DIR={ROOT / 'cmake'}"], check=True)
    subprocess.run(["cmake", "--build", build], check=True)
    return build / "front_end"


def test_the_example_loses_nothing_to_a_late_sparsifier_or_to_one_that_forgets(example, live):
    """It has more factors than Fast DDS queues, and all are added before anything listens."""
    words = ["--ros-args", "-r", f"__ns:={live.namespace}", "-p", "laps:=130", "-p", "period:=0.0"]
    front_end = live.run([example, *words])
    live.until(lambda: "keyframes: 5201" in front_end.log)
    live.listen("odometry_factors", type(factor(0, 1)), 1)  # a recorder, which stays
    sparsifier = live.start("sparsifier_node")
    live.reports(poses=5201, loop_closures_seen=1033, odometry_gaps=0)
    assert sparsifier.stop() == 0

    live.start("sparsifier_node")
    live.start("backend_node")
    live.until(lambda: front_end.poll() is not None)
    printed = dict(line.split(": ") for line in front_end.log.splitlines()[-3:])
    assert front_end.returncode == 0 and printed["corrected poses"] == "5201"
    assert float(printed["largest error of the odometry"].split()[0]) > 5
    assert float(printed["largest error of the keyframes"].split()[0]) < 0.05


def test_the_example_is_told_of_each_released_scan(example, live):
    live.start("sparsifier_node", place_size=2.0, settle_after=40, period=0.1)
    live.start("backend_node")
    clouds = live.listen("mac_sparsifier/released", qos=100)
    live.until(lambda: live.sparsifier["stamp"] and live.backend["stamp"])
    words = ["--ros-args", "-r", f"__ns:={live.namespace}", "-p", "laps:=10", "-p", "period:=0.02"]
    front_end = live.run([example, *words])
    live.until(lambda: front_end.poll() is not None)
    printed = dict(line.split(": ") for line in front_end.log.splitlines()[-4:])
    released = int(printed["released scans"])
    assert front_end.returncode == 0 and released > 100
    live.cycle()
    totals = np.cumsum([cloud.width for cloud in clouds])
    assert released in totals  # a last merger may have come after it left
