"""Plots of fixed points, periodic orbits and basins."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from homoclinic.plot import canvas
from homoclinic.plot.sweeps import cell_edges

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BESIDE: canvas.Style = {"fontsize": "small", "loc": "upper left", "bbox_to_anchor": (1, 1)}
_ESCAPED, _UNDECIDED = "white", "0.6"
_TINTS = ("skyblue", "sandybrown", "lightgreen", "lightcoral", "plum", "khaki", "tan", "turquoise")


def fixed_points(
    result: xr.Dataset,
    x: str | None = None,
    y: str | None = None,
    *,
    ax: Axes | None = None,
    **style: object,
) -> Axes:
    """Draw fixed points, filled if they attract and else open.

    ``x`` and ``y`` are variables or a swept parameter. By default they are the sweep and the first
    state variable, or else the first two. A lone one stands against its multiplier. A wide-range
    variable that rounds to zero is drawn as its logarithm.

    Examples
    --------
    >>> points = hc.fixed_points(hc.LogisticMap(r=np.linspace(1.1, 4, 60)), (0, 1))
    >>> hc.plot.fixed_points(points).get_xlabel()
    'r'
    """
    canvas.take(result, "point_count", "fixed_points")
    return _cycles(result, x, y, canvas.axes(ax), style, coloured=False)


def periodic_orbits(
    result: xr.Dataset,
    x: str | None = None,
    y: str | None = None,
    *,
    ax: Axes | None = None,
    **style: object,
) -> Axes:
    """Draw the points of periodic orbits as `fixed_points` does, with a colour for each orbit.

    A sweep has one colour, as its orbits are numbered afresh at each value.

    Examples
    --------
    >>> hc.plot.periodic_orbits(hc.periodic_orbits(hc.StandardMap(), 3)).get_ylabel()
    'p'
    """
    is_swept = canvas.take(result, "orbit_count", "periodic_orbits").ndim > 0
    return _cycles(result, x, y, canvas.axes(ax), style, coloured=not is_swept)


def _states(result: xr.Dataset) -> list[str]:
    """Name the state variables. Each has bounds beside it."""
    names = [str(name) for name in result.data_vars]
    return [x for x in names if f"{x}_lower_bound" in names and not x.startswith("log_abs_")]


def _shown(result: xr.Dataset, name: Hashable) -> xr.DataArray:
    """Return a variable or, if it rounds to zero, its logarithm."""
    logs = result.get(f"log_abs_{name}")
    lost = logs is not None and ((result[name] == 0) & np.isfinite(logs)).any()
    return result[f"log_abs_{name}" if lost else name]


def _cycles(
    result: xr.Dataset,
    x: Hashable,
    y: Hashable,
    ax: Axes,
    style: canvas.Style,
    coloured: bool,
) -> Axes:
    result = result.isel(index=0, missing_dims="ignore")
    swept = [dim for dim in result["is_attracting"].dims if dim not in ("orbit", "point")]
    if len(swept) > 1:
        raise ValueError(f"This plot takes one sweep, not {swept}. Select the others with .sel.")
    usual = [
        *swept,
        *_states(result),
        "multiplier" if "multiplier" in result else "eigenvalue_real",
    ]
    for name in x, y:
        if name is not None and name not in (*result.variables, *swept):
            raise ValueError(f"The result has no {name!r}. Choose from {usual}.")
    free = (name for name in usual if name not in (x, y))
    across, up = (_shown(result, next(free) if name is None else name) for name in (x, y))
    number = result["orbit"] if coloured else xr.DataArray(0)
    arrays = xr.broadcast(across, up, result["is_attracting"] == 1, number % 10)
    xs, ys, attracting, numbers = (array.to_numpy().ravel() for array in arrays)
    drawn = arrays[0].notnull().to_numpy().ravel() & arrays[1].notnull().to_numpy().ravel()
    size = float(np.clip(60 / np.sqrt(drawn.sum() + 1), 2.5, 7))
    for kind, label in (False, "not attracting"), (True, "attracting"):
        for count, colour in enumerate(np.unique(numbers[drawn & (attracting == kind)])):
            chosen = drawn & (attracting == kind) & (numbers == colour)
            look = {"linestyle": "", "marker": "o", "markersize": size, "color": f"C{colour}"}
            look |= {"fillstyle": "full" if kind else "none", "markeredgewidth": size / 6}
            look |= {"label": "" if count else label, "zorder": 3}
            ax.plot(xs[chosen], ys[chosen], **canvas.styled(style, **look))
    if str(across.name).startswith("log_abs_"):
        ax.locator_params("x", nbins=4)  # the labels are long
    canvas.finish(ax, canvas.title_of(across), canvas.title_of(up))
    if ax.get_legend() is not None:
        ax.legend(**_BESIDE)  # within the axes, its markers would pass for points
    return ax


def basins(result: xr.Dataset, *, ax: Axes | None = None, **style: object) -> Axes:
    """Draw each start in the colour of its attractor: white if it escapes, grey if undecided.

    The starts and any sweep must span one or two dimensions. On a grid of two state variables,
    the attractors are drawn too.

    Examples
    --------
    >>> grid = {"x": np.linspace(-2, 2, 60), "y": np.linspace(-2, 2, 60)}
    >>> hc.plot.basins(hc.basins(hc.HenonMap(a=1.07), 5000, u0=grid)).get_xlabel()
    'x0'
    """
    from matplotlib import colors, patches

    basin = canvas.take(result, "basin", "basins")
    if not 1 <= basin.ndim <= 2:
        raise ValueError(
            f"Basins are drawn over one or two dimensions, not over {list(basin.dims)}. Select "
            "the others with .sel."
        )
    if any(basin[dim].dtype.kind not in "iuf" for dim in basin.dims):
        raise ValueError(f"Basins are drawn over numbers. Select from {list(basin.dims)} by .sel.")
    basin = basin.sortby(list(basin.dims))
    count = int(np.nanmax([*basin.to_numpy().ravel(), 0]))
    palette = [_ESCAPED, _UNDECIDED, *(_TINTS[k % len(_TINTS)] for k in range(count))]
    edges = [cell_edges(basin[dim].to_numpy()) for dim in basin.dims]
    codes = np.atleast_2d(basin.fillna(0).to_numpy().T) + 1
    usual: canvas.Style = {"cmap": colors.ListedColormap(palette), "rasterized": True}
    usual |= {"vmin": -0.5, "vmax": count + 1.5, **style}
    ax = canvas.axes(ax)
    ax.pcolormesh(edges[0], edges[1] if basin.ndim == 2 else [0, 1], codes, **usual)

    names = [str(dim).removesuffix("0") for dim in basin.dims]
    if len(names) == 2 and all("attractor" in result.get(name, basin).dims for name in names):
        _attractors(ax, *(result[name] for name in names))
    ax.set(xlabel=canvas.title_of(basin[basin.dims[0]]), xlim=edges[0][[0, -1]])
    if basin.ndim == 2:
        ax.set(ylabel=canvas.title_of(basin[basin.dims[1]]), ylim=edges[1][[0, -1]])
    else:
        ax.set_yticks([])
    texts = ["escapes", "undecided", *(f"attractor {k + 1}" for k in range(count))]
    handles = [
        patches.Patch(facecolor=palette[code], edgecolor="black", linewidth=0.5, label=texts[code])
        for code in np.unique(codes).astype(int)
    ]
    if len(handles) <= 12 and "cmap" not in style:
        ax.legend(handles=handles, **_BESIDE)
    return ax


def _attractors(ax: Axes, across: xr.DataArray, up: xr.DataArray) -> None:
    for place, _ in canvas.curves(across, "point"):
        size = 7 if across[place].count() < 256 else 1.5
        look = {"marker": ".", "markersize": size, "markeredgewidth": 0, "linestyle": ""}
        ax.plot(across[place], up[place], **canvas.styled(look, color="black"))
