"""The generalised extreme value distribution (GEV) of the maxima of blocks."""

from collections.abc import Hashable
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from homoclinic.errors import one_of, require_memory, whole_number
from homoclinic.inference.extremes import fits
from homoclinic.inference.extremes.likelihood import fit
from homoclinic.labels import Field
from homoclinic.stream.clock import Clock
from homoclinic.stream.recording import Recording

#: Each calendar block as a unit of numpy, and how many there are in a year.
_CALENDAR = {"year": ("Y", 1.0), "month": ("M", 12.0), "day": ("D", 365.25)}
_THIN = 0.98  # a smaller mean share of each block lowers the location by over 2% of the scale


def fit_gev(
    data: Any,
    block: int | str | None = None,
    *,
    coverage: float = 0.9,
    observe: str | None = None,
    dim: Hashable = "time",
) -> xr.Dataset:
    """Fit P(maximum < z) = exp(-(1 + shape (z - location)/scale)^(-1/shape)) by maximum likelihood.

    Parameters
    ----------
    data : DataArray, Dataset, Series or array
        NaN is a gap. Other dimensions broadcast.
    block : int or {"year", "month", "day"}, optional
        A number of samples, or a calendar period where time is dated. Samples left over at the
        end are not used. With no block, the data are already maxima.
    coverage : float
        A block is left out unless at least this share of it was recorded.
    observe, dim
        As in `bursts`.

    Returns
    -------
    Dataset
        ``gev_shape`` (positive for a heavy tail), ``gev_scale`` and ``gev_location``, each with a
        ``_stderr``; ``gev_log_likelihood``; ``block_count``, the maxima fitted; and ``gev_rate``,
        the blocks in a year where time is dated, and else 1. Over ``gev_rank`` are the sorted
        ``gev_sample``, its ``gev_empirical_cdf``, and the law's ``gev_cdf``, ``gev_pdf`` and
        ``gev_quantile`` for it.

    Raises
    ------
    ValueError
        If nothing can be fitted.

    Warns
    -----
    StatisticsWarning
        If blocks are left out or lack over 2% of their values, if a part of the data cannot be
        fitted, or if the shape is below -0.5, where its errors are NaN. It is never below -1.

    Examples
    --------
    >>> data = np.random.default_rng(1).exponential(1, 500_000)
    >>> fit = hc.fit_gev(data, block=100)
    >>> fit.block_count.item(), round(fit.gev_location.item(), 1)  # log 100
    (5000, 4.6)
    """
    if not (isinstance(coverage, Real) and 0 < coverage <= 1):
        raise ValueError(f"coverage must be above 0 and at most 1, not {coverage!r}.")
    recording = Recording(data, observe, dim)
    clock = recording.clock
    if isinstance(block, str):
        unit = _CALENDAR[one_of("block", block, _CALENDAR)][0]
        samples = _maxima(recording, *_calendar_blocks(clock, block, unit), coverage)
    else:
        block = None if block is None else whole_number("block", block, 1)
        size = block or 1
        if not (used := recording.source.n // size * size):
            raise ValueError(f"A block of {size} is longer than the {recording.source.n} samples.")
        shares = np.broadcast_to(1 / size, used)
        samples = _maxima(recording, np.arange(0, used, size), shares, coverage)
    laws = [fit(sample, None) for sample in samples]
    fits.require_a_fit(recording, laws)
    if isinstance(block, str):
        rate = _CALENDAR[block][1]
    else:
        rate = 1.0 if clock.dates is None else 1 / (size * fits.years_per_sample(recording))
    fields = (
        fits.parameter_fields(recording, "gev", laws, ["shape", "scale", "location"])
        | {
            "gev_rate": Field(np.full(len(laws), rate), "rate of the blocks"),
            "block_count": Field(np.array([len(x) for x in samples]), "number of maxima"),
        }
        | fits.sample_fields(recording, "gev", laws, samples)
    )
    names = ["scale", "scale_stderr", "location", "location_stderr", "sample", "quantile"]
    options = {"block": block, "coverage": coverage}
    result = recording.result("fit_gev", fields, options, [f"gev_{name}" for name in names])
    result["gev_rate"].attrs["units"] = "1/block" if clock.dates is None else "1/year"
    return result


def _calendar_blocks(clock: Clock, block: str, unit: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the first sample of each block, and the share of its block that a sample covers."""
    if clock.dates is None:
        raise ValueError(f"block={block!r} needs dated time. Give a number of samples instead.")
    periods = clock.dates.astype(f"M8[{unit}]")
    lengths = (periods + np.array(1, f"m8[{unit}]")).astype("M8[s]") - periods.astype("M8[s]")
    shares = clock.durations / lengths.astype(np.float64)
    if np.median(shares) > 1.5:
        raise ValueError(f"The samples are more than a {block} apart. Choose a longer block.")
    return np.flatnonzero(np.r_[True, periods[1:] != periods[:-1]]), shares


def _maxima(
    recording: Recording, starts: np.ndarray, shares: np.ndarray, coverage: float
) -> list[np.ndarray]:
    """Return the maxima of the blocks that are complete enough, and warn of the others."""
    shape = (recording.source.grid.size, len(starts))
    require_memory(2 * shape[0] * shape[1], "Take longer blocks, or fewer series at a time.")
    maxima, covered = np.full(shape, np.nan), np.zeros(shape)
    for samples, rows in recording.pieces():
        if not (used := samples[samples < len(shares)]).size:
            continue
        first, last = np.searchsorted(starts, used[[0, -1]], "right")
        blocks, share = slice(first - 1, last), shares[used]
        places = (starts[blocks] - used[0]).clip(0)
        for most, seen, row in zip(maxima[:, blocks], covered[:, blocks], rows, strict=True):
            values = row[: len(used)]
            np.fmax(most, np.fmax.reduceat(values, places), out=most)
            seen += np.add.reduceat(np.where(np.isnan(values), 0, share), places)
    kept = covered >= coverage * (1 - 1e-9)
    left_out = np.count_nonzero(~kept & (covered > 0), axis=1)
    recording.source.caution(
        left_out > 0,
        f"Incomplete blocks were left out: {left_out[(left_out > 0).argmax()]} of {len(starts)}",
        f". Under {coverage:.0%} of each was recorded, so its maximum would be too low.",
    )
    recording.source.caution(
        (covered * kept).sum(axis=1) < _THIN * kept.sum(axis=1),
        f"The blocks lack over {1 - _THIN:.0%} of their values",
        ", so their maxima are too low. Raise coverage, or use fit_gpd, which allows for gaps.",
    )
    return [most[chosen] for most, chosen in zip(maxima, kept, strict=True)]
