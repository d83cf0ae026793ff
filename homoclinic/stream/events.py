"""The one pass over events that exceedances and their intervals share."""

from collections.abc import Callable

import numpy as np

from homoclinic.labels import Field
from homoclinic.stream.base import (
    BATCHES,
    TABLE_BATCHES,
    Source,
    Statistic,
    Tables,
    Tally,
)
from homoclinic.stream.levels import Levels
from homoclinic.stream.loops import compiled

# The totals of a batch.
VALUES, EXCEEDANCES, EVENTS, INTERVALS, LENGTHS, SQUARES = range(6)

_WORD = 62  # steps whose bits fit in an integer, with room for a carry
_FEW_LANES = 8  # too few for a loop across them to pay


def count_events(
    stream: Source,
    levels: Levels,
    finish: Callable[[np.ndarray, np.ndarray], dict[str, Field]],
    run: int = 1,
    longest: int = -1,
) -> dict[str, Field]:
    """Return what ``finish`` makes of the totals, and of the counts of intervals by length.

    Both are [point, member, batch, level, ...]. Lengths run to ``longest``, and then one count
    holds all that are longer.
    """

    def begin(points: np.ndarray, batches: int) -> Tally:
        totals = np.zeros((levels.count, len(points), batches, 6))
        lengths = np.zeros((levels.count, len(points), batches, longest + 2))
        quiet = np.full((levels.count, len(points)), -1, np.int64)

        def add(block: np.ndarray, batch: int) -> None:
            for k in range(levels.count):
                values, level = levels.compared(block, points, k)
                _add(values, level, levels.direction, run, quiet[k], totals[k], lengths[k], batch)

        return Tally(
            add, {"totals": np.moveaxis(totals, 0, 2), "lengths": np.moveaxis(lengths, 0, 2)}
        )

    def finish_slab(tables: Tables, points: np.ndarray) -> dict[str, Field]:
        values = tables["totals"][..., 0, VALUES].sum(axis=(1, 2))
        return finish(tables["totals"], tables["lengths"]) | {"values": Field(values, "")}

    batches = BATCHES if longest < 0 else TABLE_BATCHES
    size = levels.count * (longest + 32)
    fields = stream.reduce(Statistic(levels.probes, begin, finish_slab, batches, True, size))
    missing = (fields.pop("values").values < stream.n * stream.members) & ~levels.is_undefined
    if stream.is_gapless:
        stream.caution(missing, f"{levels.name} is NaN at times", ", which count as gaps.")
    return levels.label(fields)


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
    above[:], below[:] = 0, 0
    for time in range(len(values)):
        for lane in range(len(levels)):
            value, level = direction * values[time, lane], direction * levels[lane]
            above[lane] |= 1 << time if value > level else 0
            below[lane] |= 1 << time if value <= level else 0


@compiled(
    "void(f8[:, ::1], f8[::1], f8, i8, i8[::1], f8[:, :, ::1], f8[:, :, ::1], i8)",
    _pack,
    _trailing_ones,
)
def _add(
    values: np.ndarray,
    levels: np.ndarray,
    direction: float,
    run: int,
    quiet: np.ndarray,
    totals: np.ndarray,
    lengths: np.ndarray,
    batch: int,
) -> None:
    """``quiet`` counts steps since each lane's last exceedance: -1 before one, or after a gap.

    Steps are first packed into bits. Each run of like steps then counts at once.
    """
    lanes, overflow = len(levels), lengths.shape[2] - 1
    above, below = np.empty(lanes, np.int64), np.empty(lanes, np.int64)
    for first in range(0, len(values), _WORD):
        steps = min(_WORD, len(values) - first)
        _pack(values[first : first + steps], levels, direction, above, below)
        for lane in range(lanes):
            waited, time, gaps = quiet[lane], 0, 0
            while time < steps:
                calm = _trailing_ones(below[lane] >> time)
                waited += calm if waited >= 0 else 0
                burst = _trailing_ones(above[lane] >> (time + calm))
                time += calm + burst
                if burst:
                    totals[lane, batch, EXCEEDANCES] += burst
                    totals[lane, batch, EVENTS] += waited < 0 or waited >= run
                    totals[lane, batch, INTERVALS] += burst - (waited < 0)
                    lengths[lane, batch, 0] += burst - 1
                    if waited >= 0:
                        totals[lane, batch, LENGTHS] += waited
                        totals[lane, batch, SQUARES] += float(waited) ** 2
                        lengths[lane, batch, min(waited, overflow)] += 1
                    waited = 0
                elif not calm:
                    waited, time, gaps = -1, time + 1, gaps + 1
            totals[lane, batch, VALUES] += steps - gaps
            quiet[lane] = waited
