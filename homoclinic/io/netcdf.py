"""One variable of a netCDF file, with its time."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from homoclinic.io.netcdf_checks import check_netcdf
from homoclinic.io.table import Column, Options, Table, check_size, find, listing
from homoclinic.io.times import is_time_name

#: What netCDF leaves in floats that were never written, without any attribute that says so.
_UNWRITTEN = 9.969209968386869e36


def read_netcdf(file: Path, options: Options) -> Table:
    """Return the chosen variable, and the one that tells its time."""
    import netCDF4  # slow to import, and needed by this format alone

    # An absolute path is never taken for a URL.
    path = file.resolve()
    check_netcdf(path)
    # On Windows, the library cannot open a path with letters beyond ASCII.
    memory = None if str(path).isascii() else path.read_bytes()
    with netCDF4.Dataset("memory" if memory else path, memory=memory) as raw:
        groups, column, time = [raw], options.column, options.time
        for group in groups:
            groups += group.groups.values()
        groups = [group for group in groups if group.variables] or [raw]
        if isinstance(column, str) and groups != [raw]:
            found = [(x, name) for x in groups for name in x.variables]
            paths = [f"{x.path}/{name}".lstrip("/") for x, name in found]
            group, column = found[find(paths, column, "column")]
        elif (
            len(held := [x for x in groups if x.variables.keys() - x.dimensions.keys()]) > 1
            and held[0] is not raw
        ):
            paths = [f"{x.path}/{name}".lstrip("/") for x in held for name in x.variables]
            raise ValueError(
                f'There are several groups. Set the option "column" to one of {listing(paths)}.'
            )
        else:
            group = (held or groups)[0]
        if isinstance(time, str) and "/" in time:
            time = time.rpartition("/")[2]
        if isinstance(time, tuple):
            raise ValueError('In a netCDF file, the option "time" names one variable.')
        data = _opened(group)
        series, timer = _series(data, column, None if time == "none" else time)
    return Table([series] if timer is None else [timer, series], dict(data.attrs), series)


def _opened(group: Any) -> xr.Dataset:
    """Open a group, with the coordinates and attributes that it inherits."""
    # xarray loads the coordinates as it opens the file.
    indexes = [x for name, x in group.variables.items() if name in x.dimensions]
    check_size(8 * sum(int(index.size) for index in indexes), "The coordinate data")
    try:
        store = xr.backends.NetCDF4DataStore(group)
        data = xr.open_dataset(store, decode_times=False, decode_timedelta=False)
    except ValueError as error:
        raise ValueError(f"The file is cut short or damaged ({error}).") from None
    if group.parent is not None:
        above = _opened(group.parent)
        shared = (
            above.coords.keys() & data.sizes.keys() - data.coords.keys() - group.dimensions.keys()
        )
        data = data.assign_coords({dim: above[dim] for dim in shared})
        data.attrs = above.attrs | data.attrs
    return data


def _series(
    data: xr.Dataset, column: str | int | None, time: str | int | None
) -> tuple[Column, Column | None]:
    names = [str(name) for name in (*data.data_vars, *data.coords)]
    timer = None if time is None else names[find(names, time, "time")]
    name = _only(data, names, timer) if column is None else names[find(names, column, "column")]
    array = data[name]
    long = [str(dim) for dim, size in array.sizes.items() if size != 1]
    if len(long) > 1 or not array.ndim or (long and long != ["time"] and "time" in array.dims):
        raise ValueError(
            f"The variable {name!r} has the sizes {dict(array.sizes)}, and is not one series. "
            "Open the file with xarray, and select one or pass the array to an analyzer."
        )
    dim = long[0] if long else "time" if "time" in array.dims else str(array.dims[0])
    if timer is None:
        along = [other for other in names if other != name and data[other].dims == (dim,)]
        timed = [other for other in along if is_time_name(other)] + along.count(dim) * [dim]
        timer = dim if dim in timed and is_time_name(dim) else next(iter(timed), None)
    check_size(8 * array.size, f"The variable {name!r}")
    series = Column(name, _values(array), dict(array.attrs))
    if timer is not None and data[timer].dims != (dim,):
        raise ValueError(f'The option "time" must name a variable along {dim!r} alone.')
    return series, None if timer is None else _time(data[timer])


def _only(data: xr.Dataset, names: list[str], timer: str | None) -> str:
    found = [
        i
        for i, (name, array) in enumerate(data.data_vars.items())
        if array.size > 1 and array.dtype.kind in "biuf" and name != timer
        if not is_time_name(str(name)) and not str(name).endswith(("_bnds", "_bounds"))
    ]
    if not found:
        raise ValueError("No variable is a series of numbers.")
    if len(found) > 1:
        raise ValueError(
            f'There are several series. Set the option "column" to one of {listing(names, found)}.'
        )
    return names[found[0]]


def _values(array: xr.DataArray) -> np.ndarray:
    values = array.to_numpy().ravel()
    if values.dtype.kind in "OSU":
        return values.astype(str).astype(object)
    return np.where(values == _UNWRITTEN, np.nan, values) if values.dtype.kind == "f" else values


def _time(array: xr.DataArray) -> Column:
    """Decode dates. A model's calendar, which datetime64 cannot hold, gives fractional years."""
    name, attrs = str(array.name), dict(array.attrs)
    if " since " not in str(attrs.get("units")):
        return Column(name, _values(array), attrs)
    coded: Any = xr.Dataset({"dates": ("row", _values(array), attrs)})
    try:
        with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
            dates = xr.decode_cf(coded).dates.load()
    except (ValueError, OverflowError):  # such as "months since 1960", which have no one length
        unit, origin = attrs["units"].split(" since ", 1)
        return Column(name, _values(array), {"units": unit, "origin": origin})
    if dates.dtype.kind == "M":
        return Column(name, dates.to_numpy())
    calendar = dates.dt.calendar
    return Column(name, dates.dt.decimal_year.to_numpy(), {"units": "years", "calendar": calendar})
