"""Runs the method asked for, or the one that suits the data, and allows for the law's own bias."""

from dataclasses import dataclass

import numpy as np

from homoclinic.core import HeightLaw
from homoclinic.inference.estimators import autocorrelation, envelope, misfit, variance
from homoclinic.inference.estimators.fit import Fit
from homoclinic.inference.estimators.own_law import Steps
from homoclinic.inference.estimators.records import Record, Sliding, Whole
from homoclinic.theory import innovation

#: Results record a method by its place here, so the order must stay.
METHODS = (*variance.METHODS, "autocorrelation", "envelope", "likelihood", "quantile")
#: Those that can be asked for.
CHOICES = METHODS[:-1]

_NOISIEST = 0.5  # over the gain, up to which a quantile is the better guide
_SHORT = 300  # pairs, below which a sharp edge alone does not rule out noise
_TRUSTED = 60  # pairs, from which a sharp edge is trusted unless noise is all but certain
_LONG = 30_000  # values, beyond which moments are good enough, and far quicker than a likelihood
_FINITE_WINDING = (
    0.025  # by which the variance of PRV and AP orbits departs from the law at b = 100
)


@dataclass(frozen=True)
class Model:
    """What is assumed of a series.

    Attributes
    ----------
    form
        None if the scale is unknown.
    x_tilde
        The size beside which bursts must be small, or None if they need not be.
    winds
        Whether the phase may be a winding one, which is only nearly random.
    steps
        Those of a map's rule, if they have neither of the paper's forms. They then stand for
        ``form``.
    """

    form: str | None
    x_tilde: np.ndarray | None
    winds: bool
    steps: Steps | None = None

    def bias(self, mean: np.ndarray, spread: np.ndarray, a: np.ndarray) -> np.ndarray:
        """Return by how much large bursts may bias a. They bend the edge by (r / x̃)² / 2a."""
        if self.x_tilde is None:
            return np.zeros_like(a)
        if self.form:
            large = mean - np.sqrt(spread)
        else:  # the heights are unknown, so take those of the usual PRV map
            a = np.clip(a, 0, 0.99)
            large = HeightLaw(a, 0.5).mean - a * np.sqrt(innovation.VARIANCE / (1 - a * a))
        return np.asarray(np.fmin(np.exp(-2 * large) / self.x_tilde**2, 0.5))


def fit(record: Record, method: str, model: Model) -> tuple[Fit, np.ndarray]:
    """Return the fits, and the place in `METHODS` of the method behind each."""
    moments = record.moments
    usable = moments.variance > 0
    if method == "auto":
        found, used = _narrowest(record, model) if model.steps else _auto(record, model, usable)
    else:
        used = np.full(usable.shape, METHODS.index(method))
        if method == "envelope":
            found = _envelope(record, model)[0]
        elif method == "likelihood":
            found = record.posterior(usable, None if model.steps else model.form)[0]
        elif model.steps and method in ("autocorrelation", "variance"):
            found = model.steps.by_moments(moments, method, record.stream.members)
        else:
            found = _by_moments(record, method, model.form)

    # The edge is exact however the phase winds. The more that a fit rests on moments, the less so.
    share = np.where(used == METHODS.index("likelihood"), np.fmin(found.noise / found.gain, 1), 1.0)
    share *= model.winds * ~np.isin(used, [METHODS.index("envelope"), METHODS.index("quantile")])
    winding = share * _FINITE_WINDING * abs(1 - found.a**2) / 2
    slack = model.bias(moments.mean, moments.variance, found.a) + winding
    low, high = found.low - slack, found.high + slack
    # Unless the data rule it out, a lies where there is a stationary law.
    inside = (low <= 1) & (high >= 0)
    a, low, high = (np.where(inside, np.clip(x, 0, 1), x) for x in (found.a, low, high))
    intercept = found.intercept + (found.a - a) * moments.mean
    found = Fit(a, low, high, intercept, found.gain, found.noise)
    return found.where(usable & ~np.isnan(a), Fit(*np.full(6, np.nan))), used


def _envelope(record: Record, model: Model) -> tuple[Fit, np.ndarray]:
    lines, moments = record.lines(), record.moments
    return envelope.fit(lines, moments, model.bias(moments.mean, moments.variance, lines[..., 0]))


def _by_moments(record: Record, method: str, form: str | None, noisy: bool = False) -> Fit:
    if method == "autocorrelation" or form is None:
        return autocorrelation.fit(record.moments)
    return variance.fit(record.moments, method, form, record.stream.members, noisy)


def _narrowest(record: Record, model: Model) -> tuple[Fit, np.ndarray]:
    """Take the envelope where the rule's steps have an edge, and it gives narrower bounds."""
    assert model.steps
    plain = model.steps.by_moments(record.moments, "autocorrelation", record.stream.members)
    edge = _envelope(record, model)[0]
    is_better = ~np.isnan(model.steps.excess) & (edge.high - edge.low < plain.high - plain.low)
    used = np.where(is_better, METHODS.index("envelope"), METHODS.index("autocorrelation"))
    return edge.where(is_better, plain)._replace(noise=0 * plain.a), used


def _auto(record: Record, model: Model, usable: np.ndarray) -> tuple[Fit, np.ndarray]:
    moments, plain = record.moments, "variance" if model.form else "autocorrelation"
    found = _by_moments(record, plain, model.form, noisy=True)
    used = np.full(usable.shape, METHODS.index(plain))
    edge, is_sharp = _envelope(record, model)
    # Whatever rests on a wrong scale is wrong, but the edge does not.
    misscaled = misfit.is_off_scale(moments, model.form)
    found = autocorrelation.fit(moments).where(misscaled, found)
    used[misscaled] = METHODS.index("autocorrelation")
    is_sharp &= ~(edge.high - edge.low > found.high - found.low)
    # Without the scale, moments cannot tell noise from a smaller a, so only the likelihood will do.
    lacks_scale = misscaled | (model.form is None)
    is_whole = isinstance(record, Whole)
    if isinstance(record, Sliding) and (usable & ~is_sharp).any():
        drifting = record.drifting()
        is_used = ~is_sharp & (drifting.noise < _NOISIEST * drifting.gain) & ~np.isnan(drifting.a)
        found, used[is_used] = drifting.where(is_used, found), METHODS.index("quantile")
        usable = usable & ~is_used
    if is_whole or lacks_scale.any():
        wanted = usable & (~is_sharp | (is_whole & (moments.pairs < _SHORT)))
        is_cheap = is_whole & (moments.count <= _LONG)
        noisy, quiet = record.posterior(wanted & ~lacks_scale & is_cheap, model.form)
        scaleless, its_quiet = record.posterior(wanted & lacks_scale, None, _LONG)
        noisy, quiet = scaleless.where(lacks_scale, noisy), np.fmax(quiet, its_quiet)
        fitted = ~np.isnan(noisy.a)
        found, used[fitted] = noisy.where(fitted, found), METHODS.index("likelihood")
        needed = np.where(is_sharp & (moments.pairs >= _TRUSTED), 0.01, 0.5)
        is_sharp = np.where(fitted, (quiet > needed) & ~np.isnan(edge.a), is_sharp)
        # A little noise would not show in so few points, and the posterior allows for that.
        bounds = {"low": np.fmin(noisy.low, edge.a), "high": np.fmax(noisy.high, edge.a)}
        edge = edge._replace(**bounds).where(fitted, edge)
    used[is_sharp] = METHODS.index("envelope")
    return edge._replace(noise=0 * edge.a).where(is_sharp, found), used
