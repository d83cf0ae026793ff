"""The generalised Pareto distribution (GPD) of the excesses over a threshold."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from homoclinic.core import Numbers
from homoclinic.inference.extremes import fits
from homoclinic.inference.extremes.likelihood import fit
from homoclinic.inference.extremes.peaks import Peaks
from homoclinic.labels import Field
from homoclinic.stream import Data, open_recording

# Beyond this share of the values, and this number of gaps, NaN may be a mask and not an outage.
_MOST_MASKED, _MOST_OUTAGES = 0.15, 4


def fit_gpd(
    data: Data,
    threshold: Numbers,
    run: int | None = None,
    *,
    observe: str | None = None,
    dim: Hashable = "time",
) -> xr.Dataset:
    """Fit P(excess > y) = (1 + shape y/scale)^(-1/shape) by maximum likelihood.

    Parameters
    ----------
    data : DataArray, Dataset, Series or array
        NaN is a gap. Other dimensions broadcast.
    threshold : float, list or DataArray
        The values strictly above it are fitted. A list adds the dimension ``threshold``.
    run : int, optional
        Fit only the peak of each event, which ends after so many quiet samples or at a gap. By
        default every exceedance is fitted, and events are counted as if ``run`` were 1.
    observe, dim
        As in `bursts`.

    Returns
    -------
    Dataset
        ``gpd_shape`` (positive for a heavy tail) and ``gpd_scale``, each with a ``_stderr``;
        ``gpd_log_likelihood``; ``gpd_rate``, the fitted values in a year where time is dated, and
        else in a sample; and the counts, the ``extremal_index`` and the ``event_level`` of
        `exceedances`. Over ``gpd_rank`` are the sorted ``gpd_sample``, its ``gpd_empirical_cdf``,
        and the law's ``gpd_cdf``, ``gpd_pdf`` and ``gpd_quantile`` for it.

    Raises
    ------
    ValueError
        If nothing can be fitted to a lone series, as when nothing exceeds the threshold.

    Warns
    -----
    StatisticsWarning
        If the exceedances cluster and ``run`` is not given, if much of the time is gaps,
        which the rate leaves out, if a part of the data cannot be fitted, or if the shape is below
        -0.5, where its errors are NaN. It is never below -1.

    Examples
    --------
    >>> data = np.random.default_rng(1).exponential(2, 20_000)
    >>> fit = hc.fit_gpd(data, threshold=3)
    >>> round(abs(fit.gpd_shape.item()), 1), round(fit.gpd_scale.item())
    (0.0, 2)
    """
    stream, name = open_recording(data, observe, dim)
    peaks, dates = Peaks(stream, name, threshold, run), stream.clock.dates
    laws = fit(peaks.samples, peaks.levels)
    fits.require_a_fit(stream, laws)
    exposure = peaks.observed * (fits.years_per_sample(stream.clock, dates) if dates else 1.0)
    with np.errstate(invalid="ignore"):
        rate = np.array([len(sample) for sample in peaks.samples]) / exposure
    rate[stream.lacks_level] = np.nan
    missing = 1 - peaks.observed / stream.clock.n
    is_masked = (rate > 0) & (missing > _MOST_MASKED) & (peaks.gaps > _MOST_OUTAGES)
    stream.warn_where(
        is_masked,
        f"{missing[is_masked.argmax()]:.0%} of the values of {name} are NaN",
        ". The rate counts those as gaps, in which events came as often as in the rest. If they "
        "stand for values below the threshold, as for dry days, the rate and the return levels "
        "are too high: fill them in, as with .fillna(0).",
    )
    samples, coords = fits.sample_fields(stream, name, "gpd", laws, peaks.samples)
    fields = fits.parameter_fields(stream, "gpd", laws, ["shape", "scale"], stream.units(name))
    unit = "1/year" if dates else "1/sample"
    fields["gpd_rate"] = Field(rate, "rate of the fitted events", units=unit)
    options = {"observe": name, "threshold": threshold, "run": peaks.run}
    return stream.result("fit_gpd", fields | peaks.fields | samples, options, coords)
