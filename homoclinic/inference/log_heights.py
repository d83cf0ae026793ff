"""Finds the series of logarithmic heights in a source."""

import numpy as np

from homoclinic.errors import AssumptionWarning, warn
from homoclinic.stream import DataStream, Stream


def choose_log_height(stream: Stream, observe: str | None) -> str:
    """Return its name. A lone series is taken for w, unless it is called r."""
    if observe is None and isinstance(stream, DataStream) and stream.is_single:
        observe = stream.names[0]
    if observe is None and "w" not in stream.names and "return_time" in stream.names:
        observe = "return_time"
    if observe is None and "w" not in stream.names:
        raise ValueError(
            f"This needs w = -log r, but {stream.name} has neither w nor r. If one of "
            f"{', '.join(stream.names)} is a logarithmic height, name it with observe=."
        )
    name = stream.choose_one("w" if observe == "r" and "w" in stream.names else observe, "w")
    if isinstance(stream, DataStream) and stream.is_log_height(name):
        times = stream.stored(name).coords.variables.get(stream.dim)
        if times is not None and times.dtype.kind == "i" and np.ptp(times.values) >= stream.n:
            warn(
                "The times of this orbit skip steps, but its values are taken for consecutive "
                "ones, so a is too small. Keep every step, with NaN for any that is missing.",
                AssumptionWarning,
            )
    return name


def has_known_scale(name: str, known_scale: bool | None) -> bool:
    """Tell whether a series is w itself. By default, all are but the return times of `bursts`."""
    return name != "return_time" if known_scale is None else bool(known_scale)
