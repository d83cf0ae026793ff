"""Plots of any numbers with error bars: moments, exceedances, fits, and a user's statistics."""

from __future__ import annotations

import textwrap
from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from homoclinic.errors import collecting_warnings
from homoclinic.plot import canvas
from homoclinic.plot.bands import band, banded, positions, two_errors
from homoclinic.plot.overlay import Theory, overlay
from homoclinic.plot.sweeps import cell_edges

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_OF_THE_RUN = ("escaped_at", "sink_count")
_LEAST_CELLS = 13  # along each side of a picture


def statistic(
    result: xr.Dataset,
    variable: str | None = None,
    x: Hashable = None,
    *,
    theory: Theory = None,
    ax: Axes | None = None,
    **style: object,
) -> Axes:
    """Draw a variable with two standard errors, such as that of a `Statistic` or of a fit.

    Parameters
    ----------
    result : Dataset
    variable : str, optional
        By default the first that has an error. If that is a single number, all are drawn.
    x : str, optional
        By default the longest dimension. Two long ones make a picture instead.
    theory : Dataset or DataArray, optional
        It is drawn where its coordinates and parameters are those of the result.

    Examples
    --------
    >>> fit = hc.fit_map(hc.HenonMap, hc.trajectory(hc.HenonMap(), 50))
    >>> len(hc.plot.statistic(fit).get_xticks())
    2
    """
    canvas.require_names(variable, x)
    result = canvas.dataset(result)
    names = _drawable(result)
    if variable is not None and variable not in result.data_vars:
        raise ValueError(f"The result has no {variable!r}. Choose from {', '.join(names)}.")
    value = result[names[0] if variable is None else variable]
    if variable is None and x is None and not value.dims:
        return _side_by_side(result, [x for x in names if not result[x].dims], theory, ax, style)
    is_numeric = all(value[dim].dtype.kind in "iuf" for dim in value.dims)
    is_field = value.ndim == 2 and is_numeric and min(value.shape) >= _LEAST_CELLS
    if is_field and x is None and theory is None:
        return _picture(value, canvas.axes(ax), style)
    is_wide = bool(0 < value.min() < value.max() / 1000)
    return _against(result, value, x, theory, ax, style, is_wide)


def moments(
    result: xr.Dataset,
    variable: str | None = None,
    x: Hashable = None,
    *,
    theory: Theory = None,
    ax: Axes | None = None,
    **style: object,
) -> Axes:
    """Draw a moment as `statistic` does: by default the mean or, with no sweep, all of them.

    ``variable`` may leave out the observable, as in ``"variance"``. ``theory`` is the result of
    `hc.theory.moments`.

    Examples
    --------
    >>> system = hc.PRVMap(a=[0.8, 0.9, 0.95])
    >>> found = hc.moments(system, 100_000)
    >>> hc.plot.moments(found, "variance", theory=hc.theory.moments(system)).get_ylabel()
    'variance of w'
    """
    canvas.require_names(variable)
    name = canvas.observable_with(result, "mean", None)
    if isinstance(theory, xr.Dataset) and name and canvas.may_be_w(result, name):
        theory = theory.rename({x: f"{name}{str(x)[1:]}" for x in theory if str(x)[:2] == "w_"})
    if variable and variable not in canvas.dataset(result).data_vars:
        name = canvas.observable_with(result, variable, None)
        variable = f"{name}_{variable}" if name else variable
    return statistic(result, variable, x, theory=theory, ax=ax, **style)


def exceedances(
    result: xr.Dataset,
    variable: str = "exceedance_probability",
    x: Hashable = None,
    *,
    theory: Theory = None,
    ax: Axes | None = None,
    **style: object,
) -> Axes:
    """Draw the probability of an exceedance on a logarithmic axis, or the ``"extremal_index"``.

    ``x`` is by default the longest dimension, and ``theory`` the result of `hc.theory.exceedances`.
    A level that was never passed has no place on such an axis.

    Examples
    --------
    >>> system, ratio = hc.PRVMap(), [1, 3, 10, 30]
    >>> found = hc.exceedances(system, 100_000, ratio=ratio)
    >>> hc.plot.exceedances(found, theory=hc.theory.exceedances(system, ratio=ratio)).get_xscale()
    'log'
    """
    canvas.require_names(variable, x)
    value = canvas.take(result, variable, "exceedances")
    is_log = variable == "exceedance_probability" and value.size > 1 and bool((value > 0).any())
    return _against(canvas.dataset(result), value, x, theory, ax, style, is_log)


