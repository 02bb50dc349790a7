"""The files that mac_backend/save writes."""

import json
from collections.abc import Callable
from decimal import Decimal
from pathlib import Path
from typing import TYPE_CHECKING

from mac_ros.arrays import FloatArray, IndexArray
from mac_ros.formats.atomic import write_text
from mac_ros.formats.g2o import write_g2o
from mac_ros.formats.trajectories import write_tum
from mac_ros.geometry import poses
from mac_ros.geometry.geodesy import Datum
from mac_ros.geometry.poses import Trajectory
from mac_ros.graph.edges import Edges, is_planar
from mac_ros.maps.level import altitude_of, levelled, lifted

if TYPE_CHECKING:  # it imports GTSAM, which the export of a state_dir does without
    from mac_ros.maps.map_view import MapView

_GEODETIC = "latitude", "longitude", "altitude"


def save_map(view: "MapView", datum: Datum | None, path_of: Callable[[str], Path]) -> list[Path]:
    """`path_of` names a file by its ending. Gives those that were written."""
    paths, times = [path_of(".tum"), path_of(".g2o")], view.times()
    write_tum(paths[0], view.trajectory, times)
    write_g2o(paths[1], view.edges, view.trajectory)
    if (local_T_map := view.local_T_map()) is None:
        return paths
    paths.append(path_of("_earth.yaml"))
    if not datum:
        _write_place(paths[-1], local_T_map, None, bool(view.oriented))
        return paths
    fixes = view.solved.evidence()
    geodetic = geodetic_of(view.trajectory, local_T_map, datum, view.edges, fixes)
    if (altitude := _level_of(view.edges, fixes, datum)) is not None:
        local_T_map = levelled(local_T_map, datum, altitude)
    _write_place(paths[-1], local_T_map, datum, bool(view.oriented))
    paths.append(path_of("_wgs84.csv"))
    write_geodetic(paths[-1], view.trajectory, times, geodetic)
    return paths


def geodetic_of(
    trajectory: Trajectory, local_T_map: FloatArray, datum: Datum, graph: Edges, fixes: Edges
) -> FloatArray:
    """Each pose's latitude, longitude and altitude."""
    local = poses.compose(local_T_map, trajectory.poses)[:, :3]
    altitude = _level_of(graph, fixes, datum)
    return datum.to_geodetic(local if altitude is None else lifted(local, datum, altitude))


def _level_of(graph: Edges, fixes: Edges, datum: Datum) -> float | None:
    """The altitude of a planar map."""
    return altitude_of(fixes, datum) if is_planar(graph).all() else None


def _write_place(path: Path, local_T_map: FloatArray, datum: Datum | None, oriented: bool) -> None:
    place = poses.compose(datum.earth_T_local(), local_T_map) if datum else local_T_map
    lines = [f"earth_T_map: [{', '.join(f'{number:.12f}' for number in place)}]"]
    if datum:
        origin = Datum(*datum.to_geodetic(local_T_map[:3]).tolist())
        yaw = poses.to_planar(poses.between(origin.earth_T_local(), place))[2]
        values = zip((*_GEODETIC, "yaw"), (*origin, yaw), strict=True)
        lines += [f"{name}: {value:.10f}" for name, value in values]
    lines.append(f"heading_known: {json.dumps(oriented)}")
    write_text(path, (f"{line}\n" for line in lines))


def write_geodetic(
    path: Path, trajectory: Trajectory, times: IndexArray | None, geodetic: FloatArray
) -> None:
    keys = trajectory.keys.tolist()
    seconds = [""] * len(keys)
    if times is not None:
        seconds = [f"{Decimal(stamp).scaleb(-9):.9f}" for stamp in times.tolist()]
    rows = (
        f"{key},{time},{latitude:.10f},{longitude:.10f},{altitude:.4f}\n"
        for key, time, (latitude, longitude, altitude) in zip(keys, seconds, geodetic, strict=True)
    )
    write_text(path, [f"key,time,{','.join(_GEODETIC)}\n", *rows])
