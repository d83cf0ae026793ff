"""The times of a recording: their unit, their spacing, and the steps that are gaps."""

import datetime
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

_SECOND = np.timedelta64(1, "s")
_NEIGHBOURS = 21  # among which an uneven step is judged
#: xarray turns numbers into timedeltas when it opens a file in which these units are spelled out.
_SYMBOLS = {
    "days": "d",
    "hours": "h",
    "minutes": "min",
    "seconds": "s",
    "milliseconds": "ms",
    "microseconds": "us",
    "nanoseconds": "ns",
}


def unit_of(array: xr.DataArray) -> dict[str, str]:
    """Return the attribute ``units`` for a difference of these values, if they have one."""
    unit = str(array.attrs.get("units", "")).partition(" since ")[0]
    return {"units": _SYMBOLS.get(unit, unit)} if unit else {}


class Clock:
    """The times along one dimension. Without a coordinate of numbers or dates, samples count.

    Attributes
    ----------
    dates
        The local date of each sample, or None where time is not dated.
    durations
        The time for which each sample stands.
    """

    def __init__(self, array: xr.DataArray, dim: Hashable, max_step: Any = None) -> None:
        self.dates: np.ndarray | None = None
        self._elapsed: np.ndarray | None = None
        if dim in array.coords:
            self._read(array, dim, max_step)
            return
        # Nothing here takes memory for each sample, as lazy data may have any number of them.
        self.unit, self._is_in_seconds = "samples", False
        self._start: Any = np.int64(0)
        is_gap = max_step is not None and self.length(max_step) < 1
        self._follows_gap = np.broadcast_to(is_gap, array.sizes[dim])
        self.durations = np.broadcast_to(1.0, array.sizes[dim])

    def _read(self, array: xr.DataArray, dim: Hashable, max_step: Any) -> None:
        index = _index(array, dim)
        if isinstance(index, pd.DatetimeIndex):
            self.dates = index.tz_localize(None).to_numpy()
            index = index if index.tz is None else index.tz_convert(None)
        times = index.to_numpy()
        self._start = times[0]
        self._is_in_seconds = times.dtype.kind in "mM"
        if self._is_in_seconds:
            self.unit, self._elapsed = "s", (times - times[0]) / _SECOND
        else:
            # Integers are subtracted first, since a count of nanoseconds does not fit a float.
            times = times.astype(np.float64 if times.dtype.kind == "f" else np.int64)
            self._elapsed = (times - times[0]).astype(np.float64)
            counts = isinstance(index, pd.RangeIndex) and index.step == 1
            counts |= array[dim].attrs.get("long_name") == "row"
            self.unit = unit_of(array[dim]).get("units", "samples" if counts else "time units")
        steps = np.diff(self._elapsed)
        if (wrong := ~((steps > 0) & np.isfinite(steps))).any():
            at = int(wrong.argmax())
            raise ValueError(
                f"{dim} must rise from each sample to the next, but {index[at + 1]} follows "
                f"{index[at]}. Sort the data and drop repeats, or pass the values alone."
            )
        is_gap = _gaps(steps) if max_step is None else steps > self.length(max_step)
        usual = np.median(steps[~is_gap]) if not is_gap.all() else np.nan
        self._follows_gap = np.r_[False, is_gap]
        self.durations = np.append(np.where(is_gap, usual, steps), usual)

    def elapsed(self, samples: Any) -> np.ndarray:
        """Return the time from the first sample to each of these, in `unit`."""
        return np.asarray(samples if self._elapsed is None else self._elapsed[samples], np.float64)

    def follows_gap(self, samples: np.ndarray) -> np.ndarray:
        """Tell whether samples are missing just before each of these."""
        return np.asarray(self._follows_gap[samples])

    def length(self, step: Any) -> float:
        """Return the longest step as a number, in `unit`."""
        if isinstance(step, np.timedelta64 | datetime.timedelta):
            if not self._is_in_seconds:
                raise TypeError(f"Time is not dated, so max_step must be a number of {self.unit}.")
            step = pd.Timedelta(step) / pd.Timedelta(seconds=1)
        if not isinstance(step, int | float | np.number) or not step > 0:
            raise ValueError(f"max_step must be a positive number or timedelta, not {step!r}.")
        return float(step)

    def at(self, elapsed: np.ndarray) -> np.ndarray:
        """Turn times since the first sample into times of the recording's own kind."""
        if not self._is_in_seconds:
            return np.asarray(self._start + elapsed)
        # Nanoseconds reach only a few centuries, so they serve only where the data have them.
        unit, count = ("ns", 1e9) if np.datetime_data(self._start.dtype)[0] == "ns" else ("us", 1e6)
        return np.asarray(self._start + np.round(elapsed * count).astype(f"m8[{unit}]"))


def _index(array: xr.DataArray, dim: Hashable) -> pd.Index:
    index = array.get_index(dim)
    if isinstance(index, xr.CFTimeIndex):
        raise ValueError(
            f"{dim} has the calendar {index.calendar!r}. Turn it into ordinary dates with "
            ".convert_calendar('standard', use_cftime=False), or pass the values alone."
        )
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if index.inferred_type in ("date", "datetime"):
        return pd.DatetimeIndex(index)
    return index if index.dtype.kind in "iufmM" else pd.RangeIndex(len(index))


def _gaps(steps: np.ndarray) -> np.ndarray:
    """Find the steps that skip a regular sample, or that dwarf the uneven steps around them."""
    if not steps.size or steps.max() < 1.5 * steps.min():
        return np.zeros(steps.size, bool)
    from scipy.ndimage import median_filter

    usual = np.median(steps)
    is_regular = np.mean(abs(steps / usual - 1) < 0.11) >= 0.9  # the lengths of months pass
    local = median_filter(steps, _NEIGHBOURS, mode="mirror")
    return np.asarray(steps > (1.5 * np.maximum(local, usual) if is_regular else 20 * local))
