"""Forecasts under the law Y' = a Y + η, in which an event is Y below a level."""

import math

import numpy as np
from numpy.typing import ArrayLike

from homoclinic.errors import whole_number
from homoclinic.theory import innovation
from homoclinic.theory.chain import Chain
from homoclinic.theory.stationary import Stationary


def listed_horizons(horizon: ArrayLike) -> np.ndarray:
    """Return one horizon or several, as whole numbers."""
    given = np.ravel(horizon).tolist()
    if not given or len(set(given)) < len(given):
        raise ValueError(f"horizon must be a number of steps, or a list of distinct ones: {given}.")
    return np.array([whole_number("horizon", steps, 1) for steps in given])


def safe_steps(a: float, level: float, y: np.ndarray) -> np.ndarray:
    """Return for how many steps there can be no event. As η ≥ 0, Y falls by a factor a at most."""
    with np.errstate(all="ignore"):
        steps = np.floor(np.log(y / level) / -math.log(a)) if level > 0 else np.inf
    return np.where(np.isnan(y), np.nan, np.where(a * y < level, 0.0, steps))


def probabilities(a: float, level: float, y: np.ndarray, horizons: np.ndarray) -> np.ndarray:
    """Return the chance of an event within each horizon, as [y, horizon]."""
    safe = safe_steps(a, level, y)[:, None]
    with np.errstate(invalid="ignore"):
        first = innovation.cdf(level - a * y)
    found = np.repeat(first[:, None], len(horizons), axis=1)
    # A level beyond the law's bound can be passed only at once, from a start that is beyond it too.
    later = (safe[:, 0] < horizons.max()) & (first < 1) & (level > 0)
    if later.any() and horizons.max() > 1:
        order = np.argsort(horizons)
        with np.errstate(invalid="ignore"):  # the entry into intervals, unused here, may be 0/0
            chain = Chain(Stationary(a), level, True, (y[later].min(), y[later].max()))
        rising = np.maximum.accumulate(chain.forecast(y[later], horizons[order]), axis=1)
        found[np.ix_(later, order)] = rising.clip(first[later, None], 1)
    return np.where(horizons <= safe, 0.0, found)
