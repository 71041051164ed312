"""Correlation matrices: their roots, and their repair."""

import numpy as np
from numpy.typing import NDArray

# Keeps a repaired matrix positive definite, and its root free of empty columns.
LEAST_VARIANCE = 1e-12


def root(covariance: NDArray, floor: float = 0.0) -> NDArray:
    """An L with L·Lᵀ = C, its weakest factor first. Unlike Cholesky's, it allows a singular C.

    Eigenvalues below `floor` are raised to it.
    """
    values, vectors = np.linalg.eigh(covariance)
    return vectors * np.sqrt(np.maximum(values, floor))


def repaired(matrix: NDArray) -> NDArray:
    """Correlations that were estimated pair by pair, made to hold together if they do not."""
    return nearest_correlation(matrix) if (np.linalg.eigvalsh(matrix) < -1e-10).any() else matrix


def nearest_correlation(matrix: NDArray) -> NDArray:
    """The nearest correlation matrix in the Frobenius norm, by Higham's (2002) projections."""
    unit, correction = (matrix + matrix.T) / 2, np.zeros_like(matrix)
    for _ in range(200):
        shifted = unit - correction
        values, vectors = np.linalg.eigh(shifted)
        definite = (vectors * values.clip(LEAST_VARIANCE)) @ vectors.T
        correction = definite - shifted
        unit = definite.copy()
        np.fill_diagonal(unit, 1)
        if np.abs(np.diag(definite) - 1).max() < 1e-7:
            break
    scale = np.sqrt(np.diag(definite))
    return definite / np.outer(scale, scale)
