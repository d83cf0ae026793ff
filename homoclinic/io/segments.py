"""Joins the segments of a recording, each below a repeat of the header, into one series."""

import numpy as np

from homoclinic.io.sampling import Sampling, find_sampling
from homoclinic.io.table import Column


def sampled_times(series: Column, place: int, first: Sampling, may_end_early: bool) -> np.ndarray:
    """Return the time of each row by the settings of its segment, for the column at `place`.

    A slow channel beside a fast one ends early. Its empty rows then get no time.
    """
    rows, samplings = [0], [first]
    for segment in series.segments:
        if segment.is_new:
            layers = [segment.column_settings.get(place, {}), segment.settings]
            rows.append(segment.row)
            samplings.append(find_sampling(layers) or samplings[-1])
    pieces = []
    for cells, sampling in zip(np.split(series.cells, rows[1:]), samplings, strict=True):
        times = sampling.start + sampling.interval * np.arange(len(cells))
        if may_end_early:
            is_filled = cells != "" if cells.dtype == object else cells == cells
            times[np.flatnonzero(is_filled).max(initial=-1) + 1 :] = np.nan
        pieces.append(times)
    return np.concatenate(pieces)


def with_gaps_between(values: np.ndarray, column: Column, notes: list[str]) -> np.ndarray:
    """Part the segments of a series that has no times."""
    rows = [segment.row for segment in column.segments if segment.is_new]
    if rows:
        notes.append(_note(len(rows), column, rows[0]))
    return np.insert(values, rows, np.nan) if rows else values


def joined(
    values: np.ndarray, time: np.ndarray, rows: np.ndarray, column: Column, notes: list[str]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Let a clock that restarts go on instead, and put a gap wherever the recording paused."""
    is_new = np.zeros(len(time) + 1, bool)
    starts = np.searchsorted(rows, [segment.row for segment in column.segments])
    is_new[starts] = [segment.is_new for segment in column.segments]
    starts = np.unique(starts[(starts > 0) & (starts < len(time))])
    if not starts.size:
        return values, time, rows
    steps = np.diff(time)
    within = np.delete(steps, starts - 1)
    if not within.size or (step := np.quantile(within, 0.5, method="lower")) <= 0:
        return values, time, rows
    jumps = steps[starts - 1]
    if (restarts := starts[jumps <= 0]).size:
        notes.append(_note(len(restarts), column, rows[restarts[0]]))
        shifts = np.zeros_like(time)
        shifts[restarts] = 2 * step - steps[restarts - 1]
        time = time + np.cumsum(shifts)
    pauses = starts[(jumps <= 0) | (is_new[starts] & (jumps > 1.5 * step))]
    return (
        np.insert(values, pauses, np.nan),
        np.insert(time, pauses, time[pauses - 1] + step),
        np.insert(rows, pauses, rows[pauses]),
    )


def _note(count: int, column: Column, row: int) -> str:
    return (
        f"New segments start after pauses of unknown length ({count} in all, the first at "
        f'{column.place(row)}). Each pause is read as a gap of one row. Set the option "table" to '
        "0, 1, ... for one segment."
    )
