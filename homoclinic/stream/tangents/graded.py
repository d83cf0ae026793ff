"""Grows a basis by Jacobians whose entries may lie beyond float64, in any dimension.

Gram-Schmidt loses a direction that contracts by more than 10¹⁶ against another, as one does
whenever a variable falls far below the rest. So the basis is kept as the factor L of an LU
decomposition, which spans the same nested subspaces as the Q of the QR method. Gaussian elimination
is indifferent to the scale of a row, and its pivots are chosen relative to the size of each
variable. Each number is held as its logarithm and its sign.
"""

import numpy as np

from homoclinic.execution.loops import compiled

#: A sum is lost to rounding if its logarithm is so far below that of its largest term. The last
#: bit of a logarithm of 1000 is itself worth e⁻³⁰.
_LOST = 27.0


def lengths(basis: np.ndarray) -> np.ndarray:
    """Return log of what each vector of [2, lane, k, variable] has across the ones before it."""
    _, lanes, count, dimension = basis.shape
    # A step by the identity, in which all variables have the size 1, brings L within float64.
    identity, diagonal = np.zeros((dimension + 2, 1, lanes)), np.arange(dimension)
    identity[-1] = 1
    entries = np.array([diagonal, diagonal, np.full(dimension, dimension)])
    (sizes, signs), logs = (basis := basis.copy()), np.zeros((count, lanes))
    eliminate(identity, entries, basis, logs)
    upper = np.linalg.qr((np.exp(sizes) * signs).swapaxes(1, 2), mode="r")
    return np.asarray(logs + np.log(abs(np.diagonal(upper, axis1=1, axis2=2))).T)


@compiled("void(f8[:, :, :], i8[:, ::1], f8[:, :, :, ::1], f8[:, ::1])")
def eliminate(
    jacobians: np.ndarray, entries: np.ndarray, basis: np.ndarray, logs: np.ndarray
) -> None:
    """Carry each lane's vectors through a block of Jacobians, and add up log of their pivots.

    The block is [output, time, lane]. It has the logarithms of the new state, and then the
    logarithm and the sign of each entry.
    """
    _, lanes, count, dimension = basis.shape
    size, sign, largest = np.empty(dimension), np.empty(dimension), np.empty(dimension)
    pivots = np.empty(count, np.int64)

    def add(i: int, term: float, term_sign: float) -> None:
        if term != -np.inf:
            top = max(size[i], term)
            total = sign[i] * np.exp(size[i] - top) + term_sign * np.exp(term - top)
            size[i], sign[i] = top + np.log(abs(total)), np.sign(total)
            largest[i] = max(largest[i], term)

    for lane in range(lanes):
        sizes, signs = basis[0, lane], basis[1, lane]
        for time in range(jacobians.shape[1]):
            slopes = jacobians[:, time, lane]
            units = np.where(np.isfinite(slopes[:dimension]), slopes[:dimension], 0.0)
            for k in range(count):
                size[:], sign[:], largest[:] = -np.inf, 0.0, -np.inf
                for e in range(entries.shape[1]):
                    row, column, at = entries[0, e], entries[1, e], entries[2, e]
                    add(row, slopes[at] + sizes[k, column], slopes[at + 1] * signs[k, column])
                for j in range(k):
                    factor, factor_sign = size[pivots[j]], sign[pivots[j]]
                    for i in range(dimension):
                        add(i, factor + sizes[j, i], -factor_sign * signs[j, i])
                    size[pivots[j]], sign[pivots[j]], largest[pivots[j]] = -np.inf, 0.0, -np.inf
                pivot = pivots[k] = np.argmax(size - units)
                is_resolved = size[pivot] - units[pivot] > (largest - units).max() - _LOST
                logs[k, lane] += size[pivot] if is_resolved else np.nan
                if np.isfinite(size[pivot]):
                    for i in range(dimension):
                        sizes[k, i], signs[k, i] = size[i] - size[pivot], sign[i] * sign[pivot]
