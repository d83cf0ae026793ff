"""What each line of a result stands for: its parameters and levels, from labels and attributes."""

import json
from collections.abc import Hashable, Mapping

import numpy as np
import xarray as xr

Settings = dict[Hashable, xr.Variable]

_NO_SETTINGS = ("seed", "map_class", "observed")


def runs(result: xr.Dataset | xr.DataArray) -> list[Mapping[str, object]]:
    """Return the attributes of each system that a result holds, or else its own."""
    systems = _parsed(result.attrs, "systems")
    if not systems or "system" not in result.coords:
        return [result.attrs]
    found = [systems.get(label) for label in np.ravel(result["system"])]
    return [x if isinstance(x, dict) else {} for x in found]


def settings(result: xr.Dataset, array: xr.DataArray) -> Settings:
    """Return the settings of one of a result's arrays. None stands for one that is not known."""
    each = [_fixed(attrs) for attrs in runs(result)]
    dims = result["system"].dims if len(each) > 1 else ()
    found: Settings = {}
    for name in dict.fromkeys(name for one in each for name in one):
        values = np.array([one.get(name) for one in each], object)
        found[name] = xr.Variable(dims, values if dims else values.reshape(()))
    for label, coordinate in array.coords.items():
        if label not in _NO_SETTINGS and not str(label).endswith(("_bin_left", "_bin_right")):
            found[label] = coordinate.variable.to_base_variable()
    if "log_event_level" in result:
        found["log_event_level"] = result["log_event_level"].variable
    return {name: x for name, x in found.items() if set(x.dims) <= set(array.dims)}


def _fixed(attrs: Mapping[str, object]) -> dict[str, object]:
    options = _parsed(attrs, "options")
    found = _parsed(attrs, "parameters") | {"map": attrs.get("map")}
    found |= {name: options.get(name) for name in ("threshold", "ratio", "tail")}
    if "run" in options:
        found["run"] = str(options["run"])  # None is a choice here
    if "map" in attrs:  # recorded heights may go by any name
        found["observe"] = options.get("observe")
    return {name: x for name, x in found.items() if isinstance(x, str | int | float)}


def _parsed(attrs: Mapping[str, object], name: str) -> dict[str, object]:
    try:
        found = json.loads(str(attrs.get(name)))
    except ValueError:  # a recording may have an attribute of its own by that name
        return {}
    return found if isinstance(found, dict) else {}
