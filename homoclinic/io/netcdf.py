"""One variable of a netCDF file, with its time. The library masks and unpacks the values."""

import mmap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from homoclinic.io.conventions import (
    FILL_VALUES,
    VALID_RANGE,
    as_dates,
    counts_from_a_date,
    described,
)
from homoclinic.io.roles import is_time_name
from homoclinic.io.table import Column, Options, Table, check_size, find, listing
from homoclinic.io.trials import open_on_trial

_TRIAL = """
import mmap, netCDF4
memory = mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
groups = [netCDF4.Dataset("trial", memory=memory if len(memory) > 2**16 else memory[:] + bytes(99))]
for group in groups:
    groups += group.groups.values()
    for item in (group, *group.variables.values()):
        vars(item)
"""
_DAMAGED = "The file is cut short, or its netCDF header is damaged."


def read_netcdf(file: Path, options: Options, notes: list[str]) -> Table:
    """Return the chosen variable, and the one that tells its time."""
    time = options.time
    if isinstance(time, tuple):
        raise ValueError('In a netCDF file, the option "time" names one variable.')
    open_on_trial(file, _TRIAL, "netCDF")
    with _opened(file) as root:
        group, column = _group(root, options.column)
        variables = _variables(group)
        names = list(variables)
        timer = None
        if time is not None and time != "none":
            wanted = time.rpartition("/")[2] if isinstance(time, str) else time
            timer = names[find(names, wanted, "time")]
        name = _only(variables, timer) if column is None else names[find(names, column, "column")]
        dim = _time_dimension(variables[name])
        if timer is not None and _dimensions(variables[timer]) != (dim,):
            raise ValueError(f'The option "time" must name a variable along {dim!r} alone.')
        if time is None:
            timer = _timer(variables, name, dim)
        series = _column(variables[name], notes)
        columns = [as_dates(_column(variables[timer], notes)), series] if timer else [series]
        while group is not None:
            series.settings.append(vars(group))
            group = group.parent
    return Table(columns, series=series)


@contextmanager
def _opened(file: Path) -> Iterator[Any]:
    """Open the file in memory. From a path, the library reads zeros for a lost end."""
    import netCDF4  # slow to import, and needed by this format alone

    with file.open("rb") as stream:
        memory = mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
    try:
        try:
            root = netCDF4.Dataset("file", memory=memory)
        except PermissionError:
            root = _opened_padded(memory[:])
        with root:
            yield root
    except (OSError, RuntimeError) as error:  # how the library reports any fault of a file
        raise ValueError(_DAMAGED) from error


def _opened_padded(content: bytes) -> Any:
    """Open a file with so few values that the library, reading the header, runs past its end."""
    import netCDF4

    root, other = (netCDF4.Dataset("file", memory=content + pad * 99) for pad in (b"\0", b"\1"))
    with other:
        other.set_auto_maskandscale(False)
        root.set_auto_maskandscale(False)
        for name, variable in root.variables.items():
            if variable.size > len(content) or variable[:].tobytes() != other[name][:].tobytes():
                raise ValueError(_DAMAGED)
    root.set_auto_maskandscale(True)
    return root


def _group(root: Any, column: str | int | None) -> tuple[Any, str | int | None]:
    """Return the group that holds the series, and what the series is called in it."""
    groups = [root]
    for group in groups:
        groups += group.groups.values()
    groups = [group for group in groups if group.variables] or [root]
    if isinstance(column, str) and groups != [root]:
        members = [(group, name) for group in groups for name in group.variables]
        paths = [f"{group.path}/{name}".lstrip("/") for group, name in members]
        return members[find(paths, column, "column")]
    held = [group for group in groups if group.variables.keys() - group.dimensions.keys()]
    if len(held) > 1 and held[0] is not root:
        paths = [f"{group.path}/{name}".lstrip("/") for group in held for name in group.variables]
        raise ValueError(
            f'There are several groups. Set the option "column" to one of {listing(paths)}.'
        )
    return (held or groups)[0], column


def _variables(group: Any) -> dict[str, Any]:
    """Return a group's data variables, and then its coordinates with those that it inherits."""
    variables = dict(group.variables)
    for variable in group.variables.values():
        for dim in variable.get_dims():
            if dim.name in dim.group().variables:
                variables.setdefault(dim.name, dim.group()[dim.name])
    coordinates = _coordinates(variables)
    return dict(sorted(variables.items(), key=lambda item: item[0] in coordinates))


