"""The heights of a sampled signal's bursts, and the times between them."""

import math
from collections.abc import Hashable
from numbers import Real

import numpy as np
import xarray as xr

from homoclinic.analyzers.bursts.finder import BurstFinder
from homoclinic.core import Numbers
from homoclinic.labels import Field, numbered, padded, unless
from homoclinic.stream import Data, DataStream, Step, open_recording

_ORDERS = 2, 6  # of the differences that cancel a smooth signal and leave its noise
_WHITE = 1.4  # the most by which their measures of the noise may differ
_MOST_WINDOWS = 20_000  # in which the noise is measured, to about 1%
_MOST_SCATTERED = 2**17  # samples that give the median of the quiet values
_MEDIAN_OF_NORMAL = 0.6745  # of its absolute value
_NOISE_WIDTH = 8  # in standard deviations: two samples differ by more once in 10⁸


def bursts(
    signal: Data,
    threshold: Numbers,
    *,
    hysteresis: float | None = None,
    max_step: Step | None = None,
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
    stream, name = open_recording(signal, observe, dim)
    clock, level = stream.clock, stream.over_levels(name, threshold)
    pauses, levels, units = clock.pauses(max_step), level.values, level.units
    floors = levels - (_hysteresis(stream, name, levels) if hysteresis is None else hysteresis)
    finders = list(map(BurstFinder, levels, floors))
    for samples, rows in stream.rows(name):
        breaks = np.flatnonzero(pauses[samples])
        time = np.insert(clock.elapsed(samples), breaks, np.nan)
        for point, values in rows:
            finders[point].add(time, np.insert(values, breaks, np.nan))
    onsets, heights, returns = map(padded, zip(*map(BurstFinder.finish, finders), strict=True))
    counts, times, each = (~np.isnan(onsets)).sum(axis=1), clock.at(onsets), ("burst",)
    unit = clock.unit * (times.dtype.kind == "f")
    fields = {
        "height": Field(heights, f"height of a burst of {stream.title(name)}", each, units),
        "return_time": Field(returns, "time until the next burst", each, clock.unit),
        "burst_time": Field(times, "time at which a burst begins", each, unit),
        "burst_count": Field(unless(stream.lacks_level, counts), "number of bursts"),
        "burst_end_level": Field(floors, "level at which a burst ends", units=units),
        "event_level": level,
    }
    longest = None if max_step is None else clock.length(max_step)
    options = {"threshold": threshold, "hysteresis": hysteresis, "max_step": longest}
    coords = numbered("burst", times.shape[1], "number of the burst")
    return stream.result("bursts", fields, {"observe": name, **options}, coords)


def _hysteresis(stream: DataStream, name: str, levels: np.ndarray) -> np.ndarray:
    """Choose it at each point, from a sample of the recording."""
    n, windows = stream.clock.n, []
    for order in _ORDERS:
        count = max(n - order, 0)
        firsts = np.linspace(0, count - 1, min(count, _MOST_WINDOWS)).astype(np.int64)
        windows.append(firsts[:, None] + np.arange(order + 1))
    # Evenly spaced samples would miss some phases of a periodic signal.
    scattered = np.random.default_rng(0).choice(n, min(n, _MOST_SCATTERED), replace=False)
    chosen = np.union1d(np.union1d(*windows), scattered)
    for_median = np.searchsorted(chosen, scattered)
    places = [np.searchsorted(chosen, window) for window in windows]
    weights = [_differences(stream.clock.elapsed(window)) for window in windows]

    def drop(values: np.ndarray, level: float) -> float:
        coarse, fine = map(_noise, (values[place] for place in places), weights)
        quiet = values[for_median]
        quiet = quiet[quiet <= level]
        # White noise is the same at every order. Sharp pulses are not, and must not pass for it.
        is_white = quiet.size and coarse < _WHITE * fine
        return float(min(_NOISE_WIDTH * fine, (level - np.median(quiet)) / 2)) if is_white else 0.0

    drops = np.zeros(len(levels))
    taken: dict[int, list[np.ndarray]] = {}
    for samples, rows in stream.rows(name):
        within = slice(*np.searchsorted(chosen, [samples[0], samples[-1] + 1]))
        for point, values in rows:
            taken.setdefault(point, []).append(values[chosen[within] - samples[0]])
            if samples[-1] == n - 1:
                drops[point] = drop(np.concatenate(taken.pop(point)), levels[point])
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
