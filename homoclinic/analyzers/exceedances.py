"""How often a level is exceeded, and how the exceedances cluster."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from homoclinic.errors import whole_number
from homoclinic.labels import Field
from homoclinic.stream.events import EVENTS, EXCEEDANCES, VALUES, count_events
from homoclinic.stream.lazy import lazily
from homoclinic.stream.levels import Levels
from homoclinic.stream.opening import open_source
from homoclinic.stream.uncertainty import estimate_with_errors


@lazily()
def exceedances(
    source: Any,
    n: int | None = None,
    *,
    threshold: Any = None,
    ratio: Any = None,
    run: int = 1,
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
    """Count the values strictly beyond a level, and the events that they form.

    Parameters
    ----------
    source, n, dim, u0, transient, ensemble, seed, nudge, progress
        As in `moments`.
    threshold : float, Wide, list or DataArray
        The level. A list adds the dimension ``threshold``.
    ratio : float, list or DataArray
        Or the level as a multiple of the geometric mean, which takes a first pass. The standard
        errors are those of a fixed level, and so too large: about threefold at a ratio of 1.
    run : int
        An event ends after so many quiet steps, or at a gap.
    tail : {"upper", "lower"}
        Whether an event is above the level or below it.
    observe : str, optional
        By default ``r``, or else the first variable.

    Returns
    -------
    Dataset
        ``exceedance_probability`` and ``extremal_index`` (events per exceedance: the runs
        estimator), each with a ``_stderr``; ``exceedance_count`` and ``event_count``; and the
        level used, as ``event_level`` and ``log_event_level``.

    Examples
    --------
    >>> found = hc.exceedances([0, 5, 5, 5, 0, 0, 5, 0], threshold=1)
    >>> found.exceedance_count.item(), found.event_count.item()
    (4, 2)
    """
    stream = open_source(
        source, n, dim, progress, nudge, u0=u0, transient=transient, ensemble=ensemble, seed=seed
    )
    run = whole_number("run", run, 1)
    levels = Levels(stream, observe, threshold, ratio, tail)
    fields = count_events(stream, levels, _finish, run=run)
    return stream.result("exceedances", fields, levels.options | {"run": run}, levels.coords)


def _finish(totals: np.ndarray, lengths: np.ndarray) -> dict[str, Field]:
    fields = estimate_with_errors(
        totals,
        lambda sums: {
            "exceedance_probability": sums[..., EXCEEDANCES] / sums[..., VALUES],
            "extremal_index": sums[..., EVENTS] / sums[..., EXCEEDANCES],
        },
        {"exceedance_probability": "exceedance probability", "extremal_index": "extremal index"},
    )
    counts = totals.sum(axis=(1, 2))
    # A level that was never passed, or always, is not known to be so with no error.
    errors = fields["exceedance_probability_stderr"].values
    errors[fields["exceedance_probability"].values % 1 == 0] = np.nan
    return fields | {
        "exceedance_count": Field(
            counts[..., EXCEEDANCES].astype(np.int64), "number of exceedances"
        ),
        "event_count": Field(counts[..., EVENTS].astype(np.int64), "number of events"),
    }
