"""Fits the next value as a polynomial in the last three, and reads its fixed point."""

import itertools
from typing import NamedTuple

import numpy as np

from homoclinic.estimation.saddles.embedding import Embedding
from homoclinic.estimation.saddles.monomials import POWERS, TOTALS, monomials

DEGREES = (1, 2, 3, 4, 5)

_GROUPS = 12  # of visits, for the jackknife
_FEWEST_VISITS = 5
_MOST_POINTS = 2**14  # of one fit, which bounds the time
_REACH = 2.0  # radii, within which a fixed point is looked for


class LocalFit(NamedTuple):
    """The linear motion about a fixed point.

    Attributes
    ----------
    values, errors
        The growth and the turning of the spiral in one lag, and the real multiplier. The errors
        are standard errors.
    misfit
        What neither the polynomial nor the noise explains, over the spread of the values.
    gap
        The distance from the fixed point within which the orbit came on several visits.
    """

    lag: int
    level: float
    values: np.ndarray
    errors: np.ndarray
    misfit: float
    gap: float

    def at_lag(self, lag: int) -> np.ndarray:
        """Return the values that another lag should give."""
        growth, angle, multiplier = self.values
        ratio = lag / self.lag
        return np.array([growth * ratio, angle * ratio, max(multiplier, 0) ** ratio])


def distances(embedding: Embedding, level: float) -> np.ndarray:
    """Return how far each point is from resting at a level."""
    shifts = embedding.twins - level
    return np.asarray(np.sqrt(np.einsum("ij,ij->i", shifts, shifts) / 4))


def fits(
    embedding: Embedding, level: float, apart: np.ndarray, radius: float, highest: int = DEGREES[-1]
) -> dict[int, LocalFit]:
    """Return, by degree, the fits within a radius that have a fixed point with a spiral."""
    near = np.flatnonzero(apart < radius)
    starts = np.flatnonzero(np.diff(embedding.times[near], prepend=-np.inf) > 4 * embedding.lag)
    if np.count_nonzero(starts < _MOST_POINTS) < _FEWEST_VISITS:
        return {}
    gap = np.sort(np.minimum.reduceat(apart[near], starts))[2]
    near, starts = near[:_MOST_POINTS], starts[starts < _MOST_POINTS]
    points, twins = ((x[near] - level) / radius for x in (embedding.points, embedding.twins))
    weights = (1 - (apart[near] / radius) ** 2) ** 2
    degrees = [x for x in DEGREES[:highest] if 8 * (x >= TOTALS).sum() <= len(near)]
    count = int((max(degrees, default=1) >= TOTALS).sum())
    # Along the axes of the points' own scatter, the powers are far from parallel.
    sizes, axes = np.linalg.eigh(twins[:, 1:].T @ twins[:, 1:] / len(near))
    axes = axes / np.sqrt(np.maximum(sizes, 1e-20))
    terms = np.vstack([monomials(points[:, 1:] @ axes, count), points[:, 0]])
    tests = monomials(twins[:, 1:] @ axes, count) * weights
    edges = np.r_[starts[:: -(-len(starts) // _GROUPS)], len(near)]
    parts = np.array([tests[:, i:j] @ terms[:, i:j].T for i, j in itertools.pairwise(edges)])
    sums = np.concatenate([[parts.sum(axis=0)], parts.sum(axis=0) - parts])
    found = {}
    for degree in degrees:
        size = int((degree >= TOTALS).sum())
        try:
            coefficients = np.linalg.solve(sums[:, :size, :size], sums[:, :size, -1:])[..., 0]
            rest, slopes = _fixed_points(coefficients, axes)
            values = _motions(slopes)
        except np.linalg.LinAlgError:
            continue
        if not abs(rest[0]) < _REACH or not np.isfinite(values[0]).all():
            continue
        scatter = ((values[1:] - values[1:].mean(axis=0)) ** 2).sum(axis=0)
        errors = np.nan_to_num(np.sqrt(scatter * (1 - 1 / len(parts))), nan=np.inf)
        residuals = points[:, 0] - coefficients[0] @ terms[:size]
        usual = (embedding.noise / radius) ** 2 * (1 + slopes[0] @ slopes[0])
        excess = max(weights @ residuals**2 - 1.5 * usual * weights.sum(), 0)
        misfit = np.sqrt(excess / (weights @ points[:, 0] ** 2))
        place = level + radius * rest[0]
        found[degree] = LocalFit(embedding.lag, place, values[0], errors, misfit, gap)
    return found


def _fixed_points(coefficients: np.ndarray, axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the level at which each polynomial rests, or NaN, and its three slopes there."""
    size, diagonal = coefficients.shape[1], axes.sum(axis=0)
    powers, totals = POWERS[:size], TOTALS[:size]
    along, rest = coefficients * (diagonal**powers).prod(axis=1), np.zeros((len(coefficients), 1))
    for _ in range(8):
        lower = along * rest ** np.maximum(totals - 1, 0)
        miss = (along * rest**totals).sum(axis=1, keepdims=True) - rest
        rest = rest - miss / ((lower * totals).sum(axis=1, keepdims=True) - 1)
    point = (rest * diagonal)[:, None]
    slopes = [
        (coefficients * powers[:, k] * (point ** np.maximum(powers - unit, 0)).prod(axis=2)).sum(1)
        for k, unit in enumerate(np.eye(3, dtype=int))
    ]
    return np.where(abs(miss) < 1e-6, rest, np.nan)[:, 0], np.transpose(slopes) @ axes.T


def _motions(slopes: np.ndarray) -> np.ndarray:
    """Return `LocalFit.values` for each row of slopes, or NaN where there is no spiral."""
    companions = np.tile(np.eye(3, k=-1), (len(slopes), 1, 1))
    companions[:, 0] = np.nan_to_num(slopes, posinf=0, neginf=0)
    roots = np.linalg.eigvals(companions).astype(complex)
    _, real, spiral = np.take_along_axis(roots, roots.imag.argsort(axis=1), axis=1).T
    values = np.column_stack([np.log(abs(spiral)), np.angle(spiral), real.real])
    return np.where((spiral.imag > 0)[:, None], values, np.nan)
