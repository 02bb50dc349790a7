"""tr L⁺, to a known accuracy (Hutch++: Meyer, Musco, Musco and Woodruff, arXiv 2010.09649)."""

import numpy as np

from mac_ros.arrays import FloatArray
from mac_ros.spectral.eigen import random_signs
from mac_ros.spectral.laplacian import ROUGH, Laplacian

_FIRST_BLOCK = 16  # random vectors: enough for their scatter to tell the error
STANDARD_ERROR = 0.006  # relative; three of them are under 1% of the trace's root


def inverse_trace(
    laplacian: Laplacian, rng: np.random.Generator, error: float = STANDARD_ERROR
) -> float:
    """Σ 1/λ over the nonzero eigenvalues of L v = λ M v, to this relative standard `error`.

    The part within a basis of low modes is exact, and random vectors estimate the rest. While
    they scatter too much, their solves join the basis and twice as many are drawn.
    """
    components, nodes = laplacian.components, laplacian.nodes
    root = components.weigh(np.ones(nodes)) ** 0.5

    def inverse(rows: FloatArray) -> FloatArray:
        """M^½ L⁺ M^½, which is symmetric."""
        return laplacian.solve(components.centre(rows / root), ROUGH) * root

    basis, known, block = np.zeros((0, nodes)), 0.0, _FIRST_BLOCK
    while 4 * block < nodes:  # else solving for every node is no more work than this round
        noise = random_signs(rng, block, nodes)
        noise -= noise @ basis.T @ basis
        responses = inverse(noise)
        samples = np.einsum("kn,kn->k", noise, responses)
        estimate = known + samples.mean()
        # Before there is a basis, a few samples can agree by chance on one dominant mode.
        if len(basis) and samples.std(ddof=1) <= error * estimate * block**0.5:
            return float(estimate)
        added = np.linalg.qr(np.concatenate([basis, responses]).T)[0].T[len(basis) :]
        known += np.vdot(added, inverse(added))
        basis, block = np.concatenate([basis, added]), 2 * block
    return float(inverse(np.eye(nodes)).trace())
