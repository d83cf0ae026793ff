"""Puts values on a rising time axis, on which a missing row is a gap."""

import numpy as np

from homoclinic.io.segments import joined
from homoclinic.io.table import Column
from homoclinic.io.times import NO_TIME, Times

_DAY = np.timedelta64(1, "D")
_SHORTEST_STRETCH = 5  # of equal long steps that can be another rate


def on_axis(values: np.ndarray, times: Times, notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Return the values and their times. Every change and doubt is added to ``notes``."""
    time, column = times.values, times.column
    rows = np.arange(len(time))
    if (untimed := ~np.isfinite(time)).any():
        if (orphans := untimed & ~np.isnan(values)).any():
            raise ValueError(
                f"A time is missing at {column.place(int(orphans.argmax()))}. {NO_TIME}"
            )
        values, time, rows = values[~untimed], time[~untimed], rows[~untimed]
    if len(time) < 2:
        return values, time
    if time.dtype.kind != "M" and times.attrs.get("units") != "years":
        values, time, rows = joined(values, time, rows, column, notes)
    if (time[1:] < time[:-1]).all():
        notes.append("The latest time comes first, so the rows were reversed.")
        values, time, rows = values[::-1], time[::-1], rows[::-1]
    if (wrong := time[1:] <= time[:-1]).any():
        at = int(wrong.argmax()) + 1
        fault = "is repeated" if time[at] in time[:at] else "is out of order"
        advice = NO_TIME
        if _starts_segment(rows[at], column):
            advice = (
                'The header is repeated there. Set the option "table" to 0, 1, ... for one part.'
            )
        raise ValueError(
            f"The time {_show(time[at])} at {column.place(rows[at])} {fault}. "
            f"Each row needs a later time than the row above. {advice}"
        )
    return _fill(values, time, column, rows, notes)


def _starts_segment(row: int, column: Column) -> bool:
    return any(segment.row == row for segment in column.segments)


def _changes_rate(ratios: np.ndarray) -> bool:
    """Tell a stretch at a slower rate from missing rows, by its run of long and equal steps."""
    is_long = ratios >= 1.5
    continues = is_long[1:] & is_long[:-1] & (abs(ratios[1:] / ratios[:-1] - 1) < 0.15)
    runs = np.concatenate([[0], np.cumsum(~continues)])
    lengths, spans = np.bincount(runs), np.bincount(runs, ratios)
    # Rows that are lost at random make a run this long once in a thousand records, at most.
    is_unlikely = len(ratios) * is_long.mean() ** lengths < 1e-3
    is_stretch = (lengths >= _SHORTEST_STRETCH) & is_unlikely
    return bool((spans - lengths)[is_stretch].sum() > len(ratios) / 10)


def _show(time: np.generic) -> str:
    return str(np.datetime_as_string(time, "auto") if isinstance(time, np.datetime64) else time)


def _months(time: np.ndarray) -> np.ndarray | None:
    """Return the month of each date, if the dates step by whole months."""
    if time.dtype.kind != "M" or np.diff(time).min() < 28 * _DAY:
        return None
    months = time.astype("M8[M]")
    is_monthly = np.ptp(time - months) <= 3 * _DAY and (months[1:] > months[:-1]).all()
    return months if is_monthly else None


def _fill(
    values: np.ndarray, time: np.ndarray, column: Column, rows: np.ndarray, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    months = _months(time)
    axis = time if months is None else months
    steps = np.diff(axis).astype(np.float64)
    ratios = steps / np.quantile(steps, 0.5, method="lower")
    if ratios.min() > 0.5 and ratios.max() < 1.5:
        return values, time
    at = int(ratios.argmax())
    longest = f"from {_show(time[at])} to {_show(time[at + 1])} at {column.place(rows[at + 1])}"
    is_regular = ratios.min() > 0.5 and (abs(ratios - ratios.round()) < 0.1).mean() >= 0.9
    # The mean step is less affected than any one step by the rounding of printed times.
    counts = np.maximum(1, np.round(steps / steps[ratios < 1.5].mean()))
    absent = counts.sum() - len(counts)
    leaps = absent > max(10**6, 10 * len(time))
    if not is_regular or _changes_rate(ratios) or (leaps and _starts_segment(rows[at + 1], column)):
        notes.append(
            f"The times are unevenly spaced, with the longest step {longest}. They are kept as "
            "they are, and no rows are added."
        )
        return values, time
    if leaps:
        raise ValueError(
            f"The time leaps {longest}, and {absent:.3g} rows would be missing. {NO_TIME}"
        )
    if not absent:
        return values, time
    notes.append(
        f"Rows are missing from the regular times ({absent:.0f} in all, most {longest}), and are "
        'read as gaps. Set the option "time" to "none" if the rows follow each other directly.'
    )
    present = np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)
    offsets = np.interp(np.arange(present[-1] + 1), present, (axis - axis[0]).astype(np.float64))
    if axis.dtype.kind != "f":
        offsets = offsets.round().astype((axis[:1] - axis[0]).dtype)
    full = axis[0] + offsets
    if months is not None:
        last_day = full + np.timedelta64(1, "M") - _DAY
        full = np.minimum(full + (time - months).max(), last_day).astype(time.dtype)
    full[present] = time
    filled = np.full(len(full), np.nan)
    filled[present] = values
    return filled, full
