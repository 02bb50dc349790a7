import gtsam
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.graph_files import PLANAR, SPATIAL, assert_same_factors, gtsam_factors

from mac_ros.formats.g2o import write_g2o
from mac_ros.formats.reading import read_recording
from mac_ros.geometry import poses
from mac_ros.graph.edges import make_edges


def random_edges(seed, size):
    """Correlated noise over many scales, between keys that no float can hold."""
    rng = np.random.default_rng(seed)
    keys = rng.integers(2**63, 2**64, size=(2, 20), dtype=np.uint64)
    motion = rng.uniform(-np.pi, np.pi, (20, size))
    if size == 3:
        pose = poses.from_planar(motion)
    else:
        pose = np.hstack([motion[:, :3], poses.quaternion_of(motion[:, 3:])])
    root = rng.normal(size=(20, size, 2 * size)) * 10 ** rng.uniform(-1, 2, (20, size, 1))
    information = root @ root.transpose(0, 2, 1)
    return make_edges(*keys, pose, information + information.transpose(0, 2, 1), True)


@given(st.integers(0, 2**32), st.sampled_from([3, 6]), st.sampled_from(["a.g2o", "a.g2o.gz"]))
def test_a_round_trip_keeps_every_bit(tmp_path_factory, seed, size, name):
    edges, path = random_edges(seed, size), tmp_path_factory.getbasetemp() / name
    write_g2o(path, edges)
    back = read_recording(path).edges
    for column in ("id", "source", "target", "pose", "information", "weight"):
        assert (back[column] == edges[column]).all(), column


@pytest.mark.parametrize("size", [3, 6])
def test_gtsam_loads_the_same_factors(tmp_path, size):
    edges = random_edges(0, size)
    write_g2o(tmp_path / "out.g2o", edges)
    graph, _ = gtsam.readG2o(str(tmp_path / "out.g2o"), size == 6)
    assert_same_factors(edges, gtsam_factors(graph))


@pytest.mark.parametrize(
    "content", [PLANAR, SPATIAL.replace("0.190253 0.283162 -0.392318 0.85423", "0 0 0 1")]
)
def test_the_numbers_of_a_file_come_out_as_they_went_in(tmp_path, content):
    (tmp_path / "in.g2o").write_text(content)
    recording = read_recording(tmp_path / "in.g2o")
    write_g2o(tmp_path / "out.g2o", recording.edges, recording.vertices, recording.other_records)

    def records(text):
        return [(tag, *map(float, rest)) for tag, *rest in map(str.split, text.splitlines())]

    assert records((tmp_path / "out.g2o").read_text()) == records(content)
