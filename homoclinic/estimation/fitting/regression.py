"""Fits a map without a phase by its one-step prediction, with or without noise."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from homoclinic.core import Normal, Uniform
from homoclinic.estimation.fitting.diagnosis import EXACT, is_systematic
from homoclinic.estimation.fitting.family import MapFamily, Values
from homoclinic.estimation.fitting.pairs import Pairs
from homoclinic.estimation.fitting.solver import Fit, solve

_TRIALS, _RESTARTS = 256, 8
_NODES = 5
_QUANTILES = 500

_gauss_hermite = functools.cache(np.polynomial.hermite_e.hermegauss)
_gauss_legendre = functools.cache(np.polynomial.legendre.leggauss)


def fit_rule(family: MapFamily, pairs: Pairs, start: Values, free: Sequence[str]) -> Fit:
    """Fit the mean of the next state and then, for a random map, its variance too."""
    if family.cls.noise:
        pairs = replace(pairs, before=np.asarray(pairs.before), after=np.asarray(pairs.after))
        _require_smooth_noise(family, pairs.thinned(50), start)
    scale = _spread(pairs.after)

    def errors(some: Pairs, values: Values) -> np.ndarray:
        size = scale if isinstance(scale, np.ndarray) else _spread(some.after)
        return np.asarray((predicted_moments(family, some, values)[0] - some.after) / size)

    def descend(some: Pairs, values: Values) -> Fit:
        def slopes(trial: Values, names: Sequence[str]) -> np.ndarray:
            return np.asarray(family.slopes(trial, some, names) / scale)

        exact = slopes if family.has_exact_slopes and isinstance(scale, np.ndarray) else None
        residuals = functools.partial(errors, some)
        return solve(residuals, values, free, family.positive, derivatives=exact)

    def is_suspect(fit: Fit) -> bool:
        return fit.residual > EXACT and (fit.residual > 0.3 or is_systematic(few, fit.errors))

    few, fewer = pairs.thinned(500), pairs.thinned(30)
    best = descend(few, start)
    if is_suspect(best):
        trials = _scattered(family, start, free)
        costs = [np.log1p(10 * abs(errors(fewer, trial))).mean() for trial in trials]
        for number in np.argsort(costs)[:_RESTARTS]:
            other = descend(few, trials[number])
            best = other if other.residual < 0.99 * best.residual else best
            if not is_suspect(best):
                break
    # A second descent takes its finite differences on the scale of the solution.
    best = descend(pairs, best.values | {name: start[name] for name in _idle(best)})
    if family.cls.noise:
        best = _with_variance(family, pairs, best, free, scale)
    best.values = with_signs_of(start, family, few, best.values, free)
    return best


def with_signs_of(
    start: Values, family: MapFamily, pairs: Pairs, values: Values, free: Sequence[str]
) -> Values:
    """Undo a change of sign that makes no difference, as in the strength of a symmetric noise."""
    found = predicted_moments(family, pairs, values)
    for name in free:
        if (values[name] < 0) != (start[name] < 0):
            mirrored = values | {name: -values[name]}
            both = zip(found, predicted_moments(family, pairs, mirrored), strict=True)
            if all(np.all(abs(one - other) <= 1e-9 * abs(one)) for one, other in both):
                values = mirrored
    return values


def _scattered(family: MapFamily, start: Values, free: Sequence[str]) -> list[Values]:
    """Return other starts, within a factor of about ten and always the same."""
    factors = np.exp(1.2 * np.random.default_rng(0).normal(size=(_TRIALS, len(free))))
    trials = [{x: (start[x] or 1.0) * k for x, k in zip(free, row, strict=True)} for row in factors]
    return [start | {k: x for k, x in trial.items() if family.allows(k, x)} for trial in trials]


def _idle(fit: Fit) -> set[str]:
    """Name the parameters that had no effect."""
    return fit.unknown - set(fit.influence)


def _spread(after: Any) -> Any:
    """Return the size against which each error is judged."""
    if not isinstance(after, np.ndarray):
        return np.where(after == 0, 1.0, abs(after))
    size = abs(after).max(axis=1, keepdims=True)
    size[size == 0] = 1
    return size * np.maximum((after / size).std(axis=1, keepdims=True), 1e-4)


def predicted_moments(
    family: MapFamily, pairs: Pairs, values: Values, nodes: int = _NODES
) -> tuple[Any, Any]:
    """Return the mean and variance of the next state, by quadrature over one noise at a time."""
    try:
        laws = family.noise(values)
    except ValueError:  # a trial has left what the noise allows
        return (nothing := np.full((family.dimension, len(pairs)), np.nan)), nothing
    rules = [_quadrature(law, nodes) for law in laws.values()]
    middle = [points @ weights for points, weights in rules]
    mean = centre = family.step(values, pairs, middle, laws)
    variance = 0.0
    for k, (points, weights) in enumerate(rules):
        moved = [
            family.step(values, pairs, [*middle[:k], x, *middle[k + 1 :]], laws) for x in points
        ]
        shifts = np.array(moved) - centre
        shift = np.tensordot(weights, shifts, 1)
        mean, variance = mean + shift, variance + np.tensordot(weights, (shifts - shift) ** 2, 1)
    return mean, variance


def _quadrature(law: Any, nodes: int) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(law, Normal):
        points, weights = _gauss_hermite(nodes)
        return law.mean + law.std * points, weights / weights.sum()
    if isinstance(law, Uniform):
        points, weights = _gauss_legendre(nodes)
        return law.low + (law.high - law.low) * (points + 1) / 2, weights / 2
    # Gauss's rule for even quantiles, moved to the true mean and variance.
    values, (mean, std) = law._quantile((np.arange(_QUANTILES) + 0.5) / _QUANTILES), law._moments()
    values = np.nan_to_num((values - values.mean()) / values.std())
    basis = np.linalg.qr(np.vander(values, min(nodes, len(set(values))), increasing=True))[0]
    points, vectors = np.linalg.eigh(basis.T * values @ basis)
    return mean + std * points, vectors[0] ** 2


def _require_smooth_noise(family: MapFamily, pairs: Pairs, values: Values) -> None:
    """Refuse noise whose effect the quadrature does not capture, such as a random angle."""
    for name, law in family.noise(values).items():
        if law._shape or not (
            isinstance(law, Normal | Uniform) or np.isfinite(law._moments()).all()
        ):
            raise ValueError(
                f"Least squares cannot fit {family.cls.__name__}: its noise {name} is an array, or "
                "has no finite variance."
            )
    _, rough = predicted_moments(family, pairs, values)
    _, fine = predicted_moments(family, pairs, values, 2 * _NODES)
    floor = (1e-12 * abs(pairs.after)) ** 2
    differs = ~(abs(rough - fine) <= 0.01 * fine + floor) & np.isfinite(fine)
    if differs.mean(axis=1).max() > 0.5 or family.cls(**values).height_law() is not None:
        raise ValueError(
            f"The noise of {family.cls.__name__} is far from additive, so least squares cannot fit "
            "it. For a map with a height law, use estimate."
        )


def _with_variance(
    family: MapFamily, pairs: Pairs, fit: Fit, free: Sequence[str], scale: np.ndarray
) -> Fit:
    """Solve the estimating equations of mean and variance together, by reweighting."""
    # The variance is stationary where the strength of the noise is zero.
    values = fit.values | {name: fit.values[name] or 1.0 for name in _idle(fit)}
    for _ in range(4):
        mean, variance = predicted_moments(family, pairs, values)
        squares = (mean - pairs.after) ** 2
        is_noisy = variance.any(axis=1, keepdims=True)
        shape = np.where(is_noisy, variance / variance.mean(axis=1, keepdims=True), 1.0)
        shape = np.maximum(shape, 1e-6)
        level = np.maximum((squares / shape).mean(axis=1, keepdims=True), (1e-7 * scale) ** 2)
        expected = shape * level

        def residuals(trial: Values, squares: Any = squares, expected: Any = expected) -> Any:
            mean, variance = predicted_moments(family, pairs, trial)
            excess = (variance - squares) / (np.sqrt(2) * expected)
            noisy = variance.any(axis=1, keepdims=True)
            return np.concatenate([(mean - pairs.after) / np.sqrt(expected), excess * noisy])

        fit = solve(residuals, values, free, family.positive)
        values = fit.values
    errors = predicted_moments(family, pairs, values)[0] - pairs.after
    fit.errors, fit.scores = errors / scale, (errors / np.sqrt(expected))[is_noisy[:, 0]]
    return fit
