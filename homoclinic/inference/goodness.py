"""Tests whether a series follows the log-radial law, against simulations of the fitted one."""

import zlib
from collections.abc import Hashable

import numpy as np
import xarray as xr

from homoclinic.core import Job
from homoclinic.errors import one_of, whole_number
from homoclinic.inference.estimators import choice
from homoclinic.inference.estimators.fit import Fit, gain_of
from homoclinic.inference.estimators.model import Model
from homoclinic.inference.estimators.records import Whole
from homoclinic.inference.log_heights import choose_log_height, has_known_scale
from homoclinic.labels import Field
from homoclinic.limits import require_memory
from homoclinic.stream import Data, DataStream
from homoclinic.theory import innovation

_FEWEST_PAIRS = 15
_STRETCH = 2**20  # steps of a series that are held at a time
_BLOCK = 2**19  # simulated values at a time
_QUANTILES = np.array([0.02, 0.1, 0.25, 0.5, 0.75, 0.9, 0.98])
_LOUDEST = 1.5  # noise, in steps of the law. More would let any Gaussian series pass


def goodness_of_fit(
    w: Data,
    *,
    form: str = "prv",
    known_scale: bool | None = None,
    simulations: int = 499,
    seed: int | None = None,
    observe: str | None = None,
    dim: Hashable = "time",
    progress: bool | None = None,
) -> xr.Dataset:
    """Test the hypothesis that w follows the log-radial law, perhaps through Gaussian noise.

    The law is fitted as by `estimate`, and simulated with the same length and gaps. The series is
    summed up by the shape, size and memory of its steps, and ranked among the simulations by the
    Mahalanobis distance of that summary. Beyond a million steps, the summary is a mean over
    stretches, so that the memory is bounded.

    Parameters
    ----------
    w : DataArray, Dataset, Series or array
    form, known_scale, observe, dim, progress
        As in `estimate`.
    simulations : int
        The least p-value is one over one more than this. The time grows with it and the length.
    seed : int, optional
        Each series has its own simulations, which depend on its values and on this.

    Returns
    -------
    Dataset
        ``p_value``, and the ``misfit_distance`` behind it.

    Examples
    --------
    >>> noise = np.random.default_rng(0).normal(size=500)
    >>> hc.goodness_of_fit(noise).p_value.item()
    0.002
    """
    stream = DataStream(w, dim, progress)
    name = choose_log_height(stream, observe)
    one_of("form", form, ("prv", "ap"))
    is_known = has_known_scale(name, known_scale)
    count = whole_number("simulations", simulations, 99)
    require_memory(64 * count, "Take fewer simulations.")
    seed = whole_number("seed", seed or 0, 0, np.inf)
    found, stretches = np.full((2, stream.grid.size), np.nan), -(-stream.n // _STRETCH)
    total = count * stream.grid.size * stretches
    with np.errstate(all="ignore"), Job(total, progress, "series") as job:
        record = Whole(stream, name, with_lines=True)
        model = Model(form if is_known else None, None, np.full(stream.grid.size, np.nan))
        fit = choice.fit(record, "auto", model).fit
        if is_known:
            fit = fit._replace(gain=gain_of(fit.a, form))
        testable = (record.moments.pairs >= _FEWEST_PAIRS) & (record.moments.scatter > 0)
        infinite = np.zeros(stream.grid.size, bool)
        tables: dict[int, np.ndarray] = {}
        for points, first, values in stream.pieces(name, -(-stream.n // stretches)):
            for point, (series,) in zip(points.tolist(), values, strict=True):
                infinite[point] |= np.isinf(series).any()
                pairs = np.count_nonzero(~np.isnan(np.diff(series)))
                if testable[point] and pairs >= _FEWEST_PAIRS:
                    law, rng = Fit(*(part[point] for part in fit)), _generator(seed, series, first)
                    share = pairs / record.moments.pairs[point] if stretches > 1 else 1.0
                    table = share * _summaries(series, law, count, rng, job)
                    tables[point] = tables.get(point, 0.0) + table
                if first + len(series) == stream.n and point in tables:
                    found[:, point] = _rank(tables.pop(point))
    stream.warn_where(
        infinite,
        f"The law cannot be tested on {name}",
        ": it is infinite at times, as on a singular point of a map. NaN marks a gap.",
    )
    stream.warn_where(
        np.isnan(found[0]) & ~infinite,
        f"The law cannot be tested on {name}",
        f": that takes {_FEWEST_PAIRS} steps between finite values, not all on one line.",
    )
    fields = {
        "p_value": Field(found[0], "p-value of the log-radial law"),
        "misfit_distance": Field(found[1], "distance of the series from the simulations"),
    }
    options = {"form": form, "known_scale": is_known, "simulations": count, "observe": name}
    return stream.result("goodness_of_fit", fields, options | {"seed": seed})


def _generator(seed: int, series: np.ndarray, first: int) -> np.random.Generator:
    """Give a stretch its own draws, also where a later one repeats its values."""
    key = [seed, zlib.crc32(np.nan_to_num(series).tobytes())]
    return np.random.default_rng([*key, first] if first else key)


def _summaries(
    series: np.ndarray, law: Fit, count: int, rng: np.random.Generator, job: Job
) -> np.ndarray:
    """Return the `_summary` of a stretch, and then of so many simulations of it."""
    from scipy import signal

    present = np.flatnonzero(~np.isnan(series))
    series = series[present[0] : present[-1] + 1] - series[present].mean()
    starts = np.flatnonzero(~np.isnan(np.diff(series)))
    # Where no law could be fitted, the nearest one is tested.
    a = float(np.clip(np.nan_to_num(law.a), 0.01, 1))
    gain = max(float(np.nan_to_num(law.gain, nan=1.0)), 0.01 * np.nanstd(np.diff(series)))
    noise = min(float(np.nan_to_num(law.noise)), _LOUDEST * gain * np.sqrt(innovation.VARIANCE))
    drift = np.mean(series[starts + 1] - a * series[starts]) - gain * innovation.MEAN

    summaries, rows = [_summary(series[None], starts)], max(1, _BLOCK // len(series))
    for done in range(0, count, rows):
        shape = (min(rows, count - done), len(series))
        steps = drift - gain * np.log(np.cos(np.pi / 2 * rng.random(shape)))
        steps[:, 0] = series[0]
        simulated = signal.lfilter([1], [1, -a], steps)
        if noise:
            simulated += rng.normal(0, noise, shape)
        summaries.append(_summary(simulated, starts))
        job.tick(shape[0])
    return np.asarray(np.nan_to_num(np.concatenate(summaries)))


def _rank(table: np.ndarray) -> tuple[float, float]:
    """Return the p-value of the first row, and its distance from the rest."""
    # The series counts towards the covariance too, so that under the law all are exchangeable.
    table -= table.mean(axis=0)
    table /= np.maximum(table.std(axis=0), 1e-300)
    distances = np.sqrt(((table @ np.linalg.pinv(np.cov(table.T), 1e-10)) * table).sum(axis=1))
    return float(np.mean(distances >= distances[0])), float(distances[0])


def _summary(series: np.ndarray, starts: np.ndarray) -> np.ndarray:
    """Describe the steps of each row about its own least-squares line, as [row, feature]."""

    def standard(values: np.ndarray) -> np.ndarray:
        values = values - values.mean(axis=1, keepdims=True)
        return np.asarray(values / np.sqrt((values**2).mean(axis=1, keepdims=True)))

    x, y = standard(series[:, starts]), series[:, starts + 1]
    rest = y - x * (x * y).mean(axis=1, keepdims=True)
    size, rest = np.log(rest.std(axis=1)), standard(rest)
    places = np.rint(_QUANTILES * (len(starts) - 1)).astype(int)
    products = [x * standard(y), rest * rest * rest, rest * standard(x * x), abs(rest) * x]
    for lag in (1, 2):
        unbroken = starts[lag:] - starts[:-lag] == lag
        products.append(rest[:, lag:] * rest[:, :-lag] * unbroken)
    means = [product.mean(axis=1) for product in products]
    return np.column_stack([np.sort(rest)[:, places], size, *means])
