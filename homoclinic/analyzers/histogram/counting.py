"""Counts values in bins."""

from collections.abc import Callable

import numpy as np

from homoclinic.arithmetic.values import Probe
from homoclinic.execution.loops import compiled
from homoclinic.results.labels import Fields
from homoclinic.stream import TABLE_BATCHES, Reduction, Tables, Tally

# Of the table that leads from a value to its bin. A cell that holds an edge needs a search.
_CELLS_IN_A_BIN, _MOST_CELLS = 128, 2**20
_FINE = 12  # bins of one width have 2 to this power of cells
_ROWS = 32  # steps that are placed at a time


def counting(
    name: str,
    edges: np.ndarray,
    centre: np.ndarray,
    scale: np.ndarray,
    finish: Callable[[Tables, np.ndarray], Fields],
) -> Reduction:
    """Return the reduction that counts values in each bin, then those outside, then infinities."""
    guide = _guide(edges)

    def begin(points: np.ndarray, batches: int) -> Tally:
        counts = np.zeros((batches, len(points), len(edges) + 1))
        units = np.stack([centre[points], scale[points]])

        def add(block: np.ndarray, batch: int) -> None:
            _add(block[0], edges, guide, units, counts[batch])

        return Tally(add, {"counts": counts.swapaxes(0, 1)})

    size = 4 * (len(edges) + 1)
    return Reduction([Probe(name)], begin, finish, TABLE_BATCHES, additive=True, size=size)


def _cell(value: float, low: float, rate: float, cells: float) -> np.int32:
    """Number equal cells from 1, with one more on each side. It never falls as ``value`` rises."""
    position = (value - low) * rate + 1
    position = position if position < cells + 1 else cells + 1
    return np.int32(position if position > 0 else 0.0)


def _guide(edges: np.ndarray) -> np.ndarray:
    """Return the bin of each cell that lies strictly between those of its edges, and else -1.

    Bins of one width need no table, and get an empty one.
    """
    bins = len(edges) - 1

    def cells_of_edges(cells: int) -> np.ndarray:
        rate = cells / (edges[-1] - edges[0])
        places = np.minimum((edges - edges[0]) * rate + 1, cells + 1)
        return np.asarray(places if 0 < rate < np.inf else np.zeros(bins + 1), np.int64)

    with np.errstate(all="ignore"):
        fine = cells_of_edges(bins << _FINE) - (np.arange(bins + 1) << _FINE)
        if bins << _FINE < 2**30 and fine[0] == 1 and np.isin(fine, (0, 1)).all():
            return np.empty(0, np.int32)
        cells = min(_CELLS_IN_A_BIN * bins, _MOST_CELLS)
        guide, own = np.full(cells + 2, -1, np.int32), cells_of_edges(cells)
    guide[own[0] : own[-1]] = np.arange(bins).repeat(np.diff(own))
    guide[own] = -1
    return guide


def _lead(cell: np.int32, is_even: bool) -> np.int32:
    """Return the cell or, among bins of one width, what `_guide` would make of it."""
    place = np.int32(cell >> _FINE if cell & (1 << _FINE) - 1 > 1 else -1)
    return place if is_even else cell


def _place(value: float, edges: np.ndarray) -> int:
    """Search for a number's column in the counts."""
    bins = len(edges) - 1
    if not edges[0] <= value <= edges[bins]:
        return bins + 1 if np.isinf(value) else bins
    place, above = 0, bins
    while above - place > 1:
        middle = (place + above) // 2
        place, above = (middle, above) if edges[middle] <= value else (place, middle)
    return place


@compiled("void(f8[:, ::1], f8[::1], i4[::1], f8[:, ::1], f8[:, ::1])", _cell, _lead, _place)
def _add(
    values: np.ndarray, edges: np.ndarray, guide: np.ndarray, units: np.ndarray, counts: np.ndarray
) -> None:
    lanes, is_even, low = len(counts), len(guide) == 0, edges[0]
    cells = float((len(edges) - 1) << _FINE if is_even else len(guide) - 2)
    rate = cells / (edges[-1] - low)
    found = np.empty((_ROWS, lanes), np.int32)
    for first in range(0, len(values), _ROWS):
        rows = values[first : first + _ROWS]
        # Apart from the counting, this vectorises: along time for one lane, and else across lanes.
        if lanes == 1:
            for time in range(len(rows)):
                value = (rows[time, 0] - units[0, 0]) / units[1, 0]
                found[time, 0] = _lead(_cell(value, low, rate, cells), is_even)
        else:
            for time in range(len(rows)):
                for lane in range(lanes):
                    value = (rows[time, lane] - units[0, lane]) / units[1, lane]
                    found[time, lane] = _lead(_cell(value, low, rate, cells), is_even)
        for lane in range(lanes):
            for time in range(len(rows)):
                place = found[time, lane] if is_even else guide[np.uint64(found[time, lane])]
                if place >= 0:
                    counts[lane, np.uint64(place)] += 1
                    continue
                value = (rows[time, lane] - units[0, lane]) / units[1, lane]
                if not np.isnan(value):
                    counts[lane, _place(value, edges)] += 1
