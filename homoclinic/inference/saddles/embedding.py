"""A sampled signal as points of four delayed values, with its time scale and its noise."""

import math
from typing import NamedTuple

import numpy as np
import scipy

_LONGEST_TURN = 100  # samples. A finer record is averaged down
_LAGS = np.array([1 / 20, 1 / 13, 1 / 9, 1 / 6.5, 1 / 4.7])  # in turns
_CLEAN = 3e-5  # noise, over the signal's standard deviation, that needs no remedy
_ORDER = 8  # of the differences that show the noise


class Embedding(NamedTuple):
    """Rows of (x(t + lag), x(t), x(t − lag), x(t − 2 lag)), after a linear filter.

    ``twins`` are the same from other samples, so that their noise is independent of that of
    ``points``. ``noise`` is the standard deviation that the points have.
    """

    lag: int
    times: np.ndarray
    points: np.ndarray
    twins: np.ndarray
    noise: float


def noise_of(signal: np.ndarray) -> float:
    """Return the size of any white noise, from differences in which a smooth signal vanishes."""
    changes = np.diff(signal, _ORDER)
    changes = abs(changes[~np.isnan(changes)])
    gain = math.sqrt(math.comb(2 * _ORDER, _ORDER)) * scipy.special.ndtri(0.75)
    return float(np.median(changes) / gain) if changes.size else math.nan


def turn_of(signal: np.ndarray) -> float:
    """Return the samples in a typical turn: the period that holds the most power above noise."""
    length = min(len(signal), max(256, len(signal) // 8))
    frequencies, power = scipy.signal.welch(np.nan_to_num(signal), nperseg=length)
    floor = np.median(power[-len(power) // 4 :])
    weights = np.where(power > 4 * floor, power * frequencies**2, 0).cumsum()
    return 1 / frequencies[np.searchsorted(weights, weights[-1] / 2)] if weights[-1] else math.nan


def embeddings(signal: np.ndarray, turn: float) -> list[Embedding]:
    """Return those at some lags, of a signal that has the mean 0 and the variance 1."""
    if (factor := int(2 * turn / _LONGEST_TURN)) > 1:
        signal = signal[: len(signal) // factor * factor].reshape(-1, factor).mean(axis=1)
        turn /= factor
    noise = noise_of(signal)
    unit = 2 if noise > _CLEAN and turn >= 16 else 1
    lags = unit * np.unique(np.maximum(np.rint(_LAGS * turn / unit), 1).astype(int))
    return [_embed(signal, lag, noise * (unit == 2)) for lag in lags.tolist()]


def _embed(signal: np.ndarray, lag: int, noise: float) -> Embedding:
    own = twin = signal
    if noise:
        # A linear filter changes no eigenvalue. Even samples make the points, and odd ones twins.
        reach = max(2, round(lag * min(1.2, 0.5 + 70 * noise)))
        offsets = np.arange(1 - reach, reach)
        taper = np.cos(np.pi / 2 * offsets / reach) ** 2
        even, odd = (taper * (offsets % 2 == k) for k in (0, 1))
        own, twin = (np.convolve(signal, x / x.sum(), "valid") for x in (even, odd))
        noise *= float(np.linalg.norm(even) / even.sum())
    count = max(len(own) - 3 * lag, 0)
    points, twins = (
        np.column_stack([x[k * lag :][:count] for k in (3, 2, 1, 0)]) for x in (own, twin)
    )
    times = np.flatnonzero(~np.isnan(points + twins).any(axis=1))
    return Embedding(lag, times, points[times], twins[times], noise)
