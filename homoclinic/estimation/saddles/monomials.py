"""The terms of a polynomial in three variables, by rising degree."""

import itertools

import numpy as np

_DEGREE = 5

#: The exponents of each term, and their sums.
POWERS = np.array(
    sorted((x for x in itertools.product(range(6), repeat=3) if sum(x) <= _DEGREE), key=sum)
)
TOTALS = POWERS.sum(axis=1)


def monomials(points: np.ndarray, count: int) -> np.ndarray:
    """Return the first so many terms at each point, as [term, point]."""
    powers = np.ones((_DEGREE + 1, *points.T.shape))
    for k in range(_DEGREE):
        powers[k + 1] = powers[k] * points.T
    i, j, k = POWERS[:count].T
    return np.asarray(powers[i, 0] * powers[j, 1] * powers[k, 2])
