"""Counts values in bins."""

from collections.abc import Callable

import numpy as np

from homoclinic.core import Probe
from homoclinic.labels import Fields
from homoclinic.stream import TABLE_BATCHES, Reduction, Tables, Tally, compiled

# Of the table that leads from a value to its bin. A cell that holds an edge needs a search.
_CELLS_IN_A_BIN, _MOST_CELLS = 128, 2**20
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


def _cell(value: float, low: float, rate: float, cells: int) -> np.int32:
    """Number equal cells from 1, with one more on each side. It never falls as ``value`` rises."""
    position = (value - low) * rate + 1
    position = position if position < cells + 1 else cells + 1
    return np.int32(position if position > 0 else 0.0)


@compiled("i4[::1](f8[::1])", _cell)
def _guide(edges: np.ndarray) -> np.ndarray:
    """Return the bin of each cell that lies strictly between those of its edges, and else -1."""
    cells = min(_CELLS_IN_A_BIN * (len(edges) - 1), _MOST_CELLS)
    rate = cells / (edges[-1] - edges[0])
    guide = np.full(cells + 2, -1, np.int32)
    for place in range(len(edges) - 1 if 0 < rate < np.inf else 0):
        left = _cell(edges[place], edges[0], rate, cells)
        guide[left + 1 : _cell(edges[place + 1], edges[0], rate, cells)] = place
    return guide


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


@compiled("void(f8[:, ::1], f8[::1], i4[::1], f8[:, ::1], f8[:, ::1])", _cell, _place)
def _add(
    values: np.ndarray, edges: np.ndarray, guide: np.ndarray, units: np.ndarray, counts: np.ndarray
) -> None:
    lanes, cells, low = len(counts), len(guide) - 2, edges[0]
    rate = cells / (edges[-1] - low)
    found = np.empty((_ROWS, lanes), np.uint32)
    for first in range(0, len(values), _ROWS):
        rows = values[first : first + _ROWS]
        # Apart from the counting, this vectorises: along time for one lane, and else across lanes.
        if lanes == 1:
            for time in range(len(rows)):
                value = (rows[time, 0] - units[0, 0]) / units[1, 0]
                found[time, 0] = _cell(value, low, rate, cells)
        else:
            for time in range(len(rows)):
                for lane in range(lanes):
                    value = (rows[time, lane] - units[0, lane]) / units[1, lane]
                    found[time, lane] = _cell(value, low, rate, cells)
        for lane in range(lanes):
            for time in range(len(rows)):
                place = guide[found[time, lane]]
                if place >= 0:
                    counts[lane, place] += 1
                    continue
                value = (rows[time, lane] - units[0, lane]) / units[1, lane]
                if not np.isnan(value):
                    counts[lane, _place(value, edges)] += 1
