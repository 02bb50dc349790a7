"""Turn the noise fields of g2o and TORO edges into sound information matrices."""

from dataclasses import dataclass

import numpy as np

from mac_ros.arrays import BoolArray, FloatArray
from mac_ros.errors import InputError
from mac_ros.formats.records import LAYOUTS, Table
from mac_ros.formats.text import name_of
from mac_ros.graph.noise import NoiseSettings, is_positive_definite
from mac_ros.parameters import parameter

# For each order, the field that fills each cell of a matrix with translation first.
_PLANAR_ORDERS = {
    "toro": np.array([[0, 1, 4], [1, 2, 5], [4, 5, 3]]),  # xx xy yy θθ xθ yθ
    "g2o": np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]]),
}
_ROW_BY_ROW = np.zeros((6, 6), int)
_ROW_BY_ROW[np.triu_indices(6)] = _ROW_BY_ROW.T[np.triu_indices(6)] = np.arange(21)
_SPATIAL_ORDERS = {
    "toro": _ROW_BY_ROW,
    "g2o": _ROW_BY_ROW,
    "gtsam": np.roll(_ROW_BY_ROW, 3, axis=(0, 1)),  # the file has rotation first
}


@dataclass(frozen=True, kw_only=True)
class FileSettings(NoiseSettings):
    toro_order: str = parameter(
        "auto",
        "Order of the matrix in a TORO edge: toro, g2o (2D: the upper triangle row by row) "
        "or gtsam (3D: rotation first).",
        choices=("auto", "toro", "g2o", "gtsam"),
    )
    toro_matrix: str = parameter(
        "auto",
        "What the matrix in a TORO edge holds; auto takes covariance for ODOMETRY records only.",
        choices=("auto", "information", "covariance"),
    )


def read_information(table: Table, settings: FileSettings, warnings: list[str]) -> FloatArray:
    """Positive definite (n, 3, 3) or (n, 6, 6) matrices; what was assumed is added to `warnings`.

    As in GTSAM and SE-Sync, g2o's rotation block gets no half-angle scaling.
    """
    tag, count = table.tag, len(table.lines)
    if not table.matrix.size:
        warnings.append(
            f"{count:,} {tag} records have no matrix and get --default-sigma-translation "
            "and --default-sigma-rotation"
        )
        return np.tile(np.diag(1 / settings.default_variances), (count, 1, 1))
    orders = _PLANAR_ORDERS if table.matrix.shape[1] == 6 else _SPATIAL_ORDERS
    if not LAYOUTS[tag].toro:
        return _repaired(table, table.matrix[:, orders["g2o"]], "", warnings)

    order = _guess_order(table, warnings) if settings.toro_order == "auto" else settings.toro_order
    if order not in orders:
        raise InputError(
            f"{name_of(table.path)}: --toro-order must be {' or '.join(orders)} for {tag} records"
        )
    advice = f" in {order} order; see --toro-order"
    matrices = _repaired(table, table.matrix[:, orders[order]], advice, warnings)
    if settings.toro_matrix == "auto" and tag == "ODOMETRY":
        warnings.append(
            "ODOMETRY matrices are read as covariances, as GTSAM does; see --toro-matrix"
        )
    elif settings.toro_matrix != "covariance":
        return matrices
    inverse = np.linalg.inv(matrices)
    return (inverse + inverse.transpose(0, 2, 1)) / 2


def _guess_order(table: Table, warnings: list[str]) -> str:
    """TORO's own order, unless the numbers speak against it."""
    planar = table.matrix.shape[1] == 6
    orders, rival = (_PLANAR_ORDERS, "g2o") if planar else (_SPATIAL_ORDERS, "gtsam")
    own, other = table.matrix[:, orders["toro"]], table.matrix[:, orders[rival]]
    if np.array_equal(own, other):
        return "toro"
    lead = int(_is_sound(own).sum()) - int(_is_sound(other).sum())
    if lead < 0 and planar:
        warnings.append(
            f"{table.tag} matrices fit g2o's order and not TORO's, and are read so; "
            "see --toro-order"
        )
        return rival
    if lead <= 0:
        meaning = "xx xy yy θθ xθ yθ" if planar else "translation first"
        warnings.append(
            f"the order of {table.tag} matrices is ambiguous: read as TORO's ({meaning}); "
            f"choose with --toro-order toro or --toro-order {rival}"
        )
    return "toro"


def _repaired(table: Table, matrices: FloatArray, advice: str, warnings: list[str]) -> FloatArray:
    """Drop the terms between translation and rotation where they spoil a matrix. κ stays."""
    bad = ~_is_sound(matrices)
    if bad.any():
        split = 2 if matrices.shape[1] == 3 else 3
        matrices[bad, :split, split:] = matrices[bad, split:, :split] = 0
        table.refuse(
            ~_is_sound(matrices),
            f"the matrix's translation or rotation block is not positive definite{advice}",
        )
        warnings.append(
            f"repaired {bad.sum():,} of {len(bad):,} {table.tag} information matrices that were "
            f"not positive definite (first on line {table.lines[bad][0]}) by dropping the terms "
            "between translation and rotation"
        )
    return matrices


def _is_sound(matrices: FloatArray) -> BoolArray:
    """is_positive_definite, asked once for each run of equal matrices, as most files have them."""
    starts = np.append(True, (matrices[1:] != matrices[:-1]).any(axis=(1, 2)))
    return is_positive_definite(matrices[starts])[np.cumsum(starts) - 1]