def _coordinates(variables: dict[str, Any]) -> set[str]:
    dims = {dim for variable in variables.values() for dim in variable.dimensions}
    groups = [variable.group() for variable in variables.values()]
    return dims | _named_by("coordinates", [*variables.values(), *groups])


def _named_by(attribute: str, items: Any) -> set[str]:
    return {name for item in items for name in str(getattr(item, attribute, "")).split()}


def _dimensions(variable: Any) -> tuple[str, ...]:
    """Return the dimensions, without the one along which the letters of a string run."""
    return tuple(variable.dimensions[: -1 if variable.dtype == "S1" else None])


def _only(variables: dict[str, Any], timer: str | None) -> str:
    names, items = list(variables), variables.values()
    others = _coordinates(variables) | _named_by("bounds", items) | _named_by("climatology", items)
    series = [
        i
        for i, (name, variable) in enumerate(variables.items())
        if variable.size > 1 and np.dtype(variable.dtype).kind in "biuf"
        if name != timer and name not in others and not name.endswith(("_bnds", "_bounds"))
        if not is_time_name(name) and not _is_time_axis(variable)
    ]
    flags = _named_by("ancillary_variables", items)
    series = [i for i in series if names[i] not in flags] or series
    if not series:
        raise ValueError("No variable is a series of numbers.")
    if len(series) > 1:
        raise ValueError(
            f'There are several series. Set the option "column" to one of {listing(names, series)}.'
        )
    return names[series[0]]


def _time_dimension(variable: Any) -> str:
    sizes = dict(zip(_dimensions(variable), variable.shape, strict=False))
    long = [dim for dim, size in sizes.items() if size != 1]
    if len(long) > 1 or not sizes or (long and long != ["time"] and "time" in sizes):
        raise ValueError(
            f"The variable {variable.name!r} has the sizes {sizes}, and is not one series. "
            "Open the file with xarray, and select one or pass the array to an analyzer."
        )
    return long[0] if long else "time" if "time" in sizes else next(iter(sizes))


def _is_time_axis(variable: Any) -> bool:
    return counts_from_a_date(vars(variable)) or _is_declared_time(variable)


def _is_declared_time(variable: Any) -> bool:
    attrs = vars(variable)
    return str(attrs.get("axis")) == "T" or str(attrs.get("standard_name")) == "time"


def _timer(variables: dict[str, Any], series: str, dim: str) -> str | None:
    """Return the variable that tells the time along a dimension, if there is one."""
    along = [name for name, x in variables.items() if name != series and _dimensions(x) == (dim,)]
    if dim in along and (is_time_name(dim) or _is_time_axis(variables[dim])):
        return dim
    axes = [name for name in along if _is_time_axis(variables[name])]
    for preferred in (
        _named_by("coordinates", [variables[series]]),
        {name for name in axes if _is_declared_time(variables[name])},
        set(filter(is_time_name, axes)),
    ):
        axes = [name for name in axes if name in preferred] or axes
    if len(axes) > 1:
        raise ValueError(
            'Several variables could be the time. Set the option "time" to one of '
            f"{', '.join(map(repr, axes))}."
        )
    return next(iter([*axes, *filter(is_time_name, along), *{dim}.intersection(along)]), None)


def _column(variable: Any, notes: list[str]) -> Column:
    import netCDF4

    check_size(8 * int(variable.size), f"The variable {variable.name!r}")
    variable.set_auto_chartostring(False)
    with warnings.catch_warnings(record=True, action="always") as caught:
        values = variable[:]
    ignored = [str(x.message) for x in caught if issubclass(x.category, UserWarning)]
    notes += [f"In {variable.name!r}, netCDF4 says {' '.join(x.split())!r}." for x in ignored]
    if values.dtype == "S1":
        values = netCDF4.chartostring(np.ma.getdata(values))
    if values.dtype.kind in "OSU":
        values = values.astype(str).astype(object)
    elif np.ma.is_masked(values):
        values = np.where(values.mask, np.nan, values.data)
    attrs = vars(variable)
    column = described(variable.name, np.ma.getdata(values).ravel(), attrs)
    # xarray gives every float a fill value of NaN, which says nothing of other codes.
    declared = [attrs[key] for key in (*FILL_VALUES, *VALID_RANGE) if key in attrs]
    column.declares_gaps = not ignored and any(np.any(value == value) for value in declared)
    return column
