"""How a fit of the tail changes with its threshold."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from homoclinic.inference.extremes.fits import parameter_fields
from homoclinic.inference.extremes.likelihood import Law, fit
from homoclinic.inference.extremes.peaks import Peaks
from homoclinic.labels import Field
from homoclinic.stream.recording import Recording

_TITLES = {"mean_excess": "mean excess", "modified_scale": "modified scale"}


def threshold_stability(
    data: Any,
    thresholds: Any,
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
    recording = Recording(data, observe, dim)
    peaks = Peaks(recording, [thresholds] if np.isscalar(thresholds) else thresholds, run)
    laws = list(map(fit, peaks.samples, peaks.levels))
    fields = parameter_fields(recording, "gpd", laws, ["shape"])
    tables = [
        list(map(_mean_excess, peaks.samples, peaks.levels)),
        list(map(_modified_scale, laws, peaks.levels)),
    ]
    for (name, title), table in zip(_TITLES.items(), tables, strict=True):
        value, error = np.transpose(table)
        fields[name] = Field(value, title)
        fields[f"{name}_stderr"] = Field(error, f"standard error of the {title}")
    fields |= {
        name: peaks.fields[name] for name in ("exceedance_count", "event_count", "event_level")
    }
    in_units = [*_TITLES, *(f"{name}_stderr" for name in _TITLES), "event_level"]
    options = {"thresholds": thresholds, "run": peaks.run}
    return recording.result("threshold_stability", fields, options, in_units)


def _mean_excess(sample: np.ndarray, level: float) -> tuple[float, float]:
    mean = (sample - level).mean() if len(sample) else np.nan
    if len(sample) < 2:
        return mean, np.nan
    return mean, mean * ((sample - level) / mean).std(ddof=1) / np.sqrt(len(sample))


def _modified_scale(law: Law, level: float) -> tuple[float, float]:
    slopes = np.array([-level / law.scale, 1, 0])
    return law.scale - law.shape * level, law.scale * np.sqrt(slopes @ law.covariance @ slopes)
