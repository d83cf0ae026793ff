"""The likelihood of the generalised Pareto and extreme value laws, searched along one line.

Let u be the sample, scaled to end at 1, and t = log(1 + θu)/θ. If u is Pareto, t is exponential.
If u has an extreme value law, t is Gumbel. In both cases the shape is θ times the scale of t.
For a given θ that scale has one best value, so the search runs over the bend log(1 + θ) alone. It
needs no start, never leaves the support, and meets nothing special at a shape of zero.

The functions on one sample are compiled, and run on every core.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from homoclinic.core import in_parallel
from homoclinic.stream import compiled

#: Fewer values than this are not fitted.
FEWEST = 5
#: At and below this shape, the estimates are not normal in large samples (Smith 1985).
IRREGULAR = -0.5
#: The bends to search. At the first, the upper end of the law is the largest value to 13 digits.
BENDS = np.sinh(np.linspace(math.asinh(-30), math.asinh(200), 81))

_STEP = 1e-3  # of finite differences
_GOLDEN = (3 - math.sqrt(5)) / 2


def stretch(y: float | np.ndarray, shape: float | np.ndarray) -> np.ndarray:
    """Return (exp(shape y) - 1)/shape, which is y at a shape of zero."""
    return np.asarray(y * scipy.special.exprel(shape * y))


def unstretch(z: np.ndarray, shape: np.ndarray) -> np.ndarray:
    """Return log(1 + shape z)/shape, the inverse of `stretch`."""
    with np.errstate(divide="ignore", invalid="ignore"):  # the end of the support
        return np.where(abs(shape) < 1e-100, z, np.log1p(np.maximum(shape * z, -1)) / shape)


class Law(NamedTuple):
    """A fitted law, in the units of the data. It is NaN where ``trouble`` says why."""

    shape: float = math.nan
    scale: float = math.nan
    location: float = math.nan
    log_likelihood: float = math.nan
    #: Of the shape, and of the scale and the location in units of the scale.
    covariance: np.ndarray = np.full((3, 3), np.nan)
    trouble: str = ""


def scaled(sample: np.ndarray, threshold: float | None) -> tuple[np.ndarray, float, float]:
    """Return u, with its origin and its unit. Maxima have no threshold."""
    origin = float(sample.min() if threshold is None else threshold)
    width = float(sample.max()) - origin
    return (sample - origin) / width, origin, width


def bent(u: np.ndarray, bend: float, t: np.ndarray) -> tuple[float, float]:
    """Fill in t. Return θ and the mean of t."""
    theta, total = math.expm1(bend), 0.0
    for k in range(len(u)):
        t[k] = math.log1p(max(theta * u[k], -1.0)) / theta if abs(theta) > 1e-100 else u[k]
        total += t[k]
    return theta, total / len(u)


def height(
    t: np.ndarray, theta: float, mean: float, is_maxima: bool, scale: float
) -> tuple[float, float]:
    """Return the log-likelihood of u at the best location of t, and that location."""
    location = 0.0  # excesses have theirs at the threshold
    if is_maxima:
        for value in t:
            location += math.exp(-value / scale)
        location = -scale * math.log(location / len(t))
    loss = theta * mean + math.log(scale) + (mean - location) / scale + is_maxima
    return -len(t) * loss, location


def widest(theta: float) -> float:
    """Return the scale at which the shape is -1. Past it, the likelihood has no upper bound."""
    return -1 / theta if theta < 0 else math.inf


def best_scale(t: np.ndarray, theta: float, mean: float, is_maxima: bool, share: float) -> float:
    """Return the likeliest scale whose shape is at least -1, starting from a share of the mean."""
    scale, low, high = share * mean if is_maxima else mean, 0.0, mean
    for _ in range(100 * is_maxima):  # Newton's method, within a bracket
        total = first = second = 0.0
        for value in t:
            weight = math.exp(-value / scale)
            total, first, second = (
                total + weight,
                first + weight * value,
                second + weight * value**2,
            )
        score = scale - mean + first / total
        low, high = (scale, high) if score < 0 else (low, scale)
        step = score / (1 + (second / total - (first / total) ** 2) / scale**2)
        scale = scale - step if low <= scale - step <= high else (low + high) / 2
        if abs(step) < 1e-7 * scale:
            break
    return min(scale, widest(theta))


def profile(
    u: np.ndarray, is_maxima: bool, bend: float, t: np.ndarray, share: float
) -> tuple[float, float]:
    """Return the greatest log-likelihood of u at one bend, and its scale over the mean of t."""
    theta, mean = bent(u, bend, t)
    scale = best_scale(t, theta, mean, is_maxima, share)
    return height(t, theta, mean, is_maxima, scale)[0], scale / mean


def _peak(u: np.ndarray, is_maxima: bool, low: float, high: float, t: np.ndarray) -> float:
    """Close in on a peak by golden sections, and end on the top of a parabola."""
    best = low + _GOLDEN * (high - low)
    top, share = profile(u, is_maxima, best, t, 0.5)
    while high - low > 1e-4:
        trial = best + _GOLDEN * (high - best if high - best > best - low else low - best)
        value, share = profile(u, is_maxima, trial, t, share)
        if value > top:
            best, trial, top = trial, best, value
        low, high = (trial, high) if trial < best else (low, trial)
    left, right = (
        profile(u, is_maxima, best - 1e-4, t, share)[0],
        profile(u, is_maxima, best + 1e-4, t, share)[0],
    )
    shift = (right - left) / (2 * (2 * top - left - right))
    return best + 1e-4 * shift if abs(shift) < 1 else best


def best_bend(u: np.ndarray, is_maxima: bool, t: np.ndarray) -> float:
    """Return the bend of the highest peak, or NaN if there is none.

    For maxima the likelihood also grows without bound as the lower end of the law nears the
    smallest value. That is no peak, and says nothing of the data.
    """
    heights, share, highest_below_zero = np.empty(len(BENDS)), 0.5, -math.inf
    for k in range(len(BENDS)):
        heights[k], share = profile(u, is_maxima, BENDS[k], t, share)
        if BENDS[k] < 0:
            highest_below_zero = max(highest_below_zero, heights[k])
    best, top = math.nan, -math.inf
    if heights[0] >= highest_below_zero - 1e-9 * len(u):
        best, top = BENDS[0], heights[0]
    for k in range(1, len(BENDS) - 1):
        if heights[k - 1] < heights[k] >= heights[k + 1]:
            bend = _peak(u, is_maxima, BENDS[k - 1], BENDS[k + 1], t)
            theta, mean = bent(u, bend, t)
            scale = best_scale(t, theta, mean, is_maxima, 0.5)
            value = height(t, theta, mean, is_maxima, scale)[0]
            if scale < widest(theta) and value > top:
                best, top = bend, value
    return best


#: What any compiled loop over these functions needs.
HELPERS = (bent, height, widest, best_scale, profile, _peak, best_bend)


@compiled("void(f8[::1], b1, f8[:, :, :, ::1])", *HELPERS)
def _around_the_peak(u: np.ndarray, is_maxima: bool, found: np.ndarray) -> None:
    """Tabulate the shape, scale, location and log-likelihood over steps in three directions."""
    t = np.empty(len(u))
    bend = best_bend(u, is_maxima, t)
    if math.isnan(bend):
        return
    theta, mean = bent(u, bend, t)
    scale = best_scale(t, theta, mean, is_maxima, 0.5)
    location, is_at_the_limit = height(t, theta, mean, is_maxima, scale)[1], scale == widest(theta)
    for i in range(3):
        theta, own_mean = bent(u, bend + (i - 1) * _STEP, t)
        growth = own_mean / mean  # without it, bend and scale are all but collinear
        for j in range(3):
            own = growth * scale * math.exp((j - 1) * _STEP)
            top, best = height(t, theta, own_mean, is_maxima, own)
            for k in range(3):
                place = growth * (location + (k - 1) * _STEP * scale) * is_maxima
                off, row = (place - best) / own, found[i, j, k]
                row[0] = -1.0 if is_at_the_limit else theta * own
                row[1] = own * math.exp(theta * place)
                row[2] = math.expm1(theta * place) / theta if abs(theta) > 1e-100 else place
                row[3] = top - len(u) * (math.expm1(off) - off)


def _covariances(tables: np.ndarray, count: int) -> np.ndarray:
    """Return the inverse of the observed information in so many directions, as `Law` holds it."""

    def at(step: np.ndarray) -> np.ndarray:
        return tables[(slice(None), *(1 + step))]

    steps, middle = np.eye(3, dtype=np.int64)[:count], tables[:, 1, 1, 1]
    information = np.empty((len(tables), count, count))
    for i, j in np.ndindex(count, count):
        x, y = steps[i], steps[j]
        bend = (
            at(x) + at(-x) - 2 * middle
            if i == j
            else (at(x + y) + at(-x - y) - at(x - y) - at(y - x)) / 4
        )
        information[:, i, j] = -bend[:, 3] / _STEP**2
    jacobian = np.stack([at(x) - at(-x) for x in steps], axis=1)[..., :3] / (2 * _STEP)
    jacobian[..., 1:] /= middle[:, None, 1:2]
    usable = (middle[:, 0] > IRREGULAR) & np.isfinite(information).all(axis=(1, 2))
    usable[usable] = np.linalg.eigvalsh(information[usable])[:, 0] > 0
    found = np.full((len(tables), 3, 3), np.nan)
    found[usable] = jacobian[usable].mT @ np.linalg.solve(information[usable], jacobian[usable])
    return found


def fit(samples: Sequence[np.ndarray], thresholds: np.ndarray | None) -> list[Law]:
    """Fit the values above each threshold or, with none, maxima."""
    tables, units = np.full((len(samples), 3, 3, 3, 4), np.nan), np.full((len(samples), 2), np.nan)
    levels: list[float | None] = (
        [None] * len(samples) if thresholds is None else thresholds.tolist()
    )

    def fit_one(k: int) -> None:
        if len(samples[k]) >= FEWEST and samples[k].min() < samples[k].max():
            u, *units[k] = scaled(samples[k], levels[k])
            _around_the_peak(u, thresholds is None, tables[k])

    in_parallel(fit_one, len(samples), "fit")
    covariances, laws = _covariances(tables, 3 if thresholds is None else 2), []
    peaks = zip(tables[:, 1, 1, 1].tolist(), units.tolist(), strict=True)
    for k, ((shape, scale, location, top), (origin, width)) in enumerate(peaks):
        if math.isnan(shape):
            laws.append(Law(trouble=_trouble(samples[k], levels[k])))
        else:
            top -= len(samples[k]) * math.log(width)
            laws.append(Law(shape, scale * width, origin + location * width, top, covariances[k]))
    return laws


def _trouble(sample: np.ndarray, threshold: float | None) -> str:
    what = "maxima" if threshold is None else f"events above the threshold {threshold:g}"
    if len(sample) < FEWEST:
        return f"A fit needs at least {FEWEST} {what}, not {len(sample)}"
    if sample.min() == sample.max():
        return f"All {what} are equal, so they have no law to fit"
    return f"The likelihood has no peak: the {what} are too few, or too often tied"
