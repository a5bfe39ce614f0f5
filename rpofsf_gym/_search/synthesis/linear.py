"""Linear design tools that the searches share."""

import numpy as np

from ..._support.validation import Array


def matrix_power(matrix: Array, exponent: float) -> Array:
    """A power of a symmetric matrix that should be positive definite."""
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    floor = max(1e-11 * values.max(), 1e-300)
    return np.asarray(vectors * np.maximum(values, floor) ** exponent @ vectors.T)
