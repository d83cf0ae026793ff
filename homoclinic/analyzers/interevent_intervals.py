"""The quiet intervals between exceedances."""

import functools
from collections.abc import Hashable

import numpy as np
import xarray as xr

from homoclinic.core import Numbers, Start
from homoclinic.errors import whole_number
from homoclinic.labels import Coords, Field, Fields, numbered, with_error
from homoclinic.limits import require_memory
from homoclinic.stream import (
    TABLE_BATCHES,
    TOO_SHORT,
    WARNINGS,
    Jackknife,
    Levels,
    MapOrData,
    RunOptions,
    Stream,
    estimate_with_errors,
    events,
    left_out_means,
    on_stream,
    slabs,
)

_IN_CACHE = 2**15  # numbers
_FEWEST_LONG = 10  # intervals, in effect, that carry the mean. With fewer its error is too small
_SHORTEST_JUDGED = 100  # values


def interevent_intervals(
    source: MapOrData,
    n: int | None = None,
    *,
    threshold: Numbers | None = None,
    ratio: Numbers | None = None,
    run: int | None = None,
    max_interval: int = 10_000,
    tail: str = "upper",
    observe: str | None = None,
    dim: Hashable = "time",
    u0: Start = None,
    transient: int | None = None,
    ensemble: int | None = None,
    seed: int | None = None,
    nudge: bool = True,
    progress: bool | None = None,
) -> xr.Dataset:
    """Measure the law Λ of the number of quiet steps between one exceedance and the next.

    Two exceedances in a row make an interval of 0. No interval spans a gap, or two orbits.

    Parameters
    ----------
    source, n, threshold, ratio, tail, observe, dim, u0, transient, ensemble, seed, nudge, progress
        As in `exceedances`.
    run : int, optional
        Count only quiet spells of at least so many steps: the times between bursts.
    max_interval : int
        The longest interval whose probability is listed.

    Returns
    -------
    Dataset
        ``interval_probability`` over ``interval``, ``interval_mean``, ``interval_variance``
        (unbiased) and ``interval_overflow``, each with a ``_stderr``; ``interval_count``; and the
        level used. The overflow is the share past ``max_interval``, which the moments include.

    Examples
    --------
    >>> found = hc.interevent_intervals([0, 5, 5, 5, 0, 0, 5, 0], threshold=1, max_interval=2)
    >>> found.interval_probability.round(2).values
    array([0.67, 0.  , 0.33])
    """
    options = RunOptions(n, dim, u0, transient, ensemble, seed, nudge, progress)
    run = None if run is None else whole_number("run", run, 1)
    longest = whole_number("max_interval", max_interval, 0)
    return on_stream(_intervals, source, options, threshold, ratio, run, longest, tail, observe)


def _intervals(
    stream: Stream,
    threshold: Numbers | None,
    ratio: Numbers | None,
    run: int | None,
    longest: int,
    tail: str,
    observe: str | None,
) -> xr.Dataset:
    levels = Levels(stream, observe, threshold, ratio, tail)
    kind = events.INTERVALS if run is None else events.LULLS
    fields, coords = law_of_lengths(stream, levels, kind, run or 1, longest)
    options = levels.options | {"run": run, "max_interval": longest}
    return stream.result("interevent_intervals", fields, options, coords)


def law_of_lengths(
    stream: Stream, levels: Levels, kind: int, run: int, longest: int
) -> tuple[Fields, Coords]:
    """Return the distribution and the moments of one kind of length, and their coordinates."""
    noun, least = ("duration", 1) if kind == events.BURSTS else ("interval", 0)
    numbers = levels.count * longest * (4 * stream.grid.size + 4 * TABLE_BATCHES)
    require_memory(numbers, f"Lower max_{noun}: the moments include longer {noun}s anyway.")
    finish = functools.partial(_finish, noun, least)
    fields = events.count_events(stream, levels, finish, run, kind, longest)
    if stream.members > 1:
        # The ends of an orbit cut long ones more often than short ones.
        bias = fields[f"{noun}_variance"].values / stream.n
        stream.warn_where(
            bias > 0.5 * fields[f"{noun}_mean_stderr"].values,
            f"Orbits of {stream.n} steps are too short for the longer {noun}s",
            ", so the mean is too low by much of its error, or more. Take more steps and a smaller "
            "ensemble.",
        )
    long_name = "steps of a burst" if least else "quiet steps"
    return fields, levels.coords | numbered(noun, longest + 1 - least, long_name, least)


def _finish(noun: str, least: int, totals: np.ndarray, lengths: np.ndarray) -> Fields:
    def statistics(sums: np.ndarray) -> Fields:
        count, total = sums[..., events.COUNT], sums[..., events.LENGTHS]
        variance = (sums[..., events.SQUARES] - total * (total / count)) / (count - 1)
        return {
            f"{noun}_mean": Field(total / count, f"mean {noun}"),
            f"{noun}_variance": Field(variance, f"variance of the {noun}"),
            f"{noun}_overflow": Field(sums[..., -1] / count, f"share of {noun}s past max_{noun}"),
        }

    fields = estimate_with_errors(np.concatenate([totals, lengths[..., -1:]], -1), statistics)
    whole, lengths = totals.sum(axis=(1, 2)), lengths[..., least:]
    few = whole[..., events.LENGTHS] ** 2 < _FEWEST_LONG * whole[..., events.SQUARES]
    few &= whole[..., events.VALUES] >= _SHORTEST_JUDGED
    fields[WARNINGS].values[few.any(axis=1)] |= TOO_SHORT
    sizes = totals[..., events.COUNT, None]
    count = sizes.sum(axis=(1, 2))
    shares = lengths.sum(axis=(1, 2))[..., :-1] / count
    errors, seen = shares * 0, (shares > 0).any(axis=1)  # most lengths never occur
    size = max(1, sizes[0].size * int(seen.sum(axis=1).max()))
    for points in slabs(len(shares), max(1, _IN_CACHE // size)):
        own = np.flatnonzero(seen[points].any(axis=0))
        left_out = left_out_means(lengths[points].take(own, axis=-1), sizes[points])
        errors[points][..., own] = Jackknife(left_out).errors()
    law = Field(shares, f"probability of the {noun}", (noun,))
    counted = Field(count[..., 0].astype(np.int64), f"number of {noun}s")
    return with_error(f"{noun}_probability", law, errors) | fields | {f"{noun}_count": counted}
