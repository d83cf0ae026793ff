"""The one pass over events that exceedances, their intervals and their durations share."""

from collections.abc import Callable

import numpy as np

from homoclinic.engine.loops import compiled
from homoclinic.labels import Field, Fields
from homoclinic.stream.base import BATCHES, TABLE_BATCHES, Reduction, Stream, Tables, Tally
from homoclinic.stream.levels import Levels
from homoclinic.stream.uncertainty import estimate_with_errors

# The totals of a batch. The last three are the count, the sum and the squares of some lengths.
VALUES, EXCEEDANCES, EVENTS, COUNT, LENGTHS, SQUARES = range(6)
# Whose lengths those are: of all intervals, of the intervals between events, or of the events.
INTERVALS, LULLS, BURSTS = range(3)

_WORD = 62  # steps whose bits fit in an integer, with room for a carry
_AT_ONCE = 4  # steps that are packed before the bits go back to memory
_FEW_LANES = 8  # too few for a loop across them to pay


def count_events(
    stream: Stream,
    levels: Levels,
    finish: Callable[[np.ndarray, np.ndarray], Fields],
    run: int,
    kind: int = INTERVALS,
    longest: int = -1,
) -> Fields:
    """Return what ``finish`` makes of the totals, and of the counts by length.

    Both are [point, member, batch, level, ...]. Lengths run to ``longest``, and then one count
    holds all that are longer.
    """

    def begin(points: np.ndarray, batches: int) -> Tally:
        totals = np.zeros((levels.count, len(points), batches, 6))
        lengths = np.zeros((levels.count, len(points), batches, longest + 2))
        marks = np.zeros((levels.count, len(points), 3), np.int64)

        def add(block: np.ndarray, batch: int) -> None:
            for k, own in enumerate(zip(marks, totals, lengths, strict=True)):
                values, level = levels.compared(block, points, k)
                _add(values, level, levels.direction, run, kind, batch, *own)

        return Tally(
            add, {"totals": np.moveaxis(totals, 0, 2), "lengths": np.moveaxis(lengths, 0, 2)}
        )

    def finish_slab(tables: Tables, points: np.ndarray) -> Fields:
        values = tables["totals"][..., 0, VALUES].sum(axis=(1, 2))
        values[levels.is_undefined[points]] = np.inf
        return finish(tables["totals"], tables["lengths"]) | {"values": Field(values, "")}

    batches = BATCHES if longest < 0 else TABLE_BATCHES
    size = levels.count * (longest + 32)
    fields = stream.reduce(Reduction(levels.probes, begin, finish_slab, batches, True, size))
    stream.warn_of_nan(fields.pop("values").values, levels.name, ", which count as gaps.")
    return levels.label(fields)


def exceedance_fields(totals: np.ndarray) -> Fields:
    """Return the statistics of exceedances, from its totals as [point, member, batch, ...]."""

    def statistics(sums: np.ndarray) -> Fields:
        chance = sums[..., EXCEEDANCES] / sums[..., VALUES]
        return {
            "exceedance_probability": Field(chance, "exceedance probability"),
            "extremal_index": Field(sums[..., EVENTS] / sums[..., EXCEEDANCES], "extremal index"),
        }

    fields, counts = (
        estimate_with_errors(totals, statistics),
        totals.sum(axis=(1, 2)).astype(np.int64),
    )
    # A level that was never passed, or always, is not known to be so with no error.
    errors = fields["exceedance_probability_stderr"].values
    errors[fields["exceedance_probability"].values % 1 == 0] = np.nan
    return fields | {
        "exceedance_count": Field(counts[..., EXCEEDANCES], "number of exceedances"),
        "event_count": Field(counts[..., EVENTS], "number of events"),
    }


def _trailing_ones(bits: int) -> int:
    """Read the place of the lowest clear bit off a float's exponent."""
    return int(np.float64(~bits & (bits + 1)).view(np.int64) >> 52) - 1023


def _pack(
    values: np.ndarray, levels: np.ndarray, direction: float, above: np.ndarray, below: np.ndarray
) -> None:
    """Set a bit for each step that passes its lane's level, or does not. A gap sets neither."""
    if len(levels) < _FEW_LANES:
        for lane in range(len(levels)):
            level, high, low = direction * levels[lane], 0, 0
            for time in range(len(values)):
                high |= (direction * values[time, lane] > level) << time
                low |= (direction * values[time, lane] <= level) << time
            above[lane], below[lane] = high, low
        return
    last = len(values) - 1
    for first in range(0, len(values), _AT_ONCE):
        for lane in range(len(levels)):
            level = direction * levels[lane]
            high, low = above[lane] if first else 0, below[lane] if first else 0
            for offset in range(_AT_ONCE):
                step = min(first + offset, last)
                value = direction * values[np.uint64(step), lane]
                high |= 1 << step if value > level else 0
                low |= 1 << step if value <= level else 0
            above[lane], below[lane] = high, low


@compiled(
    "void(f8[:, ::1], f8[::1], f8, i8, i8, i8, i8[:, ::1], f8[:, :, ::1], f8[:, :, ::1])",
    _pack,
    _trailing_ones,
)
def _add(
    values: np.ndarray,
    levels: np.ndarray,
    direction: float,
    run: int,
    kind: int,
    batch: int,
    marks: np.ndarray,
    totals: np.ndarray,
    lengths: np.ndarray,
) -> None:
    """Pack steps into bits, so that each run of like steps counts at once.

    A lane's ``marks`` are the quiet steps since its last exceedance or gap, whether that was an
    exceedance, and the steps of the present event, or 0 unless its beginning was seen.
    """
    lanes, overflow = len(levels), lengths.shape[2] - 1
    above, below = np.empty(lanes, np.int64), np.empty(lanes, np.int64)
    shortest = run if kind == LULLS else 0
    for first in range(0, len(values), _WORD):
        steps = min(_WORD, len(values) - first)
        _pack(values[first : first + steps], levels, direction, above, below)
        for lane in range(lanes):
            quiet, has_begun, span = marks[lane, 0], marks[lane, 1], marks[lane, 2]
            time, gaps = 0, 0
            while time < steps:
                calm = _trailing_ones(below[lane] >> time)
                burst = _trailing_ones(above[lane] >> (time + calm))
                time, quiet, length = time + calm + burst, quiet + calm, -1
                if kind != BURSTS:
                    length = quiet if burst and has_begun and quiet >= shortest else -1
                elif quiet >= run:
                    length, span = span if span else -1, burst
                elif span and burst:
                    span += quiet + burst
                if length >= 0:
                    totals[lane, batch, COUNT] += 1
                    totals[lane, batch, LENGTHS] += length
                    totals[lane, batch, SQUARES] += float(length) ** 2
                    lengths[lane, batch, min(length, overflow)] += 1
                if burst:
                    totals[lane, batch, EXCEEDANCES] += burst
                    totals[lane, batch, EVENTS] += quiet >= run or not has_begun
                    if kind == INTERVALS:
                        totals[lane, batch, COUNT] += burst - 1
                        lengths[lane, batch, 0] += burst - 1
                    quiet, has_begun = 0, 1
                elif not calm:
                    quiet, has_begun, span, time, gaps = 0, 0, 0, time + 1, gaps + 1
            totals[lane, batch, VALUES] += steps - gaps
            marks[lane, 0], marks[lane, 1], marks[lane, 2] = quiet, has_begun, span
