"""The likelihood of the generalised Pareto and extreme value laws, searched along one line.

Let u be the sample, scaled to end at 1, and t = log(1 + θu)/θ. If u is Pareto, t is exponential.
If u has an extreme value law, t is Gumbel. In both cases the shape is θ times the scale of t.
For a given θ that scale has one best value, so the search runs over the bend log(1 + θ) alone. It
needs no start, never leaves the support, and meets nothing special at a shape of zero.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

#: Fewer values than this are not fitted.
FEWEST = 5
#: At and below this shape, the estimates are not normal in large samples (Smith 1985).
IRREGULAR = -0.5
#: The bends to search. At the first, the upper end of the law is the largest value to 13 digits.
BENDS = np.sinh(np.linspace(math.asinh(-30), math.asinh(200), 81))

_STEP = 1e-3  # of finite differences


def stretch(y: float | np.ndarray, shape: float | np.ndarray) -> np.ndarray:
    """Return (exp(shape y) - 1)/shape, which is y at a shape of zero."""
    return np.asarray(y * scipy.special.exprel(shape * y))


def unstretch(z: np.ndarray, shape: float) -> np.ndarray:
    """Return log(1 + shape z)/shape, the inverse of `stretch`."""
    if abs(shape) < 1e-100:
        return z
    with np.errstate(divide="ignore"):  # the end of the support
        return np.asarray(np.log1p(np.maximum(shape * z, -1)) / shape)


class Slice:
    """The likelihood at one bend, as a function of the location and the scale of t."""

    def __init__(self, u: np.ndarray, is_maxima: bool, bend: float) -> None:
        self.is_maxima, self.theta = is_maxima, math.expm1(bend)
        self.t = unstretch(u, self.theta)
        self.mean = float(self.t.mean())
        #: The scale at which the shape is -1. Past it, the likelihood has no upper bound.
        self.widest = -1 / self.theta if self.theta < 0 else math.inf

    def location(self, scale: float) -> float:
        """Return the best location for this scale. Excesses have theirs at the threshold."""
        return -scale * math.log(np.exp(-self.t / scale).mean()) if self.is_maxima else 0.0

    def log_likelihood(self, scale: float, location: float | None = None) -> float:
        """Return the log-likelihood of u, by default at the best location."""
        best = self.location(scale)
        location = best if location is None else location
        loss = self.theta * self.mean + math.log(scale) + (self.mean - location) / scale
        return -len(self.t) * (loss + self.is_maxima * math.exp((location - best) / scale))

    def best_scale(self) -> float:
        """Return the likeliest scale among those whose shape is at least -1."""

        def score(share: float) -> float:
            weights = np.exp(-self.t / (share * self.mean))
            return float(share - 1 + (weights * self.t).sum() / weights.sum() / self.mean)

        share = scipy.optimize.brentq(score, 1e-12, 1, xtol=1e-14) if self.is_maxima else 1.0
        return min(float(share) * self.mean, self.widest)

    def parameters(self, scale: float, location: float) -> np.ndarray:
        """Return the shape, the scale and the location of the law of u."""
        shape = -1.0 if scale == self.widest else self.theta * scale
        width = scale * math.exp(self.theta * location)
        return np.array([shape, width, stretch(location, self.theta)])


class Law(NamedTuple):
    """A fitted law, in the units of the data. It is NaN where ``trouble`` says why."""

    shape: float = math.nan
    scale: float = math.nan
    location: float = math.nan
    log_likelihood: float = math.nan
    #: Of the shape, and of the scale and the location in units of the scale.
    covariance: np.ndarray = np.full((3, 3), np.nan)
    trouble: str = ""


class Likelihood:
    """The likelihood of the values above a threshold or, with none, of maxima."""

    def __init__(self, sample: np.ndarray, threshold: float | None) -> None:
        self.is_maxima = threshold is None
        self.origin = float(sample.min() if threshold is None else threshold)
        self.width = float(sample.max()) - self.origin
        self.u = (sample - self.origin) / self.width

    def at(self, bend: float) -> Slice:
        """Return the likelihood at one bend."""
        return Slice(self.u, self.is_maxima, bend)

    def profile(self, bend: float) -> float:
        """Return the greatest log-likelihood of u at one bend."""
        here = self.at(bend)
        return here.log_likelihood(here.best_scale())

    def best_bend(self) -> float:
        """Return the bend of the highest peak, or NaN if there is none.

        For maxima the likelihood also grows without bound as the lower end of the law nears the
        smallest value. That is no peak, and says nothing of the data.
        """
        heights = np.array([self.profile(bend) for bend in BENDS])
        found = {}
        if heights[0] >= heights[BENDS < 0].max() - 1e-9 * len(self.u):
            found[float(BENDS[0])] = heights[0]
        for k in np.flatnonzero((heights[1:-1] > heights[:-2]) & (heights[1:-1] >= heights[2:])):
            peak = scipy.optimize.minimize_scalar(
                lambda bend: -self.profile(bend),
                bounds=(BENDS[k], BENDS[k + 2]),
                options={"xatol": 1e-10},
            )
            here = self.at(peak.x)
            if here.best_scale() < here.widest:
                found[float(peak.x)] = -peak.fun
        return max(found, key=found.__getitem__, default=math.nan)

    def covariance(self, bend: float) -> np.ndarray:
        """Return the inverse of the observed information, as `Law` holds it."""
        best = self.at(bend)
        scale = best.best_scale()
        location = best.location(scale)
        unit = best.parameters(scale, location)[1]

        def moved(step: np.ndarray) -> tuple[Slice, float, float]:
            here = self.at(bend + step[0])
            growth = here.mean / best.mean  # without it, bend and scale are all but collinear
            shift = step[2] * scale if self.is_maxima else 0.0
            return here, growth * scale * math.exp(step[1]), growth * (location + shift)

        origin = np.zeros(2 + self.is_maxima)
        information = -_slopes(
            lambda point: _slopes(lambda step: Slice.log_likelihood(*moved(step)), point), origin
        )
        if np.linalg.eigvalsh(information).min() <= 0:
            return Law().covariance
        jacobian = _slopes(lambda step: Slice.parameters(*moved(step)), origin) / [1, unit, unit]
        return np.asarray(jacobian.T @ np.linalg.solve(information, jacobian))


def _slopes(function: Callable[[np.ndarray], float | np.ndarray], point: np.ndarray) -> np.ndarray:
    steps = _STEP * np.eye(len(point))
    return np.array([(function(point + h) - function(point - h)) / (2 * _STEP) for h in steps])


def fit(sample: np.ndarray, threshold: float | None) -> Law:
    """Fit the values above a threshold or, with none, maxima."""
    what = "maxima" if threshold is None else f"events above the threshold {threshold:g}"
    if len(sample) < FEWEST:
        return Law(trouble=f"A fit needs at least {FEWEST} {what}, not {len(sample)}")
    if sample.min() == sample.max():
        return Law(trouble=f"All {what} are equal, so they have no law to fit")
    likelihood = Likelihood(sample, threshold)
    if math.isnan(bend := likelihood.best_bend()):
        return Law(trouble=f"The likelihood has no peak: the {what} are too few, or too often tied")
    best, width = likelihood.at(bend), likelihood.width
    spread = best.best_scale()
    shape, scale, location = best.parameters(spread, best.location(spread))
    return Law(
        shape,
        scale * width,
        likelihood.origin + location * width,
        best.log_likelihood(spread) - len(sample) * math.log(width),
        likelihood.covariance(bend) if shape > IRREGULAR else Law().covariance,
    )
