"""A sampled signal as points of four delayed values.

Noise in the regressors biases a regression, and instrumental variables remove that bias. Fresh
noise of the recording's own kind is added to make the points, and subtracted to make their
instruments. The two then have uncorrelated noise (data fission).
"""

from typing import NamedTuple

import numpy as np

from homoclinic.estimation.saddles.noise import NEGLIGIBLE, Noise, taper
from homoclinic.estimation.saddles.recording import Recording

_LAGS = np.array([1 / 20, 1 / 13, 1 / 9, 1 / 6.5, 1 / 4.7])  # in turns


class Embedding(NamedTuple):
    """Rows of (x(t + lag), x(t), x(t − lag), x(t − 2 lag)), after a linear filter.

    ``twins`` are the same, with noise that is uncorrelated with that of ``points``. ``noise`` is
    the standard deviation that each has.
    """

    lag: int
    times: np.ndarray
    points: np.ndarray
    twins: np.ndarray
    noise: float


def embeddings(recording: Recording, pole: float) -> list[Embedding]:
    """Return those at some lags, after undoing a low-pass with this multiplier a sample."""
    lags = np.unique(np.maximum(np.rint(_LAGS * recording.turn), 1).astype(int))
    return [_embed(recording.signal, lag, recording.noise, pole) for lag in lags.tolist()]


def _embed(signal: np.ndarray, lag: int, noise: Noise, pole: float) -> Embedding:
    # A filter of finite length changes no eigenvalue.
    is_noisy = noise.size > NEGLIGIBLE
    weights = taper(max(2, round(lag * min(1.2, 0.5 + 70 * noise.size))) if is_noisy else 1)
    if pole:
        weights = np.convolve(weights, [1, -pole]) / (1 - pole)
    smooth, added = (np.convolve(x, weights, "valid") for x in (signal, is_noisy * noise.replica))
    count = max(len(smooth) - 3 * lag, 0)
    rows, shifts = (
        np.column_stack([x[k * lag :][:count] for k in (3, 2, 1, 0)]) for x in (smooth, added)
    )
    # Neighbouring rows have nearly the same noise, so with opposite signs it cancels from the sums.
    shifts[::2] *= -1
    times = np.flatnonzero(~np.isnan(rows).any(axis=1))
    rows, shifts = rows[times], shifts[times]
    return Embedding(lag, times, rows + shifts, rows - shifts, float(np.sqrt(2) * added.std()))
