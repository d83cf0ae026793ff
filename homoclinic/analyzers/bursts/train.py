"""The train of one series' bursts: bridged over short gaps, and censored at long ones."""

import math
from typing import NamedTuple

import numpy as np

from homoclinic.analyzers.bursts.finder import BurstFinder
from homoclinic.stream import blind_steps

_BRIDGED = 0.1  # of the mean return time. A gap that short seldom hides a burst
_SCATTERED = 32  # steps. Shorter gaps count as recorded time in a first measure of that mean


class Bursts(NamedTuple):
    """The bursts of one series, and their mean return time."""

    onsets: np.ndarray
    heights: np.ndarray
    returns: np.ndarray
    mean_return: float


class BurstTrain:
    """Passes the recorded samples to a finder, with a break at each gap that is too long to bridge.

    Parameters
    ----------
    longest_gap, longest_step
        The most missing steps, and the most time from one sample to the next, that make no break.
    """

    def __init__(self, level: float, floor: float, longest_gap: float, longest_step: float) -> None:
        self._finder, self._level = BurstFinder(level, floor), level
        self._longest_gap, self._longest_step = longest_gap, longest_step
        self._last = np.empty((2, 0))  # the time and the step of the last recorded sample
        self._ends: list[np.ndarray] = []  # likewise, of the samples on both sides of each break
        self._gaps: list[np.ndarray] = [np.empty(0)]  # the missing steps of those that are bridged
        self._recorded = self._above = 0

    def add(self, clock: np.ndarray, values: np.ndarray) -> None:
        """Take the next samples, with their times and their steps as the rows of ``clock``."""
        if (is_missing := np.isnan(values)).any():
            clock, values = clock[:, ~is_missing], values[~is_missing]
        if not values.size:
            return
        if not self._recorded:
            self._last = clock[:, :1]
            self._ends.append(self._last)
        joined = np.hstack([self._last, clock])
        durations, steps = np.diff(joined)
        is_break = (steps - 1 > self._longest_gap) | (durations > self._longest_step)
        breaks = np.flatnonzero(is_break)
        self._ends.append(joined[:, np.column_stack([breaks, breaks + 1]).ravel()])
        self._gaps.append(steps[(steps > 1) & ~is_break] - 1)
        self._last, self._recorded = clock[:, -1:].copy(), self._recorded + len(values)
        self._above += int(np.count_nonzero(values > self._level))
        if breaks.size:
            clock, values = np.insert(clock, breaks, np.nan, 1), np.insert(values, breaks, np.nan)
        self._finder.add(clock, values)

    def gap_to_bridge(self, count: int) -> float:
        """Return the longest gap to bridge, given so many bursts. It is infinite if all are."""
        gaps = np.concatenate(self._gaps)
        steps = self._recorded + gaps[gaps <= _SCATTERED].sum()
        longest = max(1, _BRIDGED * steps / max(count, 1))
        return longest if count and gaps.max(initial=0) > longest else math.inf

    def finish(self, run: int | None) -> Bursts:
        """Return the bursts. With ``run``, those fewer than so many steps apart are one."""
        onsets, heights, stretches, firsts, stops, widths = self._finder.finish()
        times, steps = np.hstack([*self._ends, self._last]).reshape(2, -1, 2)
        if run and onsets.size:
            begin, end = steps[stretches].T
            is_first = np.diff(stretches, prepend=-1) > 0
            is_parted = firsts - np.where(is_first, begin, np.roll(stops, 1)) >= run
            heads = np.flatnonzero(is_first | is_parted)
            tails = np.append(heads[1:], len(onsets)) - 1
            is_whole = end[tails] + 1 - stops[tails] >= run
            heights = np.where(is_whole, np.fmax.reduceat(heights, heads), np.nan)[is_parted[heads]]
            onsets, stretches = onsets[is_parted], stretches[is_parted]
        returns = np.full(len(onsets), np.nan)
        returns[:-1] = np.where(np.diff(stretches) == 0, np.diff(onsets), np.nan)
        widths = widths[~np.isnan(widths) & (run is None)]
        return Bursts(onsets, heights, returns, self._mean_return(returns, widths, times, steps))

    def _mean_return(
        self, returns: np.ndarray, widths: np.ndarray, times: np.ndarray, steps: np.ndarray
    ) -> float:
        """Return the observed time for each burst. The last two have the ends of each stretch."""
        if len(returns) < 2:
            return math.nan
        complete = returns[~np.isnan(returns)]
        mean = complete.mean() if complete.size else 0.0
        # Breaks cut the long returns most. Kac's lemma needs none whole, but is noisier.
        by_kac = np.diff(times).sum() / len(returns)
        if len(times) > 1 and abs(by_kac - mean) * len(returns) > np.sqrt(complete @ complete):
            mean = by_kac
        return float(mean * (1 - self._blind(len(returns), widths) / (np.diff(steps) + 1).sum()))

    def _blind(self, count: int, widths: np.ndarray) -> float:
        """Return the steps at which a burst could begin, and end unseen in a bridged gap."""
        gaps = np.concatenate(self._gaps)
        if not widths.size:
            return float(blind_steps(gaps, 1 - count / self._above).sum())
        # A gap of g steps has g - w + 1 places for a burst of width w.
        widths = np.sort(widths)
        fitting = np.searchsorted(widths, gaps, "right")
        places = fitting * (gaps + 1) - np.append(0, np.cumsum(widths))[fitting]
        return float(places.sum() / len(widths))
