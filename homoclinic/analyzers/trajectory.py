"""Stored orbits."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from homoclinic import labels
from homoclinic.core import DiscreteMap, Probe
from homoclinic.errors import whole_number
from homoclinic.labels import Field, coordinate
from homoclinic.stream.lazy import lazily
from homoclinic.stream.orbits import MapSource
from homoclinic.stream.storage import record


@lazily()
def trajectory(
    map: DiscreteMap,
    n: int,
    stride: int = 1,
    *,
    observe: str | Sequence[str] | None = None,
    u0: Any = None,
    transient: int | None = 0,
    ensemble: int | None = None,
    seed: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Iterate a map, and keep its state and observables at the times 0 to ``n``.

    Parameters
    ----------
    map : DiscreteMap
    n : int
        The number of steps.
    stride : int
        Keep only every so many steps.
    observe : str or list of str, optional
        What to keep. By default, everything.
    u0 : optional
        The start: a number, a sequence, a dict whose values may be arrays, or one time of a
        trajectory. By default ``map.default_start()``.
    transient : int or None
        Steps to take before time 0. None means the map's settling time.
    ensemble : int, optional
        So many orbits, each with its own noise. For a deterministic map, members after the first
        start from a random relative shift of ``u0``, of at most 1e-6.
    seed : int, optional
        The same seed gives the same bits. Without one, a random map draws and records its own.
    progress : bool, optional
        By default a bar appears after two seconds, in a terminal or a notebook.

    Returns
    -------
    Dataset
        Each variable over ``time``, and ``member`` with an ensemble. A wide-range state variable
        ``z`` comes with ``log_abs_z``, which stays exact where ``z`` rounds to zero.

    Examples
    --------
    >>> hc.trajectory(hc.HenonMap(), 6, stride=3, u0=(0, 0)).x.round(3).values
    array([0.   , 1.076, 0.348])
    """
    source = MapSource(
        map, n, u0=u0, transient=transient, ensemble=ensemble, seed=seed, progress=progress, least=0
    )
    stride = whole_number("stride", stride, 1)
    names = source.names if observe is None else source.choose(observe, "")
    probes = probes_for(map, names)
    values = record(source, probes, stride, with_start=True)
    times = np.arange(0, source.n + 1, stride)
    options = {"stride": stride, "observe": names}
    return label_samples(source, "trajectory", probes, values, times, options)


def probes_for(system: DiscreteMap, names: Sequence[str]) -> list[Probe]:
    """Return a probe for each name, and for the logarithm of each wide-range state variable."""
    wide = [name for name in names if system.wide_range and name in system.state]
    return [*(Probe(name) for name in names), *(Probe(name, "log_abs") for name in wide)]


def label_samples(
    source: MapSource,
    analyzer: str,
    probes: Sequence[Probe],
    values: np.ndarray,
    times: np.ndarray,
    options: Mapping[str, Any],
) -> xr.Dataset:
    """Label values of [probe, point, member, time]."""
    coords = source.time_coordinates(times)
    escaped_at = source.escaped_at.reshape(-1, source.members)
    dims: tuple[str, ...] = ("member", "time")
    if source.ensemble is None:
        values, escaped_at, dims = values[:, :, 0], escaped_at[:, 0], ("time",)
    else:
        coords["member"] = coordinate("member", np.arange(source.members), "ensemble member")
    fields = {}
    for (name, view), series in zip(probes, values, strict=True):
        if view == "value":
            fields[name] = Field(series, name, dims)
        else:
            fields[f"log_abs_{name}"] = Field(series, f"log |{name}|", dims)
    result = source.label(analyzer, fields, options, coords, escaped_at)
    if "w" in fields and source.is_log_height("w"):
        result.variables["w"].attrs[labels.DEFINITION] = labels.LOG_HEIGHT
    return result
