"""Tells whether a series can be a sampled flow, and prepares it for the search if so."""

import math
from typing import NamedTuple

import numpy as np
import scipy

from homoclinic.estimation.saddles import noise, smoothing
from homoclinic.stream import sensor

#: The reason that is given of a series which is no sampled flow.
ROUGH = "it is neither smooth nor oscillating, as a sampled flow would be"
#: The start of the reason that is given of a flow whose samples miss its course.
COARSE = "it is sampled too coarsely"

_FEWEST, _FEWEST_TURNS = 1000, 30
_SHORTEST_TURN, _LONGEST_TURN = 6, 100  # samples. A finer record is averaged down
_MOST = 2**20  # samples that are searched, after any averaging. They hold 10,000 turns or more
_PIECE = 2**22  # samples that one call of numpy takes, so that an interrupt is soon seen
_MOST_NOISE = 0.2  # over the signal's standard deviation
_LEAST_CORRELATION, _ERRORS = 0.1, 4.5  # of increments. Some 50 correlations are tried
_SPANS = 6  # increments apart, up to which they are tried


class UnfitError(Exception):
    """The series can show no saddle-focus. The message says why."""


class Recording(NamedTuple):
    """A signal with the mean 0 and the variance 1, of which ``mean`` and ``unit`` give the values.

    Each of its samples stands for ``stride`` recorded ones, and ``turn`` of them make a turn.
    ``resolution`` is the step to which it was rounded, or 0.
    """

    signal: np.ndarray
    mean: float
    unit: float
    stride: int
    turn: float
    resolution: float
    noise: noise.Noise


def sensor_faults(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Tell at which samples the sensor was dead, and at which it was clipped."""
    is_dead, is_clipped = np.zeros((2, len(values)), bool)
    for first in range(0, len(values), _PIECE):
        part = slice(first, first + _PIECE)
        is_dead[part] = sensor.is_dead(values[part])
        live = np.where(is_dead[part], np.nan, values[part])
        floor, ceiling = sensor.limits(live)
        is_clipped[part] = (live <= floor) | (live >= ceiling)
    return is_dead, is_clipped


def prepare(values: np.ndarray) -> Recording:
    """Return the series without its sensor's faults, or raise an `UnfitError`."""
    is_dead, is_clipped = sensor_faults(values[:_PIECE])
    head = np.where(is_dead, np.nan, values[:_PIECE])
    size = np.nanmax(abs(head), initial=0)
    mean, unit = (size * f(head / size) if size else 0.0 for f in (np.nanmean, np.nanstd))
    if not unit > 0:
        raise UnfitError("it never changes")
    head = (head - mean) / unit
    if not is_like_a_flow(head[:_MOST]):
        raise UnfitError(ROUGH)
    turn = _turn_of(head)
    _require_smooth(turn, 0)
    stride = max(int(2 * turn / _LONGEST_TURN), 1)
    if len(values := values[: stride * _MOST]) != len(head):
        is_dead, is_clipped = sensor_faults(values)

    signal = np.where(is_dead | is_clipped, np.nan, (values - mean) / unit)
    step, count = sensor.resolution(values[:_PIECE]) / unit, np.count_nonzero(~np.isnan(signal))
    if count < _FEWEST:
        raise UnfitError(f"it has {count} values, and that takes at least {_FEWEST}")
    if stride > 1:
        signal = smoothing.joined(signal, smoothing.short_gaps(signal, stride))
        signal = signal[: len(signal) // stride * stride].reshape(-1, stride).mean(axis=1)
        turn /= stride
    gaps = smoothing.short_gaps(signal, turn / 4)
    if (turns := np.count_nonzero(gaps | ~np.isnan(signal)) / turn) < _FEWEST_TURNS:
        raise UnfitError(f"it makes about {turns:.0f} turns, and that takes {_FEWEST_TURNS}")
    # Where the signal dwells on each level, its rounding is no noise: it follows from the signal.
    if step and np.nanmean(abs(np.diff(signal))) < step:
        signal = smoothing.unrounded(signal, gaps, step, turn)
    signal = smoothing.bridged(signal, gaps)
    measured = noise.measure(signal, turn, step)
    _require_smooth(turn, measured.size)
    return Recording(signal, mean, unit, stride, turn, step, measured)


def is_like_a_flow(signal: np.ndarray) -> bool:
    """Tell whether the increments of a series, over some span, correlate positively.

    Those of a smooth or an oscillating signal do. Those of white noise, of relaxations that are
    driven by it, and of their sums never do.
    """
    for span in 2 ** np.arange(max(len(signal) // 16, 1).bit_length()):
        increments = signal[span:] - signal[:-span]
        for apart in span * np.arange(1, _SPANS + 1):
            products = increments[apart:] * increments[:-apart]
            is_known = ~np.isnan(products)
            if (count := is_known.sum() / span) < 8:
                continue
            sizes = (np.mean(x[is_known] ** 2) for x in (increments[apart:], increments[:-apart]))
            correlation = products[is_known].mean() / math.sqrt(math.prod(sizes))
            # Increments that share a noisy sample raise the variance by up to a half.
            if correlation > max(_LEAST_CORRELATION, math.tanh(_ERRORS * math.sqrt(1.5 / count))):
                return True
    return False


def _turn_of(signal: np.ndarray) -> float:
    """Return the samples in a typical turn: the period that holds the most power above noise."""
    length = min(len(signal), max(256, len(signal) // 8))
    whole = smoothing.joined(signal, np.isnan(signal))
    frequencies, power = scipy.signal.welch(whole, nperseg=length)
    floor = np.median(power[-len(power) // 4 :])
    weights = np.where(power > 4 * floor, power * frequencies**2, 0).cumsum()
    return 1 / frequencies[np.searchsorted(weights, weights[-1] / 2)] if weights[-1] else math.nan


def _require_smooth(turn: float, size: float) -> None:
    if turn < _SHORTEST_TURN:
        raise UnfitError(
            f"{COARSE}, with about {turn:.0f} samples a turn, and that takes {_SHORTEST_TURN}"
        )
    if math.isnan(turn) or not size < _MOST_NOISE:
        raise UnfitError(
            f"{COARSE}, or is too noisy. That takes {_SHORTEST_TURN} samples a "
            f"turn, and noise below {_MOST_NOISE:.0%} of its standard deviation"
        )
