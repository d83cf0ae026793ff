"""Orthonormal bases."""

import functools

import numpy as np


@functools.cache
def generic_basis(dimension: int) -> np.ndarray:
    """Return orthonormal columns that lie in no subspace which a map is likely to preserve."""
    numbers = np.arange(1, dimension**2 + 1).reshape(dimension, dimension)
    return np.linalg.qr(np.sin(numbers**2.0))[0]
