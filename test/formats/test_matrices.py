import re

import numpy as np
import pytest
from support.graph_files import PLANAR, SPATIAL

from mac_ros.errors import InputError
from mac_ros.graph.covariances import planar_information


def test_an_indefinite_matrix_loses_only_its_cross_terms(read):
    recording = read(PLANAR + "EDGE_SE2 1 3 0 0 0 4 1 90 5 -80 6\n")
    assert planar_information(recording.edges)[-1].tolist() == [[4, 1, 0], [1, 5, 0], [0, 0, 6]]
    assert planar_information(recording.edges)[0, 0, 2] == -7.085
    assert re.search("repaired 1 of 6 .* line 11", recording.warnings[0])
    spatial = read(SPATIAL.replace("100 1 2 3 4 5", "100 1 2 3000 4 5")).edges
    assert not spatial["information"][:, :3, 3:].any()
    assert (spatial["weight"] == read(SPATIAL).edges["weight"]).all()


@pytest.mark.parametrize(
    ("matrix", "order", "expected", "warning"),
    [
        ("2 0 3 4 0 0", "auto", np.diag([2, 3, 4]), None),
        ("2 0 0 3 0 4", "auto", np.diag([2, 3, 4]), "fit g2o's order"),
        ("9 1 2 8 1 3", "auto", [[9, 1, 1], [1, 2, 3], [1, 3, 8]], "ambiguous.*--toro-order"),
        ("9 1 2 8 1 3", "toro", [[9, 1, 1], [1, 2, 3], [1, 3, 8]], None),
        ("9 1 2 8 1 3", "g2o", [[9, 1, 2], [1, 8, 1], [2, 1, 3]], None),
    ],
)
def test_the_order_of_a_planar_toro_matrix(read, matrix, order, expected, warning):
    recording = read(f"EDGE2 0 1 1 0 0 {matrix}", toro_order=order)
    assert (planar_information(recording.edges)[0] == expected).all()
    assert re.search(warning, recording.warnings[0]) if warning else not recording.warnings


def test_a_spatial_toro_matrix_has_translation_first_unless_told(read):
    line = "EDGE3 0 1 1 2 3 0.1 0.2 0.3 10 0 0 0 0 0 10 0 0 0 0 10 0 0 0 100 0 0 100 0 25"
    recording = read(line)
    assert np.diag(recording.edges["information"][0]).tolist() == [10, 10, 10, 100, 100, 25]
    assert "ambiguous" in recording.warnings[0]
    assert read(line, toro_matrix="covariance").edges["information"][0, 5, 5] == 1 / 25


@pytest.mark.parametrize("tag", ["ODOMETRY", "EDGE2", "EDGE3"])
def test_square_root_information_is_upper_triangular_row_by_row(read, tag):
    size = 6 if tag == "EDGE3" else 3
    root = np.triu(np.random.default_rng(0).normal(size=(size, size))) + 5 * np.eye(size)
    line = f"{tag} 0 1 {'0 ' * size}" + " ".join(map(str, root[np.triu_indices(size)]))
    recording = read(line, toro_matrix="sqrt-information")
    edges = recording.edges
    found = edges["information"] if size == 6 else planar_information(edges)
    np.testing.assert_allclose(found[0], root.T @ root)
    assert not recording.warnings
    if size == 6:
        swapped = read(line, toro_matrix="sqrt-information", toro_order="gtsam").edges
        np.testing.assert_allclose(swapped["information"][0], np.roll(root.T @ root, 3, (0, 1)))


@pytest.mark.parametrize(
    "line",
    [
        "ODOMETRY 0 1 1 0 0 50 0 0 50 0 100",
        "EDGE2 0 1 1 0 0 50 0 0 50 0 100",
        "EDGE3 0 1 1 0 0 0 0 0 10 0 0 0 0 0 10 0 0 0 0 10 0 0 0 100 0 0 100 0 25",
    ],
)
def test_the_warning_on_a_record_of_isams_names_its_flag(read, line):
    assert "--toro-matrix sqrt-information" in " ".join(read(line).warnings)


@pytest.mark.parametrize(
    ("content", "line", "expected"),
    [
        (PLANAR, "EDGE_SE2 1 3 1 0 0", [4, 4, 0, 0, 0, 1e4]),
        ("", "EDGE2 1 3 1 0 0", [4, 4, 0, 0, 0, 1e4]),
        (SPATIAL, "EDGE_SE3:QUAT 2 3 1 0 0 0 0 0 1", [4, 4, 4, 1e4, 1e4, 1e4]),
        ("", "EDGE_SE3:QUAT 2 3 1 0 0 0 0 0 1", [4, 4, 4, 1e4, 1e4, 1e4]),
    ],
)
def test_an_edge_without_a_matrix_gets_the_default_sigmas(read, content, line, expected):
    recording = read(f"{content}{line}\n", default_sigma_translation=0.5)
    np.testing.assert_allclose(recording.edges["information"][-1], np.diag(expected))
    assert "have no matrix" in recording.warnings[0]


def test_a_variance_of_zero_is_no_free_axis(read):
    with pytest.raises(InputError, match="not positive definite"):
        read("ODOMETRY 0 1 1 0 0 1 0 0 1 0 0", toro_order="g2o")
