"""Plots of growth rates, of the dimension that they give, and of survival."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from homoclinic.plot import canvas
from homoclinic.plot.bands import banded, two_errors
from homoclinic.plot.orbits import time_series

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def local_growth_rates(
    result: xr.Dataset,
    x: str | None = None,
    y: str | None = None,
    *,
    ax: Axes | None = None,
    **style: object,
) -> Axes:
    """Draw local growth rates against time or, given ``x``, against that state variable.

    With ``x`` and ``y``, the first rate colours the orbit in their plane: red where it stretches.

    Examples
    --------
    >>> rates = hc.local_growth_rates(hc.HenonMap(), 2000)
    >>> hc.plot.local_growth_rates(rates, "x", "y").get_ylabel()
    'y'
    """
    from matplotlib import colors

    rates = canvas.take(result, "local_growth_rate", "local_growth_rates")
    if x is None and y is None:
        return time_series(rates, None, ax=ax, **style)
    across, ax = canvas.series(result, x or y), canvas.axes(ax)
    if x is None or y is None:
        across = across.broadcast_like(rates)
        for place, label in canvas.curves(rates, "time", ax):
            look = canvas.styled(style, label=label, linestyle="", marker=".", markersize=2)
            ax.plot(across[place], rates[place], **look)
        return canvas.finish(ax, canvas.title_of(across), canvas.title_of(rates), "upper right")
    up, rates = canvas.series(result, y), rates.isel(index=0, missing_dims="ignore")
    xs, ys, shades = (array.to_numpy().ravel() for array in xr.broadcast(across, up, rates))
    finite = abs(shades[np.isfinite(shades)])
    reach = float(np.quantile(finite, 0.99)) if finite.any() else 1.0
    usual: canvas.Style = {"s": 4, "linewidths": 0, "cmap": "coolwarm", "rasterized": True}
    if not {"vmin", "vmax"} & set(style):
        usual["norm"] = colors.CenteredNorm(0, reach)
    usual |= style
    dots = ax.scatter(xs, ys, c=shades, **usual)
    ax.figure.colorbar(dots, ax=ax, label=canvas.title_of(rates), extend="both")
    return canvas.finish(ax, canvas.title_of(across), canvas.title_of(up))


def kaplan_yorke_dimension(
    result: xr.Dataset, x: Hashable = None, *, ax: Axes | None = None, **style: object
) -> Axes:
    """Draw the Kaplan–Yorke dimension, with two standard errors, against the swept parameter ``x``.

    Examples
    --------
    >>> found = hc.kaplan_yorke_dimension(hc.HenonMap(a=[1.0, 1.2, 1.4]), 10_000)
    >>> hc.plot.kaplan_yorke_dimension(found).get_xlabel()
    'a'
    """
    value = canvas.take(result, "kaplan_yorke_dimension", "kaplan_yorke_dimension")
    low, high = two_errors(result, value)
    along, ax = canvas.abscissa(value, x), canvas.axes(ax)
    banded(ax, along, value, low.clip(0), high, style)
    return canvas.finish(ax, canvas.title_of(along), canvas.title_of(value))


def survival(result: xr.Dataset, *, ax: Axes | None = None, **style: object) -> Axes:
    """Draw the survival curves of `hc.escape_times` on a log axis, with two standard errors.

    Examples
    --------
    >>> leak = hc.escape_times(hc.LogisticMap(r=4.1), 50, (0, 1), u0={"x": np.arange(1, 999) / 999})
    >>> hc.plot.survival(leak).get_yscale()
    'log'
    """
    share = canvas.take(result, "survival_probability", "escape_times")
    alive, ax = share.where(share > 0), canvas.axes(ax)
    least = float(alive.min()) if alive.notnull().any() else 1.0
    low, high = two_errors(result, alive)
    banded(ax, share["time"], alive, low.clip(least / 2), high.clip(max=1), style)
    if alive.isnull().all():
        ax.set_ylim(0.1, 1)  # a log axis finds no range of its own
    ax.set_yscale("log")
    return canvas.finish(ax, canvas.title_of(share["time"], "time"), "survival probability")
