"""Draws a theory over a result, where both stand for the same parameters and levels."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from homoclinic.errors import AssumptionWarning, warn
from homoclinic.plot import canvas
from homoclinic.plot.bands import positions
from homoclinic.plot.settings import Settings, settings

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType

Theory = xr.Dataset | xr.DataArray | None
#: Gives the points that stand for a line.
Points = Callable[[xr.DataArray], tuple[np.ndarray, np.ndarray]]

_DASH: canvas.Style = {"linestyle": "", "marker": "_", "markersize": 16, "markeredgewidth": 1.2}
_ROUNDING = 1e-7  # that of float32
_LEVEL = "log_event_level"
_SAME_LEVEL = 0.1  # a ratio multiplies a measured mean, which a threshold meets only roughly


class Overlay(NamedTuple):
    """A theory's values, and which of its lines go with which of the result's.

    Attributes
    ----------
    along
        The name of the abscissa, or None where each point stands alone, at one of the ``places``.
    pairs
        Whether they do, as [line of the result, line of the theory].
    """

    values: xr.DataArray
    along: Hashable
    pairs: np.ndarray
    label: str
    places: np.ndarray
    is_by_system: bool

    def draw(
        self, ax: Axes, colours: Sequence[ColorType] = (), points: Points | None = None
    ) -> None:
        """Draw in black or, if each system has its own, in the ``colours`` of their lines."""
        if self.along is None:
            own, theirs = self.pairs.nonzero()
            values = self.values.to_numpy().ravel()[theirs]
            ax.plot(self.places[own], values, color="black", label=self.label, zorder=3, **_DASH)
            return
        label, colours = self.label, colours if self.is_by_system else ()
        if colours:
            ax.plot([], [], color="black", linewidth=0.8, linestyle="--", label=label)
            label = ""
        x = self.values.coords.get(self.along)
        lines = canvas.curves(self.values, None if x is None else x.dims[0])
        for (place, _), partners in zip(lines, self.pairs.T, strict=True):
            if not partners.any():
                continue
            look: canvas.Style = {"color": "black", "linewidth": 0.8, "label": label, "zorder": 3}
            if colours:
                look |= {"color": colours[partners.argmax()], "linestyle": "--"}
            line, label = self.values[place], ""
            if x is None:
                ax.axhline(line.item(), **look)
            elif points:
                ax.plot(*points(line), **look)
            else:
                places, order, apart = positions(x)
                ax.plot(places, line.to_numpy()[order], **look | (_DASH if apart else {}))


def overlay(
    result: xr.Dataset, measured: xr.DataArray, theory: object, abscissa: xr.DataArray
) -> Overlay | None:
    """Match a theory to a variable of a result, which is drawn against ``abscissa``.

    A theory that fits no line is kept whole, with a warning and a label that says what it is for.
    """
    if theory is None:
        return None
    source, values = _predictions(theory, measured.name)
    ours, theirs = settings(canvas.dataset(result), measured), settings(source, values)
    own_dim = their_dim = along = None
    places = np.empty(0)
    if abscissa.dtype.kind in "OU":
        texts = xr.Variable(abscissa.dims, positions(abscissa)[0])
        places = texts.set_dims({**measured.sizes, **abscissa.sizes}).to_numpy().ravel()
    else:
        along, own_dim = abscissa.name, abscissa.dims[0]
        ours[along] = abscissa.variable
        if along in theirs and not theirs[along].dims:  # it holds at one place on the axis
            values = values.drop_vars([along], errors="ignore")
            values = values.expand_dims({along: [theirs[along].to_numpy().item()]})
        elif along not in values.coords and own_dim in values.dims:
            raise ValueError(f"The theory has no coordinate {along!r}, so it cannot be matched.")
        if along in values.coords:
            their_dim = values[along].dims[0]
            theirs[along] = values[along].variable
    common = _common(ours, theirs, measured.name)
    if _LEVEL in common and along in ("ratio", "threshold"):
        raise ValueError(f"The result runs along {along}. Give the theory a {along} too.")
    tables = {
        name: (_table(ours[name], measured, own_dim), _table(theirs[name], values, their_dim))
        for name in common
    }
    axes, same_place = tables.pop(along, None), np.ones((1, 1), bool)
    if axes and any(table.shape[1] > 1 for pair in tables.values() for table in pair):
        same_place = _alike(axes[0][0, :, None], axes[1][0], along)
    shape = [x.size // x.sizes.get(dim, 1) for x, dim in ((measured, own_dim), (values, their_dim))]
    fits = {
        name: (_alike(one[:, None, :, None], other[:, None], name) | ~same_place).all(axis=(2, 3))
        for name, (one, other) in tables.items()
    }
    pairs = np.logical_and.reduce([np.ones(shape, bool), *fits.values()])
    if not pairs.any():
        names = [x for x in fits if not fits[x].any()] or [x for x in fits if not fits[x].all()]
        said = [_listed({name: tables[name][side] for name in names}) for side in (1, 0)]
        if measured.count():
            warn(f"The theory is for {said[0]}, but the result for {said[1]}.", AssumptionWarning)
        pairs = ~pairs
    elif pairs.any(axis=1).all():
        names = []
    else:
        left, used = ~pairs.any(axis=1), pairs.any(axis=0)
        names = [name for name in fits if not fits[name][left][:, used].all()]
    detail = _listed({name: tables[name][1][pairs.any(axis=0)] for name in names})
    label = f"theory{_owner(ours, theirs)}{f', {detail}' if detail else ''}"
    is_by_system = "system" in values.dims and measured.sizes.get("system", 1) > 1
    return Overlay(values, along, pairs, canvas.text(label), places, is_by_system)


def _predictions(theory: object, name: Hashable) -> tuple[xr.Dataset, xr.DataArray]:
    if isinstance(theory, xr.DataArray):
        return xr.Dataset(coords=theory.coords, attrs=theory.attrs), theory
    if not isinstance(theory, xr.Dataset):
        raise TypeError(
            "theory must be a Dataset, such as a function of hc.theory returns, or a DataArray, "
            f"not a {type(theory).__name__}."
        )
    theory = canvas.dataset(theory)
    if name not in theory.data_vars:
        raise ValueError(
            f"The theory has no {name!r}, but only {', '.join(map(str, theory.data_vars))}."
        )
    return theory, theory[name]


def _common(ours: Settings, theirs: Settings, variable: Hashable) -> list[Hashable]:
    """Name the settings in which a line and its theory must agree."""
    names = [name for name in ours if name in theirs and name != "map"]
    idle = {_LEVEL} if {"ratio", "threshold"} & set(names) else set()
    if variable == "exceedance_probability":
        idle.add("run")
    if "system" in names and not np.isin(ours["system"], theirs["system"]).any():
        idle.add("system")
    return [name for name in names if name not in idle]


def _table(setting: xr.Variable, array: xr.DataArray, along: Hashable) -> np.ndarray:
    """Return a setting as [line, place on the axis], with one place unless it varies there."""
    sizes = {dim: size for dim, size in array.sizes.items() if dim != along}
    last = {along: array.sizes[along]} if along in setting.dims else {}
    return np.reshape(setting.set_dims(sizes | last).to_numpy(), (-1, last.get(along, 1)))


def _alike(one: np.ndarray, other: np.ndarray, name: Hashable) -> np.ndarray:
    """Compare values of a setting. One that is not known is like any other."""
    numbers = [pd.to_numeric(x.ravel(), errors="coerce").reshape(x.shape) for x in (one, other)]
    found = np.isclose(numbers[0], numbers[1], _ROUNDING, _SAME_LEVEL * (name == _LEVEL))
    if "O" in (one.dtype.kind, other.dtype.kind) or one.dtype.kind == other.dtype.kind == "U":
        found |= one.astype(object) == other.astype(object)
    return np.asarray(found | pd.isna(one) | pd.isna(other))


def _listed(tables: dict[Hashable, np.ndarray]) -> str:
    parts = []
    for name, table in tables.items():
        shown = [f"{x:.10g}" if isinstance(x, float) else str(x) for x in pd.unique(table.ravel())]
        shown = shown if len(shown) <= 4 else [shown[0], "…", shown[-1]]
        parts.append(f"{name} = {', '.join(shown)}")
    return "; ".join(parts)


def _owner(ours: Settings, theirs: Settings) -> str:
    """Name the theory's map, if the result is not of that one alone."""
    own, other = ({*np.ravel(x.get("map", []))} - {None} for x in (ours, theirs))
    return f" of {other.pop()}" if len(other) == 1 and own - other else ""
