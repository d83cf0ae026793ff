"""Measures the noise on a sampled flow, and makes more of the same kind.

White noise shows in high differences, in which a smooth signal vanishes. Noise that passed a
low-pass does not, nor does the rounding of a slow signal. Their size within the band of the signal
is read from what a local polynomial in three earlier values fails to predict.
"""

import math
import zlib
from typing import NamedTuple

import numpy as np
import scipy

from homoclinic.estimation.saddles.monomials import monomials

#: Noise, over the signal's standard deviation, that needs no remedy.
NEGLIGIBLE = 3e-5

_ORDER = 8  # of the differences that show white noise
_ANCHORS, _TERMS = 24, 20  # local cubics, and the terms of each
_NEIGHBOURS, _SHARE = (80, 240), 0.02  # the points of each, within these limits
_MOST_SEARCHED = 2**16  # points among which they are sought
_COLOURED = 1.3  # times the white level. On white noise the two agree to 20%
_ALIKE = 3.0  # the ratio within which estimates of one noise lie, with room for uneven sampling
_FAINTEST = 1e-3  # standard deviations. A smaller residual may be the cubic's own error


class Noise(NamedTuple):
    """``size`` is that of white noise with the same power within the band of the signal.

    ``replica`` is a fresh draw with the same spectrum.
    """

    size: float
    is_white: bool
    replica: np.ndarray


def taper(reach: int) -> np.ndarray:
    """Return the weights of a Hann filter."""
    weights = np.cos(np.pi / 2 * np.arange(1 - reach, reach) / reach) ** 2
    return np.asarray(weights / weights.sum())


def measure(signal: np.ndarray, turn: float, resolution: float) -> Noise:
    """Return the noise on a signal that has the mean 0 and the variance 1, and is so rounded."""
    # Seeded by the values, so that it repeats no noise that a user has drawn from a small seed.
    rng = np.random.default_rng(zlib.crc32(np.nan_to_num(signal).tobytes()))
    draws, white = rng.normal(size=len(signal)), _white(signal)
    frequencies, floor = _floor(signal, turn)
    sizes = _unpredicted(signal, turn, frequencies, floor)
    least, size, most = np.quantile(sizes, [0.1, 0.5, 0.75]).tolist()
    # Noise is the same everywhere. The cubic's own error differs by orders from place to place.
    is_noise = most < _ALIKE * least
    if not (is_noise and size > max(_COLOURED * white, _FAINTEST)):
        if white > _ALIKE * max(least, resolution):  # a coarsely sampled signal leaks into it
            white = size if is_noise else 0.0
        return Noise(white, True, white * draws)
    gains = np.interp(np.fft.rfftfreq(len(signal)), frequencies, np.minimum(floor, size))
    return Noise(size, False, np.fft.irfft(gains * np.fft.rfft(draws), len(signal)))


def _white(signal: np.ndarray) -> float:
    """Return the standard deviation of any white noise."""
    changes = np.diff(signal, _ORDER)
    changes = abs(changes[~np.isnan(changes)])
    gain = math.sqrt(math.comb(2 * _ORDER, _ORDER)) * scipy.special.ndtri(0.75)
    return float(np.median(changes) / gain) if changes.size else math.nan


def _floor(signal: np.ndarray, turn: float) -> tuple[np.ndarray, np.ndarray]:
    """Return frequencies, and at each the size of white noise with the median power there."""
    window = scipy.signal.windows.kaiser(round(2 * turn), 8)
    frames = np.lib.stride_tricks.sliding_window_view(signal, len(window))[:: len(window) // 2]
    frames = frames[~np.isnan(frames).any(axis=1)]
    frequencies = np.fft.rfftfreq(len(window))
    if not len(frames):
        return frequencies, np.full(len(frequencies), np.inf)
    power = np.median(abs(np.fft.rfft(frames * window)) ** 2, axis=0)
    return frequencies, np.sqrt(power / math.log(2) / (window @ window))


def _unpredicted(
    signal: np.ndarray, turn: float, frequencies: np.ndarray, floor: np.ndarray
) -> list[float]:
    """Return, for some places, the level at which to cut off the floor to explain the residuals."""
    lag = max(round(turn / 6.5), 1)
    weights = taper(lag)
    smooth = np.convolve(signal, weights, "valid")
    rows = np.column_stack([smooth[k * lag :][: len(smooth) - 3 * lag] for k in (3, 2, 1, 0)])
    rows = rows[~np.isnan(rows).any(axis=1)][:_MOST_SEARCHED]
    count = int(np.clip(_SHARE * len(rows), *_NEIGHBOURS))
    if len(rows) < 2 * count:
        return [math.nan]
    calmest = np.argsort(rows.var(axis=1))[: len(rows) // 2]
    ladder, sizes = np.geomspace(NEGLIGIBLE / 10, 1, 100), []
    powers = np.minimum(floor, ladder[:, None]) ** 2
    powers *= abs(scipy.signal.freqz(weights, worN=frequencies, fs=1)[1]) ** 2
    delays = np.exp(-2j * np.pi * lag * np.outer(frequencies, [1, 2, 3]))
    for anchor in calmest[:: len(calmest) // _ANCHORS]:
        shifts = rows - rows[anchor]
        apart = np.einsum("ij,ij->i", shifts[:, 1:], shifts[:, 1:])
        near = shifts[np.argpartition(apart, count)[:count]]
        near /= (unit := near.std())
        terms = monomials(near[:, 1:], _TERMS).T
        residuals = near[:, 0] - terms @ np.linalg.lstsq(terms, near[:, 0])[0]
        slopes = np.linalg.lstsq(terms[:, :4], near[:, 0])[0][:0:-1]
        variance = unit**2 * (residuals @ residuals) / (count - _TERMS)
        expected = 2 * np.trapezoid(powers * abs(1 - delays @ slopes) ** 2, frequencies)
        sizes.append(float(np.interp(variance, expected, ladder)))
    return sizes
