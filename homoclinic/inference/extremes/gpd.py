"""The generalised Pareto distribution (GPD) of the excesses over a threshold."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from homoclinic.inference.extremes import fits
from homoclinic.inference.extremes.likelihood import fit
from homoclinic.inference.extremes.peaks import Peaks
from homoclinic.labels import Field
from homoclinic.stream.recording import Recording


def fit_gpd(
    data: Any,
    threshold: Any,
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
        If nothing can be fitted, as when nothing exceeds the threshold.

    Warns
    -----
    StatisticsWarning
        If the exceedances cluster and ``run`` is not given, if a part of the data cannot be
        fitted, or if the shape is below -0.5, where its errors are NaN. It is never below -1.

    Examples
    --------
    >>> data = np.random.default_rng(1).exponential(2, 20_000)
    >>> fit = hc.fit_gpd(data, threshold=3)
    >>> round(abs(fit.gpd_shape.item()), 1), round(fit.gpd_scale.item())
    (0.0, 2)
    """
    recording = Recording(data, observe, dim)
    peaks = Peaks(recording, threshold, run)
    laws = list(map(fit, peaks.samples, peaks.levels))
    fits.require_a_fit(recording, laws)
    is_dated = recording.clock.dates is not None
    exposure = peaks.observed * (fits.years_per_sample(recording) if is_dated else 1.0)
    with np.errstate(invalid="ignore"):
        rate = np.array([len(sample) for sample in peaks.samples]) / exposure
    fields = (
        fits.parameter_fields(recording, "gpd", laws, ["shape", "scale"])
        | {"gpd_rate": Field(rate, "rate of the fitted events")}
        | peaks.fields
        | fits.sample_fields(recording, "gpd", laws, peaks.samples)
    )
    in_units = ["gpd_scale", "gpd_scale_stderr", "gpd_sample", "gpd_quantile", "event_level"]
    options = {"threshold": threshold, "run": peaks.run}
    result = recording.result("fit_gpd", fields, options, in_units)
    result["gpd_rate"].attrs["units"] = "1/year" if is_dated else "1/sample"
    return result
