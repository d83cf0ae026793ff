"""Orthonormal bases."""

import functools

import numpy as np


@functools.lru_cache(maxsize=32)
def generic_basis(dimension: int, count: int | None = None) -> np.ndarray:
    """Return orthonormal columns that lie in no subspace which a map is likely to preserve.

    By default they are a whole basis. The first ones do not depend on their ``count``.
    """
    numbers = dimension * np.arange(dimension)[:, None] + np.arange(1, (count or dimension) + 1)
    return np.linalg.qr(np.sin(numbers**2.0))[0]
