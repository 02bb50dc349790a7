import gzip
import lzma
import struct

import pytest

from mac_ros.errors import InputError
from mac_ros.formats.reading import read_recording

LONG = bytes(range(14, 256)) * 10_000  # no newline for megabytes
PYFG = b"VERTEX_XY L0 7.0 4.0\nVERTEX_SE2 0.000000000 A0 0.0 0.0 0.0\n"


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        (PYFG, "PyFactorGraph"),
        (b"EDGE_SE2 12.5 A0 A1 1 0 0 0.1 0 0 0.1 0 0.1\n", "PyFactorGraph"),
        (b"VERTEX_SE3:QUAT 0 B7 0 0 0 0 0 0 1\n", "PyFactorGraph"),
        (struct.pack("<Q", 0x7B1D1F7B5BF501DB) + LONG, "Cartographer"),
        (struct.pack("<Q", 22) + b"serialization::archive" + LONG, "slam_toolbox"),
        (b"P5\n384 384\n255\n" + LONG, "occupancy grid"),
        (b"image: map.pgm\nresolution: 0.05\noccupied_thresh: 0.65\n", "occupancy grid"),
        (b"# .PCD v0.7\nVERSION 0.7\n", "point cloud"),
        (b"version 1\noid sha256:4d7a\nsize 12345\n", "Git LFS"),
        (lzma.compress(b"map"), "unpack it"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_another_format_is_named_by_its_content(content, kind, pack, tmp_path):
    (tmp_path / "map").write_bytes(pack(content))
    with pytest.raises(InputError, match=f"map is .*{kind}.*reads only"):
        read_recording(tmp_path / "map")


def test_a_damaged_graph_with_symbols_is_still_blamed_on_its_line(tmp_path):
    (tmp_path / "map").write_text("VERTEX_SE2 A0 0 0 0\nEDGE_SE2 0 A1 1 0 0 1 0 0 1 0\n")
    with pytest.raises(InputError, match="map:2: EDGE_SE2 takes 11"):
        read_recording(tmp_path / "map")
