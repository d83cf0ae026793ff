"""The statistics of a recording that need no model: moments, exceedances, bursts and the tail."""

import math
from typing import Any

import numpy as np
import xarray as xr

from homoclinic.analyzers.bursts import bursts
from homoclinic.analyzers.exceedances import exceedances
from homoclinic.analyzers.interevent_intervals import interevent_intervals
from homoclinic.analyzers.moments import moments
from homoclinic.inference.extremes.gpd import fit_gpd
from homoclinic.inference.extremes.returns import return_levels

_SHARE, _FEWEST = 0.05, 20  # of the values that a chosen threshold leaves above it
_CLUSTERED = 0.8  # an extremal index below this calls for declustering


def measure(
    series: xr.DataArray, threshold: float | None
) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
    """Return these parts of the result of `analyze` by name, and its attributes about them."""
    level, choice = _choose(series) if threshold is None else (threshold, "as given")
    parts = {
        "moments": moments(series),
        "exceedances": exceedances(series, threshold=level),
        "intervals": interevent_intervals(series, threshold=level),
        "bursts": _with_means(bursts(series, level)),
    }
    no_tail = None
    try:
        parts |= _tail(series, level, bool(parts["exceedances"].extremal_index < _CLUSTERED))
    except ValueError as error:
        no_tail = str(error)
    return parts, {"threshold": level, "threshold_choice": choice, "no_tail": no_tail}


def _choose(series: xr.DataArray) -> tuple[float, str]:
    """Return a threshold, and the words that say how it was chosen."""
    values = np.sort(series.values[~np.isnan(series.values)])
    if values[0] == values[-1]:
        raise ValueError("The series never changes, so it has no bursts. Try another column.")
    share = min(max(_SHARE, _FEWEST / values.size), 0.5)
    # Values may tie, as where an instrument is coarse or saturates, and ties stay together.
    highest = values[values < values[-min(_FEWEST, values.size // 2)]].max(initial=values[0])
    level = float(min(np.quantile(values, 1 - share, method="lower"), highest))
    # As few digits as keep the same exceedances, so that the printed level repeats the run.
    above = values[values > level][0]
    shorter = (float(f"{level + (above - level) / 2:.{digits}g}") for digits in range(1, 18))
    if float(f"{level:.6g}") != level:
        level = next((x for x in shorter if level <= x < above), level)
    return level, f"chosen to leave {100 * np.mean(values > level):.2g}% of the values above it"


def _with_means(found: xr.Dataset) -> xr.Dataset:
    for name in ("height", "return_time"):
        values = found[name]
        attrs = values.attrs | {"long_name": f"mean {values.long_name}"}
        found[f"{name}_mean"] = (), float(values.mean()) if values.count() else np.nan, attrs
    return found


def _tail(series: xr.DataArray, level: float, is_clustered: bool) -> dict[str, xr.Dataset]:
    fit = fit_gpd(series, level, run=1 if is_clustered else None)
    if np.isnan(fit.gpd_shape_stderr):  # the values end abruptly, so nothing lies beyond them
        return {"tail": fit}
    spacing = 1 / fit.gpd_rate.item()
    # Rounding must not take a record of just 1000 samples into the decade below.
    decade = math.floor(math.log10(spacing * int(fit.gpd_sample.count())) + 1e-9)
    periods = 10.0 ** (np.arange(-40, 11) / 10 + decade)
    return {"tail": fit, "levels": return_levels(fit, periods[periods > 1.2 * spacing])}
