"""Finds the series of logarithmic heights in a source."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from homoclinic.core import DiscreteMap
from homoclinic.errors import AssumptionWarning, warn
from homoclinic.stream.data import DataSource
from homoclinic.stream.orbits import MapSource


def choose_log_height(stream: MapSource | DataSource, observe: str | None) -> str:
    """Return its name. A lone series is taken for w, unless it is called r."""
    if observe is None and isinstance(stream, DataSource) and stream.is_single:
        observe = stream.names[0]
    if observe is None and "w" not in stream.names and "return_time" in stream.names:
        observe = "return_time"
    if observe is None and "w" not in stream.names:
        raise ValueError(
            f"This needs w = -log r, but {stream.name} has neither w nor r. If one of "
            f"{', '.join(stream.names)} is a logarithmic height, name it with observe=."
        )
    names = stream.choose("w" if observe == "r" and "w" in stream.names else observe, "w")
    if len(names) > 1:
        raise ValueError(f"This reads one series, not {', '.join(names)}.")
    if isinstance(stream, DataSource) and stream.is_log_height(names[0]):
        times = stream.stored(names[0]).coords.variables.get(stream.dim)
        if times is not None and times.dtype.kind == "i" and (np.diff(times) != 1).any():
            warn(
                "The times of this orbit skip steps, but its values are taken for consecutive "
                "ones, so a is too small. Keep every step, with NaN for any that is missing.",
                AssumptionWarning,
            )
    return names[0]


def open_recording(
    analyzer: str, w: Any, dim: Hashable, observe: str | None
) -> tuple[DataSource, str]:
    """Return data as a source, with the name of its logarithmic heights."""
    if isinstance(w, DiscreteMap | type):
        raise TypeError(f"{analyzer} takes a series, and not a map. Pass hc.trajectory(map, n).")
    stream = DataSource(w, dim)
    return stream, choose_log_height(stream, observe)


def has_known_scale(name: str, known_scale: bool | None) -> bool:
    """Tell whether a series is w itself. By default, all are but the return times of `bursts`."""
    return name != "return_time" if known_scale is None else bool(known_scale)
