"""The heights of a sampled signal's bursts, and the times between them."""

import math
from collections.abc import Hashable
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from homoclinic.analyzers.bursts.finder import BurstFinder
from homoclinic.labels import Field
from homoclinic.stream.recording import Recording, padded

_ORDERS = 2, 6  # of the differences that cancel a smooth signal and leave its noise
_WHITE = 1.4  # the most by which their measures of the noise may differ
_MOST_WINDOWS = 20_000  # in which the noise is measured, to about 1%
_MOST_SCATTERED = 2**17  # samples that give the median of the quiet values
_MEDIAN_OF_NORMAL = 0.6745  # of its absolute value
_NOISE_WIDTH = 8  # in standard deviations: two samples differ by more once in 10⁸


def bursts(
    signal: Any,
    threshold: Any,
    *,
    hysteresis: float | None = None,
    max_step: Any = None,
    observe: str | None = None,
    dim: Hashable = "time",
) -> xr.Dataset:
    """Find the bursts of a sampled signal.

    A burst begins where the signal rises above ``threshold``, and ends where it has fallen to
    ``threshold - hysteresis``. Its beginning is read from a cubic through the four samples around
    it, and its height from a parabola through the highest sample and its neighbours.

    Parameters
    ----------
    signal : DataArray, Dataset, Series or array
        Time may be uneven or dated. NaN is a gap. Other dimensions broadcast.
    threshold : float, list or DataArray
        A list adds the dimension ``threshold``.
    hysteresis : float, optional
        In the units of the signal. By default 8 standard deviations of its white noise, but at
        most half the way down to the median of the values below the threshold. It is 0 where the
        signal's own curvature hides the noise.
    max_step : float or timedelta, optional
        A longer step in time is a gap. By default that is 1.5 steps of a regular recording, or 20
        times the steps nearby in an uneven one.
    observe : str, optional
        The variable of a Dataset: by default ``r``, or else the first.
    dim : str
        The dimension along which time runs.

    Returns
    -------
    Dataset
        Over ``burst``, for each burst whose beginning was recorded: ``burst_time``, when it began;
        ``height``, which is NaN if a gap or the end cuts it short; and ``return_time``, until the
        next begins, which is NaN before a gap or the end. Its attribute ``units`` names the unit:
        seconds where time is dated. Also ``burst_count``, past which a series is padded with NaN,
        and the levels at which a burst begins and ends: ``event_level`` and ``burst_end_level``.

    Examples
    --------
    >>> time = np.arange(0, 20, 0.1)
    >>> found = hc.bursts(xr.DataArray(np.sin(time), {"time": time}), 0.5)
    >>> found.height.values.round(4), found.return_time.values.round(4)
    (array([ 1.,  1.,  1., nan]), array([6.2832, 6.2832, 6.2832,    nan]))
    """
    if hysteresis is not None and not (isinstance(hysteresis, Real) and 0 <= hysteresis < math.inf):
        raise ValueError(f"hysteresis must be a finite number of at least 0, not {hysteresis!r}.")
    recording = Recording(signal, observe, dim, max_step)
    levels, clock = recording.levels(threshold), recording.clock
    floors = levels - (_hysteresis(recording, levels) if hysteresis is None else hysteresis)
    found = [finder.finish() for finder in _find(recording, levels, floors)]
    onsets, heights, returns = zip(*found, strict=True)
    fields = {
        "height": Field(padded(heights), f"height of a burst of {recording.title}", ("burst",)),
        "return_time": Field(padded(returns), "time until the next burst", ("burst",)),
        "burst_time": Field(clock.at(padded(onsets)), "time at which a burst begins", ("burst",)),
        "burst_count": Field(np.array([len(row) for row in onsets]), "number of bursts"),
        "burst_end_level": Field(floors, "level at which a burst ends"),
    } | recording.level_field(levels)
    longest = None if max_step is None else clock.length(max_step)
    options = {"threshold": threshold, "hysteresis": hysteresis, "max_step": longest}
    result = recording.result(
        "bursts", fields, options, ["height", "burst_end_level", "event_level"]
    )
    result["return_time"].attrs["units"] = clock.unit
    if result["burst_time"].dtype.kind == "f":
        result["burst_time"].attrs["units"] = clock.unit
    return result


def _find(recording: Recording, levels: np.ndarray, floors: np.ndarray) -> list[BurstFinder]:
    finders = list(map(BurstFinder, levels, floors))
    for samples, rows in recording.pieces():
        breaks = np.flatnonzero(recording.clock.follows_gap(samples))
        time = np.insert(recording.clock.elapsed(samples), breaks, np.nan)
        for finder, values in zip(finders, rows, strict=True):
            finder.add(time, np.insert(values, breaks, np.nan))
    return finders


def _hysteresis(recording: Recording, levels: np.ndarray) -> np.ndarray:
    """Choose it at each point, from a sample of the recording."""
    n, windows = recording.source.n, []
    for order in _ORDERS:
        count = max(n - order, 0)
        firsts = np.linspace(0, count - 1, min(count, _MOST_WINDOWS)).astype(np.int64)
        windows.append(firsts[:, None] + np.arange(order + 1))
    # Evenly spaced samples would miss some phases of a periodic signal.
    scattered = np.random.default_rng(0).choice(n, min(n, _MOST_SCATTERED), replace=False)
    chosen = np.union1d(np.union1d(*windows), scattered)
    for_median = np.searchsorted(chosen, scattered)
    places = [np.searchsorted(chosen, window) for window in windows]
    weights = [_differences(recording.clock.elapsed(window)) for window in windows]
    drops = np.zeros(len(levels))
    for point, (values, level) in enumerate(zip(recording.take(chosen), levels, strict=True)):
        coarse, fine = map(_noise, (values[place] for place in places), weights)
        quiet = values[for_median]
        quiet = quiet[quiet <= level]
        # White noise is the same at every order. Sharp pulses are not, and must not pass for it.
        if quiet.size and coarse < _WHITE * fine:
            drops[point] = min(_NOISE_WIDTH * fine, (level - np.median(quiet)) / 2)
    return drops


def _differences(t: np.ndarray) -> np.ndarray:
    """Return the weights, of norm 1, of the divided difference over each row of times."""
    apart = (t[:, :, None] - t[:, None, :]) / (t[:, -1] - t[:, 0])[:, None, None]
    weights = 1 / (apart + np.eye(t.shape[1])).prod(axis=2)
    return np.asarray(weights / np.linalg.norm(weights, axis=1, keepdims=True))


def _noise(values: np.ndarray, weights: np.ndarray) -> float:
    """Return the standard deviation of the white noise whose divided differences are this large."""
    rough = abs((weights * (values - values[:, :1])).sum(axis=1))
    rough = rough[~np.isnan(rough)]
    return float(np.median(rough) / _MEDIAN_OF_NORMAL) if rough.size else math.nan
