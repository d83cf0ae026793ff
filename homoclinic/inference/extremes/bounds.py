"""Profile-likelihood bounds: the least and greatest return level among all plausible laws.

The laws whose log-likelihood is within half a χ² quantile of the best fill a rounded region. One
mesh over its surface serves every period. A return level is where t, of `likelihood`, equals
``location + scale * variate``, and the variate depends on the period alone.
"""

import math
from collections.abc import Callable, Iterable

import numpy as np
import scipy

from homoclinic.inference.extremes.likelihood import BENDS, Likelihood, Slice, stretch

_BEND_COUNT, _SCALE_COUNT = 65, 25


def profile_bounds(
    likelihood: Likelihood, variates: np.ndarray, rate_information: float
) -> np.ndarray:
    """Return the 95% bounds as [side, period]. They are NaN if the data do not confine the shape.

    ``rate_information`` is the inverse variance of the logarithm of the rate of events. An error
    in that rate shifts the variate, just as one in the location of maxima does.
    """
    best = likelihood.best_bend()
    least = likelihood.profile(best) - float(scipy.special.chdtri(1, 0.05)) / 2

    def spare(bend: float) -> float:
        return float(likelihood.profile(bend) - least)

    first, last = (
        _edge(spare, best, side) for side in (BENDS[best > BENDS][::-1], BENDS[best < BENDS])
    )
    if last == BENDS[-1]:
        return np.full((2, len(variates)), np.nan)
    mesh = [_row(likelihood.at(bend), least) for bend in _nodes(first, last, _BEND_COUNT)]
    theta, scale, location, slack = np.moveaxis(np.array(mesh), -1, 0)
    # A shift d costs rate_information * (exp(d) - 1 - d) of the log-likelihood.
    cost = 1 + np.maximum(slack / rate_information, 1e-14)
    bounds = np.empty((2, len(variates)))
    for row, sign, branch in zip(bounds, (-1, 1), (0, -1), strict=True):
        shift = -cost - scipy.special.lambertw(-np.exp(-cost), branch).real
        for k, variate in enumerate(variates):
            levels = stretch(location + scale * (variate + shift), theta)
            row[k] = sign * _top(np.array([_top(line) for line in sign * levels]))
    return likelihood.origin + likelihood.width * bounds


def _row(here: Slice, least: float) -> list[tuple[float, float, float, float]]:
    """Return θ, the scale, the best location and the log-likelihood to spare, across one bend."""
    best = here.best_scale()

    def spare(factor: float) -> float:
        return here.log_likelihood(best * factor) - least

    factors = 2.0 ** np.arange(1, 12)
    first = _edge(spare, 1, 1 / factors)
    last = _edge(spare, 1, np.minimum(factors, here.widest / best))
    return [
        (here.theta, best * factor, here.location(best * factor), spare(factor))
        for factor in _nodes(first, last, _SCALE_COUNT)
    ]


def _edge(spare: Callable[[float], float], inside: float, outwards: Iterable[float]) -> float:
    """Walk outwards, and return where ``spare`` turns negative, or else the end of the walk."""
    if spare(inside) > 0:
        for point in outwards:
            if spare(point) < 0:
                return float(scipy.optimize.brentq(spare, inside, point))
            inside = point
    return inside


def _nodes(first: float, last: float, count: int) -> np.ndarray:
    """Space points evenly in angle, for a rounded surface is steep at its ends."""
    return np.asarray(first + (last - first) * np.sin(np.linspace(0, math.pi / 2, count)) ** 2)


def _top(values: np.ndarray) -> float:
    """Return the greatest value of a smooth curve, from a parabola through its highest points."""
    k = int(values.argmax())
    if not 0 < k < len(values) - 1 or not np.isfinite(values[k - 1 : k + 2]).all():
        return float(values[k])
    up, down = values[k] - values[k - 1], values[k] - values[k + 1]
    return float(values[k] + (up - down) * ((up - down) / (up + down)) / 8)
