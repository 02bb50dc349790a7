"""Robust kernels, as GTSAM counts them. `chi2` is each factor's squared Mahalanobis error."""

from typing import NamedTuple

import numpy as np

from mac_ros.arrays import BoolArray, FloatArray


class Kernel(NamedTuple):
    """It applies to the factors that are `robust`."""

    name: str = "cauchy"  # or "huber" or "none"
    scale: float = 3.0

    def cost(self, chi2: FloatArray, robust: BoolArray) -> float:
        """Half the sum of squared errors, after the kernel."""
        k = self.scale
        softened = chi2
        if self.name == "cauchy":
            softened = k**2 * np.log1p(chi2 / k**2)
        elif self.name == "huber":
            softened = np.where(chi2 > k**2, 2 * k * np.sqrt(chi2) - k**2, chi2)
        return float(np.where(robust, softened, chi2).sum() / 2)

    def weights(self, chi2: FloatArray, robust: BoolArray) -> FloatArray:
        """The share of its information that the kernel leaves each factor."""
        if self.name == "none":
            return np.ones(len(chi2))
        excess = np.where(robust, chi2 / self.scale**2, 0.0)
        if self.name == "cauchy":
            return 1 / (1 + excess)
        return np.maximum(excess, 1) ** -0.5
