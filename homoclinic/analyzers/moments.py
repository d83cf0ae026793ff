"""Moments of an observable."""

from collections.abc import Hashable, Sequence
from typing import Any

import xarray as xr

from homoclinic.core import Probe
from homoclinic.stream.lazy import lazily
from homoclinic.stream.moment_sums import measure, report_infinite
from homoclinic.stream.opening import open_source


@lazily()
def moments(
    source: Any,
    n: int | None = None,
    *,
    observe: str | Sequence[str] | None = None,
    dim: Hashable = "time",
    u0: Any = None,
    transient: int | None = None,
    ensemble: int | None = None,
    seed: int | None = None,
    nudge: bool = True,
    progress: bool | None = None,
) -> xr.Dataset:
    """Measure the mean, variance, skewness, kurtosis and lag-1 autocorrelation, in one pass.

    Parameters
    ----------
    source : DiscreteMap, DataArray, Dataset, Series or array
    n : int
        For a map, the steps in each orbit.
    observe : str or list of str, optional
        By default ``w``, or else the first variable.
    dim : str
        For data, the dimension along which time runs. In a plain array it is the first axis.
    u0, transient, ensemble, seed, progress
        As in `trajectory`, but the default transient is the map's settling time.
    nudge : bool
        Past a million steps, shift the last bits of a deterministic orbit now and then, so that
        rounding cannot close it into a cycle. True cycles are left alone.

    Returns
    -------
    Dataset
        ``w_mean``, ``w_variance`` (unbiased), ``w_skewness``, ``w_kurtosis`` (excess) and
        ``w_autocorrelation``, each with a ``_stderr``, and ``w_min``, ``w_max`` and ``w_count``.
        They are named after the observable. The higher moments are NaN where their powers leave
        the range of float64: for a standard deviation below about 1e-72 or above 1e75.

    Examples
    --------
    >>> hc.moments(hc.PRVMap(a=[0.9, 0.99]), 1_000_000).w_mean.round().values
    array([ 13., 138.])
    """
    stream = open_source(
        source, n, dim, progress, nudge, u0=u0, transient=transient, ensemble=ensemble, seed=seed
    )
    names = stream.choose(observe, "w")
    fields = {}
    for name, found in zip(names, measure(stream, list(map(Probe, names))), strict=True):
        report_infinite(stream, name, found)
        for statistic, field in found.items():
            fields[f"{name}_{statistic}"] = field._replace(long_name=f"{field.long_name} of {name}")
    return stream.result("moments", fields, {"observe": names})
