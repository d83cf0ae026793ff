"""How a fit of the tail changes with its threshold."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from homoclinic.core import Numbers
from homoclinic.inference.extremes.fits import parameter_fields
from homoclinic.inference.extremes.likelihood import Law, fit
from homoclinic.inference.extremes.peaks import Peaks
from homoclinic.labels import Field, with_error
from homoclinic.stream import Data, open_recording


def threshold_stability(
    data: Data,
    thresholds: Numbers,
    run: int | None = None,
    *,
    observe: str | None = None,
    dim: Hashable = "time",
) -> xr.Dataset:
    """Fit the tail above each of several thresholds, to help in choosing one.

    Where the generalised Pareto law holds, the mean excess is linear in the threshold, and the
    shape and the modified scale, scale - shape × threshold, are constant.

    Parameters
    ----------
    data, run, observe, dim
        As in `fit_gpd`, whose warnings also apply.
    thresholds : list or DataArray

    Returns
    -------
    Dataset
        ``mean_excess``, ``gpd_shape`` and ``modified_scale`` over ``threshold``, each with a
        ``_stderr``; ``exceedance_count``, ``event_count`` and ``event_level``.

    Examples
    --------
    >>> data = np.random.default_rng(1).exponential(2, 20_000)
    >>> hc.threshold_stability(data, [1, 2, 3]).mean_excess.values.round(1)
    array([2., 2., 2.])
    """
    stream, name = open_recording(data, observe, dim)
    listed = np.array([thresholds]) if np.isscalar(thresholds) else thresholds
    peaks, units = Peaks(stream, name, listed, run), stream.units(name)
    laws = fit(peaks.samples, peaks.levels)
    fields = parameter_fields(stream, "gpd", laws, ["shape"], units)
    for key, table in {
        "mean_excess": list(map(_mean_excess, peaks.samples, peaks.levels)),
        "modified_scale": list(map(_modified_scale, laws, peaks.levels)),
    }.items():
        value, error = np.transpose(table)
        fields |= with_error(key, Field(value, key.replace("_", " "), units=units), error)
    fields |= {key: peaks.fields[key] for key in ("exceedance_count", "event_count", "event_level")}
    options = {"observe": name, "thresholds": thresholds, "run": peaks.run}
    return stream.result("threshold_stability", fields, options)


def _mean_excess(sample: np.ndarray, level: float) -> tuple[float, float]:
    mean = (sample - level).mean() if len(sample) else np.nan
    if len(sample) < 2:
        return mean, np.nan
    return mean, mean * ((sample - level) / mean).std(ddof=1) / np.sqrt(len(sample))


def _modified_scale(law: Law, level: float) -> tuple[float, float]:
    slopes = np.array([-level / law.scale, 1, 0])
    return law.scale - law.shape * level, law.scale * np.sqrt(slopes @ law.covariance @ slopes)
