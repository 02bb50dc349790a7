import numpy as np
import pytest
from evo.core.trajectory import PosePath3D
from evo.tools import file_interface
from support.graph_files import PLANAR

from mac_ros.errors import InputError
from mac_ros.evaluation import worlds
from mac_ros.formats.trajectories import read_trajectory, write_tum
from mac_ros.geometry import poses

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
        ("1 2 3 4 5", r":1: .*8 \(TUM\), 12 \(KITTI\)"),
        ("# time,lat,lon\n0,48.1,11.5", ":1: latitude and longitude"),
        ("# t x y z qw qx qy qz v\n0 0 0 0 1 0 0 0", ":1: the header names 9 columns, but"),
        ("time,x,y\nabout 0,1,2\n1,1,2", ":2: 'about 0' is not a number"),
        ("time,x,y,z\n0,1,2", ":1: the header names 4 columns, but"),
        ("time,x,y,z\nn/a,1,2,3\n1,1,2,3", ":2: 'n/a' is not a number"),
        ("0 0 0 0 0 0 0 1\n1 0 0 0 0 0 1", ":2: a pose takes 8 values"),
        ("1_0 0 0 0 0 0 0 1", ":1: '1_0' is not a number"),
        ("1e-999999999999999999999 0 0 0 0 0 0 0", ":1: the quaternion is zero"),
        ("# t x y z q1 q2 q3 q4\n0 0 0 0 1 0 0 0", ":1: these columns are unknown"),
        ("1 0 0 0 0 1 0 0 0 0 -1 0", ":1: the matrix holds no rotation"),
    ],
)
def test_damage_is_named(tmp_path, content, cause):
    (tmp_path / "a").write_text(content)
    with pytest.raises(InputError, match=cause):
        read_trajectory(tmp_path / "a")


X, Y, Z, QX, QY, QZ, QW = TRUTH.poses.T
SECONDS = [f"{stamp // 10**9}.{stamp % 10**9:09}" for stamp in STAMPS.tolist()]
EUROC = (
    "#timestamp, p_RS_R_x [m], p_RS_R_y [m], p_RS_R_z [m], q_RS_w [], q_RS_x [], q_RS_y [], "
    "q_RS_z [], v_RS_R_x [m s^-1], v_RS_R_y [m s^-1], v_RS_R_z [m s^-1], b_w_RS_S_x [rad s^-1], "
    "b_w_RS_S_y [rad s^-1], b_w_RS_S_z [rad s^-1], b_a_RS_S_x [m s^-2], b_a_RS_S_y [m s^-2], "
    "b_a_RS_S_z [m s^-2]"
)
ECHOED = "%time,field.header.stamp,field.header.frame_id," + ",".join(
    [f"field.pose.position.{axis}" for axis in "xyz"]
    + [f"field.pose.orientation.{axis}" for axis in "xyzw"]
)


def table(path, header, *columns):
    rows = (",".join(map(str, row)) for row in zip(*columns, strict=True))
    path.write_text("\n".join([header, *rows]).lstrip())
    return path


