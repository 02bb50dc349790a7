"""The lowest nonzero eigenpairs of a Laplacian, through its inverse."""

import math
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpstrf, dstev, dsygv

from mac_ros.arrays import FloatArray
from mac_ros.errors import SolveError
from mac_ros.spectral.laplacian import Laplacian

_KRYLOV_SIZE = 60
_RESTARTS = 20


class Modes(NamedTuple):
    """Ascending Ritz `values` (k,) and their orthonormal, centred `vectors` (k, nodes)."""

    values: FloatArray
    vectors: FloatArray

    def shares(self, sharpness: float) -> FloatArray:
        """p ∝ λ^−sharpness, summing to 1: each mode's part in the soft minimum."""
        powers = (self.values[0] / self.values) ** sharpness
        return powers / powers.sum()

    def soft_minimum(self, sharpness: float) -> float:
        """(Σ λ^−s)^(−1/s), which stays smooth where the lowest eigenvalues cross."""
        return float(self.values[0] * self.shares(sharpness)[0] ** (1 / sharpness))


def random_signs(rng: np.random.Generator, *shape: int) -> FloatArray:
    """±1, at one random bit each."""
    size = math.prod(shape)
    words = rng.bit_generator.random_raw(size // 64 + 1)
    signs = np.unpackbits(words.view(np.uint8), count=size).view(np.int8) * 2 - 1
    return signs.astype(float).reshape(shape)


def random_vectors(laplacian: Laplacian, count: int, rng: np.random.Generator) -> FloatArray:
    """Centred rows of independent entries with variance 1 / mass."""
    components, shape = laplacian.components, (count, laplacian.nodes)
    # Few signs could cancel, or miss a mode exactly.
    noise = rng.standard_normal(shape) if laplacian.nodes < 1000 else random_signs(rng, *shape)
    return components.centre(noise if components.mass is None else noise / components.mass**0.5)


def rayleigh_ritz(
    laplacian: Laplacian, vectors: FloatArray, potentials: FloatArray, count: int
) -> Modes:
    """The best `count` modes in the span of `potentials` = L⁺ M `vectors`.

    After an exact solve L maps one block onto the other, so no product with L is needed. Rows
    that depend on the others are dropped, so fewer modes may come back.
    """
    weighed = laplacian.components.weigh(potentials)
    stiffness = laplacian.stiffness(potentials) if laplacian.iterative else weighed @ vectors.T
    scale = np.where(stiffness.diagonal() > 1e-150, stiffness.diagonal(), np.inf) ** -0.5
    scales = scale * scale[:, None]
    stiffness, mass = (stiffness + stiffness.T) / 2 * scales, weighed @ potentials.T * scales
    # Pivoted Cholesky picks the independent rows; LAPACK is called directly for its low overhead.
    pivots, rank = dpstrf(stiffness, tol=1e-9)[1:3]
    rows = pivots[:rank] - 1
    inverse, rotation, failed = dsygv(mass[rows][:, rows], stiffness[rows][:, rows])
    if failed or not rank:
        raise SolveError("the eigensolver failed: the weights span too wide a range")
    count = min(count, int(np.count_nonzero(inverse > 1e-12 * inverse[-1])))
    inverse, mixing = inverse[::-1][:count], np.zeros((count, len(potentials)))
    mixing[:, rows] = (rotation[:, ::-1][:, :count] / np.sqrt(inverse)).T
    return Modes(1 / inverse, mixing * scale @ potentials)


def fiedler(
    laplacian: Laplacian,
    guess: FloatArray | None,
    rng: np.random.Generator,
    tolerance: float = 1e-6,
) -> tuple[float, FloatArray]:
    """The lowest nonzero eigenvalue and a unit eigenvector, by Lanczos on L⁺.

    The value is that vector's Rayleigh quotient, so it is never too low. Unlike ARPACK this
    stops at the first step that meets the relative residual, which a warm start makes early.
    """
    norm, weigh = laplacian.components.norm, laplacian.components.weigh
    vector = laplacian.solve(laplacian.components.centre(rng.random(laplacian.nodes)))
    if guess is not None:  # some noise stays in, in case the guess is a higher eigenvector
        vector = guess + 0.03 * vector / norm(vector)
    basis = np.empty((min(_KRYLOV_SIZE, laplacian.nodes), laplacian.nodes))
    diagonal, off_diagonal = np.zeros((2, len(basis)))
    for _ in range(_RESTARTS):
        length = norm(vector)
        for k in range(len(basis)):
            basis[k] = vector / length
            vector = laplacian.solve(basis[k])
            overlap = basis[: k + 1] @ weigh(vector)
            vector -= overlap @ basis[: k + 1]
            length = norm(vector)
            diagonal[k], off_diagonal[k] = overlap[k], length
            inverse, ritz, _ = dstev(diagonal[: k + 1], off_diagonal[: max(k, 1)])
            if converged := length * abs(ritz[-1, -1]) <= tolerance * inverse[-1]:
                break
        # A last solve damps rounding noise across stiff edges, which the quotient would magnify.
        vector = laplacian.solve(laplacian.components.centre(ritz[:, -1] @ basis[: k + 1]))
        if converged:
            break
    vector /= norm(vector)
    return float(laplacian.energies(vector)), vector
