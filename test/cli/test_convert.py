import numpy as np
import pytest
from support.graph_files import PLANAR, SPATIAL

from mac_ros.cli.main import main
from mac_ros.formats.bags import is_bag
from mac_ros.formats.reading import read_recording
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