@pytest.mark.parametrize("header", [EUROC, ""])
def test_euroc_is_read_as_evo_reads_it(tmp_path, header):
    path = table(tmp_path / "data.csv", header, STAMPS, X, Y, Z, QW, QX, QY, QZ, *[Y] * 9)
    ours, theirs = read_trajectory(path), file_interface.read_euroc_csv_trajectory(path)
    np.testing.assert_allclose(ours.stamps / 1e9, theirs.timestamps, rtol=0, atol=1e-6)
    np.testing.assert_allclose(ours.poses[:, :3], theirs.positions_xyz)
    np.testing.assert_allclose(ours.poses[:, [6, 3, 4, 5]], theirs.orientations_quat_wxyz)
    assert bool(ours.notes) == (not header)


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("", [STAMPS, X, Y, Z, QX, QY, QZ, QW]),
        ("# timestamp[ns],tx,ty,tz,qw,qx,qy,qz", [STAMPS, X, Y, Z, QW, QX, QY, QZ]),
        ("Lab run\n# t x y z qw qx qy qz\n# made today", [SECONDS, X, Y, Z, QW, QX, QY, QZ]),
        ("#sec,nsec,x,y,z,qx,qy,qz,qw", [*np.divmod(STAMPS, 10**9), X, Y, Z, QX, QY, QZ, QW]),
        ("# id timestamp tx ty tz qx qy qz qw", [range(27), SECONDS, X, Y, Z, QX, QY, QZ, QW]),
        (ECHOED, [STAMPS + 5, STAMPS, ["map"] * 27, X, Y, Z, QX, QY, QZ, QW]),
        (
            "Quat X,Quat Y,Quat Z,Quat W,X (mm),Y (mm),Z (mm),Time (s)",
            [QX, QY, QZ, QW, 1000 * X, 1000 * Y, 1000 * Z, SECONDS],
        ),
    ],
)
def test_a_header_says_which_column_is_which(tmp_path, header, columns):
    back = read_trajectory(table(tmp_path / "a", header, *columns))
    assert (back.stamps == STAMPS).all()
    np.testing.assert_allclose(back.poses, TRUTH.poses, atol=1e-12)


@pytest.mark.parametrize(("start", "unit"), [(STAMPS[0], 10**3), (STAMPS[0], 10**6), (0, 1)])
def test_the_unit_of_time_follows_from_its_size(tmp_path, start, unit):
    times = (start + 10**8 * np.arange(27)) // unit
    back = read_trajectory(table(tmp_path / "a", "", times, *TRUTH.poses.T))
    assert (back.stamps == times * unit).all()


@pytest.mark.parametrize(
    ("header", "columns", "guessed"),
    [
        ("time,easting,northing,up", [SECONDS, X, Y, Z], False),
        ("time x y z roll pitch yaw", [SECONDS, X, Y, Z, X, X, X], False),
        ("", [SECONDS, X, Y, Z], True),
        ("", [X, Y, Z], True),
        ("", [SECONDS, X, Y, Z, 0 * X, 0 * X, 0 * X, 0 * X + 1], True),
    ],
)
def test_positions_alone_have_no_rotation(tmp_path, header, columns, guessed):
    back = read_trajectory(table(tmp_path / "a", header, *columns))
    assert (back.poses[:, :3] == TRUTH.poses[:, :3]).all() and np.isnan(back.poses[:, 3:]).all()
    assert bool(back.notes) == guessed


def test_rows_without_a_fix_are_left_out_and_counted(tmp_path):
    lost = np.where(np.arange(27) % 9 == 4, np.nan, X)
    back = read_trajectory(table(tmp_path / "a", "t x y", SECONDS, lost, Y))
    assert (back.stamps == STAMPS[~np.isnan(lost)]).all() and "3 rows" in back.notes[0]


@pytest.mark.parametrize(
    "content",
    [
        ",key,x,y,z\n0,4,1.5,2,3\n1,5,,,\n2,6,4,5,6",
        "\tkey\tx\ty\tz\n0\t4\t1.5\t2\t3\n2\t6\t4\t5\t6",
        'note,key,x,y,z,status\n"a, b",4,1.5,2,3,RTK fixed\nlap #2,6,4,5,6,\n,,,,,',
        'key;note;x;y;z\n4;"two\nlines";1,5;2;3\n6;;4;5;6 # the end; really',
        "key,east,north,Altitude (m)\n4,1.5,2,3\n6,4,5,6",
        "key,altitude,x,y,z\n4,450,1.5,2,3\n6,453,4,5,6",
        "key north east down_cm\n4 2 1.5 -300\n6 5 4 -600",
    ],
)
def test_a_table_as_pandas_a_logger_or_a_spreadsheet_saves_it(tmp_path, content):
    (tmp_path / "a.csv").write_text(content)
    back = read_trajectory(tmp_path / "a.csv")
    assert back.keys.tolist() == [4, 6] and back.poses[:, :3].tolist() == [[1.5, 2, 3], [4, 5, 6]]
