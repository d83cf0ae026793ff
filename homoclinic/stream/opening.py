"""Turns an analyzer's first argument into a source."""

from collections.abc import Hashable
from typing import Any, TypedDict, Unpack

from homoclinic.core import DiscreteMap
from homoclinic.stream.data import DataSource
from homoclinic.stream.orbits import MapSource


class Run(TypedDict, total=False):
    """The keywords that say which orbits of a map to run."""

    u0: Any
    transient: int | None
    ensemble: int | None
    seed: int | None


def open_source(
    source: Any,
    n: int | None,
    dim: Hashable,
    progress: bool | None,
    nudge: bool = True,
    **run: Unpack[Run],
) -> MapSource | DataSource:
    """Return the source, refusing arguments that do not apply to it."""
    if isinstance(source, DiscreteMap | type):
        if dim != "time":
            raise TypeError("dim applies only to data: a map's orbits run along 'time'.")
        return MapSource(source, n, progress=progress, nudge=nudge, **run)  # type: ignore[arg-type]
    for name, value in {"n": n, **run}.items():
        if value is not None:
            raise TypeError(f"{name} applies only to a map. Data are used whole: slice them first.")
    return DataSource(source, dim, progress)
