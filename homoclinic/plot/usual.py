"""Chooses the plot that suits a result, and gives each of several systems a panel if need be."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING

import xarray as xr

from homoclinic.plot import canvas
from homoclinic.plot.settings import runs

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The variables that tell a result, and its plot. The first that are there decide. Variables serve
#: better than attributes, as they survive merging and arithmetic.
_BY_VARIABLE = {
    "verdict": "analysis",
    "return_level": "return_levels",
    "mean_excess": "thresholds",
    "gpd_shape": "diagnostics",
    "gev_shape": "diagnostics",
    "brier_skill": "backtest",
    "event_probability": "forecast",
    "burst_time height": "bursts",
    "basin": "basins",
    "orbit_count": "periodic_orbits",
    "point_count": "fixed_points",
    "survival_probability": "survival",
    "local_growth_rate": "local_growth_rates",
    "kaplan_yorke_dimension": "kaplan_yorke_dimension",
    "interval_probability": "intervals",
    "duration_probability": "burst_durations",
    "lyapunov_exponent": "lyapunov",
    "saddle_level": "saddles",
    "eigenvalue_real": "eigenvalues",
    "a_low": "estimates",
}
#: These have room for one system only.
_PICTURES = ("bifurcation", "basins", "fixed_points", "periodic_orbits")
_COLUMNS, _MOST_PANELS = 3, 36


def name_of(data: xr.DataArray | xr.Dataset) -> str:
    """Name the usual plot of a result."""
    variables = {data.name: data} if isinstance(data, xr.DataArray) else dict(data.data_vars)
    analyzer = str(runs(data)[0].get("analyzer", ""))
    if analyzer == "bifurcation":
        return "bifurcation"
    if analyzer[:1].isupper():  # the class of a Statistic, whose variables may have any name
        return "statistic"
    # So may a map's own.
    for names, plot in () if analyzer == "trajectory" else _BY_VARIABLE.items():
        if variables.keys() >= set(names.split()):
            return plot
    for name in map(str, variables):
        if f"{name.removesuffix('_density')}_bin" in data.dims:
            return "heights"
        if name.endswith("_correlation") and "lag" in data.dims:
            return "autocorrelation"
        if name.endswith("_power") and "frequency" in data.dims:
            return "power_spectrum"
    if series := [name for name, array in variables.items() if "time" in array.dims]:
        own = [name for name in series if name not in ("r", "w", "phase")]
        has_plane = sum(not str(name).startswith("log_abs_") for name in own) > 1
        is_orbit = data.attrs.get("analyzer") == "trajectory" and has_plane
        return "orbit" if is_orbit else "time_series"
    if "exceedance_probability" in variables:
        return "exceedances"
    return "moments" if any(str(name).endswith("_mean") for name in variables) else "statistic"


def draw(
    plot: Callable[..., Axes],
    data: xr.DataArray | xr.Dataset,
    col: Hashable,
    args: tuple[object, ...],
    kwargs: dict[str, object],
) -> Axes:
    """Call a plot: once, or for each value of ``col``. Return the first Axes."""
    takes_theory = "theory" in inspect.signature(plot).parameters
    if takes_theory and args and isinstance(args[-1], xr.Dataset) and "theory" not in kwargs:
        args, kwargs = args[:-1], kwargs | {"theory": args[-1]}
    if kwargs.get("theory") is not None and not takes_theory:
        raise TypeError(f"There is no theory to draw in a plot of {plot.__name__}.")
    if col is None and kwargs.get("ax") is None and _is_crowded(plot.__name__, data):
        col = "system"
    if col is None:
        return plot(data, *args, **kwargs)
    if kwargs.get("ax") is not None:
        raise TypeError("col makes a figure of its own, so it takes no ax.")
    if not 0 < data.sizes.get(col, 0) <= _MOST_PANELS:
        raise ValueError(
            f"col must be a dimension of at most {_MOST_PANELS} values, not {col!r}. The result "
            f"has {dict(data.sizes)}."
        )
    panels = _panels(data.sizes[col], is_shared=plot.__name__ not in _PICTURES)
    for ax, (place, label) in zip(panels, canvas.curves(data[col], None), strict=True):
        plot(_present(data.isel(place)), *args, **kwargs | {"ax": ax})
        ax.set_title(label, fontsize="medium")
    return panels[0]


def _is_crowded(plot: str, data: xr.DataArray | xr.Dataset) -> bool:
    """Tell whether several systems would make more lines than there are colours."""
    if "system" not in data.dims:
        return False
    largest = max(canvas.dataset(data).values(), key=lambda array: array.size)
    others = sorted(size for dim, size in largest.sizes.items() if dim != "system")
    count = math.prod(others[:-1])
    return plot in _PICTURES or (count > 1 and count * data.sizes["system"] > canvas.COLOURS)


def _panels(count: int, is_shared: bool) -> list[Axes]:
    import matplotlib.pyplot as plt

    columns = 2 if count == 4 else min(count, _COLUMNS)
    rows = -(-count // columns)
    figure = plt.figure(figsize=(4.2 * columns, 3.4 * rows), layout="constrained")
    first = figure.add_subplot(rows, columns, 1)
    shared = {"sharex": first} if is_shared else {}
    return [first, *(figure.add_subplot(rows, columns, k + 1, **shared) for k in range(1, count))]


def _present(data: xr.DataArray | xr.Dataset) -> xr.DataArray | xr.Dataset:
    """Leave out what only other systems have, so that each panel shows a variable of its own."""
    if isinstance(data, xr.DataArray):
        return data
    filled = {frozenset(x.dims) for x in data.values() if x.count()}
    empty = [name for name, x in data.items() if not x.count() and frozenset(x.dims) in filled]
    return data.drop_vars([name for name in empty if data[name].dims])
