"""The correlation of a series with itself."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from homoclinic.core import Start
from homoclinic.errors import whole_number
from homoclinic.labels import Fields, named_after, numbered
from homoclinic.stream import (
    Floats,
    MapOrData,
    Observe,
    Results,
    RunOptions,
    Statistic,
    Stream,
    Terms,
    evaluate,
    on_stream,
)


def autocorrelation(
    source: MapOrData,
    n: int | None = None,
    max_lag: int = 100,
    *,
    observe: Observe = None,
    dim: Hashable = "time",
    u0: Start = None,
    transient: int | None = None,
    ensemble: int | None = None,
    seed: int | None = None,
    nudge: bool = True,
    progress: bool | None = None,
) -> xr.Dataset:
    """Measure the correlation of a series with itself, at the lags from 0 to ``max_lag``.

    It is Pearson's coefficient between each value and the one so many steps before. All lags use
    the same values: those that follow ``max_lag`` steps without a gap.

    Parameters
    ----------
    source, n, observe, dim, u0, transient, ensemble, seed, nudge, progress
        As in `moments`.
    max_lag : int
        In steps.

    Returns
    -------
    Dataset
        ``w_correlation`` and its ``_stderr`` over ``lag``, named after the observable.

    Examples
    --------
    >>> found = hc.autocorrelation(hc.LogRadialMap(a=0.8), 1_000_000, max_lag=2, seed=1)
    >>> found.w_correlation.round(2).values
    array([1.  , 0.8 , 0.64])
    """
    run = RunOptions(n, dim, u0, transient, ensemble, seed, nudge, progress)
    return on_stream(_autocorrelation, source, run, whole_number("max_lag", max_lag, 0), observe)


def _autocorrelation(stream: Stream, max_lag: int, observe: Observe) -> xr.Dataset:
    names = stream.choose(observe, "w")
    fields: Fields = {}
    for name in names:
        fields |= named_after(name, evaluate(stream, Autocorrelation(max_lag=max_lag), name)[0])
    coords = numbered("lag", max_lag + 1, "lag in steps")
    return stream.result("autocorrelation", fields, {"max_lag": max_lag, "observe": names}, coords)


class Autocorrelation(Statistic):
    """Pearson's coefficient between the newest value of a window and each of the others."""

    max_lag: int = 100
    centered = True

    @property
    def window(self) -> int:
        """One value for each lag."""
        return self.max_lag + 1

    def terms(self, x: Floats) -> Terms:
        """Give the moments of the value at each lag."""
        past = x[::-1]
        return {"value": past, "square": past**2, "product": past * x[-1]}

    def summed_terms(self, series: Floats) -> Terms:
        """Sum the products by Fourier transforms, whose cost hardly grows with the lags."""
        from scipy import fft

        rows, lags = np.ascontiguousarray(series.T), self.max_lag

        def at_each_lag(values: Floats) -> Floats:
            # One lag more takes in a value at the head, and drops one at the tail.
            changes = values[:, :lags][:, ::-1] - values[:, ::-1][:, :lags]
            return np.vstack([values[:, lags:].sum(axis=1), changes.T]).cumsum(axis=0)

        def all_products(values: Floats) -> Floats:
            length = fft.next_fast_len(values.shape[1] + lags + 1, real=True)
            spectrum = fft.rfft(values, length)
            return np.asarray(
                fft.irfft(spectrum.real**2 + spectrum.imag**2, length)[:, : lags + 1].T
            )

        products = all_products(rows) - all_products(rows[:, :lags])
        return {"value": at_each_lag(rows), "square": at_each_lag(rows**2), "product": products}

    def finish(self, value: Floats, square: Floats, product: Floats) -> Results:
        """Divide the covariances by the two standard deviations."""
        spread = np.sqrt(square - value**2)
        correlation = (product - value * value[0]) / spread / spread[0]
        correlation[0] = spread[0] / spread[0]  # exactly 1, unless the series is constant
        return {"correlation": ("lag", np.where(spread * spread[0] > 0, correlation, np.nan))}
