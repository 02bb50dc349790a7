"""Tables of edges as sensor_msgs/PointCloud2. docs/interfaces.md lists the fields."""

import array

import numpy as np
from sensor_msgs.msg import PointCloud2, PointField
from std_msgs.msg import Header

from mac_ros.errors import InputError
from mac_ros.geometry.poses import Trajectory
from mac_ros.graph.edges import Edges

_RETAINED = np.dtype(
    [("x", "<f4"), ("y", "<f4"), ("z", "<f4"), ("from", "<u8"), ("to", "<u8"), ("weight", "<f8")],
    align=True,
)
VERDICT = np.dtype([("id", "<u8"), ("from", "<u8"), ("to", "<u8")])

# PointField has no 64-bit integers: they go as two UINT32, low word first.
_DATATYPES = {
    "u1": (PointField.UINT8, 1),
    "f4": (PointField.FLOAT32, 1),
    "f8": (PointField.FLOAT64, 1),
    "u8": (PointField.UINT32, 2),
    "i8": (PointField.UINT32, 2),
}


def to_cloud(table: np.ndarray, header: Header) -> PointCloud2:
    return PointCloud2(
        header=header,
        height=1,
        width=len(table),
        fields=_fields(table.dtype),
        point_step=table.itemsize,
        row_step=table.nbytes,
        data=array.array("B", table.tobytes()),
        is_dense=True,
    )


def from_cloud(cloud: PointCloud2, dtype: np.dtype) -> np.ndarray:
    if list(cloud.fields) != _fields(dtype) or len(cloud.data) != cloud.width * dtype.itemsize:
        raise InputError(f"a table does not have the fields {', '.join(dtype.names or ())}")
    return np.frombuffer(cloud.data, dtype)


def retained_table(closures: Edges, estimate: Trajectory) -> np.ndarray:
    table = table_of(closures, _RETAINED)
    middle = (estimate.at(closures["source"]) + estimate.at(closures["target"])) / 2
    table["x"], table["y"], table["z"] = middle[:, :3].T
    return table


def table_of(edges: Edges, dtype: np.dtype) -> np.ndarray:
    """A table with those columns of `edges` that `dtype` has; the others are zero."""
    table = np.zeros(len(edges), dtype)
    for name in dtype.names or ():
        column = {"from": "source", "to": "target"}.get(name, name)
        if column in (edges.dtype.names or ()):
            table[name] = edges[column]
    return table


def _fields(dtype: np.dtype) -> list[PointField]:
    fields = []
    for name, (column, offset, *_) in (dtype.fields or {}).items():
        datatype, words = _DATATYPES[column.base.str[1:]]
        count = words * int(np.prod(column.shape))
        fields.append(PointField(name=name, offset=offset, datatype=datatype, count=count))
    return fields
