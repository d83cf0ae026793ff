"""Tells which of many computed cycles are one and the same."""

import numpy as np


def clusters(values: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Number the rows of [row, column] in rising order, alike where all columns agree in radii."""
    groups = np.zeros(len(values), np.int64)
    for column, radius in zip(values.T, np.broadcast_to(radii, values.shape).T, strict=True):
        order = np.lexsort((column, groups))
        apart = np.diff(column[order]) > radius[order][1:] + radius[order][:-1]
        groups[order[1:]] = np.cumsum(apart | (np.diff(groups[order]) > 0))
        groups[order[:1]] = 0
    return groups


def leading_step(values: np.ndarray) -> np.ndarray:
    """Choose a step of each [cycle, step, variable] that is the same wherever the cycle begins.

    It is about that of the least first variable. The others have irrational weights, so that
    symmetry makes no ties.
    """
    weights = 0.01 / np.sqrt(np.arange(values.shape[2]) + np.pi)
    weights[0] = 1
    return np.asarray((values @ weights).argmin(axis=1))


def rotated(array: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Begin each [cycle, step, ...] at the step given."""
    steps = (first[:, None] + np.arange(array.shape[1])) % array.shape[1]
    return np.asarray(array[np.arange(len(array))[:, None], steps])
