"""Asks whether a recording is homoclinic bursting, in any of the ways in which it could be."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy
import xarray as xr

from homoclinic.analyzers.bursts import bursts
from homoclinic.core import HeightLaw, RandomMap, Uniform, Value, Wide
from homoclinic.errors import AssumptionWarning, collecting_warnings
from homoclinic.inference.estimate import estimate
from homoclinic.inference.forecasting.forecast import forecast
from homoclinic.inference.goodness import goodness_of_fit
from homoclinic.labels import coordinate
from homoclinic.stream import DataStream

MOST = 2000  # steps that are tested. A longer series shows how far any real flow is from the law
FEWEST = 30  # steps, below which the test has no power
_LEVEL = 0.01  # of the test
_LEAST_A = 0.3  # with no memory, any skewed noise would pass for the law
_LEAST_SKEW = 1.0  # of the steps. The law's is 2.4, and noise lowers it
_RARE = 0.05  # the share of values that count as events, where the threshold does not apply
_HORIZON = 50
_FEWEST_FOR_DRIFT = 1000  # steps
_MOST_CORRELATION = 0.2  # of successive steps
_NOISIEST = 0.4  # in w, up to which an edge shows


class _Reading(NamedTuple):
    """A way to take the recording for w, up to scale and shift.

    A forecast is of w below ``level``, which ``event`` puts into words.
    """

    label: str
    w: np.ndarray
    step: str
    level: float
    event: str


class _LogRadialLaw(RandomMap):
    """The law that is tested, as a map to forecast with."""

    a: float
    c: float = 1.0
    state = {"w": 0.0}
    noise = {"theta": Uniform(0, 2 * np.pi)}

    def rule(self, w: Value, theta: Value) -> Value:
        return self.a * (w - np.log(abs(np.sin(theta)))) - np.log(self.c)

    def height_law(self) -> HeightLaw:
        return HeightLaw(self.a, self.c)


def judge(series: xr.DataArray, threshold: float, found: xr.Dataset) -> dict[str, xr.Dataset]:
    """Try the readings in turn until one fits, and return the results. ``found`` has the bursts.

    There is an "estimate" if any could be tested, a "forecast" if one fits, and a "drift" if the
    edge of one shows that its a changes.
    """
    rows, fits = [], []
    for reading in _readings(series, threshold, found):
        fit, objection = _try(reading)
        drift = _drift(reading, fit) if fit else None
        rows.append(_row(reading, fit, "a drifts" if drift else objection))
        parts = {"readings": xr.concat(rows, "reading")}
        if drift:
            return parts | {"estimate": fit, "drift": drift}
        if not objection:
            return parts | {"estimate": fit, "forecast": _forecast(reading, fit)}
        fits += [fit] if fit else []
    if fits:
        parts["estimate"] = min(fits, key=lambda fit: (-fit.p_value, fit.misfit_distance))
    return parts


def _readings(series: xr.DataArray, threshold: float, found: xr.Dataset) -> Iterator[_Reading]:
    def quantile(values: np.ndarray, share: float) -> float:
        known = values[~np.isnan(values)]
        return float(f"{np.quantile(known, share):.6g}") if known.size else math.nan

    def direct(label: str, values: np.ndarray, step: str, event: str) -> _Reading:
        level = quantile(values, _RARE)
        return _Reading(label, values, step, level, f"{event} {level:g}")

    def heights(label: str, values: np.ndarray, step: str, level: float) -> _Reading:
        level = level if level > 0 else quantile(values, 1 - _RARE)
        event = f"a {step} above {level:.6g}"
        return _Reading(label, -np.log(values), step, -math.log(level), event)

    # A reading has no times, so only a NaN keeps its steps from crossing a hole.
    values, returns = DataStream(series, "time").load("x")[0, 0], found.return_time.values
    if series.min() > 0:
        yield heights("the values as heights r", values, "sample", threshold)
    yield direct("the values as w, or as return times", values, "sample", "a sample below")
    yield direct("the times between bursts", returns, "burst", "a return within")
    if found.height.count() and found.height.min() > 0:
        peaks = np.insert(found.height.values, np.flatnonzero(np.isnan(returns[:-1])) + 1, np.nan)
        yield heights("the heights of bursts", peaks, "burst", 0)
    # An orbit may leave a saddle-focus to either side, and a low threshold misses its returns.
    swing = abs(series - series.median())
    if (half := quantile(swing.where(swing > 0).values, 0.999) / 2) > 0:
        returns = bursts(swing, half).return_time.values
        yield direct("the times between swings either way", returns, "burst", "a return within")


def _try(reading: _Reading) -> tuple[xr.Dataset, str]:
    """Return the fit, which is empty if none was made, and the objection to it, if any."""
    paired = np.flatnonzero(~np.isnan(np.diff(reading.w)))
    if len(paired) < FEWEST:
        return xr.Dataset(), f"only {len(paired)} steps"
    w = xr.DataArray(reading.w, dims="time", name="w")
    # What they warn of is the very finding, which the verdict states.
    with collecting_warnings() as caught, np.errstate(all="ignore"):
        fit = estimate(w, known_scale=False)
        fit = fit.assign(goodness_of_fit(w[paired[-MOST:][0] :], known_scale=False))
        a = fit.a_estimate.item()
        steps = reading.w[paired + 1] - a * reading.w[paired]
        skewness = np.mean((steps - steps.mean()) ** 3) / steps.std() ** 3
    fit["w"] = w.assign_attrs(long_name=reading.label)
    least = steps.mean() - fit.scale_estimate.item() * a * math.log(2)
    fit["edge_intercept"] = coordinate((), least, "least w' - a w that the law allows")
    objections = {
        "no law can be fitted": not np.isfinite(a + fit.p_value),
        "the test rejects the law": fit.p_value <= _LEVEL,
        "the steps are not those of the law": any(kind is AssumptionWarning for _, kind in caught),
        "there is too little memory": not fit.a_low > _LEAST_A,
        "there is no stationary law": not a < 1,
        # A short series passes the test for want of evidence, so ask for some in the law's favour.
        "Gaussian steps would do as well": skewness
        < max(_LEAST_SKEW, 3 * math.sqrt(6 / len(paired))),
    }
    return fit, next((text for text, holds in objections.items() if holds), "")


def _drift(reading: _Reading, fit: xr.Dataset) -> xr.Dataset | None:
    """Return the course of a, if the steps have the law's edge and a plainly changes."""
    with collecting_warnings():  # the checked estimate is withheld where a drifts
        slope = estimate(fit.w.drop_attrs(), method="autocorrelation").a_estimate.item()
    steps = reading.w[1:] - slope * reading.w[:-1]
    steps = steps[np.isfinite(steps)]
    if len(steps) < _FEWEST_FOR_DRIFT or not scipy.stats.skew(steps) > _LEAST_SKEW:
        return None
    # The law's steps are independent, unlike those of a smooth signal.
    if not abs(np.corrcoef(steps[:-1], steps[1:])[0, 1]) < _MOST_CORRELATION:
        return None
    with collecting_warnings():
        course = estimate(fit.w.drop_attrs(), window="auto", known_scale=False).dropna(
            "time", subset=["a_estimate"]
        )
    if not course.time.size:
        return None
    low, middle, high = course.a_estimate.quantile([0.02, 0.5, 0.98]).values
    is_sharp = (course.noise_estimate / course.scale_estimate).median() < _NOISIEST
    differs = course.a_low.quantile(0.9) > course.a_high.quantile(0.1)
    if not (is_sharp and differs and _LEAST_A < middle < 1):
        return None
    kept = course[["a_estimate", "a_low", "a_high"]].isel(
        time=slice(None, None, 1 + course.time.size // MOST)
    )
    return kept.assign(
        a_least=coordinate((), low, "a that is passed at all but 2% of the times"),
        a_most=coordinate((), high, "a that is passed at 2% of the times"),
    )


def _row(reading: _Reading, fit: xr.Dataset, objection: str) -> xr.Dataset:
    """Return how one reading fared."""
    row = {
        "reading": (reading.label, "what is taken for w"),
        "objection": (objection, "why the law does not fit, or nothing if it does"),
        "count": (np.count_nonzero(~np.isnan(reading.w)), "number of values"),
        "method": (fit.attrs.get("method", ""), "method of the estimate, if one was made"),
        "a_estimate": (fit.get("a_estimate", np.nan), "estimate of a"),
        "a_low": (fit.get("a_low", np.nan), "lower 95% bound of a"),
        "a_high": (fit.get("a_high", np.nan), "upper 95% bound of a"),
        "p_value": (fit.get("p_value", np.nan), "p-value of the log-radial law"),
    }
    return xr.Dataset({k: coordinate("reading", np.array([x]), t) for k, (x, t) in row.items()})


def _forecast(reading: _Reading, fit: xr.Dataset) -> xr.Dataset:
    """Forecast from the last value. Scaled and shifted, the reading follows the map with c = 1."""
    a, scale = fit.a_estimate.item(), fit.scale_estimate.item()
    shift = fit.edge_intercept.item() / (1 - a)
    last, level = ((x - shift) / scale for x in (fit.w.dropna("time")[-1].item(), reading.level))
    found = forecast(_LogRadialLaw(a=a), last, _HORIZON, threshold=Wide.from_log(-level))
    # The attributes name the public map that repeats the forecast.
    return found.assign_attrs(map="LogRadialMap", event=reading.event, step=reading.step)
