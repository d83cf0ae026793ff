"""Profile-likelihood bounds: the least and greatest return level among all plausible laws.

The laws whose log-likelihood is within half a χ² quantile of the best fill a rounded region. One
mesh over its surface serves every period. A return level is where t, of `likelihood`, equals
``location + scale * variate``, and the variate depends on the period alone.
"""

import math

import numpy as np

from homoclinic.inference.extremes.likelihood import (
    BENDS,
    HELPERS,
    bent,
    best_bend,
    best_scale,
    height,
    profile,
    scaled,
    widest,
)
from homoclinic.stream import compiled

_BEND_COUNT, _SCALE_COUNT = 65, 25
_DROP = 3.841458820694124 / 2  # half the 95% quantile of χ² with one degree of freedom


def profile_bounds(
    sample: np.ndarray, threshold: float | None, variates: np.ndarray, rate_information: float
) -> np.ndarray:
    """Return the 95% bounds as [side, period]. They are NaN if the data do not confine the shape.

    ``rate_information`` is the inverse variance of the logarithm of the rate of events. An error
    in that rate shifts the variate, just as one in the location of maxima does.
    """
    (u, origin, width), bounds = scaled(sample, threshold), np.full((2, len(variates)), np.nan)
    _bounds(u, threshold is None, np.array(variates), rate_information, bounds)
    return np.asarray(origin + width * bounds)


def _spare(
    u: np.ndarray, is_maxima: bool, t: np.ndarray, here: tuple[float, float, float], x: float
) -> float:
    """Return the log-likelihood above the least at the scale x or, with no θ, at the bend x."""
    theta, mean, least = here
    if math.isnan(theta):
        return profile(u, is_maxima, x, t, 0.5)[0] - least
    return height(t, theta, mean, is_maxima, x)[0] - least


def _edge(
    u: np.ndarray,
    is_maxima: bool,
    t: np.ndarray,
    here: tuple[float, float, float],
    inside: float,
    outwards: np.ndarray,
) -> float:
    """Walk outwards, and return where nothing is left to spare, or else the end of the walk."""
    above = _spare(u, is_maxima, t, here, inside)
    for k in range(len(outwards) if above > 0 else 0):
        outside = outwards[k]
        below, middle = _spare(u, is_maxima, t, here, outside), inside
        if below < 0:
            for _ in range(100):  # the Illinois method
                middle = (inside * below - outside * above) / (below - above)
                value = _spare(u, is_maxima, t, here, middle)
                if not abs(value) > 1e-7:
                    break
                inside, above = (outside, below) if value * below < 0 else (inside, above / 2)
                outside, below = middle, value
            return middle
        inside, above = outside, below
    return inside


def _node(first: float, last: float, k: int, count: int) -> float:
    """Space points evenly in angle, for a rounded surface is steep at its ends."""
    return first + (last - first) * math.sin(math.pi / 2 * k / (count - 1)) ** 2


def _top(values: np.ndarray) -> float:
    """Return the greatest value of a smooth curve, from a parabola through its highest points."""
    k = 0
    for other in range(len(values)):
        k = other if values[other] > values[k] else k
    if not 0 < k < len(values) - 1 or not math.isfinite(values[k - 1] + values[k] + values[k + 1]):
        return float(values[k])
    up, down = values[k] - values[k - 1], values[k] - values[k + 1]
    return float(values[k] + (up - down) * ((up - down) / (up + down)) / 8)


def _shift(cost: float, sign: int) -> float:
    """Solve exp(d) - 1 - d = cost, for a d of that sign."""
    root = math.sqrt(2 * max(cost, 1e-14))
    d = math.log1p(root + root**2 / 3) if sign > 0 else -root - root**2 / 6
    for _ in range(50):
        grown = math.expm1(d)
        step = (grown - d - root**2 / 2) / grown
        d -= step
        if abs(step) < 1e-5 * abs(d):
            break
    return d


@compiled(
    "void(f8[::1], b1, f8[::1], f8, f8[:, ::1])", *HELPERS, _spare, _edge, _node, _top, _shift
)
def _bounds(
    u: np.ndarray, is_maxima: bool, variates: np.ndarray, information: float, bounds: np.ndarray
) -> None:
    t, walk = np.empty(len(u)), np.empty(len(BENDS))
    best = best_bend(u, is_maxima, t)
    least, share = profile(u, is_maxima, best, t, 0.5)
    least, below, count = least - _DROP, 0, len(BENDS)
    while below < count and BENDS[below] < best:
        below += 1
    for k in range(count):
        walk[k] = BENDS[below - 1 - k] if k < below else BENDS[k]
    first = _edge(u, is_maxima, t, (math.nan, math.nan, least), best, walk[:below])
    last = _edge(u, is_maxima, t, (math.nan, math.nan, least), best, walk[below:])
    if last == BENDS[-1] or math.isnan(best):
        return
    levels = np.empty((2, len(variates), _SCALE_COUNT))
    tops = np.empty((2, len(variates), _BEND_COUNT))
    for row in range(_BEND_COUNT):
        theta, mean = bent(u, _node(first, last, row, _BEND_COUNT), t)
        middle = best_scale(t, theta, mean, is_maxima, share)
        for k in range(11):
            walk[k], walk[11 + k] = (
                middle / 2.0 ** (k + 1),
                min(middle * 2.0 ** (k + 1), widest(theta)),
            )
        low = _edge(u, is_maxima, t, (theta, mean, least), middle, walk[:11])
        high = _edge(u, is_maxima, t, (theta, mean, least), middle, walk[11:22])
        for column in range(_SCALE_COUNT):
            scale = _node(low, high, column, _SCALE_COUNT)
            top, location = height(t, theta, mean, is_maxima, scale)
            for side in range(2):
                # A shift d costs information * (exp(d) - 1 - d) of the log-likelihood.
                shift = _shift((top - least) / information, 2 * side - 1)
                for k in range(len(variates)):
                    y = location + scale * (variates[k] + shift)
                    level = math.expm1(theta * y) / theta if abs(theta) > 1e-100 else y
                    levels[side, k, column] = (2 * side - 1) * level
        for side in range(2):
            for k in range(len(variates)):
                tops[side, k, row] = _top(levels[side, k])
    for side in range(2):
        for k in range(len(variates)):
            bounds[side, k] = (2 * side - 1) * _top(tops[side, k])
