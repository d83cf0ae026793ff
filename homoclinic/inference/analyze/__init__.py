"""All that the analyzers can say of one recording."""

import math
from collections.abc import Hashable

import numpy as np
import xarray as xr

from homoclinic import labels
from homoclinic.analyzers.bursts import bursts
from homoclinic.analyzers.exceedances import exceedances
from homoclinic.analyzers.interevent_intervals import interevent_intervals
from homoclinic.analyzers.moments import moments
from homoclinic.bundles import bundle
from homoclinic.core import real_array
from homoclinic.errors import collecting_warnings
from homoclinic.inference.analyze.readings import judge
from homoclinic.inference.analyze.verdict import verdict_of
from homoclinic.inference.extremes.gpd import fit_gpd
from homoclinic.inference.extremes.returns import return_levels
from homoclinic.inference.saddles import estimate_saddle
from homoclinic.stream import Data, DataStream, open_recording

_SHARE, _FEWEST = 0.05, 20  # of the values that a chosen threshold leaves above it
_CLUSTERED = 0.8  # an extremal index below this calls for declustering


def analyze(
    data: Data,
    threshold: float | None = None,
    *,
    observe: str | None = None,
    dim: Hashable = "time",
) -> xr.Dataset:
    """Measure the bursts, intervals and tail of a recording, and test whether it is homoclinic.

    Parameters
    ----------
    data : DataArray, Dataset, Series or array
        One series, which is loaded into memory. NaN is a gap, and so is a hole in time.
    threshold : float, optional
        By default the 95th percentile, lowered to leave 20 values above it, or half of under 40.
    observe, dim
        As in `bursts`.

    Returns
    -------
    Dataset
        ``verdict``, which says whether there is a saddle-focus and whether the bursts follow the
        paper's law, and ``model_fits``, which answers the latter. Every other name is that of an
        analyzer's result, in which the series is ``x``, after the name of its part: ``moments``,
        ``exceedances``, ``intervals``, ``bursts``, ``tail`` (`fit_gpd`), ``levels``
        (`return_levels`), ``readings`` (each way in which the series was taken for w), ``estimate``
        (the best of them), ``drift`` (the course of a, if it changes), ``forecast`` and ``saddles``
        (`estimate_saddle`). A part that cannot be had is left out. The attributes hold ``verdict``
        too, ``threshold``, ``threshold_choice`` and, if the tail was not fitted, the reason as
        ``no_tail``.

    Examples
    --------
    >>> found = hc.analyze(hc.trajectory(hc.LogRadialMap(a=0.9), 20_000, seed=1).r)
    >>> found.verdict.item()
    'Verdict: this looks like homoclinic bursting, in the values as heights r.'
    >>> found.estimate_a_estimate.round(3).item(), found.exceedances_exceedance_count.item()
    (0.9, 1000)
    """
    if threshold is not None:
        if real_array("threshold", threshold).ndim or not math.isfinite(threshold):
            raise ValueError(f"threshold must be finite, and one number, not {threshold}.")
        threshold = float(threshold)
    stream, name = open_recording(data, observe, dim)
    series = _only_series(stream, name)
    if not series.count():
        raise ValueError("The series has no values: all are missing.")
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
    on_the_law = judge(series, level, parts["bursts"])
    with collecting_warnings():  # the verdict says as much
        parts["saddles"] = estimate_saddle(series)
    verdict = verdict_of(on_the_law, parts["saddles"])
    result = bundle(**parts, **on_the_law)
    result["verdict"] = labels.coordinate((), verdict, "verdict")
    result["model_fits"] = labels.coordinate((), "forecast" in on_the_law, "whether the law fits")
    options = {"threshold": threshold, "observe": name, "dim": dim}
    findings = {"threshold": level, "threshold_choice": choice, "no_tail": no_tail}
    return result.assign_attrs(labels.provenance("analyze", options, verdict=verdict, **findings))


def _only_series(stream: DataStream, name: str) -> xr.DataArray:
    """Return the series in memory, as x over time."""
    if stream.grid.size > 1:
        raise ValueError(
            f"analyze takes one series, but there are {stream.grid.size}, over "
            f"{', '.join(map(str, stream.grid.sizes))}. Select one with .sel or .isel."
        )
    stored, values = stream.stored(name), [rows[0][1] for _, rows in stream.rows(name)]
    times = {"time": ("time", stored.get_index(stream.dim), stored[stream.dim].attrs)}
    attrs = {**stream.observables.attrs(name), "long_name": name}
    return xr.DataArray(np.concatenate(values), times, "time", "x", attrs)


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
