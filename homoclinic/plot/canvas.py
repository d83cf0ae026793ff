"""What all plots share: their Axes, their variables, and labels in which text stays text."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Keywords for matplotlib, which checks them itself.
Style = dict[str, Any]

_LARGEST_LOG = 708
_MOST_LINES = 500
_MOST_LABELS = 12
#: So many lines can be told apart by matplotlib's own colours.
COLOURS = 10


def axes(ax: Axes | None) -> Axes:
    """Return ``ax``, or the Axes of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def text(label: object) -> str:
    """Keep matplotlib from reading a label as a formula, or hiding it from the legend."""
    label = str(label).replace("$", r"\$")
    return f" {label}" if label.startswith("_") else label


def title_of(array: xr.DataArray, words: str | None = None) -> str:
    """Return an array's long name, or these words in its place, and its units."""
    units, words = array.attrs.get("units"), words or array.attrs.get("long_name", array.name)
    return text(f"{words}{f' [{units}]' if units else ''}")


def dataset(result: object) -> xr.Dataset:
    """Return the result as a Dataset. Thresholds beyond float64 go by their logarithms."""
    if isinstance(result, xr.DataArray):
        return result.to_dataset(name="x" if result.name is None else result.name)
    if not isinstance(result, xr.Dataset):
        raise TypeError(f"A plot takes an analyzer's Dataset, not a {type(result).__name__}.")
    if "threshold" in result.dims and "log_event_level" in result:
        logs = result["log_event_level"].reset_coords(drop=True)
        logs = logs.max([dim for dim in logs.dims if dim != "threshold"])
        if (np.isfinite(logs) & (abs(logs) > _LARGEST_LOG)).any():
            labelled = xr.Variable("log_threshold", logs.to_numpy(), {"long_name": "log threshold"})
            return result.rename(threshold="log_threshold").assign_coords(log_threshold=labelled)
    return result


def require_names(*given: object) -> None:
    """Refuse a theory that stands where a name should."""
    if any(isinstance(one, xr.Dataset | xr.DataArray) for one in given):
        raise TypeError("This plot takes a name there. Pass a theory as theory=.")


def take(result: object, name: Hashable, maker: str) -> xr.DataArray:
    """Return a variable. ``maker`` is the analyzer whose result has it."""
    result = dataset(result)
    if name not in result.data_vars:
        raise ValueError(
            f"This plot needs {name!r}, as in the result of hc.{maker}. The Dataset has "
            f"{', '.join(map(str, result.data_vars))}."
        )
    array: xr.DataArray = result[name]
    return array


def series_names(result: object) -> list[Hashable]:
    """Return the variables that run over time."""
    names = [name for name, array in dataset(result).items() if "time" in array.dims]
    if not names:
        raise ValueError("This plot needs a series over 'time', as hc.trajectory returns.")
    return names


def series(result: object, name: Hashable) -> xr.DataArray:
    """Return a variable that runs over time: the one named, or else the first."""
    names = series_names(result)
    array = take(result, names[0] if name is None else name, "trajectory")
    if "time" not in array.dims:
        raise ValueError(f"{name!r} does not run over time. Choose from {names}.")
    return array


def observable_with(result: object, statistic: str, variable: str | None) -> str | None:
    """Return an observable of which the result has a statistic: the one given, or the first."""
    names = [str(name) for name in dataset(result).data_vars]
    found = [x.removesuffix(f"_{statistic}") for x in names if x.endswith(f"_{statistic}")]
    return next((name for name in found if variable in (None, name)), None)


def may_be_w(result: xr.Dataset, name: str) -> bool:
    """Tell whether an observable may be w. A map's w is called w, but a recording's need not be."""
    return name == "w" or (name != "r" and not {"map", "systems"} & set(result.attrs))


def placed(array: xr.DataArray) -> np.ndarray:
    """Return values as an axis takes them. The dates of a model's calendar become years."""
    is_model_time = array.size and hasattr(array.to_numpy().flat[0], "calendar")
    return (array.dt.decimal_year if is_model_time else array).to_numpy()


