import numpy as np
import pytest
from support import drives
from support.bags import record
from support.graph_files import PLANAR, SPATIAL

from mac_ros.cli.main import main
from mac_ros.formats.bags import is_bag
from mac_ros.formats.reading import InputSettings, read_recording
from mac_ros.graph.edges import arrival_order


@pytest.mark.parametrize("name", ["out.g2o", "out.g2o.gz", "bag", "out.mcap", "out.db3"])
@pytest.mark.parametrize("content", [PLANAR, SPATIAL], ids=["2d", "3d"])
def test_there_and_back_gives_the_same_factors(tmp_path, monkeypatch, capsys, content, name):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in.g2o").write_text(content)
    assert main(["convert", "in.g2o", name]) == 0
    assert is_bag(name) == ("g2o" not in name) == ("left out" in capsys.readouterr().err)
    assert main(["convert", name, "back.g2o"]) == 0
    before, after = (read_recording(path).edges for path in ("in.g2o", "back.g2o"))
    before, after = before[arrival_order(before)], after[arrival_order(after)]
    for column in ("source", "target", "closure", "pose", "information"):
        np.testing.assert_allclose(after[column], before[column], atol=1e-9)


def test_toro_becomes_g2o(tmp_path, capsys):
    (tmp_path / "in.graph").write_text("VERTEX2 0 1 2 0.3\nEDGE2 0 1 1 0 0.1 2 0 3 4 0 0\n")
    assert main(["convert", str(tmp_path / "in.graph"), "-"]) == 0
    assert capsys.readouterr().out.splitlines() == [
        "VERTEX_SE2 0 1.0 2.0 0.3",
        "EDGE_SE2 0 1 1.0 0.0 0.1 2.0 0.0 0.0 3.0 0.0 4.0",
    ]


@pytest.mark.parametrize("name", ["out.g2o", "out.mcap"])
@pytest.mark.parametrize("climb", [0, 0.01], ids=["2d", "3d"])
def test_a_bag_s_fixes_are_carried_along(tmp_path, capsys, climb, name):
    messages, truth = drives.lap_with_fixes((0.8, 0, 1.2), climb)
    record(tmp_path / "in", messages)
    flags = "--source=odometry", "--gps-antenna-x=0.8", "--gps-antenna-z=1.2"
    assert main(["convert", str(tmp_path / "in"), str(tmp_path / name), *flags]) == 0
    assert not capsys.readouterr().err
    if name == "out.mcap":
        back = read_recording(tmp_path / name, InputSettings(gps_antenna_x=0.8, gps_antenna_z=1.2))
        origin = back.datum.to_local(
            read_recording(tmp_path / "in", InputSettings(source="odometry")).datum
        )
    else:
        back, origin = read_recording(tmp_path / name), 0
    fixes, axes = back.absolute, 3 if climb else 2
    assert len(fixes) >= 49  # no factor dates the first pose
    antennas = np.column_stack([fixes["pose"][:, 3:6], np.ones(len(fixes))])
    expected = np.einsum("nij,nj->ni", truth[fixes["target"]], antennas)[:, :3] + origin
    np.testing.assert_allclose(fixes["pose"][:, :axes], expected[:, :axes], atol=0.01)
    np.testing.assert_allclose(fixes["information"][:, 0, 0], 4, rtol=1e-3)
