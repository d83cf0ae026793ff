"""Keeps several results in one Dataset, and takes them out again."""

import xarray as xr

_SHARED = ("version", "format_version")


def bundle(**parts: xr.Dataset) -> xr.Dataset:
    """Join results whose names may clash, by putting each part's own name before all of them."""
    joined = xr.Dataset()
    for prefix, part in parts.items():
        names = {name: f"{prefix}_{name}" for name in {*part.variables, *part.dims}}
        joined.update(part.rename(names))
        for name, value in part.attrs.items():
            joined.attrs[name if name in _SHARED else f"{prefix}_{name}"] = value
    return joined


def part_of(joined: xr.Dataset, part: str) -> xr.Dataset:
    """Return one result of a `bundle` under its own names. It is empty if there is none."""
    prefix = f"{part}_"
    own = joined.drop_vars([x for x in joined.variables if not str(x).startswith(prefix)])
    own = own.rename({x: str(x).removeprefix(prefix) for x in {*own.variables, *own.dims}})
    own.attrs = {k.removeprefix(prefix): x for k, x in own.attrs.items() if k.startswith(prefix)}
    return own
