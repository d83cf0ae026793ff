"""Plots against a parameter, or against time."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from homoclinic.plot import canvas
from homoclinic.plot.bands import MOST_POINTS, banded, positions, two_errors
from homoclinic.plot.overlay import Theory, overlay

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The rows into which samples are drawn, for each pixel of the axes. A row that is thinner than a
#: pixel may not be drawn at all, and the axes may yet shrink to make room for their labels.
_ROWS_A_PIXEL = 0.8


def bifurcation(
    result: xr.Dataset, variable: str | None = None, *, ax: Axes | None = None, **style: object
) -> Axes:
    """Draw a bifurcation diagram as a picture of its density, in logarithmic shades.

    Parameters
    ----------
    result : Dataset
        From `hc.bifurcation`: its samples, or with ``bins`` their density. The samples of an
        orbit that escapes are left out, as they would dwarf all others.
    variable : str, optional
        By default the first.

    Examples
    --------
    >>> diagram = hc.bifurcation(hc.LogisticMap(), "r", np.linspace(2.9, 3.99, 400))
    >>> hc.plot.bifurcation(diagram).get_xlabel()
    'r'
    """
    from matplotlib import colormaps, colors

    if name := canvas.observable_with(result, "density", variable):
        array = canvas.take(result, f"{name}_density", "bifurcation")
        swept = _only_sweep(array, [f"{name}_bin"])
        array = array.sortby(swept).transpose(swept.name, ...)
        if (left := f"{name}_bin_left") in array.coords:
            array = array.isel(
                {f"{name}_bin": array[left].notnull().to_numpy()}
            )  # another system's
            edges = np.r_[array[left], array[f"{name}_bin_right"][-1]]
        else:
            edges = cell_edges(array[f"{name}_bin"].to_numpy())
        shades, rows = array.to_numpy(), array[f"{name}_bin"]
    else:
        samples = rows = canvas.series(result, variable)
        swept = _only_sweep(rows, ["time", "member"])
        escaped = canvas.dataset(result).get("escaped_at")
        if escaped is not None and escaped.notnull().any():
            samples = rows.where(escaped.isnull())
        ax = canvas.axes(ax)
        count = max(int(_ROWS_A_PIXEL * ax.bbox.height), 1)
        shades, edges = _rasterised(samples.transpose(swept.name, ...).to_numpy(), count)
        shades = shades[np.argsort(swept.to_numpy(), kind="stable")]
    seen = shades[shades > 0] if (shades > 0).any() else np.ones(1)
    usual: canvas.Style = {
        # Even one point must show, so the palest shades are left out.
        "cmap": colors.ListedColormap(colormaps["Greys"](np.linspace(0.35, 1, 256))),
        "norm": colors.LogNorm(seen.min(), max(np.quantile(seen, 0.99), 2 * seen.min())),
        "rasterized": True,
    }
    if {"vmin", "vmax"} & set(style):
        usual["norm"] = "log"
    ax = canvas.axes(ax)
    usual |= style
    ax.pcolormesh(cell_edges(np.sort(swept)), edges, np.ma.masked_equal(shades, 0).T, **usual)
    return canvas.finish(ax, canvas.title_of(swept), canvas.title_of(rows))


def _only_sweep(array: xr.DataArray, without: list[str]) -> xr.DataArray:
    dims = [dim for dim in array.dims if dim not in without]
    if len(dims) != 1:
        raise ValueError(
            f"A diagram runs along one parameter, not along {dims}. Select the others with .sel."
        )
    if array[dims[0]].dtype.kind not in "iuf":
        raise ValueError(f"A diagram runs along a parameter, but {dims[0]!r} is not numbers.")
    return array[dims[0]]


def cell_edges(centres: np.ndarray) -> np.ndarray:
    """Return the edges of cells about rising centres. A lone cell has a width too."""
    if centres[0] == centres[-1]:
        return np.asarray(
            centres[0] + np.linspace(-0.01, 0.01, len(centres) + 1) * (abs(centres[0]) or 1)
        )
    middles = (centres[:-1] + centres[1:]) / 2
    return np.asarray(np.r_[2 * centres[0] - middles[0], middles, 2 * centres[-1] - middles[-1]])


def _rasterised(samples: np.ndarray, rows: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the samples in each [column, row] of a picture, and the edges of its rows."""
    low, high = np.inf, -np.inf
    for column in samples:
        finite = column[np.isfinite(column)]
        low, high = finite.min(initial=low), finite.max(initial=high)
    low, high = (low, high) if low <= high else (0.0, 1.0)
    margin = max(0.01 * (high - low), 1e-9 * abs(low)) or 0.5
    margin = max(margin, 1e-280)  # neither a histogram nor an axis can be narrower
    span = (low - margin, high + margin)
    counts = np.array([np.histogram(column, rows, span)[0] for column in samples])
    return counts, np.linspace(*span, rows + 1)


