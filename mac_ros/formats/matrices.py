"""Turn the noise fields of g2o and TORO edges into sound information matrices."""

from dataclasses import dataclass

import numpy as np

from mac_ros.arrays import BoolArray, FloatArray
from mac_ros.errors import InputError
from mac_ros.formats.records import LAYOUTS, Table
from mac_ros.formats.text import name_of
from mac_ros.geometry.groups import PLANE
from mac_ros.graph.covariances import NoiseSettings, is_positive_definite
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
# Information for an axis that an edge leaves free: 30 m or 30 rad, which pulls on no real
# measurement and still lets a solver place a pose that nothing else holds.
_FREE = 1e-3
_ROUNDING = 1e-5  # by which six printed digits can make a singular matrix indefinite
_ISAM = "a file of iSAM's needs --toro-matrix sqrt-information"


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
        "What the matrix in a TORO edge holds (iSAM writes sqrt-information); auto takes "
        "covariance for ODOMETRY records, and information for the others.",
        choices=("auto", "information", "covariance", "sqrt-information"),
    )


def read_information(
    table: Table, settings: FileSettings, warnings: list[str]
) -> tuple[FloatArray, FloatArray]:
    """(n, 3, 3) or (n, 6, 6) matrices to use, positive definite, and those to write out again.

    The two differ where an edge leaves axes free. What was assumed is added to `warnings`.
    As in GTSAM and SE-Sync, g2o's rotation block gets no half-angle scaling.
    """
    tag, count, planar = table.tag, len(table.lines), table.pose.shape[1] == 3
    if not table.matrix.size:
        warnings.append(
            f"{count:,} {tag} records have no matrix (first on line {table.lines[0]}) and get "
            "--default-sigma-translation and --default-sigma-rotation"
        )
        variances = settings.default_variances[PLANE if planar else slice(None)]
        default = np.tile(np.diag(1 / variances), (count, 1, 1))
        return default, default
    orders = _PLANAR_ORDERS if planar else _SPATIAL_ORDERS
    if not LAYOUTS[tag].toro:
        return _usable(table, table.matrix[:, orders["g2o"]], "", warnings)

    holds, order = settings.toro_matrix, settings.toro_order
    if order == "auto":
        order = "g2o" if holds == "sqrt-information" else _guess_order(table, settings, warnings)
    if order not in orders:
        raise InputError(
            f"{name_of(table.path)}: --toro-order must be {' or '.join(orders)} for {tag} records"
        )
    matrices, advice = table.matrix[:, orders[order]], f" in {order} order; see --toro-order"
    if holds == "auto":
        advice += f", and {_ISAM}"
    if holds == "sqrt-information":  # Rᵀ R, for an R that is upper triangular in the file's axes
        axis = np.roll(np.arange(len(orders[order])), 3 * (order == "gtsam"))
        root = matrices * (axis[:, None] <= axis)
        with np.errstate(all="ignore"):  # an overflow is refused as not positive definite
            matrices = np.einsum("nki,nkj->nij", root, root)
    elif holds == "auto" and tag == "ODOMETRY":
        holds = "covariance"
        warnings.append(f"ODOMETRY matrices are read as covariances, as GTSAM does; {_ISAM}")
    if holds != "covariance":
        return _usable(table, matrices, advice, warnings)
    matrices = _repaired(table, matrices, warnings)
    _refuse_unsound(table, matrices, advice)  # a variance of zero frees no axis
    inverse = np.linalg.inv(matrices)
    information = (inverse + inverse.transpose(0, 2, 1)) / 2
    return information, information


def _guess_order(table: Table, settings: FileSettings, warnings: list[str]) -> str:
    """TORO's own order, unless the numbers speak against it."""
    planar = table.matrix.shape[1] == 6
    orders, rival = (_PLANAR_ORDERS, "g2o") if planar else (_SPATIAL_ORDERS, "gtsam")
    own, other = table.matrix[:, orders["toro"]], table.matrix[:, orders[rival]]
    if np.array_equal(own, other):
        return "toro"
    lead = int(_is_sound(own).sum()) - int(_is_sound(other).sum())
    hint = f"; {_ISAM}" * (settings.toro_matrix == "auto" and table.tag != "ODOMETRY")
    if lead < 0 and planar:
        warnings.append(
            f"{table.tag} matrices fit g2o's order and not TORO's, and are read so; "
            f"see --toro-order{hint}"
        )
        return rival
    if lead <= 0:
        meaning = "xx xy yy θθ xθ yθ" if planar else "translation first"
        warnings.append(
            f"the order of {table.tag} matrices is ambiguous: read as TORO's ({meaning}); "
            f"choose with --toro-order toro or --toro-order {rival}{hint}"
        )
    return "toro"


def _usable(
    table: Table, information: FloatArray, advice: str, warnings: list[str]
) -> tuple[FloatArray, FloatArray]:
    """The matrices with a trace of information on their free axes, and without it."""
    stated = _repaired(table, information, warnings)
    singular = ~_is_sound(stated)
    if not singular.any():
        return stated, stated
    used, axes = stated.copy(), np.arange(stated.shape[1])
    diagonal = np.einsum("nii->ni", stated)
    constrained = np.abs(stated).max(axis=2) > _ROUNDING * _FREE  # a computed zero may be -1e-13
    trace = np.where(constrained, _ROUNDING * diagonal, _FREE)
    used[:, axes, axes] += np.where(singular[:, None], trace, 0)
    _refuse_unsound(table, used, advice)
    warnings.append(
        f"{singular.sum():,} of {len(singular):,} {table.tag} edges constrain only some axes "
        f"(first on line {table.lines[singular][0]}): they are used with almost no weight on the "
        "others" + "; for a ground robot, see --dimension 2d" * (len(axes) == 6)
    )
    return used, stated


def _repaired(table: Table, matrices: FloatArray, warnings: list[str]) -> FloatArray:
    """Drop the terms between translation and rotation where they spoil a matrix. κ stays."""
    bad = ~_is_sound(matrices)
    if bad.any():
        split, blocks = 2 if matrices.shape[1] == 3 else 3, matrices[bad]
        blocks[:, :split, split:] = blocks[:, split:, :split] = 0
        mended = _is_sound(blocks)
        bad[bad] = mended
        matrices[bad] = blocks[mended]
    if bad.any():
        warnings.append(
            f"repaired {bad.sum():,} of {len(bad):,} {table.tag} information matrices that were "
            f"not positive definite (first on line {table.lines[bad][0]}) by dropping the terms "
            "between translation and rotation"
        )
    return matrices


def _refuse_unsound(table: Table, matrices: FloatArray, advice: str) -> None:
    cause = f"the matrix's translation or rotation block is not positive definite{advice}"
    table.refuse(~_is_sound(matrices), cause)


def _is_sound(matrices: FloatArray) -> BoolArray:
    """is_positive_definite, asked once for each run of equal matrices, as most files have them."""
    starts = np.append(True, (matrices[1:] != matrices[:-1]).any(axis=(1, 2)))
    return is_positive_definite(matrices[starts])[np.cumsum(starts) - 1]
