"""The pass that measures moments, on which bins and levels build too."""

from collections.abc import Sequence

import numpy as np

from homoclinic.arithmetic.values import Probe
from homoclinic.execution.loops import compiled
from homoclinic.results.labels import Field, Fields, power_of
from homoclinic.stream.base import Reduction, Stream, Tables, Tally
from homoclinic.stream.uncertainty import estimate_with_errors

# A batch's sums are the count, four powers, and for neighbouring pairs their count, their sum and
# their product. A lane's marks are its first value, its last distance, its least and its greatest.
_GROUP = 64
_AT_ONCE = 4  # steps that are added before the sums go back to memory
_ORIGIN, _BEFORE, _LOW, _HIGH = (row * _GROUP for row in range(8, 12))

_POWERS = {"mean": 1, "min": 1, "max": 1, "variance": 2}  # of the observable's unit


def measure(stream: Stream, probes: Sequence[Probe]) -> list[dict[str, Field]]:
    """Return the moments of each probe, by their bare names."""

    def begin(points: np.ndarray, batches: int) -> Tally:
        sums = np.zeros((len(probes), len(points), batches, 8))
        marks = np.full((len(probes), len(points), 4), (np.nan, np.nan, np.inf, -np.inf))

        def add_many(block: np.ndarray, batch: int, cuts: np.ndarray) -> None:
            for values, own_marks, own_sums in zip(block, marks, sums, strict=True):
                _add(values, own_marks, own_sums, batch, cuts)

        def add(block: np.ndarray, batch: int) -> None:
            add_many(block, batch, np.array([0, block.shape[1]]))

        tables = {"sums": sums.transpose(1, 2, 0, 3), "marks": marks.transpose(1, 0, 2)}
        return Tally(add, tables, add_many)

    def finish(tables: Tables, points: np.ndarray) -> dict[str, Field]:
        return {
            f"{k} {name}": field
            for k in range(len(probes))
            for name, field in _finish(
                tables["sums"][..., k, :], tables["marks"][..., k, :]
            ).items()
        }

    fields = stream.reduce(Reduction(probes, begin, finish, size=64 * len(probes)))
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


def _add_steps(work: np.ndarray, k: int, values: tuple[float, ...], count: int) -> None:
    """Add the first so many of a lane's values. The rest repeat the last of those."""
    origin, before, low, high = (
        work[_ORIGIN + k],
        work[_BEFORE + k],
        work[_LOW + k],
        work[_HIGH + k],
    )
    for step in range(_AT_ONCE):
        value = values[step]
        origin = value if np.isnan(origin) & (abs(value) < np.inf) else origin
        distance = value if abs(value) == np.inf else value - origin
        present = (step < count) & (not np.isnan(distance))
        paired = present & (not np.isnan(before))
        d = distance if present else 0.0
        square = d * d
        work[k] += 1.0 if present else 0.0
        work[_GROUP + k] += d
        work[2 * _GROUP + k] += square
        work[3 * _GROUP + k] += square * d
        work[4 * _GROUP + k] += square * square
        work[5 * _GROUP + k] += 1.0 if paired else 0.0
        work[6 * _GROUP + k] += d + before if paired else 0.0
        work[7 * _GROUP + k] += d * before if paired else 0.0
        before = distance
        low, high = value if value < low else low, value if value > high else high
    work[_ORIGIN + k], work[_BEFORE + k], work[_LOW + k], work[_HIGH + k] = (
        origin,
        before,
        low,
        high,
    )


@compiled("void(f8[:, ::1], f8[:, ::1], f8[:, :, ::1], i8, i8[::1])", _add_steps)
def _add(
    values: np.ndarray, marks: np.ndarray, sums: np.ndarray, batch: int, cuts: np.ndarray
) -> None:
    """Add powers of each value's distance from the lane's first, which keeps them accurate."""
    # One flat buffer with fixed offsets is what lets the loop over lanes vectorise.
    work = np.empty(12 * _GROUP + 8)
    work = work[-np.int64(work.ctypes.data) // 8 % 8 :]  # from the start of a cache line
    for first in range(0, len(marks), _GROUP):
        width = min(_GROUP, len(marks) - first)
        for piece in range(len(cuts) - 1):
            for k in range(width):
                for row in range(8):
                    work[row * _GROUP + k] = sums[first + k, batch + piece, row]
                for row in range(4):
                    work[(8 + row) * _GROUP + k] = marks[first + k, row]
            last = cuts[piece + 1] - 1
            for time in range(cuts[piece], last + 1, _AT_ONCE):
                for k in range(width):
                    lane = np.uint64(first + k)
                    steps = (
                        values[time, lane],
                        values[min(time + 1, last), lane],
                        values[min(time + 2, last), lane],
                        values[min(time + 3, last), lane],
                    )
                    _add_steps(work, k, steps, last + 1 - time)
            for k in range(width):
                for row in range(8):
                    sums[first + k, batch + piece, row] = work[row * _GROUP + k]
                for row in range(4):
                    marks[first + k, row] = work[(8 + row) * _GROUP + k]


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
