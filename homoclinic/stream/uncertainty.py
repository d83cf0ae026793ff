"""Standard errors that allow for serial correlation: a jackknife over batches.

Leaving out one batch at a time shows each batch's influence on a statistic. Where neighbouring
batches of an orbit are still correlated, their covariances are added for as long as they stay
positive, in the manner of Geyer (1992).
"""

from collections.abc import Callable

import numpy as np

from homoclinic.labels import Field, Fields, with_error

#: The field that carries `warning_flags` to the stream, and the flags. It is no part of a result.
WARNINGS, TOO_SHORT, UNSETTLED = "_warnings", 1, 2

_FEWEST_BATCHES = 16  # in all, below which there is no error bar
_MANY_MEMBERS = 16  # whose scatter alone gives it
_FEWEST_INDEPENDENT = 32  # stretches of a series, below which it is too small
_CHANCE = 3.5  # standard errors
_ROUNDING = 1e-9
_LAGS = 8  # that are tried at a time


def estimate_with_errors(totals: np.ndarray, statistics: Callable[[np.ndarray], Fields]) -> Fields:
    """Evaluate statistics of additive totals, given as [point, member, batch, ...].

    ``statistics`` sees such an array, with one member and batch or with all of them. The first
    statistic also gives the `warning_flags`.
    """
    whole = totals.sum(axis=(1, 2), keepdims=True)
    left_out = statistics(whole - totals)
    first = next(iter(left_out.values()))
    # Among the many values of a spectrum, some would always look suspect by chance.
    judged = np.nansum(first.values, axis=-1) if first.dims else first.values
    fields = {WARNINGS: Field(warning_flags(judged), "")}
    if len({field.values.shape for field in left_out.values()}) == 1:
        errors = standard_error(np.stack([field.values for field in left_out.values()], axis=3))
        each = list(errors.swapaxes(0, 1))
    else:
        each = [standard_error(field.values) for field in left_out.values()]
    for (name, field), own in zip(statistics(whole).items(), each, strict=True):
        value = field.values[:, 0, 0]
        error = np.where(np.isfinite(value), own, np.nan)
        fields |= with_error(name, field._replace(values=value), error)
    return fields


def standard_error(left_out: np.ndarray) -> np.ndarray:
    """Return the error of a statistic, from its values without each [point, member, batch]."""
    influence, unit = _influence(left_out)
    members, batches = influence.shape[-2:]
    count = members * batches
    if count < _FEWEST_BATCHES:
        return np.full(unit.shape, np.nan)
    if members >= _MANY_MEMBERS:  # members are independent, however long their memory
        variance = (influence.sum(axis=-1) ** 2).sum(axis=-1) * members / (members - 1)
        if batches > 1:  # unless they move in step, when only time shows the error
            shared = (influence.sum(axis=-2) ** 2).sum(axis=-1) * batches / (batches - 1)
            variance = variance + shared * _move_in_step(influence)
        return np.asarray(np.ldexp(np.sqrt(variance) * (count - 1) / count, unit))
    total, width = _long_run(influence)
    # Taking out the mean has cost `width` degrees of freedom.
    return np.asarray(np.ldexp(np.sqrt(total / (count * (count - width))) * (count - 1), unit))


def warning_flags(left_out: np.ndarray) -> np.ndarray:
    """Flag each point at which the `standard_error` of some statistic is plainly too small."""
    influence, unit = _influence(left_out)
    members, batches = influence.shape[-2:]
    count, flags = members * batches, np.zeros(unit.shape, np.int64)
    if count >= _FEWEST_BATCHES and batches > 1:
        squares = _covariance(influence, 0)
        if members < _MANY_MEMBERS:
            is_slow = _covariance(influence, 1) > _CHANCE * squares / np.sqrt(count)
            if is_slow.any():
                is_short = count * squares < _FEWEST_INDEPENDENT * _long_run(influence)[0]
                flags += TOO_SHORT * (is_slow & is_short)
        if members >= _MANY_MEMBERS // 2:
            flags += UNSETTLED * _move_in_step(influence)
        if flags.any():
            flags *= np.ldexp(np.sqrt(squares), unit) > _ROUNDING * abs(left_out[:, 0, 0])
    return np.asarray(np.bitwise_or.reduce(flags.reshape(len(flags), -1), axis=1))


def _move_in_step(influence: np.ndarray) -> np.ndarray:
    """Tell whether the members' first batches share an influence, which will not average out."""
    members = influence.shape[-2]
    lead = influence[..., 0] - influence[..., 1:].mean(axis=-1)
    scatter = lead.std(axis=-1, ddof=1) / np.sqrt(members)
    return np.asarray(abs(lead.mean(axis=-1)) > (_CHANCE + 1.5 + 50 / members) * scatter)


def _influence(left_out: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each batch's influence as [point, ..., member, batch], and its binary exponent."""
    series = np.ascontiguousarray(np.moveaxis(left_out, (1, 2), (-2, -1)))
    influence = series - series[..., :1, :1]
    influence -= influence.mean(axis=(-2, -1), keepdims=True)
    # In units of the largest, or the squares of a tiny statistic would give an error of zero.
    unit = np.frexp(abs(influence).max(axis=(-2, -1)))[1]
    return np.ldexp(influence, -unit[..., None, None]), unit


def _covariance(influence: np.ndarray, lag: int) -> np.ndarray:
    products = influence[..., lag:] * influence[..., : influence.shape[-1] - lag]
    return np.asarray(products.sum(axis=(-2, -1)))


def _long_run(influence: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the sum of the covariances, and the number of lags in it."""
    members, batches = influence.shape[-2:]
    total = _covariance(influence, 0)
    width = np.ones_like(total)
    # Chance alone gives a correlation of about 1/√count, and adding that would add only noise.
    correlated = _covariance(influence, 1) > total / np.sqrt(members * batches)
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
