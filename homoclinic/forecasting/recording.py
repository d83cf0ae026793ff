"""Reads what a sensor did to a series of present values, before they are forecast from.

A forecast takes each value for the map's own. A rounded one stands for its whole cell. One that is
dead, clipped or low-pass filtered does not say where the map stands, so it has no forecast.
"""

import functools
from collections.abc import Callable

import numpy as np
import xarray as xr

from homoclinic.analyzers.trajectory import trajectory
from homoclinic.core import DiscreteMap
from homoclinic.errors import collecting_warnings
from homoclinic.results.grid import Grid
from homoclinic.stream import sensor

_SHORTEST = 100  # values, from which a series with no times can be told from a list of starts
_FEWEST_PAIRS = 30
_ORBIT = 4000  # steps, which give the correlation of successive changes to about 0.02
#: One pole with the memory m adds about m to that correlation. A fitted a that is off by 0.2 adds
#: 0.1, so less than this is not laid to a filter.
_SLACK = 0.1
_ERRORS = 3.0  # standard errors, beyond that


def screen(system: DiscreteMap, present: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """Return the values, with NaN for those that are withheld, and the step of their rounding."""
    if (dim := _time_dimension(present)) is None:
        return present, xr.zeros_like(present)
    times = present[dim].to_numpy() if dim == "time" else np.arange(present.size)
    series = present.transpose(..., dim)
    grid = Grid({"w": series}, without=dim)
    rows = series.to_numpy().reshape(grid.size, -1).copy()
    orbits = functools.cache(lambda: _orbits(system, str(present.name)))
    dead = _unlike_the_map(np.array([sensor.is_dead(row) for row in rows]), rows, orbits)
    rows[dead] = np.nan
    limits = np.array([sensor.limits(row) for row in rows])
    clipped = _unlike_the_map((rows <= limits[:, :1]) | (rows >= limits[:, 1:]), rows, orbits)
    steps = np.array([_rounding(row) for row in rows])
    rows[clipped] = np.nan
    filtered = np.array([_is_smoother(row, times, orbits) for row in rows])
    rows[filtered] = np.nan

    name = f"The series {present.name}, from which {type(system).__name__} is forecast,"
    for flags, trouble in (
        (dead, "is stuck at one value, as a dead sensor is"),
        (clipped, "is clipped at a limit of its sensor"),
    ):
        grid.warn_where(
            flags,
            f"{name} {trouble}",
            f", so {flags.sum()} values have no forecast. To take one as true, pass it alone.",
        )
    grid.warn_where(
        filtered,
        f"{name} changes more smoothly than the map's own orbits",
        ", so it has no forecast. It has passed a low-pass filter, or comes from another map. Undo "
        "the filter first: for one pole with the memory m, take (y[t] - m y[t-1]) / (1 - m).",
    )
    tables = rows, np.broadcast_to(steps[:, None], rows.shape)
    values, step = (series.copy(data=x.reshape(series.shape)) for x in tables)
    return values.transpose(*present.dims), step.transpose(*present.dims)


def _time_dimension(present: xr.DataArray) -> str | None:
    """Return the dimension along which the values are a recording, if they are one."""
    if "time" in present.dims:
        return "time"
    if present.dims != (present.name,) or present.size < _SHORTEST:
        return None
    changes = np.diff(present.to_numpy())
    return str(present.name) if (changes > 0).any() and (changes < 0).any() else None


def _rounding(values: np.ndarray) -> float:
    """Return the step of a lattice. One so fine that few values are tied changes no forecast."""
    known = values[~np.isnan(values)]
    return sensor.resolution(known) if 2 * len(np.unique(known)) <= len(known) else 0.0


def _change_correlation(values: np.ndarray, is_next: np.ndarray | bool) -> tuple[float, int]:
    """Return the correlation of each change with the next, and the number of such pairs."""
    changes = np.where(is_next, np.diff(values), np.nan)
    pairs = np.array([changes[:-1], changes[1:]])
    pairs = pairs[:, np.isfinite(pairs).all(axis=0)]
    if pairs.shape[1] < _FEWEST_PAIRS or not np.ptp(pairs, axis=1).all():
        return np.nan, pairs.shape[1]
    return float(np.corrcoef(pairs)[0, 1]), pairs.shape[1]


def _orbits(system: DiscreteMap, name: str) -> np.ndarray:
    """Return a clean series for each point of a map's sweep."""
    with collecting_warnings():
        orbits = trajectory(system, _ORBIT, observe=name, seed=0)[name].transpose(..., "time")
    return np.asarray(orbits.to_numpy().reshape(-1, orbits.sizes["time"]))


def _unlike_the_map(
    flags: np.ndarray, values: np.ndarray, orbits: Callable[[], np.ndarray]
) -> np.ndarray:
    """Clear the flags of values to which the map itself comes back, as if its rule clips."""
    if not flags.any():
        return flags
    levels, counts = np.unique(orbits(), return_counts=True)
    return np.asarray(flags & ~np.isin(values, levels[counts > len(orbits())]))


def _is_smoother(values: np.ndarray, times: np.ndarray, orbits: Callable[[], np.ndarray]) -> bool:
    """Tell whether changes persist in a series as they do not in the map."""
    if len(values) <= _FEWEST_PAIRS:
        return False
    is_next: np.ndarray | bool = True
    if times.dtype.kind in "iufmM":
        intervals = abs(np.diff(times).astype(float))
        is_next = intervals < 1.5 * np.quantile(intervals, 0.05)
    correlation, count = _change_correlation(values, is_next)
    if np.isnan(correlation):
        return False
    own = np.fmax.reduce([_change_correlation(orbit, True)[0] for orbit in orbits()])
    return bool(correlation > own + _SLACK + _ERRORS / count**0.5)
