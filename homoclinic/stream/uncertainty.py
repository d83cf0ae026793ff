"""Standard errors that allow for serial correlation: a jackknife over batches.

Leaving out one batch at a time shows each batch's influence on a statistic. Where neighbouring
batches of an orbit are still correlated, their covariances are added for as long as they stay
positive, in the manner of Geyer (1992).
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from homoclinic.results.labels import Field, Fields, with_error

#: The field that carries `Jackknife.flags` to the stream, and the flags. It is no part of a result.
WARNINGS, TOO_SHORT, UNSETTLED = "_warnings", 1, 2

_FEWEST_BATCHES = 16  # in all, below which there is no error bar
_MANY_MEMBERS = 16  # whose scatter alone gives it
_FEWEST_INDEPENDENT = 32  # stretches of a series, below which it is too small
_CHANCE = 3.5  # standard errors
_ROUNDING = 1e-9
_LAGS = 8  # that are tried at a time


def estimate_with_errors(totals: np.ndarray, statistics: Callable[[np.ndarray], Fields]) -> Fields:
    """Evaluate statistics of additive totals, given as [point, member, batch, ...].

    ``statistics`` sees such an array with one member. Its batches are the whole, and then the
    whole less each batch. The first statistic also gives the `Jackknife.flags`.
    """
    points, members, batches, *rest = totals.shape
    cases = np.empty((points, 1, 1 + members * batches, *rest))
    cases[:, :, :1] = whole = totals.sum(axis=(1, 2), keepdims=True)
    np.subtract(whole, totals.reshape(points, 1, members * batches, *rest), out=cases[:, :, 1:])
    found = statistics(cases)
    left_out = [
        x.values[:, 0, 1:].reshape(points, members, batches, *x.values.shape[3:])
        for x in found.values()
    ]
    is_alike = len({x.shape for x in left_out}) == 1
    groups = [left_out] if is_alike else [[x] for x in left_out]
    knives = [Jackknife(np.stack(group, axis=3)) for group in groups]
    errors = [x for knife in knives for x in knife.errors().swapaxes(0, 1)]
    if next(iter(found.values())).dims:
        # Among the many values of a spectrum, some would always look suspect by chance.
        flags = Jackknife(np.nansum(left_out[0], axis=-1)).flags()
    else:
        flags = knives[0].flags(np.s_[:, 0])
    fields = {WARNINGS: Field(flags, "")}
    for (name, field), own in zip(found.items(), errors, strict=True):
        value = field.values[:, 0, 0]
        error = np.where(np.isfinite(value), own, np.nan)
        fields |= with_error(name, Field(value, *field[1:]), error)
    return fields


class Jackknife:
    """What follows from a statistic's values without each [point, member, batch]."""

    def __init__(self, left_out: np.ndarray) -> None:
        self._size = abs(left_out[:, 0, 0])
        self._members, self._batches = left_out.shape[1:3]
        self._count = self._members * self._batches
        self._influence, self._unit = _influence(left_out)

    @functools.cached_property
    def _covariances(self) -> tuple[np.ndarray, np.ndarray]:
        return _covariance(self._influence, 0), _covariance(self._influence, 1)

    @functools.cached_property
    def _sum_over_lags(self) -> tuple[np.ndarray, np.ndarray]:
        return _long_run(self._influence, *self._covariances)

    def errors(self) -> np.ndarray:
        """Return the standard errors."""
        influence, members, batches = self._influence, self._members, self._batches
        if (count := self._count) < _FEWEST_BATCHES:
            return np.full(self._unit.shape, np.nan)
        if members >= _MANY_MEMBERS:  # members are independent, however long their memory
            variance = (influence.sum(axis=-1) ** 2).sum(axis=-1) * members / (members - 1)
            if batches > 1:  # unless they move in step, when only time shows the error
                shared = (influence.sum(axis=-2) ** 2).sum(axis=-1) * batches / (batches - 1)
                variance = variance + shared * _move_in_step(influence)
            return np.asarray(np.ldexp(np.sqrt(variance) * (count - 1) / count, self._unit))
        total, width = self._sum_over_lags
        # Taking out the mean has cost `width` degrees of freedom.
        error = np.sqrt(total / (count * (count - width))) * (count - 1)
        return np.asarray(np.ldexp(error, self._unit))

    def flags(self, judged: tuple[slice | int, ...] = ()) -> np.ndarray:
        """Flag each point at which one of the ``judged`` `errors` is plainly too small."""
        count, flags = self._count, np.zeros(self._unit.shape, np.int64)
        if count >= _FEWEST_BATCHES and self._batches > 1:
            squares, neighbours = self._covariances
            if self._members < _MANY_MEMBERS:
                is_slow = neighbours > _CHANCE * squares / math.sqrt(count)
                if is_slow.any():
                    is_short = count * squares < _FEWEST_INDEPENDENT * self._sum_over_lags[0]
                    flags += TOO_SHORT * (is_slow & is_short)
            if self._members >= _MANY_MEMBERS // 2:
                flags += UNSETTLED * _move_in_step(self._influence)
            if flags.any():
                flags *= np.ldexp(np.sqrt(squares), self._unit) > _ROUNDING * self._size
        return np.asarray(np.bitwise_or.reduce(flags[judged].reshape(len(flags), -1), axis=1))


