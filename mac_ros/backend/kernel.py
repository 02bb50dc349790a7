"""The robust kernel on closures, as GTSAM counts it. `chi2` is each edge's squared error."""

import numpy as np

from mac_ros.arrays import BoolArray, FloatArray
from mac_ros.backend.settings import BackendSettings

STRAINED = 0.2  # trust below which the kernel is more against a closure than for it


def cost(chi2: FloatArray, closure: BoolArray, settings: BackendSettings) -> float:
    """Half the sum of squared errors, after the kernel."""
    robust, k = chi2, settings.kernel_scale
    if settings.kernel == "cauchy":
        robust = k**2 * np.log1p(chi2 / k**2)
    elif settings.kernel == "huber":
        robust = np.where(chi2 > k**2, 2 * k * np.sqrt(np.abs(chi2)) - k**2, chi2)
    return float(np.where(closure, robust, chi2).sum() / 2)


def trust(chi2: FloatArray, closure: BoolArray, settings: BackendSettings) -> FloatArray:
    """The weight in (0, 1] that the kernel leaves each edge."""
    if settings.kernel == "none":
        return np.ones(len(chi2))
    excess = chi2 * closure / settings.kernel_scale**2
    return 1 / (1 + excess) if settings.kernel == "cauchy" else np.maximum(excess, 1) ** -0.5
