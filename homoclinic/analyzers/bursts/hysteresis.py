"""Chooses how far a signal must fall for a burst to end, so that its noise splits none.

High differences cancel a smooth signal and leave its noise, and white noise has the same size at
every order of difference. Noise that passed a filter is white only between samples further apart,
so several strides are tried. Where the signal is constant it has no noise to measure, as when a
sensor is dead, or dwells on one step of a coarse converter.
"""

import math

import numpy as np

from homoclinic.stream import DataStream

_ORDERS = 2, 6  # of the differences
_WHITE = 1.4  # the most by which their measures of the noise may differ
_STRIDES = 1, 2, 4, 8, 16, 32, 64
_MOST_WINDOWS, _FEWEST_WINDOWS = 2**14, 2**7  # which measure the noise to 1% and to 10%
_EXCERPTS, _EXCERPT = 64, 2**11  # of a long recording, and the samples in each
_MEDIAN_OF_NORMAL = 0.6745  # of its absolute value
_NOISE_WIDTH = 8  # in standard deviations: two samples differ by more once in 10⁸


def default_hysteresis(stream: DataStream, name: str, levels: np.ndarray) -> np.ndarray:
    """Choose it at each point, from a fixed sample of the recording."""
    n, rng = stream.clock.n, np.random.default_rng(0)
    excerpts = scattered = np.arange(min(n, _EXCERPTS * _EXCERPT))
    if n > len(excerpts):
        firsts = np.linspace(0, n - _EXCERPT, _EXCERPTS).astype(np.int64)
        excerpts = (firsts[:, None] + np.arange(_EXCERPT)).ravel()
        # Evenly spaced samples would miss some phases of a periodic signal.
        scattered = rng.choice(n, len(excerpts), replace=False)
    chosen = np.union1d(excerpts, scattered)
    for_noise, for_median = np.searchsorted(chosen, excerpts), np.searchsorted(chosen, scattered)
    times, parts = stream.clock.elapsed(excerpts), excerpts - np.arange(len(excerpts))

    def drop(values: np.ndarray, level: float) -> float:
        quiet, is_known = values[for_median], ~np.isnan(values[for_noise])
        if not (quiet := quiet[quiet <= level]).size:
            return 0.0
        depth = float(level - np.median(quiet))
        noise = _noise(values[for_noise][is_known], times[is_known], parts[is_known], depth)
        return min(_NOISE_WIDTH * noise, depth / 2)

    drops = np.zeros(len(levels))
    taken: dict[int, list[np.ndarray]] = {}
    for samples, rows in stream.rows(name):
        within = slice(*np.searchsorted(chosen, [samples[0], samples[-1] + 1]))
        for point, values in rows:
            taken.setdefault(point, []).append(values[chosen[within] - samples[0]])
            if samples[-1] == n - 1:
                drops[point] = drop(np.concatenate(taken.pop(point)), levels[point])
    return drops


def _noise(values: np.ndarray, times: np.ndarray, parts: np.ndarray, depth: float) -> float:
    """Return the largest standard deviation that is white at some stride, or 0.

    ``depth`` is the way from the threshold down to the median of the quiet values.
    """
    steps = np.diff(times)[np.diff(parts) == 0]
    is_even, largest = not steps.size or np.ptp(steps) < 1e-6 * steps.min(), 0.0
    changes = np.append(0, np.cumsum(values[1:] != values[:-1]))
    for stride in _STRIDES:
        count = len(values) - stride * _ORDERS[1]
        if count < (1 if stride == 1 else stride * _FEWEST_WINDOWS // 4):
            break
        most = max(_MOST_WINDOWS // stride, 8 * _FEWEST_WINDOWS)
        firsts = np.linspace(0, count - 1, min(count, most)).astype(np.int64)
        lasts = firsts + stride * _ORDERS[1]
        firsts = firsts[(parts[firsts] == parts[lasts]) & (changes[firsts] < changes[lasts])]
        windows = firsts[:, None] + stride * np.arange(_ORDERS[1] + 1)
        coarse, fine = (
            _roughness(values[part], times[part[:1] if is_even else part])
            for part in (windows[:, : order + 1] for order in _ORDERS)
        )
        # Sharp pulses are not white. A chaotic signal is, at a long stride, but is as large as the
        # bursts themselves.
        if coarse < _WHITE * fine and (stride == 1 or _NOISE_WIDTH * fine < 2 * depth):
            largest = fine if fine > _WHITE * largest else largest
        if _NOISE_WIDTH * largest > depth / 2:  # more would change nothing
            break
    return largest


def _roughness(values: np.ndarray, times: np.ndarray) -> float:
    """Return the standard deviation of the white noise whose divided differences are this large."""
    if not len(values):
        return math.nan
    apart = (times[:, :, None] - times[:, None, :]) / (times[:, -1] - times[:, 0])[:, None, None]
    weights = 1 / (apart + np.eye(times.shape[1])).prod(axis=2)
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    differences = np.einsum("...k,...k", weights, values - values[:, :1])
    return float(np.median(abs(differences)) / _MEDIAN_OF_NORMAL)
