"""Cuts a recording into the blocks whose maxima are fitted."""

from typing import NamedTuple

import numpy as np

from homoclinic.extremes.seasons import years_per_sample
from homoclinic.stream import Clock, Dates

_DENSE = 7.5 * 86400  # seconds. Samples at most a week apart are a series, and not maxima
_MONTHS = "JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC"
#: The blocks of which dated maxima may be, from the longest. Water years begin in any month.
_USUAL = (*(f"YS-{month}" for month in _MONTHS), *(f"QS-{month}" for month in _MONTHS[:3]), "MS")


class Blocks(NamedTuple):
    """The blocks that hold samples.

    Attributes
    ----------
    starts, shares
        The first sample of each block, and the share of its block that each sample observes.
    spans
        The [start, stop) of each block: in seconds where time is dated, and else in steps.
    rate
        The blocks in a whole year, or 1 where time is not dated.
    are_given
        Whether each sample is a maximum already.
    """

    starts: np.ndarray
    shares: np.ndarray
    spans: np.ndarray
    rate: float
    are_given: bool = False


def default_block(clock: Clock) -> str | None:
    """Return "year" for a dated series, and None for values that are maxima already."""
    if clock.dates is None or clock.n < 2:
        return None
    return "year" if np.median(np.diff(clock.dates.seconds[: 2**20])) < _DENSE else None


def blocks_of(clock: Clock, block: int | str | None) -> Blocks:
    """Return the blocks of so many steps or of the calendar or, with None, one for each sample."""
    if isinstance(block, str):
        if clock.dates is None:
            raise ValueError(f"block={block!r} needs dated time. Give a number of samples instead.")
        return _calendar_blocks(clock, clock.dates, block)
    if block is not None:
        return _counted_blocks(clock, block)
    samples, shares = np.arange(clock.n), np.broadcast_to(1.0, clock.n)
    if clock.dates is None:
        return Blocks(samples, shares, np.empty((0, 2)), 1.0, True)
    if not clock.is_even or clock.durations[0] > 3 * _DENSE:
        for usual in _USUAL:
            edges = clock.dates.blocks(usual)[0]
            steps = np.diff(np.searchsorted(edges, clock.rising_seconds, "right"))
            if steps.size and steps.min() > 0 and np.mean(steps == 1) > 0.25:
                return _calendar_blocks(clock, clock.dates, usual)
    # Maxima of blocks that have no name, or of events.
    steps = np.diff(clock.dates.seconds)
    is_sparse = clock.positions is not None and np.mean(np.diff(clock.positions) == 1) < 0.25
    years = (
        steps.mean() / clock.dates.year_length
        if is_sparse
        else years_per_sample(clock, clock.dates)
    )
    return Blocks(samples, shares, np.empty((0, 2)), 1 / years, True)


def _counted_blocks(clock: Clock, size: int) -> Blocks:
    steps = clock.step_count
    if size > steps:
        raise ValueError(f"A block of {size} is longer than the {steps} samples.")
    used = int(clock.sample_at(np.array([steps // size * size]))[0])
    if clock.positions is None:
        starts = np.arange(0, used, size)
    else:
        starts = np.flatnonzero(np.diff(clock.positions[:used] // size, prepend=-1))
    first, shares = clock.position(starts) // size * size, np.broadcast_to(1 / size, used)
    if clock.dates is None:
        return Blocks(starts, shares, np.column_stack([first, first + size]), 1.0, size == 1)
    years = years_per_sample(clock, clock.dates)
    step = years * clock.dates.year_length
    begins = clock.rising_seconds[starts] - (clock.position(starts) - first) * step
    stops = np.minimum(begins + size * step, np.append(begins[1:], np.inf))
    return Blocks(starts, shares, np.column_stack([begins, stops]), 1 / (size * years), size == 1)


def _calendar_blocks(clock: Clock, dates: Dates, block: str) -> Blocks:
    edges, rate = dates.blocks(block)
    seconds = clock.rising_seconds
    firsts, lengths = np.searchsorted(seconds, edges), np.diff(edges)
    counts = np.diff(firsts)
    held = np.flatnonzero(counts)
    starts, spans = firsts[held], np.column_stack([edges[held], edges[held + 1]])
    if np.median(counts[held]) < 1.5:  # the samples are peaks, and each stands for its block
        if len(held) > 1 and np.mean(np.diff(held) == 1) < 0.1:
            raise ValueError(f"The samples are more than a {block} apart. Choose a longer block.")
        return Blocks(starts, np.broadcast_to(1.0, clock.n), spans, rate, True)
    shares = clock.durations / lengths.repeat(counts)
    if not clock.is_even:
        covered = _recorded_shares(clock.durations, seconds, edges)[held]
        shares *= np.maximum(1, covered / np.add.reduceat(shares, starts)).repeat(counts[held])
    return Blocks(starts, shares, spans, rate)


def _recorded_shares(durations: np.ndarray, seconds: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return how much of each block was recorded. An uneven sample may reach into the next."""
    last = np.maximum(np.searchsorted(seconds, edges, "right") - 1, 0)
    before = durations.cumsum()[last] - durations[last]
    recorded = before + np.clip(edges - seconds[last], 0, durations[last])
    return np.asarray(np.diff(recorded) / np.diff(edges))
