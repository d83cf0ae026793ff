"""The pass that measures moments, on which bins and levels build too."""

import functools
from collections.abc import Sequence

import numpy as np

from homoclinic.arithmetic.values import Probe, Values
from homoclinic.engine.totals import Totals, Update
from homoclinic.results.labels import Field, Fields, power_of
from homoclinic.stream.base import BATCHES, Stream, Tables
from homoclinic.stream.totalling import Measure, totalling
from homoclinic.stream.uncertainty import estimate_with_errors

_POWERS = {"mean": 1, "min": 1, "max": 1, "variance": 2}  # of the observable's unit


def measure(stream: Stream, probes: Sequence[Probe]) -> list[dict[str, Field]]:
    """Return the moments of each probe, by their bare names."""

    def finish(tables: Tables, points: np.ndarray) -> dict[str, Field]:
        sums, marks = tables["moment sums"], tables["moment carried"]
        return {
            f"{k} {name}": field
            for k in range(len(probes))
            for name, field in _finish(sums[..., k, :], marks[..., k, :]).items()
        }

    moments = Measure(_totals(), [[probe] for probe in probes], (np.nan, np.nan, np.inf, -np.inf))
    size = 64 * len(probes)
    fields = stream.reduce(totalling({"moment": moments}, stream.n, finish, BATCHES, size))
    found: list[Fields] = [{} for _ in probes]
    units = [stream.units(probe.name) for probe in probes]
    for key, field in fields.items():
        number, name = key.split()
        if own := units[int(number)]:
            field = field._replace(
                units=power_of(own, _POWERS.get(name.removesuffix("_stderr"), 0))
            )
        found[int(number)][name] = field
    return found


def report_infinite(stream: Stream, name: str, found: Fields) -> None:
    """Warn if an observable was infinite, or never defined."""
    doubtful = ". Its statistics are not those of a well-defined series."
    infinite = np.isinf(found["min"].values) | np.isinf(found["max"].values)
    trouble = f"{name} is infinite at times, as on a singular point of a map"
    stream.warn_where(infinite, trouble, doubtful)
    stream.warn_of_nan(found["count"].values, name, f", which are left out{doubtful}")
    if not stream.is_gapless:
        stream.warn_where(found["count"].values == 0, f"{name} is all NaN", doubtful)


def _update(observed: Values, marks: Values) -> Update:
    """Add powers of each value's distance from the lane's first, which keeps them accurate.

    The sums are the count, four powers, and for neighbouring pairs their count, their sum and their
    product. The marks are the first finite value, the last distance, the least and the greatest.
    """
    (value,), (origin, before, low, high) = observed, marks
    origin = np.where(np.isnan(origin), np.where(np.isfinite(value), value, origin), origin)
    distance = np.where(np.isinf(value), value, value - origin)
    is_present, square = ~np.isnan(value), distance * distance
    is_paired = is_present & ~np.isnan(before)
    powers = 1.0, distance, square, square * distance, square * square
    pairs = 1.0, distance + before, distance * before
    terms = [np.where(is_present, x, 0.0) for x in powers]
    terms += [np.where(is_paired, x, 0.0) for x in pairs]
    low, high = np.where(value < low, value, low), np.where(value > high, value, high)
    return Update(terms, (origin, distance, low, high))


@functools.cache
def _totals() -> Totals:
    return Totals.trace(_update, observed=1, carried=4)


def _shifted(sums: np.ndarray, by: np.ndarray) -> list[np.ndarray]:
    """Return each sum as it would be had ``by`` been added to every value."""
    count, s1, s2, s3, s4, pairs, ends, products = sums.transpose(3, 0, 1, 2).copy()
    moved, paired = by * count, by * pairs
    return [
        count,
        s1 + moved,
        s2 + by * (2 * s1 + moved),
        s3 + by * (3 * s2 + by * (3 * s1 + moved)),
        s4 + by * (4 * s3 + by * (6 * s2 + by * (4 * s1 + moved))),
        pairs,
        ends + 2 * paired,
        products + by * (ends + paired),
    ]


def _finish(sums: np.ndarray, marks: np.ndarray) -> dict[str, Field]:
    sums = np.ascontiguousarray(sums)
    origins = np.where(np.isnan(marks[..., :1]), 0.0, marks[..., :1])
    common = origins[:, :1]
    members = sums.shape[1]

    def statistics(totals: np.ndarray) -> Fields:
        mean = totals[..., 1] / totals[..., 0]
        count, _, m2, m3, m4, pairs, _, lagged = _shifted(totals, -mean)
        spread = np.maximum(m2, 0) / count
        resolved = np.where(spread > 1e-145, spread, np.nan)  # its fourth powers underflow
        # Without gaps, this is the usual ratio of the two sums.
        correlation = lagged / pairs / resolved * (1 - members / count)
        return {
            "mean": Field(common + mean, "mean"),
            "variance": Field(spread * count / (count - 1), "variance"),
            "skewness": Field(m3 / count / (resolved * np.sqrt(resolved)), "skewness"),
            "kurtosis": Field(m4 / count / (resolved * resolved) - 3, "excess kurtosis"),
            "autocorrelation": Field(correlation, "lag-1 autocorrelation"),
        }

    pooled = np.stack(_shifted(sums, origins - common), axis=-1) if members > 1 else sums
    fields = estimate_with_errors(np.ascontiguousarray(pooled), statistics)
    count = sums[..., 0].sum(axis=(1, 2)).astype(np.int64)
    return fields | {
        "min": Field(np.where(count, marks[..., 2].min(axis=1), np.nan), "least value"),
        "max": Field(np.where(count, marks[..., 3].max(axis=1), np.nan), "greatest value"),
        "count": Field(count, "number of values"),
    }
