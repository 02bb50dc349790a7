"""Small graph files, and GTSAM's reading of a file as an independent oracle."""

import gtsam
import numpy as np

PLANAR = """\
VERTEX_SE2 0 0 0 0
VERTEX_SE2 1 1.25 0.125 0.1
VERTEX_SE2 2 2.5 0.5 1.7
VERTEX_SE2 3 2.25 1.5 -3.1
FIX 0
EDGE_SE2 0 1 1.25 0.125 0.1 115.187 -9.5 -7.085 347.418 18.36 224.616
EDGE_SE2 1 2 1.5 -0.25 1.6 50 0 0 60 0 100
EDGE_SE2 3 2 -0.25 1e-05 -1.5 50.5 1 2 60 3 1250
EDGE_SE2 0 2 2.5 0.5 1.7 40 0 0 40 0 80
EDGE_SE2 3 0 2.3 1.4 3.1 30 0 1.5 30 0 70
"""
_MATRIX = "100 1 2 3 4 5 200 6 7 8 9 300 10 11 12 400 13 14 500 15 600.5"
SPATIAL = f"""\
VERTEX_SE3:QUAT 0 0 0 0 0 0 0 1
VERTEX_SE3:QUAT 1 1.5 0.25 -0.5 0.5 -0.5 0.5 0.5
VERTEX_SE3:QUAT 2 2.5 0.75 -1.5 0.0 0.6 0.0 -0.8
EDGE_SE3:QUAT 0 1 1.5 0.25 -0.5 0.5 -0.5 0.5 0.5 {_MATRIX}
EDGE_SE3:QUAT 1 2 0.5 1.25 0.75 0.190253 0.283162 -0.392318 0.85423 {_MATRIX}
EDGE_SE3:QUAT 2 0 2.5 0.75 -1.5 0.0 0.6 0.0 -0.8 {_MATRIX}
"""


def gtsam_factors(graph):
    """(keys, homogeneous matrix, information with rotation as GTSAM has it) of each pose edge."""
    factors = [graph.at(k) for k in range(graph.size())]
    return [
        (tuple(f.keys()), f.measured().matrix(), f.noiseModel().information())
        for f in factors
        if isinstance(f, gtsam.BetweenFactorPose2 | gtsam.BetweenFactorPose3)
    ]


def assert_same_factors(edges, factors):
    keys, measured, information = map(list, zip(*factors, strict=True))
    assert list(zip(edges["source"].tolist(), edges["target"].tolist(), strict=True)) == keys
    ours = np.array(
        [
            gtsam.Pose3(gtsam.Rot3.Quaternion(p[6], *p[3:6]), p[:3]).matrix()
            for p in edges["pose"].tolist()
        ]
    )
    planar = len(measured[0]) == 3
    cells, axes = ([0, 1, 3], [0, 1, 5]) if planar else ([0, 1, 2, 3], [3, 4, 5, 0, 1, 2])
    np.testing.assert_allclose(ours[:, cells][:, :, cells], measured, atol=1e-12)
    np.testing.assert_allclose(
        edges["information"][:, axes][:, :, axes], information, rtol=1e-9, atol=1e-9
    )
