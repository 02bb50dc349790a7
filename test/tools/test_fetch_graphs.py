"""The fetcher, on a folder that is laid out as the authors' repositories are."""

import pytest

from tools.fetch_graphs import FILES, fetch

CONTENT = {
    ".g2o": "VERTEX_SE2 0 0 0 0\nVERTEX_SE2 3 1.5 -2 0.1\nEDGE_SE2 0 3 1 0 0 1 0 0 1 0 1\n",
    ".txt": "9.0\n10.25\n12.0\n15.5\n17.0\n",
    ".csv": "10, 0, 0, 0\n11, 4, -8, 0\n15, 6, 0, 0\n16, 8, 1, 0\n",
}


@pytest.fixture
def host(tmp_path):
    for _, sources in FILES.values():
        for path in (tmp_path / "host" / source for source in sources):
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(CONTENT[path.suffix])
    return tmp_path / "host"


def test_graphs_come_unchanged_and_the_truth_is_matched_to_their_keys(host, tmp_path):
    fetch(tmp_path, host.as_uri())
    assert (tmp_path / "intel.g2o").read_text() == CONTENT[".g2o"]
    truths = {path.stem: path.read_text() for path in tmp_path.glob("false_closures/*.txt")}
    assert truths == {
        "ringcity_truth": "0 0.000 0.000\n3 1.500 -2.000\n",
        "bovisa06_truth": "0 0.000 0.000\n30 1.500 -2.000\n",
        # Key 2 falls in a gap of the track, and keys 0 and 4 beyond its ends.
        "bicocca_truth": "0 0.000 0.000\n1 1.000 -2.000\n3 7.000 0.500\n4 8.000 1.000\n",
    }


def test_a_failure_names_the_file_and_a_second_run_fetches_only_the_rest(host, tmp_path):
    [intel], [torus] = host.rglob("intel.g2o"), host.rglob("torus3D.g2o")
    torus.unlink()
    with pytest.raises(SystemExit, match=r"cannot fetch .*torus3D"):
        fetch(tmp_path, host.as_uri())
    assert not (tmp_path / "torus3D.g2o").exists()
    intel.rename(torus)
    fetch(tmp_path, host.as_uri())
    assert all((tmp_path / name).exists() for name in FILES)
