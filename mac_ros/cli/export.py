"""What `mac_ros convert` makes of a state_dir, beyond a graph: its poses, or a picture."""

from pathlib import Path

from mac_ros.errors import InputError
from mac_ros.formats.atomic import atomic_path
from mac_ros.formats.state_dir import opened
from mac_ros.formats.trajectories import write_tum
from mac_ros.graph.placement import stamps_of
from mac_ros.graph.stamps import tum_stamps
from mac_ros.maps.drawing import Drawing
from mac_ros.maps.map_files import geodetic_of, write_geodetic


def export(state_dir: str, path: Path) -> None:
    with opened(state_dir) as (sparsifier, source):
        sketch, listing = sparsifier.survey()
    graph, suffix = sketch.published.graph(), path.suffix.lower()
    if not len(graph):
        raise InputError(f"{state_dir} holds no edges between poses")
    if suffix == ".png":
        from mac_ros.evaluation.picture import draw_map  # Matplotlib is slow to import

        picture = draw_map(Drawing.of(sketch, listing), Path(state_dir).resolve().name)
        with atomic_path(path) as draft:
            draft.write_bytes(picture)
        return
    trajectory, local_T_map = sketch.refined()
    times = tum_stamps(graph, trajectory.keys, stamps_of(sketch.starts))
    if suffix == ".tum":
        write_tum(path, trajectory, times)
    elif source.datum and local_T_map is not None:
        fixes = listing.having("believed").edges
        geodetic = geodetic_of(trajectory, local_T_map, source.datum, graph, fixes)
        write_geodetic(path, trajectory, times, geodetic)
    else:
        raise InputError(f"{state_dir} has no GPS fixes to give latitudes: write a .tum file")