def _drawable(result: xr.Dataset) -> list[str]:
    """Name the variables that have errors or, failing those, all that are numbers."""
    names = [str(name) for name, x in result.items() if x.dtype.kind in "biuf"]
    names = [x for x in names if x not in _OF_THE_RUN and not x.endswith("_stderr")] or names
    if not names:
        raise ValueError(f"There are no numbers to draw among {list(result.data_vars)}.")
    return [name for name in names if f"{name}_stderr" in result] or names


def _against(
    result: xr.Dataset,
    value: xr.DataArray,
    x: Hashable,
    theory: Theory,
    ax: Axes | None,
    style: canvas.Style,
    is_log: bool,
) -> Axes:
    from matplotlib.ticker import ScalarFormatter

    along = canvas.abscissa(value, x)
    places, _, apart = positions(along)
    over = overlay(result, value, theory, along)
    low, high = two_errors(result, value)
    if is_log:
        value, low = value.where(value > 0), low.clip(value / 10)
    ax = canvas.axes(ax)
    colours = banded(ax, along, value, low, high, style, "" if over else "-")
    if is_log:
        ax.set_yscale("log", nonpositive="mask")
    if along.name in ("ratio", "threshold") and 0 < places[0] <= places[-1] / 10:
        ax.set_xscale("log")
        ax.tick_params("x", which="minor", labelbottom=False)  # no room for them
    elif along.dtype.kind == "f" and isinstance(ax.xaxis.get_major_formatter(), ScalarFormatter):
        ax.ticklabel_format(axis="x", scilimits=(-3, 5))  # or small levels run into each other
    if over:
        if is_log and not apart:
            ax.set_ylim(ax.get_ylim())  # the theory's tails go on far below any measurement
        over.draw(ax, colours)
    if along.dtype.kind in "OU":
        ax.margins(x=0.5 / along.size)
    return canvas.finish(ax, canvas.title_of(along), canvas.title_of(value))


def _side_by_side(
    result: xr.Dataset, names: list[str], theory: Theory, ax: Axes | None, style: canvas.Style
) -> Axes:
    """Draw single numbers, each with its value in figures, as their sizes may differ widely."""
    known = [x for x in names if isinstance(theory, xr.Dataset) and x in theory] or names[:1]
    point = canvas.abscissa(result[names[0]], None)
    overlays = [overlay(result, result[known[0]], theory, point)]
    with collecting_warnings():  # they would all say the same
        overlays += [overlay(result, result[name], theory, point) for name in known[1:]]
    ax, places = canvas.axes(ax), np.arange(len(names))
    parts = np.array([[result[x], *two_errors(result, result[x])] for x in names], float).T
    band(ax, places, list(parts), "o", canvas.styled(style, fillstyle="none"))
    for count, (name, over) in enumerate(zip(known, overlays, strict=True)):
        if over:
            own = over._replace(places=places[[names.index(name)]], label=over.label * (not count))
            own.draw(ax)
    labels = [
        textwrap.fill(canvas.title_of(result[name]), 15)
        + f"\n{value:.5g}"
        + (f"\n± {high - value:.2g}" if np.isfinite(high) else "")
        for name, (value, _, high) in zip(names, parts.T, strict=True)
    ]
    ax.set_xticks(places, labels, fontsize="small")
    ax.set_xlim(-0.5, len(names) - 0.5)
    has_errors = np.isfinite(parts[2]).any()
    return canvas.finish(ax, "", "value ± two standard errors" if has_errors else "value")


def _picture(value: xr.DataArray, ax: Axes, style: canvas.Style) -> Axes:
    value = value.sortby([value[dim] for dim in value.dims])
    up, across = (value[dim] for dim in value.dims)
    edges = [cell_edges(axis.to_numpy()) for axis in (across, up)]
    cells = ax.pcolormesh(edges[0], edges[1], value, **{"rasterized": True, **style})
    ax.figure.colorbar(cells, ax=ax, label=canvas.title_of(value))
    return canvas.finish(ax, canvas.title_of(across), canvas.title_of(up))
