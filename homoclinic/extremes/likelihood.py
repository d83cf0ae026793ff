"""The likelihood of the generalised Pareto and extreme value laws, searched along one line.

Let u be the sample, scaled to end at 1, and t = log(1 + θu)/θ. If u is Pareto, t is exponential.
If u has an extreme value law, t is Gumbel. In both cases the shape is θ times the scale of t.
For a given θ that scale has one best value, so the search runs over the bend log(1 + θ) alone. It
needs no start, never leaves the support, and meets nothing special at a shape of zero.

A rounded or clipped value is interval-censored: it enters by the probability of its interval. The
maximum of a block that was observed for a share c of its time has the law F^c.

The functions here are compiled into the loops that call them.
"""

import math
from typing import NamedTuple

import numpy as np

#: The bends to search. At the first, the upper end of the law is the largest value to 13 digits.
BENDS = np.sinh(np.linspace(math.asinh(-30), math.asinh(200), 81))

_GOLDEN = (3 - math.sqrt(5)) / 2
_STEP = 1e-3  # of finite differences


class Cells(NamedTuple):
    """A scaled sample, as intervals that hold ``counts`` values. The first few are points.

    Attributes
    ----------
    exposure
        The share of its block that each maximum saw.
    points
        The number of cells that are exact values.
    t_low, t_high, width
        Room for the edges as t, and for each interval's width in cumulative hazard.
    """

    low: np.ndarray
    high: np.ndarray
    counts: np.ndarray
    exposure: np.ndarray
    points: int
    is_maxima: bool
    t_low: np.ndarray
    t_high: np.ndarray
    width: np.ndarray


def with_room(table: np.ndarray) -> np.ndarray:
    """Add rows for the work of `Cells` to a table of its first four fields."""
    return np.concatenate([table, table[:3]])


def cells_of(table: np.ndarray, points: int, is_maxima: bool) -> Cells:
    """Name the rows of a table `with_room`."""
    low, high, counts, exposure = table[0], table[1], table[2], table[3]
    return Cells(low, high, counts, exposure, points, is_maxima, table[4], table[5], table[6])


def _to_t(u: float, theta: float) -> float:
    return math.log1p(max(theta * u, -1.0)) / theta if abs(theta) > 1e-100 else u


def to_u(t: float, theta: float) -> float:
    """Undo the change of variable."""
    return math.expm1(theta * t) / theta if abs(theta) > 1e-100 else t


def transform(cells: Cells, bend: float) -> tuple[float, float]:
    """Fill in t. Return θ, and the mean of t, in which an interval counts by its lower edge."""
    theta, total, count = math.expm1(bend), 0.0, 0.0
    for k in range(len(cells.low)):
        cells.t_low[k] = _to_t(cells.low[k], theta)
        total, count = total + cells.counts[k] * max(cells.t_low[k], 0.0), count + cells.counts[k]
    for k in range(cells.points, len(cells.low)):
        cells.t_high[k] = _to_t(cells.high[k], theta)
    return theta, total / count


def _best_rate(cells: Cells, hazard: float) -> float:
    """Maximise -λ hazard + Σ log λ over the points + Σ log(1 - exp(-λ width)) over the intervals.

    The slope is convex and falls, so Newton's method rises to its root from the lower bound.
    """
    points, count, midway = 0.0, 0.0, hazard
    for k in range(cells.points):
        points += cells.counts[k]
    for k in range(cells.points, len(cells.low)):
        if cells.width[k] < math.inf:
            count, midway = count + cells.counts[k], midway + cells.counts[k] * cells.width[k] / 2
    rate = (points + count) / midway
    for _ in range(100 if count else 0):
        excess, slope = points - rate * hazard, -rate * hazard
        for k in range(cells.points, len(cells.low)):
            x = rate * cells.width[k]
            if 0 < x < 700:
                share = x / math.expm1(x)
                excess += cells.counts[k] * share
                slope += cells.counts[k] * share * (1 - share - x)
            elif x == 0:
                excess += cells.counts[k]
        rate *= 1 - excess / slope
        if not abs(excess) > -1e-10 * slope:
            break
    return rate


def log_likelihood(
    cells: Cells, theta: float, scale: float, location: float = math.nan
) -> tuple[float, float]:
    """Return the log-likelihood of u, and the location of t: by default the likeliest one."""
    points = total = hazard = 0.0
    for k in range(cells.points):
        points, total = points + cells.counts[k], total + cells.counts[k] * cells.t_low[k]
    if cells.is_maxima:
        for k in range(cells.points):
            hazard += cells.counts[k] * cells.exposure[k] * math.exp(-cells.t_low[k] / scale)
        for k in range(cells.points, len(cells.low)):
            beyond = cells.exposure[k] * math.exp(-cells.t_high[k] / scale)
            cells.width[k] = cells.exposure[k] * math.exp(-cells.t_low[k] / scale) - beyond
            hazard += cells.counts[k] * beyond
        if math.isnan(location):
            location = scale * math.log(_best_rate(cells, hazard))
        rate = math.exp(location / scale)
        result = (points * location - total) / scale - rate * hazard
    else:
        location, rate = 0.0, 1 / scale  # excesses have their location at the threshold
        result = -rate * (total + _excess_widths(cells))
    for k in range(cells.points, len(cells.low)):
        result += cells.counts[k] * math.log(-math.expm1(-rate * cells.width[k]))
    return result - theta * total - points * math.log(scale), location