def abscissa(array: xr.DataArray, x: Hashable, without: Sequence[Hashable] = ()) -> xr.DataArray:
    """Return the coordinate to plot against: ``x``, or else time, or else the longest sweep."""
    if x is None:
        dims = [dim for dim in array.dims if dim not in without]
        if not dims:
            return xr.DataArray([""], dims="point", name="")
        x = max(dims, key=lambda dim: (dim == "time", dim != "system", array.sizes[dim]))
    if x not in (*array.dims, *array.coords) or array[x].ndim != 1:
        raise ValueError(f"x must be one of {', '.join(map(str, array.dims))}, not {x!r}.")
    return array[x]


def curves(
    array: xr.DataArray, along: Hashable, ax: Axes | None = None
) -> Iterator[tuple[dict[Hashable, int], str]]:
    """Yield the place and the label of each line that runs along a dimension.

    If they are many, the colours of ``ax`` become a scale in their order, and only some are named.
    """
    from matplotlib import colormaps, colors

    sizes = {dim: size for dim, size in array.sizes.items() if dim != along}
    if math.prod(sizes.values()) > _MOST_LINES:
        raise ValueError(
            f"That would be {math.prod(sizes.values())} lines, over {', '.join(map(str, sizes))}. "
            "Select some with .sel or .isel."
        )
    count, systems = math.prod(sizes.values()), sizes.get("system", 1)
    places = [dict(zip(sizes, indexes, strict=True)) for indexes in np.ndindex(*sizes.values())]
    texts = {dim: _names(array[dim]) for dim in sizes}
    labels = [", ".join(texts[dim][k] for dim, k in place.items()) for place in places]
    if ax is not None and "system" in sizes and along in array.dims:  # not all have every line
        is_drawn = array.notnull().any([along]).to_numpy().ravel()
        labels = [label * int(drawn) for label, drawn in zip(labels, is_drawn, strict=True)]
    if ax is not None and count > _MOST_LABELS and 1 < systems <= COLOURS:
        ax.set_prop_cycle(color=[colors.to_hex(f"C{place['system']}") for place in places])
        names = dict(enumerate(map(text, array["system"].to_numpy())))
        labels = [names.pop(place["system"], "") for place in places]
    elif ax is not None and count > COLOURS:
        ax.set_prop_cycle(color=colormaps["turbo"](np.linspace(0.05, 0.95, count)).tolist())
        if count > _MOST_LABELS and all(array[dim].dtype.kind not in "OU" for dim in sizes):
            named = np.linspace(0, count - 1, 0 if "member" in sizes else 6).round()
            labels = [label * (k in named) for k, label in enumerate(labels)]
    yield from zip(places, labels, strict=True)


def _names(coordinate: xr.DataArray) -> list[str]:
    values = coordinate.to_numpy().tolist()
    if coordinate.name == "index":
        return [rf"$\lambda_{{{int(value)}}}$" for value in values]
    if coordinate.dtype.kind == "M":
        values = np.datetime_as_string(coordinate.to_numpy(), "auto").tolist()
    elif coordinate.dtype.kind == "f":
        # Digits that go on and on, as those of a linspace, are cut if the rest tell them apart.
        long, short = ([f"{value:.{digits}g}" for value in values] for digits in (12, 4))
        is_cut = len(set(short)) == len(set(long))
        values = [y if is_cut and len(x) > 12 else x for x, y in zip(long, short, strict=True)]
    return [text(x if coordinate.name == "system" else f"{coordinate.name} = {x}") for x in values]


def styled(style: Style, **usual: object) -> Style:
    """Return a line's style, in which the caller's keywords win under any of their aliases."""
    from matplotlib import cbook, lines

    return usual | cbook.normalize_kwargs(style, lines.Line2D)


def finish(ax: Axes, xlabel: str, ylabel: str, legend_at: Any = "best") -> Axes:
    """Label the axes, and add a legend of the labelled lines: beside them, if it is long."""
    ax.set(xlabel=xlabel, ylabel=ylabel)
    if 0 < (count := len(ax.get_legend_handles_labels()[1])) <= _MOST_LABELS:
        ax.legend(fontsize="small", loc=legend_at)
    elif 0 < count <= 4 * _MOST_LABELS:
        ax.legend(
            fontsize="x-small", loc="upper left", bbox_to_anchor=(1, 1), ncols=1 + count // 25
        )
    return ax
