"""Name the files that people take for a pose graph, and that mac_ros does not read."""

import re

_READ = "mac_ros reads only g2o and TORO graphs, RTAB-Map databases and bags"
_BY_START = {
    rb"\xdb\x01\xf5\x5b\x7b\x1f\x1d\x7b": "a Cartographer map (.pbstream)",
    rb"\x16\0{3,7}serialization::archive": (
        "a binary Boost archive, such as a slam_toolbox map (.posegraph or .data)"
    ),
    rb"22 serialization::archive|<\?xml.{,200}boost_serialization": (
        "a Boost archive, such as a graph that GTSAM serialised"
    ),
    rb"P[25]\s+[#0-9]|\x89PNG": "an image, such as the occupancy grid of a saved map",
    rb"# \.PCD|ply\r?\n|LASF": "a point cloud",
    rb"# Octomap": "an OctoMap",
    rb"\xfd7zXZ\0|BZh[1-9]1AY|PK\x03\x04|7z\xbc\xaf|\x28\xb5\x2f\xfd": (
        "a compressed archive (unpack it first)"
    ),
    rb"SQLite format 3\0|\x89MCAP|#ROSBAG V": (
        "a database or a bag in gzip or in a pipe (give the unpacked file's name)"
    ),
}
_TIME, _SYMBOL = r"\s+[-+.,0-9e]+", r"\s+[A-Z][0-9]+"
_BY_LINE = {
    # g2o's tags, but with a time before the keys
    rf"(VERTEX_SE\S+{_TIME}|EDGE_\S+{_TIME}{_SYMBOL}){_SYMBOL}\s": "a PyFactorGraph file (.pyfg)",
    r"oid sha256:": "a Git LFS pointer (`git lfs pull` fetches the file itself)",
    r"occupied_thresh\s*:": "the YAML of an occupancy grid, as a saved map has",
}


def foreign_start(start: bytes) -> str | None:
    """What to say of a file that begins with these bytes, if it is of another format."""
    kinds = (kind for pattern, kind in _BY_START.items() if re.match(pattern, start, re.DOTALL))
    return _verdict(next(kinds, None))


def foreign_lines(lines: list[str]) -> str | None:
    """The same for text that has failed to give a graph."""
    for pattern, kind in _BY_LINE.items():
        if any(map(re.compile(rf"\s*(?:{pattern})", re.IGNORECASE).match, lines)):
            return _verdict(kind)
    return None


def _verdict(kind: str | None) -> str | None:
    return kind and f"is {kind}; {_READ}"
