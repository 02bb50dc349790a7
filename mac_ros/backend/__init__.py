"""Pose estimation with GTSAM."""

import numpy as np

from mac_ros.errors import MacRosError


def check_gtsam() -> None:
    """Refuse the GTSAM that ends in a segmentation fault at its first array from NumPy 2."""
    if np.__version__.startswith("1."):
        return
    from importlib import metadata  # slow to import, and the settings need none of this

    try:
        version = metadata.version("gtsam")
    except metadata.PackageNotFoundError:
        return
    if version.startswith("4.2"):
        raise MacRosError(
            f"GTSAM {version} crashes beside NumPy {np.__version__}: run "
            "pip install --no-deps 'gtsam>=4.3a0', or go back to NumPy 1 with pip install 'numpy<2'"
        )