def lyapunov(
    result: xr.Dataset,
    x: Hashable = None,
    *,
    theory: Theory = None,
    ax: Axes | None = None,
    **style: object,
) -> Axes:
    """Draw Lyapunov exponents, with two standard errors, against the swept parameter ``x``.

    With no sweep, it draws their running values if the result has them, and else the spectrum.
    ``theory`` is the result of `hc.theory.lyapunov_spectrum`.

    Examples
    --------
    >>> spectrum = hc.lyapunov_spectrum(hc.HenonMap(a=np.linspace(1, 1.4, 50)), 2000)
    >>> hc.plot.lyapunov(spectrum).get_xlabel()
    'a'
    """
    canvas.require_names(x)
    exponents = canvas.take(result, "lyapunov_exponent", "lyapunov_spectrum")
    is_swept = set(exponents.dims) - {"index"}
    if x == "time" or (x is None and not is_swept and "lyapunov_running" in canvas.dataset(result)):
        exponents = canvas.take(result, "lyapunov_running", "lyapunov_spectrum(running=True)")
    along = canvas.abscissa(exponents, x, ["index"] * (exponents.ndim > 1))
    over = overlay(result, exponents.rename("lyapunov_exponent"), theory, along)
    ax = canvas.axes(ax)
    if exponents.name == "lyapunov_running":
        ax.set_xscale("log")
    if along.name == "index":
        ax.set_xticks(along)
    ax.axhline(0, color="grey", linewidth=0.6)
    colours = banded(ax, along, exponents, *two_errors(result, exponents), style, over and "")
    if over:
        over.draw(ax, colours)
    return canvas.finish(
        ax, canvas.title_of(along), canvas.title_of(exponents, "Lyapunov exponent")
    )


def estimates(
    result: xr.Dataset, x: Hashable = None, *, ax: Axes | None = None, **style: object
) -> Axes:
    """Draw estimates of a with their 95% bands, against time or the swept parameter ``x``.

    Where the result holds the true a, as it does for a map, that is drawn dashed.

    Examples
    --------
    >>> drifting = hc.PRVMap(a=hc.Sinusoid(0.9, 0.02, 50_000))
    >>> hc.plot.estimates(hc.estimate(drifting, 100_000, window="auto")).get_xlabel()
    'time'
    """
    value = canvas.take(result, "a_estimate", "estimate")
    low, high = (canvas.dataset(result).get(name, value * np.nan) for name in ("a_low", "a_high"))
    along, ax = canvas.abscissa(value, x), canvas.axes(ax)
    banded(ax, along, value, low, high, style)
    truth = value.coords.get("a")
    drawn = any(line.get_label() == "true" for line in ax.lines)
    if truth is not None and not drawn:
        truth = truth.reset_coords(drop=True).variable.set_dims({**truth.sizes, **along.sizes})
        _true_values(ax, along, xr.DataArray(truth))
    corner = "upper left" if along.size > MOST_POINTS else "best"
    return canvas.finish(ax, canvas.title_of(along), "estimate of a", corner)


def _true_values(ax: Axes, along: xr.DataArray, truth: xr.DataArray) -> None:
    x, order, apart = positions(along)
    shape: canvas.Style = {"linestyle": "--", "linewidth": 1}
    if apart:
        shape = {"linestyle": "", "marker": "_", "markersize": 16}
    for count, (place, _) in enumerate(canvas.curves(truth, along.dims[0])):
        values = truth[place].to_numpy()[order]
        ax.plot(x, values, color="black", label="" if count else "true", zorder=3, **shape)
