"""All that the analyzers can say of one recording."""

import math
from collections.abc import Hashable

import numpy as np
import xarray as xr

from homoclinic.analyze.law import parts_of, try_in_turn
from homoclinic.analyze.measures import measure, naming
from homoclinic.analyze.readings import readings
from homoclinic.analyze.verdict import verdict_of
from homoclinic.core import real_array
from homoclinic.errors import collecting_warnings, warn
from homoclinic.estimation.saddles import estimate_saddle
from homoclinic.limits import require_memory
from homoclinic.results import labels
from homoclinic.results.bundles import bundle
from homoclinic.stream import Data, DataStream, RunOptions, is_map, open_recording

_COPIES = 16  # of the series that are in memory at the peak


def analyze(
    data: Data,
    threshold: float | None = None,
    *,
    tail_threshold: float | None = None,
    run: int | None = None,
    hysteresis: float | None = None,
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
    tail_threshold : float, optional
        For the fit of the tail alone. By default it is ``threshold`` if that was given, and else
        the lowest above which the shape is stable. The result has it under this name.
    run, hysteresis : optional
        As in `bursts`. By default, ``run`` joins the crests of a fast oscillation into its slow
        bursts, and the part ``carrier`` then has their count and period.
    observe, dim
        As in `bursts`.

    Returns
    -------
    Dataset
        ``verdict``, which says whether there is a saddle-focus and whether the bursts follow the
        paper's law; ``verdict_kind``, which is "homoclinic", "other" or "undecided"; and
        ``model_fits``, which says whether the law fits with one a. Every other name is that of an
        analyzer's result, in which the series is ``x``, after the name of its part: ``moments``,
        ``exceedances``, ``intervals``, ``bursts``, ``tail`` (`fit_gpd`), ``levels``
        (`return_levels`), ``readings`` (each way in which the series was taken for w), ``estimate``
        (the best of them, whose a is NaN unless it fits), ``drift`` (the course of a, if it
        changes), ``forecast`` and ``saddles`` (`estimate_saddle`). A part that cannot be had is
        left out. The attributes hold ``verdict`` too, ``threshold``, ``threshold_choice`` and, if
        the tail was not fitted, the reason as ``no_tail``.

    Examples
    --------
    >>> found = hc.analyze(hc.trajectory(hc.LogRadialMap(a=0.9), 20_000, seed=1).r)
    >>> found.verdict_kind.item(), found.readings_reading.values[-1].item()
    ('homoclinic', 'the values as heights r')
    >>> found.estimate_a_estimate.round(3).item(), found.exceedances_exceedance_count.item()
    (0.9, 1000)
    """
    threshold, tail_threshold = (
        _level("threshold", threshold),
        _level("tail_threshold", tail_threshold),
    )
    if is_map(data):
        raise TypeError("This takes a series of data, not a map. Pass hc.trajectory(map, n).")
    stream, name = open_recording(data, observe, RunOptions(dim=dim))
    series = _only_series(stream, name)
    if not series.count():
        raise ValueError("The series has no values: all are missing.")
    parts, findings = measure(series, threshold, tail_threshold, run, hysteresis)
    # What these warn of is the very finding, which the verdict states.
    with collecting_warnings(), np.errstate(all="ignore"):
        trials = try_in_turn(readings(series, findings["threshold"], parts["bursts"]))
    with collecting_warnings() as caught:
        parts["saddles"] = estimate_saddle(series.rename(name))
    for message, category in caught if parts["saddles"].sizes["saddle"] else ():
        warn(message, category)
    with naming(series, "forecast"):
        on_the_law = parts_of(trials)
    kind, verdict = verdict_of(trials, parts["saddles"])
    result = bundle(**parts, **on_the_law)
    result["verdict"] = labels.coordinate((), verdict, "verdict")
    result["verdict_kind"] = labels.coordinate((), kind, "homoclinic, other or undecided")
    result["model_fits"] = labels.coordinate((), not trials[-1].objection, "whether the law fits")
    result["tail_threshold"] = findings.pop("tail_threshold")
    choices = {"tail_threshold": tail_threshold, "run": run, "hysteresis": hysteresis}
    options = {"threshold": threshold, **choices, "observe": name, "dim": dim}
    return result.assign_attrs(labels.provenance("analyze", options, verdict=verdict, **findings))


def _level(name: str, level: float | None) -> float | None:
    if level is not None and (real_array(name, level).ndim or not math.isfinite(level)):
        raise ValueError(f"{name} must be finite, and one number, not {level}.")
    return None if level is None else float(level)


def _only_series(stream: DataStream, name: str) -> xr.DataArray:
    """Return the series in memory, as x over time."""
    if stream.grid.size > 1:
        raise ValueError(
            f"analyze takes one series, but there are {stream.grid.size}, over "
            f"{', '.join(map(str, stream.grid.sizes))}. Select one with .sel or .isel."
        )
    require_memory(_COPIES * stream.n, "Analyze a part of it, or call the analyzers, which stream.")
    stored, values = stream.stored(name), [rows[0][1] for _, rows in stream.rows(name)]
    times = {"time": ("time", stored.get_index(stream.dim), stored[stream.dim].attrs)}
    attrs = {**stream.observables.attrs(name), "long_name": name}
    return xr.DataArray(np.concatenate(values), times, "time", "x", attrs)
