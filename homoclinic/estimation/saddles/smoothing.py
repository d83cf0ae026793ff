"""Restores a smooth signal across short gaps, and within the steps of a coarse rounding.

Both use Whittaker's smoother, which minimises the misfit at the recorded samples plus a penalty on
high differences.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy

_ORDER = 4  # of the differences that are penalised
_STIFFNESSES = 10.0 ** np.arange(-3, 7)  # the cut-off is at stiffness^(-1/8) radians a sample
_HELD_OUT = 11  # one in so many recorded samples judges the stiffness
_TRIAL = 10_000  # samples on which it is chosen
_RIDGE = 1e-10  # keeps the system regular where a stretch has fewer samples than the order
_HARMONICS, _ROUNDS = 3, 20  # of a turn that pass, and projections, where rounding is undone


def short_gaps(values: np.ndarray, longest: float) -> np.ndarray:
    """Tell which samples lie in a gap of at most so many, between two recorded ones."""
    recorded = np.flatnonzero(~np.isnan(values))
    steps, is_short = np.diff(recorded), np.zeros(len(values), bool)
    if steps.size:
        is_short[recorded[0] : recorded[-1]] = (steps <= longest + 1).repeat(steps)
    return np.asarray(is_short & np.isnan(values))


def joined(values: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return the values with straight lines through the wanted samples."""
    if not wanted.any():
        return values
    recorded, values = np.flatnonzero(~np.isnan(values)), values.copy()
    values[wanted] = np.interp(np.flatnonzero(wanted), recorded, values[recorded])
    return values


def bridged(signal: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return a standardised signal with smooth curves through the wanted samples.

    Cross-validation chooses the stiffness, so a clean signal is interpolated and a noisy one
    averaged. Recorded samples stay as they are.
    """
    is_recorded = ~np.isnan(signal)
    if not (wanted.any() and is_recorded.any()):
        return signal
    is_used = wanted | is_recorded
    trial = slice(first := int(is_recorded.argmax()), first + _TRIAL)
    held_out = np.flatnonzero(is_recorded[trial])[::_HELD_OUT]
    is_kept = is_recorded[trial].copy()
    is_kept[held_out] = False

    def error(stiffness: float) -> float:
        smooth = _smoother(is_kept, is_used[trial], stiffness)(signal[trial])
        return float(np.quantile(abs(smooth - signal[trial])[held_out], 0.9))

    smoother = _smoother(is_recorded, is_used, min(_STIFFNESSES, key=error))
    return np.where(wanted, smoother(signal), signal)


def unrounded(signal: np.ndarray, wanted: np.ndarray, step: float, turn: float) -> np.ndarray:
    """Return a smooth signal that rounds to this one, by alternating projections."""
    is_recorded = ~np.isnan(signal)
    stiffness = (turn / (2 * np.pi * _HARMONICS)) ** (2 * _ORDER)
    smoother, restored = _smoother(is_recorded, is_recorded | wanted, stiffness), signal
    for _ in range(_ROUNDS):
        restored = smoother(restored).clip(signal - step / 2, signal + step / 2)
    return restored


def _smoother(
    is_recorded: np.ndarray, is_used: np.ndarray, stiffness: float
) -> Callable[[np.ndarray], np.ndarray]:
    """Factor the banded normal equations. No difference that touches an unused sample counts."""
    weights = [(-1) ** k * math.comb(_ORDER, k) for k in range(_ORDER + 1)]
    counts = np.convolve(is_used, np.ones(_ORDER + 1), "valid") > _ORDER
    bands = np.zeros((_ORDER + 1, len(is_used)))
    for i in range(_ORDER + 1):
        for j in range(i + 1):
            bands[i - j, j : j + len(counts)] += stiffness * weights[i] * weights[j] * counts
    bands[0] += is_recorded + _RIDGE * stiffness
    factor = scipy.linalg.cholesky_banded(bands, lower=True), True
    return lambda signal: scipy.linalg.cho_solve_banded(factor, np.where(is_recorded, signal, 0))
