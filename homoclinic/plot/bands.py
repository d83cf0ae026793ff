"""Draws estimates with their errors."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from homoclinic.plot import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D
    from matplotlib.typing import ColorType

MOST_POINTS = 4000  # on the outline of a band
_MOST_MARKED = 40  # points on a line
_MARKERS = "osD^vPX<>*"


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
    joint: str | None = None,
) -> list[ColorType]:
    """Draw a `band` for each line of ``value``, in the order of a coordinate. Give its colour.

    With a ``joint``, a few points are marked one by one, and joined by a line of that style.
    """
    (x, order, apart), colours = positions(along), []
    for count, (place, label) in enumerate(canvas.curves(value, along.dims[0], ax)):
        parts = [np.atleast_1d(part[place])[order] for part in (value, low, high)]
        marker, look = "o" * apart, canvas.Style(label=label)
        if joint is not None and (apart or along.size <= _MOST_MARKED):
            # They are hollow, as systems may agree too well to be seen otherwise.
            marker = _MARKERS[count % len(_MARKERS)]
            look |= {"fillstyle": "none", "linewidth": 0.8, "linestyle": "" if apart else joint}
        colours.append(band(ax, x, parts, marker, canvas.styled(style, **look)).get_color())
    return colours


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