def _move_in_step(influence: np.ndarray) -> np.ndarray:
    """Tell whether the members' first batches share an influence, which will not average out."""
    members = influence.shape[-2]
    lead = influence[..., 0] - influence[..., 1:].mean(axis=-1)
    scatter = lead.std(axis=-1, ddof=1) / np.sqrt(members)
    return np.asarray(abs(lead.mean(axis=-1)) > (_CHANCE + 1.5 + 50 / members) * scatter)


def _influence(left_out: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each batch's influence as [point, ..., member, batch], and its binary exponent."""
    series = left_out.transpose(0, *range(3, left_out.ndim), 1, 2)
    influence = np.subtract(series, series[..., :1, :1], order="C")
    influence -= influence.sum(axis=(-2, -1), keepdims=True) / math.prod(series.shape[-2:])
    # In units of the largest, or the squares of a tiny statistic would give an error of zero.
    unit = np.maximum(np.frexp(abs(influence).max(axis=(-2, -1)))[1], -1000)
    influence *= np.ldexp(1.0, -unit)[..., None, None]
    return influence, unit


def _covariance(influence: np.ndarray, lag: int) -> np.ndarray:
    products = influence[..., lag:] * influence[..., : influence.shape[-1] - lag]
    return np.asarray(products.sum(axis=(-2, -1)))


def _long_run(
    influence: np.ndarray, squares: np.ndarray, neighbours: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the sum of the covariances, and the number of lags in it."""
    members, batches = influence.shape[-2:]
    total, width = squares.copy(), np.ones(squares.shape)
    # Chance alone gives a correlation of about 1/√count, and adding that would add only noise.
    correlated = neighbours > squares / math.sqrt(members * batches)
    longest = min(batches, members * batches // 4)
    for first in range(1, longest, _LAGS):
        if not correlated.any():
            break
        own, lags = influence[correlated], min(_LAGS, longest - first)
        padded = np.concatenate([own, np.zeros((len(own), members, first + lags))], axis=-1)
        later = padded[..., np.arange(first, first + lags)[:, None] + np.arange(batches)]
        terms = (later * own[..., None, :]).sum(axis=-1).sum(axis=1)
        kept = np.logical_and.accumulate(terms > 0, axis=1)
        total[correlated] += 2 * (terms * kept).sum(axis=1)
        width[correlated] += 2 * kept.sum(axis=1)
        correlated[correlated] = kept[:, -1]
    return total, width


def left_out_means(sums: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return ``sums / counts``, each added up over [point, member, batch], without each batch."""
    rest = [part.sum(axis=(1, 2), keepdims=True) - part for part in (sums, counts)]
    return np.asarray(rest[0] / rest[1])
