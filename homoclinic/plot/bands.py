"""Draws estimates with their errors."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from homoclinic.plot import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

MOST_POINTS = 4000  # on the outline of a band


def two_errors(result: xr.Dataset, value: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """Return a variable less and plus two standard errors, or NaN if the result has none."""
    error = 2 * canvas.dataset(result).get(f"{value.name}_stderr", np.nan)
    return value - error, value + error


def positions(along: xr.DataArray) -> tuple[np.ndarray, np.ndarray, bool]:
    """Return the places on the axis, the order that gives them, and whether they stand apart."""
    values = canvas.placed(along)
    if values.dtype.kind in "OU":
        return np.array([canvas.text(x) for x in values]), np.arange(along.size), True
    order = np.argsort(values, kind="stable")
    return values[order], order, along.size == 1 or along.dims == ("index",)


def banded(
    ax: Axes,
    along: xr.DataArray,
    value: xr.DataArray,
    low: xr.DataArray,
    high: xr.DataArray,
    style: canvas.Style,
) -> None:
    """Draw a `band` for each line of ``value``, in the order of a coordinate."""
    x, order, apart = positions(along)
    for place, label in canvas.curves(value, along.dims[0], ax):
        parts = [np.atleast_1d(part[place])[order] for part in (value, low, high)]
        band(ax, x, parts, "o" * apart, canvas.styled(style, label=label))


def band(
    ax: Axes, x: np.ndarray, parts: list[np.ndarray], marker: str, style: canvas.Style
) -> Line2D:
    """Draw the middle, low and high ``parts``: as a line in a band, or as markers with bars."""
    middle, low, high = parts
    usual = {"marker": marker, "linestyle": ""} if marker else {"linewidth": 1.2}
    (line,) = ax.plot(x, middle, **canvas.styled(style, **usual))
    if marker:
        ax.vlines(x, low, high, color=line.get_color())
    else:
        kept = slice(None, None, -(-len(x) // MOST_POINTS))
        ax.fill_between(
            x[kept], low[kept], high[kept], color=line.get_color(), alpha=0.2, linewidth=0
        )
    return line