def _excess_widths(cells: Cells) -> float:
    """Fill in the widths of the intervals of excesses, and return the sum of their lower edges."""
    total = 0.0
    for k in range(cells.points, len(cells.low)):
        cells.width[k] = cells.t_high[k] - cells.t_low[k]
        total += cells.counts[k] * cells.t_low[k]
    return total


def widest(theta: float) -> float:
    """Return the scale at which the shape is -1. Past it, the likelihood has no upper bound."""
    return -1 / theta if theta < 0 else math.inf


def _gumbel_scale(cells: Cells, mean: float, scale: float) -> float:
    """Solve the likelihood equation of exact maxima by Newton's method, within a bracket."""
    low, high = 0.0, mean
    for _ in range(100):
        total = first = second = 0.0
        for k in range(cells.points):
            t = cells.t_low[k]
            weight = cells.counts[k] * cells.exposure[k] * math.exp(-t / scale)
            total, first, second = total + weight, first + weight * t, second + weight * t**2
        score = scale - mean + first / total
        low, high = (scale, high) if score < 0 else (low, scale)
        step = score / (1 + (second / total - (first / total) ** 2) / scale**2)
        scale = scale - step if low <= scale - step <= high else (low + high) / 2
        if abs(step) < 1e-4 * scale:  # the next step would be its square
            break
    return scale


def _censored_gumbel_scale(cells: Cells, theta: float, scale: float) -> float:
    """Climb to the one peak in log(scale), by Newton's method on finite differences."""
    for _ in range(30):
        slope = curvature = 0.0
        for side in range(-1, 2):
            value = log_likelihood(cells, theta, scale * math.exp(side * _STEP))[0]
            slope, curvature = slope + side * value / 2, curvature + (3 * abs(side) - 2) * value
        step = -_STEP * slope / curvature if curvature < 0 else math.copysign(1.0, slope)
        # A scale too small for some interval to have any chance gives no slope.
        scale *= math.exp(min(max(step, -1.0), 1.0) if math.isfinite(slope) else 1.0)
        if abs(step) < 1e-4:
            break
    return scale


def best_scale(cells: Cells, theta: float, mean: float, share: float) -> float:
    """Return the likeliest scale whose shape is at least -1, starting from a share of the mean."""
    if cells.points == len(cells.low):
        scale = _gumbel_scale(cells, mean, share * mean) if cells.is_maxima else mean
    elif cells.is_maxima:
        scale = _censored_gumbel_scale(cells, theta, share * mean)
    else:
        _excess_widths(cells)
        scale = 1 / _best_rate(cells, mean * cells.counts.sum())
    return min(scale, widest(theta))


def profile(cells: Cells, bend: float, share: float) -> tuple[float, float]:
    """Return the greatest log-likelihood of u at one bend, and its scale over the mean of t."""
    theta, mean = transform(cells, bend)
    scale = best_scale(cells, theta, mean, share)
    return log_likelihood(cells, theta, scale)[0], scale / mean


def _peak(cells: Cells, low: float, high: float) -> float:
    """Close in on a peak by golden sections, and end on the top of a parabola."""
    best = low + _GOLDEN * (high - low)
    top, share = profile(cells, best, 0.5)
    while high - low > 1e-4:
        trial = best + _GOLDEN * (high - best if high - best > best - low else low - best)
        value, share = profile(cells, trial, share)
        if value > top:
            best, trial, top = trial, best, value
        low, high = (trial, high) if trial < best else (low, trial)
    left, right = profile(cells, best - 1e-4, share)[0], profile(cells, best + 1e-4, share)[0]
    shift = (right - left) / (2 * (2 * top - left - right))
    return best + 1e-4 * shift if abs(shift) < 1 else best


def best_bend(cells: Cells, values: np.ndarray) -> float:
    """Return the bend of the highest peak, or NaN if there is none. ``values`` is room for BENDS.

    For maxima the likelihood also grows without bound as the lower end of the law nears the
    smallest value. That is no peak, and says nothing of the data.
    """
    values[:] = math.nan
    share, size = 0.5, cells.counts.sum()
    highest = highest_below_zero = -math.inf
    for k in range(len(BENDS)):
        values[k], share = profile(cells, BENDS[k], share)
        highest = max(highest, values[k])
        if BENDS[k] < 0:
            highest_below_zero = highest
        elif values[k] < highest - size / 4:  # no second peak rises from so deep a valley
            break
    best, top = math.nan, -math.inf
    if values[0] >= highest_below_zero - 1e-9 * size:
        best, top = BENDS[0], values[0]
    for k in range(1, len(BENDS) - 1):
        if values[k - 1] < values[k] >= values[k + 1]:
            bend = _peak(cells, BENDS[k - 1], BENDS[k + 1])
            theta, mean = transform(cells, bend)
            scale = best_scale(cells, theta, mean, 0.5)
            value = log_likelihood(cells, theta, scale)[0]
            # Intervals can have their highest likelihood on the limit, between two bends.
            if (scale < widest(theta) or cells.points < len(cells.low)) and value > top:
                best, top = bend, value
    return best


#: What any compiled loop over these functions needs.
HELPERS = (
    *(cells_of, _to_t, to_u, transform, _best_rate, log_likelihood, _excess_widths, widest),
    *(_gumbel_scale, _censored_gumbel_scale, best_scale, profile, _peak, best_bend),
)
