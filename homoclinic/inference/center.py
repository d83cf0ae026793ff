"""Finds the point (x̃, z̃) from which the bursts of an orbit set out."""

import warnings
from collections.abc import Hashable

import numpy as np
import xarray as xr

from homoclinic.labels import Field, Fields, with_error
from homoclinic.stream import Data, DataStream, is_map


def estimate_center(orbit: Data, *, dim: Hashable = "time") -> xr.Dataset:
    """Find (x̃, z̃) from the variables ``x`` and ``z`` of an orbit, as their medians.

    A burst is as likely to point one way as the other, and most are tiny. So the median is far
    nearer to the centre than the mean, which the few large bursts decide.

    Parameters
    ----------
    orbit : Dataset or DataFrame
    dim : str
        The dimension along which time runs.

    Returns
    -------
    Dataset
        ``x_tilde_estimate`` and ``z_tilde_estimate``, each with a ``_stderr``.

    Examples
    --------
    >>> found = hc.estimate_center(hc.trajectory(hc.PRVMap(x_tilde=0.3), 1000))
    >>> found.x_tilde_estimate.round(8).item()
    0.3
    """
    if is_map(orbit):
        raise TypeError("estimate_center takes an orbit, such as hc.trajectory(map, 1000).")
    stream = DataStream(orbit, dim)
    fields: Fields = {}
    for name in stream.choose(["x", "z"], "x"):
        series = stream.load(name)[:, 0].T
        # The side that a value falls on is a fair coin, which moves the median's rank by √n / 2.
        count = (~np.isnan(series)).sum(axis=0)
        margin = 0.5 / np.sqrt(np.maximum(count, 1))
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            low, middle, high = np.transpose(
                [
                    np.nanquantile(own, [0.5 - step, 0.5, 0.5 + step])
                    for own, step in zip(series.T, margin, strict=True)
                ]
            )
        short = count < 2
        stream.warn_where(short, f"{name} has fewer than two values", ", so it has no centre.")
        low[short] = middle[short] = np.nan
        field = Field(middle, f"estimate of {name}_tilde", units=stream.units(name))
        fields |= with_error(f"{name}_tilde_estimate", field, (high - low) / 2)
        stream.warn_where(
            (series == middle).sum(axis=0) > np.maximum(2, count / 100),
            f"{name} often equals its median exactly",
            ". If the orbit has settled on a cycle, that is not its centre. Otherwise small bursts "
            "are lost to rounding, so heights taken from x and z would be wrong: use w, or -log|z| "
            "with form='ap'.",
        )
    return stream.result("estimate_center", fields, {})
