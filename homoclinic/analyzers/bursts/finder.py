"""Finds the bursts of one series, in whatever pieces it arrives."""

import numpy as np

_MOST_UNEVEN = 5  # beyond this ratio of steps, a curve through the samples magnifies their noise
_NARROW = 8  # a gap beside a peak may hide a higher one, unless the burst is so many times as long
_EDGE = np.full(2, np.nan)  # each end of a series is a gap, and so needs no care of its own


class BurstFinder:
    """A burst begins above ``level``, and ends at or below ``floor``. NaN is a gap."""

    def __init__(self, level: float, floor: float) -> None:
        self._level, self._floor = level, floor
        self._x, self._clock = _EDGE, np.array([_EDGE, _EDGE])  # what a later burst may need
        self._gaps = 0  # before those
        self._found: list[np.ndarray] = []

    def add(self, clock: np.ndarray, values: np.ndarray) -> None:
        """Take the next samples, with their times and their steps as the rows of ``clock``."""
        x, clock = np.r_[self._x, values], np.hstack([self._clock, clock])
        time, step = clock
        # All is settled up to the last sample that ends any burst, and has another after it.
        settled = np.flatnonzero(~(x[:-1] > self._floor)).max(initial=0)
        # Between the two levels a sample decides nothing: the last that was outside them holds.
        decisive = np.flatnonzero(~((x > self._floor) & (x <= self._level))[: settled + 1])
        above, below = x[decisive] > self._level, x[decisive] <= self._floor
        rises = np.flatnonzero(above[1:] & below[:-1]) + 1
        others = np.flatnonzero(~above)
        falls = others[np.searchsorted(others, rises)]
        starts, stops, is_whole = decisive[rises], decisive[falls], below[falls]

        peaks = np.array(
            [k + x[k:stop].argmax() for k, stop in zip(starts, stops, strict=True)], int
        )
        is_whole &= (step[peaks + 1] - step[peaks - 1] - 2) * _NARROW <= step[stops] - step[starts]
        heights = np.full(len(starts), np.nan)
        heights[is_whole] = _heights(time, x, peaks[is_whole])
        gaps = np.flatnonzero(np.isnan(x))
        stretches = self._gaps + np.searchsorted(gaps, starts) - len(_EDGE)
        onsets = _crossings(time, x, starts, self._level)
        lasts = decisive[falls - 1]
        is_sharp = (step[starts] - step[starts - 1] == 1) & (step[lasts + 1] - step[lasts] == 1)
        # A burst of one sample must need four recorded ones too, or it would be favoured.
        is_sharp &= (lasts > starts) | (step[lasts + 2] - step[lasts] == 2)
        widths = np.where(is_sharp, step[lasts] - step[starts] + 1, np.nan)
        self._found.append(
            np.array([onsets, heights, stretches, step[starts], step[stops], widths])
        )

        kept = self._needed(x, settled)
        self._x, self._clock = x[kept], clock[:, kept]
        self._gaps += int(np.searchsorted(gaps, kept[0]))

    def _needed(self, x: np.ndarray, settled: int) -> np.ndarray:
        """Choose a few samples that stand for an unfinished burst, however long it is."""
        rest = x[settled + 1 :]
        rise, peak = np.argmax(rest > self._level), np.argmax(np.nan_to_num(rest, nan=-np.inf))
        last = np.flatnonzero(rest > self._level).max(initial=0)
        centres = settled + np.array([0, 1 + rise, 1 + peak, 1 + last, len(rest)])
        near = centres[:, None] + np.arange(-2, 3)
        return np.unique(near.clip(max(settled - 1, 0), len(x) - 1))

    def finish(self) -> tuple[np.ndarray, ...]:
        """Return each burst's onset, height and number of gaps before it, and its [start, stop).

        Last comes its width: the steps that it spans above the level, or NaN if a gap blurs that.
        """
        self.add(np.array([_EDGE, _EDGE]), _EDGE)
        onsets, heights, stretches, starts, stops, widths = np.concatenate(self._found, axis=1)
        return onsets, heights, stretches.astype(np.int64), starts, stops, widths


def _crossings(time: np.ndarray, x: np.ndarray, after: np.ndarray, level: float) -> np.ndarray:
    """Return when the level is passed, just before each of these samples."""
    if not len(after):
        return np.empty(0)
    around = after + np.arange(-2, 2)[:, None]
    step = time[after] - time[after - 1]
    t, y = (time[around] - time[after - 1]) / step, x[around] - level
    slopes = np.diff(y, axis=0) / np.diff(t, axis=0)
    bends = np.diff(slopes, axis=0) / (t[2:] - t[:-2])
    twist = (bends[1] - bends[0]) / (t[3] - t[0])
    is_curved = ~np.isnan(twist) & (np.diff(t, axis=0).min(axis=0) > 1 / _MOST_UNEVEN)
    low, high = np.zeros(len(after)), np.ones(len(after))
    for _ in range(53):  # bisection never leaves the step, however the cubic swings
        s = (low + high) / 2
        bow = np.where(is_curved, s * (s - 1) * (bends[0] + twist * (s - t[0])), 0)
        passed = y[1] + slopes[1] * s + bow > 0
        low, high = np.where(passed, low, s), np.where(passed, s, high)
    return np.asarray(time[after - 1] + low * step)


def _heights(time: np.ndarray, x: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """Return the top of the parabola at each of these highest samples."""
    top = x[peaks]
    ratio = (time[peaks + 1] - time[peaks]) / (time[peaks] - time[peaks - 1])
    up, down = top - x[peaks - 1], (top - x[peaks + 1]) / ratio
    bend = (up + down) / (1 + ratio)
    slope = up - bend
    is_clipped = (x[peaks + 1] == top) & (x[peaks + 2] == top)
    is_curved = ~is_clipped & (ratio < _MOST_UNEVEN) & (ratio > 1 / _MOST_UNEVEN)
    return np.asarray(top + np.where(is_curved, slope * (slope / bend) / 4, 0))
