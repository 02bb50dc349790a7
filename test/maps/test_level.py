"""Where a map lies on the earth, behind a real source, sparsifier and estimator."""

import numpy as np
import pymap3d
import pytest
import yaml
from support.bags import feed, source_of
from support.drives import DATUM, circle, fix, matrix_of, odom

from mac_ros.backend.estimator import Estimator
from mac_ros.geometry.geodesy import Datum
from mac_ros.graph.edges import concatenated
from mac_ros.maps.map_files import save_map
from mac_ros.maps.map_frame import MapFrame
from mac_ros.maps.saved_map import solve_map
from mac_ros.online.sparsifier import Sparsifier

ANTENNA = 1.2
FAR = Datum(49.0, 10.0, 0.0)  # 210 km away


def mapped(changes, saved=None):
    """A lap, with a cycle after each of the first fixes. `changes` alter fixes, by tick."""
    source = source_of("odometry", gps_topic="fix", gps_antenna_z=ANTENNA)
    sparsifier, frame = Sparsifier(), MapFrame(Estimator())
    if saved:
        source.restore({}, sparsifier.graph(), {("datum", 0): str(list(saved)).encode()})
    for ticks in np.split(np.arange(0, 200, 2), [2, 3, 4, 5, 6, 7, 50]):
        stream = []
        for k in ticks.tolist():
            place = (*circle(k, 20)[:2, 3], ANTENNA)
            stream += [odom(k, circle(k, 20)), fix(k, place, 0.25, **changes.get(k, {}))]
        update = feed(source, stream)
        sparsifier.withdraw(update.withdrawn)
        sparsifier.add(concatenated([update.added, update.absolute]))
        cycle = sparsifier.cycle()
        changed = cycle.added, cycle.removed["id"], source.latest_keyframe, update.starts
        frame.change(False, *changed, cycle.evidence)
        frame.solve()
        frame.earth_T_map(source.datum)
    return source, cycle, frame


def assert_at_the_truth(earth_T_map):
    np.testing.assert_allclose(earth_T_map[:3], pymap3d.geodetic2ecef(*DATUM), rtol=0, atol=0.05)
    axes = np.transpose([pymap3d.enu2uvw(*axis, *DATUM[:2]) for axis in np.eye(3)])
    np.testing.assert_allclose(matrix_of(earth_T_map)[:3, :3], axes, atol=2e-3)


@pytest.mark.parametrize(
    ("changes", "saved"),
    [
        ({0: {"altitude": np.nan}, 40: {"altitude": 9000.0}}, None),
        ({k: {"latitude": -33.9, "longitude": 151.2} for k in (0, 2)}, None),
        ({}, FAR),
    ],
    ids=["odd altitudes", "stale first fixes", "a far datum from an older store"],
)
def test_a_planar_map_lies_level_at_the_altitude_of_the_body(tmp_path, changes, saved):
    source, _, frame = mapped(changes, saved)
    assert_at_the_truth(frame.earth_T_map(source.datum))
    *_, place, table = save_map(frame.view(), source.datum, lambda end: tmp_path / f"map{end}")
    place = yaml.safe_load(place.read_text())
    assert_at_the_truth(np.array(place["earth_T_map"]))
    table = np.loadtxt(table, delimiter=",", skiprows=1)
    assert [place["altitude"], *table[:, 4]] == pytest.approx([450] * 101, abs=0.01)
    truth = [circle(2 * key, 20)[:3, 3] for key in table[:, 0]]
    np.testing.assert_allclose(DATUM.to_local(table[:, 2:]), truth, atol=0.05)


def test_a_fixed_map_keeps_its_altitude():
    source, cycle, _ = mapped({0: {"altitude": np.nan}})
    starts = {start.key: start for start in source.starts}
    fixed = solve_map(*cycle.whole(), starts, source.settings, source.datum)
    sparsifier, frame = Sparsifier(), MapFrame(Estimator())
    sparsifier.add(fixed.edges())
    cycle = sparsifier.cycle()
    frame.change(True, cycle.added, cycle.removed["id"], None, source.starts, cycle.evidence)
    frame.solve()
    assert_at_the_truth(frame.earth_T_map(source.datum))
