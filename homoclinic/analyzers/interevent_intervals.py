"""The quiet intervals between exceedances."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from homoclinic.errors import require_memory, whole_number
from homoclinic.labels import Field, coordinate
from homoclinic.stream.base import TABLE_BATCHES
from homoclinic.stream.events import INTERVALS, LENGTHS, SQUARES, VALUES, count_events
from homoclinic.stream.lazy import lazily
from homoclinic.stream.levels import Levels
from homoclinic.stream.opening import open_source
from homoclinic.stream.uncertainty import (
    DOUBTS,
    TOO_SHORT,
    estimate_with_errors,
    pooled_mean_error,
)

_FEWEST_LONG = 10  # intervals, in effect, that carry the mean. With fewer its error is too small
_SHORTEST_JUDGED = 100  # values


@lazily()
def interevent_intervals(
    source: Any,
    n: int | None = None,
    *,
    threshold: Any = None,
    ratio: Any = None,
    max_interval: int = 10_000,
    tail: str = "upper",
    observe: str | None = None,
    dim: Hashable = "time",
    u0: Any = None,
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
    stream = open_source(
        source, n, dim, progress, nudge, u0=u0, transient=transient, ensemble=ensemble, seed=seed
    )
    longest = whole_number("max_interval", max_interval, 0)
    levels = Levels(stream, observe, threshold, ratio, tail)
    numbers = levels.count * longest * (4 * stream.grid.size + 4 * TABLE_BATCHES)
    require_memory(numbers, "Lower max_interval: the moments include longer intervals anyway.")
    fields = count_events(stream, levels, _finish, longest=longest)
    if stream.members > 1:
        # The ends of an orbit cut long intervals more often than short ones.
        bias = fields["interval_variance"].values / stream.n
        short = (bias > 0.5 * fields["interval_mean_stderr"].values).reshape(stream.grid.size, -1)
        stream.caution(
            short.any(axis=1),
            f"Orbits of {stream.n} steps are too short for the longer intervals",
            ", so the mean is too low by much of its error, or more. Take more steps and a smaller "
            "ensemble.",
        )
    coords = {"interval": coordinate("interval", np.arange(longest + 1), "quiet steps")}
    options = levels.options | {"max_interval": longest}
    return stream.result("interevent_intervals", fields, options, levels.coords | coords)


def _finish(totals: np.ndarray, lengths: np.ndarray) -> dict[str, Field]:
    def statistics(sums: np.ndarray) -> dict[str, np.ndarray]:
        count, total = sums[..., INTERVALS], sums[..., LENGTHS]
        return {
            "interval_mean": total / count,
            "interval_variance": (sums[..., SQUARES] - total * (total / count)) / (count - 1),
            "interval_overflow": sums[..., -1] / count,
        }

    long_names = {
        "interval_mean": "mean interval",
        "interval_variance": "variance of the interval",
        "interval_overflow": "share of intervals past max_interval",
    }
    with_overflow = np.concatenate([totals, lengths[..., -1:]], axis=-1)
    fields = estimate_with_errors(with_overflow, statistics, long_names)
    whole = totals.sum(axis=(1, 2))
    few = whole[..., LENGTHS] ** 2 < _FEWEST_LONG * whole[..., SQUARES]
    fields[DOUBTS].values[(few & (whole[..., VALUES] >= _SHORTEST_JUDGED)).any(axis=1)] |= TOO_SHORT
    sizes = totals[..., INTERVALS, None]
    count = sizes.sum(axis=(1, 2))
    shares = lengths.sum(axis=(1, 2))[..., :-1] / count
    errors = shares * 0
    seen = np.flatnonzero((shares > 0).any(axis=(0, 1)))  # most lengths never occur
    errors[..., seen] = pooled_mean_error(lengths[..., seen], sizes)
    long_name, dims = "probability of the interval", ("interval",)
    return {
        "interval_probability": Field(shares, long_name, dims),
        "interval_probability_stderr": Field(errors, f"standard error of the {long_name}", dims),
        **fields,
        "interval_count": Field(count[..., 0].astype(np.int64), "number of intervals"),
    }
