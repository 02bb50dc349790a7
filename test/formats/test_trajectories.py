import numpy as np
import pytest
from evo.core.trajectory import PosePath3D
from evo.tools import file_interface
from support.graph_files import PLANAR

from mac_ros.errors import InputError
from mac_ros.evaluation import worlds
from mac_ros.formats.trajectories import read_trajectory, write_tum
from mac_ros.graph import poses

TRUTH = worlds.grid3d(3).truth
STAMPS = 1_700_000_000_123_456_789 + 100_000_001 * np.arange(27)


@pytest.mark.parametrize(
    "habit",
    [
        str.encode,
        lambda t: t.replace("\n", "\r\n").encode("utf-16"),
        lambda t: t.replace(".", ",").encode(),
        lambda t: t.replace(" ", ";").replace(".", ",").encode(),
        lambda t: ("timestamp tx ty tz qx qy qz qw\n" + t).replace(" ", ",").encode(),
        lambda t: "\n".join(["# reversed", *reversed(t.splitlines())]).encode(),
    ],
)
def test_tum_keeps_nanoseconds_and_every_bit(tmp_path, habit):
    path = tmp_path / "a.tum"
    write_tum(path, TRUTH, STAMPS)
    path.write_bytes(habit(path.read_text()))
    back = read_trajectory(path)
    assert (back.format, back.keys) == ("tum", None)
    assert (back.stamps == STAMPS).all() and (back.poses == TRUTH.poses).all()


def test_evo_opens_our_tum_and_keys_serve_as_times(tmp_path):
    write_tum(tmp_path / "a.tum", TRUTH)
    theirs = file_interface.read_tum_trajectory_file(tmp_path / "a.tum")
    assert (theirs.timestamps == TRUTH.keys).all()
    assert (np.roll(theirs.orientations_quat_wxyz, -1, axis=1) == TRUTH.poses[:, 3:]).all()
    assert (read_trajectory(tmp_path / "a.tum").keys == TRUTH.keys).all()


def test_kitti_as_evo_writes_it(tmp_path):
    path = PosePath3D(TRUTH.poses[:, :3], np.roll(TRUTH.poses[:, 3:], 1, axis=1))
    file_interface.write_kitti_poses_file(tmp_path / "a.txt", path)
    back = read_trajectory(tmp_path / "a.txt")
    assert (back.format, back.keys, back.stamps) == ("kitti", None, None)
    np.testing.assert_allclose(poses.between(back.poses, TRUTH.poses)[:, :6], 0, atol=1e-12)


def test_a_graph_gives_its_vertices_or_else_its_edges_chained(tmp_path):
    (tmp_path / "a").write_text(PLANAR)
    np.testing.assert_allclose(
        poses.to_planar(read_trajectory(tmp_path / "a").poses[3]), [2.25, 1.5, -3.1]
    )
    turn = f"1 0 {np.pi / 2} 1 0 0 1 0 1"
    (tmp_path / "a").write_text(f"EDGE_SE2 5 6 {turn}\nEDGE_SE2 6 7 {turn}\n")
    chained = read_trajectory(tmp_path / "a")
    assert chained.keys.tolist() == [5, 6, 7]
    np.testing.assert_allclose(chained.poses[:, :2], [[0, 0], [1, 0], [1, 1]])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("# nothing", "holds no poses"),
        ("1 2 3", r":1: .*8 \(TUM\) or 12 \(KITTI\)"),
        ("0 0 0 0 0 0 0 1\n1 0 0 0 0 0 1", ":2: a pose takes 8 values"),
        ("1_0 0 0 0 0 0 0 1", ":1: '1_0' is not a number"),
        ("1e-999999999999999999999 0 0 0 0 0 0 0", ":1: the quaternion is zero"),
        ("t x y z qw qx qy qz\n0 0 0 0 1 0 0 0", ":1: 't' is not a number"),
        ("1 0 0 0 0 1 0 0 0 0 -1 0", ":1: the matrix holds no rotation"),
    ],
)
def test_damage_is_named(tmp_path, content, cause):
    (tmp_path / "a").write_text(content)
    with pytest.raises(InputError, match=cause):
        read_trajectory(tmp_path / "a")
