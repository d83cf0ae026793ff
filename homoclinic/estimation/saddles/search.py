"""Looks for the levels at which a signal could rest, and for the fit that tells most of each."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from homoclinic.estimation.saddles import local_fit
from homoclinic.estimation.saddles.embedding import Embedding
from homoclinic.estimation.saddles.local_fit import LocalFit

_COUNTS = 120 * 2 ** np.arange(12)  # of the points in a neighbourhood
_USUAL = 50_000  # points. A longer record needs neighbourhoods that are as wide, above the noise
_SPACING = 0.2  # of the levels from which the search sets out, in standard deviations
_MOST_STARTS, _MOST_LEVELS = 40, 12
_FARTHEST = 0.4  # from a fixed point that the orbit may stay, in standard deviations
_MOST_MISFIT = 0.03
_ERRORS = 2.3  # Student's quantile for the jackknife's groups
_FINEST = 2e-4  # relative margin, for a bias that all settings may share
_POOLED = 5  # settings


class Bounded(NamedTuple):
    """An estimate with its 95% bounds."""

    estimate: float
    low: float
    high: float


class Saddle(NamedTuple):
    """The eigenvalues are −α ± iω and β a sample, or their negatives. ``gap`` is a `LocalFit`'s."""

    level: float
    is_inward: bool
    gap: float
    a: Bounded
    b: Bounded
    alpha: Bounded
    omega: Bounded
    beta: Bounded

    @property
    def doubt(self) -> float:
        """The relative width of the bounds."""
        return sum((high - low) / (high + low) for _, low, high in (self.a, self.b))


def _growth(count: int) -> float:
    return max(count / _USUAL, 1)


def levels(embedding: Embedding) -> list[float]:
    """Return the levels to which rough fits lead, from wherever the signal is nearly at rest."""
    middles, spreads = embedding.twins.mean(axis=1), embedding.twins.var(axis=1)
    calm, count = (
        spreads < 2 * _FARTHEST**2,
        min(_COUNTS[3] * _growth(len(spreads)), len(spreads) / 8),
    )
    starts, visits = np.unique(np.rint(middles[calm] / _SPACING), return_counts=True)
    found: list[float] = []
    for level in (starts * _SPACING)[np.argsort(-visits)][:_MOST_STARTS].tolist():
        for turn in range(4):
            apart = local_fit.distances(embedding, level)
            radius = np.partition(apart, int(count))[int(count)]
            if not (fits := local_fit.fits(embedding, level, apart, radius, highest=3)):
                break
            before, level = level, float(np.median([fit.level for fit in fits.values()]))
            if any(abs(level - other) < _SPACING / 2 for other in found):
                break
            if turn and abs(level - before) < 0.1 * radius:
                found += [level] * bool(min(fit.gap for fit in fits.values()) < 1.5 * _FARTHEST)
                break
    # Noise may lead rough fits astray, though the signal all but stops.
    stillest = np.argsort(spreads)[:20]
    if stillest.size and spreads[stillest[-1]] < (_FARTHEST / 4) ** 2:
        level = float(np.quantile(middles[stillest], 0.5, method="lower"))
        found = [level] * all(abs(level - other) > _SPACING / 8 for other in found) + found
    return found[:_MOST_LEVELS]


def best_saddle(embeddings: list[Embedding], level: float, resolution: float) -> Saddle | None:
    """Return the saddle-focus near a level by the fits with the narrowest bounds, if it is sure."""
    table: dict[tuple[int, int, int], LocalFit] = {}
    for i, embedding in enumerate(embeddings):
        apart = local_fit.distances(embedding, level)
        counts = _COUNTS[min(len(apart) / 2, 1.5 * _COUNTS[6] * _growth(len(apart))) > _COUNTS]
        for j, radius in enumerate(np.sort(apart)[counts]):
            if radius < resolution / 2:  # all its points may have been rounded to one level
                continue
            found = local_fit.fits(embedding, level, apart, radius)
            near = {k: x for k, x in found.items() if abs(x.level - level) < radius / 2}
            table |= {(i, j, degree): fit for degree, fit in near.items()}
    ranked = sorted(_saddles(table), key=lambda x: x.doubt)
    best = [x for x in ranked if x.is_inward == ranked[0].is_inward][:_POOLED]
    if len(best) < _POOLED:
        return None
    # One setting among so many may agree with its neighbours by chance, so the best few decide.
    columns = zip(*((x.a, x.b, x.alpha, x.omega, x.beta) for x in best), strict=True)
    return Saddle(best[0].level, best[0].is_inward, best[0].gap, *map(_pooled, columns))


def _pooled(ranked: tuple[Bounded, ...]) -> Bounded:
    """Return the medians, with bounds that are no narrower than those of the first."""
    middle, low, high = np.median(ranked, axis=0).tolist()
    return Bounded(middle, min(low, ranked[0].low, middle), max(high, ranked[0].high, middle))


def _saddles(table: dict[tuple[int, int, int], LocalFit]) -> Iterator[Saddle]:
    """Bound each fit by its scatter, and by how it differs from those with other settings."""
    lags = {i for i, _, _ in table}
    for (i, j, degree), fit in table.items():
        if fit.misfit > _MOST_MISFIT or fit.gap > _FARTHEST:
            continue
        # An odd flow has no even terms, so one more degree may change nothing.
        degrees = [degree + 1, degree + 2] if degree < 4 else [3, 4, 5]
        neighbours = [
            [(i, j, other) for other in degrees if other != degree],
            [(i, j - 1, degree), (i, j + 1, degree)],
            [(i - 1, j, degree), (i + 1, j, degree)],
        ][: 2 + (len(lags) > 1)]
        others = [[table[key] for key in keys if key in table] for keys in neighbours]
        if not all(others):
            continue
        gaps = [abs(x.at_lag(fit.lag) - fit.values) for group in others for x in group]
        margins = np.hypot(_ERRORS * fit.errors, np.max(gaps, axis=0))
        sizes = abs(fit.values - [0, 0, 1])
        if saddle := _bounded(fit, np.maximum(margins, _FINEST * sizes)):
            yield saddle


def _bounded(fit: LocalFit, margins: np.ndarray) -> Saddle | None:
    """Return the saddle-focus, if one direction surely grows while the other shrinks."""
    (growth, angle, multiplier), (by_growth, by_angle, by_multiplier) = fit.values, margins
    is_sure = abs(growth) > by_growth and 5 * by_angle < angle < 2.4
    is_opposed = -np.sign(growth) * (multiplier - 1) > by_multiplier
    if not (is_sure and is_opposed and multiplier + by_multiplier > 0):
        return None
    # A multiplier that may be 0 stands for a rate too fast to be seen.
    ends = multiplier - by_multiplier, multiplier + by_multiplier
    quick, slow = sorted(1 / abs(math.log(x)) if x > 0 else 0.0 for x in ends)
    time = 1 / abs(math.log(multiplier)) if multiplier > 0 else slow / 2
    spiral = (abs(growth), by_growth), (angle, by_angle)
    a, b = (Bounded(x * time, (x - by) * quick, (x + by) * slow) for x, by in spiral)
    alpha, omega = (Bounded(*np.array([x, x - by, x + by]) / fit.lag) for x, by in spiral)
    beta = Bounded(*1 / (fit.lag * np.array([time, slow, quick])))
    return Saddle(fit.level, bool(growth < 0), fit.gap, a, b, alpha, omega, beta)
