"""The generalised extreme value distribution (GEV) of the maxima of blocks."""

from collections.abc import Hashable
from numbers import Real

import numpy as np
import xarray as xr

from homoclinic.errors import whole_number
from homoclinic.inference.extremes import fits
from homoclinic.inference.extremes.likelihood import fit
from homoclinic.labels import Field
from homoclinic.limits import require_memory
from homoclinic.stream import Clock, Data, DataStream, open_recording

_SPARSE = 0.6  # of a block. Samples that lie further apart are peaks, and each stands for its block
_THIN = 0.98  # a smaller mean share of each block lowers the location by over 2% of the scale


def fit_gev(
    data: Data,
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
    block : int or str, optional
        A number of samples, of which those left over at the end are not used. Where time is dated,
        it may be ``"year"``, ``"month"``, ``"day"`` or a frequency of pandas, such as ``"YS-OCT"``
        for the water year. With no block, the data are already maxima.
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
        If nothing can be fitted to a lone series.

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
    stream, name = open_recording(data, observe, dim)
    clock, dates = stream.clock, stream.clock.dates
    if isinstance(block, str):
        starts, shares, rate = _calendar_blocks(clock, block)
    else:
        block = None if block is None else whole_number("block", block, 1)
        size = block or 1
        if not (used := clock.n // size * size):
            raise ValueError(f"A block of {size} is longer than the {clock.n} samples.")
        starts, shares = np.arange(0, used, size), np.broadcast_to(1 / size, used)
        rate = 1 / (size * fits.years_per_sample(clock, dates)) if dates else 1.0
    maxima = _maxima(stream, name, starts, shares, coverage)
    laws = fit(maxima, None)
    fits.require_a_fit(stream, laws)
    samples, coords = fits.sample_fields(stream, name, "gev", laws, maxima)
    names, unit = ["shape", "scale", "location"], "1/year" if dates else "1/block"
    fields = fits.parameter_fields(stream, "gev", laws, names, stream.units(name)) | {
        "gev_rate": Field(np.full(len(laws), rate), "rate of the blocks", units=unit),
        "block_count": Field(np.array([len(x) for x in maxima]), "number of maxima"),
    }
    options = {"observe": name, "block": block, "coverage": coverage}
    return stream.result("fit_gev", fields | samples, options, coords)


def _calendar_blocks(clock: Clock, block: str) -> tuple[np.ndarray, np.ndarray, float]:
    """Return each block's first sample, each sample's share of its block, and the yearly rate."""
    if clock.dates is None:
        raise ValueError(f"block={block!r} needs dated time. Give a number of samples instead.")
    edges, rate = clock.dates.blocks(block)
    seconds = np.maximum.accumulate(clock.dates.seconds)  # local time steps back in autumn
    firsts, lengths = np.searchsorted(seconds, edges), np.diff(edges)
    counts = np.diff(firsts)
    shares, starts = clock.durations / lengths.repeat(counts), firsts[:-1][counts > 0]
    if (usual := np.median(shares[:: 1 + clock.n // 10_000])) > 1.5:
        raise ValueError(f"The samples are more than a {block} apart. Choose a longer block.")
    if usual > _SPARSE or not clock.is_even:
        covered = _recorded_shares(clock.durations, seconds, edges)[counts > 0]
        lacking = (1 if usual > _SPARSE else covered) / np.add.reduceat(shares, starts)
        shares *= np.maximum(1, lacking).repeat(counts[counts > 0])
    return starts, shares, rate


def _recorded_shares(durations: np.ndarray, seconds: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """Return how much of each block was recorded. An uneven sample may reach into the next."""
    last = np.maximum(np.searchsorted(seconds, edges, "right") - 1, 0)
    before = durations.cumsum()[last] - durations[last]
    recorded = before + np.clip(edges - seconds[last], 0, durations[last])
    return np.asarray(np.diff(recorded) / np.diff(edges))


def _maxima(
    stream: DataStream, name: str, starts: np.ndarray, shares: np.ndarray, coverage: float
) -> list[np.ndarray]:
    """Return the maxima of the blocks that are complete enough, and warn of the others."""
    shape = (stream.grid.size, len(starts))
    require_memory(2 * shape[0] * shape[1], "Take longer blocks, or fewer series at a time.")
    maxima, covered = np.full(shape, np.nan), np.zeros(shape)
    for samples, rows in stream.rows(name):
        if not (used := samples[samples < len(shares)]).size:
            continue
        first, last = np.searchsorted(starts, used[[0, -1]], "right")
        blocks, share = slice(first - 1, last), shares[used]
        places = (starts[blocks] - used[0]).clip(0)
        for point, row in rows:
            values, most, seen = row[: len(used)], maxima[point, blocks], covered[point, blocks]
            np.fmax(most, np.fmax.reduceat(values, places), out=most)
            seen += np.add.reduceat(np.where(np.isnan(values), 0, share), places)
    kept = covered >= coverage * (1 - 1e-9)
    left_out = np.count_nonzero(~kept & (covered > 0), axis=1)
    stream.warn_where(
        left_out > 0,
        f"Incomplete blocks were left out: {left_out[(left_out > 0).argmax()]} of {len(starts)}",
        f". Under {coverage:.0%} of each was recorded, so its maximum would be too low.",
    )
    stream.warn_where(
        (covered * kept).sum(axis=1) < _THIN * kept.sum(axis=1),
        f"The blocks lack over {1 - _THIN:.0%} of their values",
        ", so their maxima are too low. Raise coverage, or use fit_gpd, which allows for gaps.",
    )
    return [most[chosen] for most, chosen in zip(maxima, kept, strict=True)]
