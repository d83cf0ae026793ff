"""What the attributes of a variable say by the CF conventions: its packing, and its dates."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from homoclinic.io.table import Column

VALID_RANGE = ("valid_range", "valid_min", "valid_max")
FILL_VALUES = ("_FillValue", "missing_value")
_OF_STORAGE = (*FILL_VALUES, "scale_factor", "add_offset", "_Unsigned", "coordinates", "dtype")


def described(name: str, values: np.ndarray, attrs: Mapping[str, Any]) -> Column:
    """Label values that are already masked and unpacked, with the attributes that still apply."""
    scale, offset = attrs.get("scale_factor", 1), attrs.get("add_offset", 0)
    is_packed = _is_number(scale) and _is_number(offset) and (scale, offset) != (1, 0)
    applied = (*_OF_STORAGE, *VALID_RANGE) if is_packed else _OF_STORAGE
    kept = {key: value for key, value in attrs.items() if key not in applied}
    return Column(name, values, kept, packing=(float(scale), float(offset)) if is_packed else None)


def _is_number(value: object) -> bool:
    return isinstance(value, int | float | np.number)


def counts_from_a_date(attrs: Mapping[str, Any]) -> bool:
    """Tell whether a variable has units such as "days since 1950-01-01"."""
    return " since " in str(attrs.get("units"))


def as_dates(column: Column) -> Column:
    """Decode dates. A model's calendar, which datetime64 cannot hold, gives fractional years."""
    name, attrs = column.name, column.attrs
    if not counts_from_a_date(attrs):
        return column
    coded: Any = xr.Dataset({"dates": ("row", column.cells, attrs)})
    try:
        with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
            dates = xr.decode_cf(coded).dates.load()
    except (ValueError, OverflowError):  # such as "months since 1960", which have no one length
        unit, origin = attrs["units"].split(" since ", 1)
        return Column(name, column.cells, {"units": unit, "origin": origin})
    if dates.dtype.kind == "M":
        return Column(name, dates.to_numpy())
    calendar = dates.dt.calendar
    return Column(name, dates.dt.decimal_year.to_numpy(), {"units": "years", "calendar": calendar})
