"""Bifurcation diagrams."""

import inspect
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from homoclinic.analyzers.histogram import densities, share_edges
from homoclinic.analyzers.trajectory import label_samples, probes_for
from homoclinic.core import DiscreteMap, Orbits, Request, Wide, real_array, require_map
from homoclinic.stream.lazy import lazily
from homoclinic.stream.orbits import MapSource
from homoclinic.stream.storage import record


def bifurcation(
    map: DiscreteMap,
    parameter: str,
    values: ArrayLike,
    n: int = 200,
    bins: int | ArrayLike | None = None,
    carry: bool = False,
    *,
    observe: str | Sequence[str] | None = None,
    u0: Any = None,
    transient: int | None = None,
    ensemble: int | None = None,
    seed: int | None = None,
    nudge: bool = True,
    progress: bool | None = None,
) -> xr.Dataset:
    """Sample the attractor at each value of a parameter.

    Parameters
    ----------
    map : DiscreteMap
    parameter : str
    values : 1-D array
    n : int
        The samples of each orbit, taken after its transient.
    bins : int or array, optional
        Return the density of the samples, as `histogram` does, in memory that does not grow with n.
    carry : bool
        Start each value where the one before it ended, which follows one branch and shows
        hysteresis. After an escape, the next value starts afresh. By default every value does.
    observe : str or list of str, optional
        By default the first state variable.
    u0, transient, ensemble, seed, nudge, progress
        As in `moments`.

    Returns
    -------
    Dataset
        The samples over the parameter and ``time`` (1 to n), or their density.

    Examples
    --------
    >>> diagram = hc.bifurcation(hc.LogisticMap(), "r", [2.5, 3.2])
    >>> np.unique(diagram.x.round(6))
    array([0.513045, 0.6     , 0.799455])
    """
    require_map(map)
    points = real_array("values", values)
    if points.ndim != 1:
        raise ValueError(f"values must be a 1-D array of {parameter}, not of shape {points.shape}.")
    # Values that carry their state along cannot run apart, so their chunks are dropped.
    chunked = getattr(values, "chunks", None) and hasattr(values, "compute")
    swept = map.replace(**{parameter: getattr(values, "data", values) if chunked else points})
    run = {"u0": u0, "transient": transient, "ensemble": ensemble, "seed": seed, "nudge": nudge}
    diagram = inspect.unwrap(_diagram) if carry else _diagram
    found: xr.Dataset = diagram(swept, parameter, n, bins, carry, observe, progress=progress, **run)
    return found


def _share_any_edges(arguments: dict[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    return {} if arguments["bins"] is None else share_edges(arguments, options)


@lazily(_share_any_edges)
def _diagram(
    map: DiscreteMap,
    parameter: str,
    n: int,
    bins: Any,
    carry: bool,
    observe: Any,
    *,
    u0: Any,
    transient: Any,
    ensemble: Any,
    seed: Any,
    nudge: Any,
    progress: bool | None,
) -> xr.Dataset:
    source = MapSource(
        map,
        n,
        u0=u0,
        transient=transient,
        ensemble=ensemble,
        seed=seed,
        nudge=nudge,
        progress=progress,
    )
    if carry:
        _carry_along(source, parameter)
    names = source.choose(observe, source.names[0])
    options = {"parameter": parameter, "bins": bins, "carry": carry, "observe": names}
    if bins is not None:
        fields, coords = densities(source, names, bins)
        source.doubts = 0  # a diagram is read for its shape, and mostly from short orbits
        return source.result("bifurcation", fields, options, coords)
    probes = probes_for(map, names)
    samples = record(source, probes, 1, with_start=False)
    times = np.arange(1, source.n + 1)
    return label_samples(source, "bifurcation", probes, samples, times, options)


def _carry_along(source: MapSource, parameter: str) -> None:
    """Find where each value starts, one after another. The sweep itself then runs as any other."""
    batch, grid = source.batch, source.grid
    numbers = np.arange(batch.size).reshape(*grid.sizes.values(), source.members)
    numbers = np.moveaxis(numbers, list(grid.sizes).index(parameter), 0)
    numbers = numbers.reshape(len(numbers), -1)
    fresh = batch.lanes(np.arange(batch.size)).start
    mantissa, exponent = fresh.mantissa.copy(), fresh.exponent.copy()
    program, transients = batch.program(Request()), source.transients()
    for lanes, following in itertools.pairwise(numbers):
        orbits = Orbits(program, batch.lanes(lanes, Wide(mantissa[:, lanes], exponent[:, lanes])))
        orbits.skip(transients[lanes])
        orbits.advance(source.n)
        end, alive = orbits.state, np.isnan(orbits.escaped_at)
        mantissa[:, following[alive]] = end.mantissa[:, alive]
        exponent[:, following[alive]] = end.exponent[:, alive]
    batch.carried = Wide(mantissa, exponent)
