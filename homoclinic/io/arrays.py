"""Arrays as columns, and NumPy's .npy and .npz files."""

import contextlib
import math
import zipfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from homoclinic.io.conventions import as_dates, described
from homoclinic.io.table import MAX_COLUMNS, Column, Table, check_size, find


def read_npy(file: Path, notes: list[str]) -> list[Column]:
    """Return the columns of one array."""
    with file.open("rb") as stream:
        return _columns("", _load(stream), notes)


class Entry(NamedTuple):
    """An array in a file of several, with its own attributes and those of its groups."""

    name: str
    shape: tuple[int, ...]
    load: Callable[[], np.ndarray]
    attrs: Mapping[str, Any] = {}
    inherited: Sequence[Mapping[str, Any]] = ()  # from its own group up to the root


def gather(entries: list[Entry], wanted: str | int | None, notes: list[str]) -> Table:
    """Return arrays as columns, and single numbers as settings.

    If one is wanted by name, only the arrays of its length are loaded beside it. One that cannot be
    a series is an error only if it is wanted.
    """
    table, refusals = Table([]), []
    arrays = [x for x in entries if math.prod(x.shape) != 1] or [x for x in entries if x.shape]
    chosen = None
    if isinstance(wanted, str) and not wanted.removeprefix("-").isdecimal():
        with contextlib.suppress(ValueError):  # it may name a field, or a column of a matrix
            chosen = arrays[find([x.name for x in arrays], wanted, "column")]
    singles = [x for x in entries if math.prod(x.shape) == 1 and x not in arrays]
    if chosen:
        arrays = [x for x in arrays if x is chosen or _may_be_time(x, chosen)]
    groups: dict[str, dict[str, Any]] = {}
    for entry in singles:
        with contextlib.suppress(ValueError):
            groups.setdefault(_group(entry.name), {})[entry.name] = entry.load()
    check_size(8 * sum(math.prod(x.shape) for x in arrays if len(x.shape) < 3), "The data")
    for entry in arrays:
        try:
            found = _columns(entry.name, entry.load(), notes)
        except ValueError as error:
            refusals.append(f"The array {entry.name!r} is not read. {error}")
            if entry is chosen:
                raise ValueError(refusals[-1]) from None
            continue
        for part in found:
            column = described(part.name, part.cells, entry.attrs)
            column.settings = _settings(entry, groups)
            table.columns.append(column if entry is chosen else as_dates(column))
    table.settings = {name: value for group in groups.values() for name, value in group.items()}
    if not table.columns:
        raise ValueError(refusals[0] if refusals else "The file holds no array of numbers.")
    if not isinstance(wanted, str):
        notes += refusals
    return table


def _group(path: str) -> str:
    return path.rpartition("/")[0]


def _settings(entry: Entry, singles: dict[str, dict[str, Any]]) -> list[Mapping[str, Any]]:
    """Return the attributes and the single numbers of each group around an array."""
    layers, group = list[Mapping[str, Any]](), entry.name
    for depth in range(entry.name.count("/") + 1):
        group = _group(group)
        layers += [*entry.inherited[depth : depth + 1], singles.get(group, {})]
    return layers


def _may_be_time(entry: Entry, series: Entry) -> bool:
    """Tell whether an array is as long as a series, and lies in its group or above."""
    is_near = series.name.startswith(entry.name[: entry.name.rfind("/") + 1])
    return is_near and math.prod(entry.shape) == max(series.shape)


def read_npz(archive: zipfile.ZipFile, wanted: str | int | None, notes: list[str]) -> Table:
    """Return the columns of all arrays."""

    def entry(member: str) -> Entry:
        def load() -> np.ndarray:
            with archive.open(member) as stream:
                return _load(stream)

        with archive.open(member) as stream:
            shape = _header(stream)[0]
        return Entry("" if members == ["arr_0.npy"] else member.removesuffix(".npy"), shape, load)

    members = [member for member in archive.namelist() if member.endswith(".npy")]
    return gather(list(map(entry, members)), wanted, notes)


def _header(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    npy = np.lib.format
    try:
        is_old = npy.read_magic(stream) == (1, 0)
        read = npy.read_array_header_1_0 if is_old else npy.read_array_header_2_0
        shape, _, dtype = read(stream)
    except ValueError as error:
        raise ValueError(f"The array's header is damaged ({error}).") from None
    return shape, dtype


def _load(stream: IO[bytes]) -> np.ndarray:
    """Check what the header declares before any memory is set aside for it."""
    shape, dtype = _header(stream)
    if dtype.hasobject:
        raise ValueError("It holds pickled objects, which could run code. Save numbers instead.")
    check_size(math.prod(shape) * max(8, dtype.itemsize), "The array")
    stream.seek(0)
    try:
        return np.lib.format.read_array(stream, allow_pickle=False)
    except ValueError as error:
        raise ValueError(f"The array is cut short or damaged ({error}).") from None


def _columns(name: str, array: np.ndarray, notes: list[str]) -> list[Column]:
    if array.dtype.names:
        return [column for key in array.dtype.names for column in _columns(key, array[key], notes)]
    shape, array = array.shape, np.atleast_1d(array.squeeze())
    if not array.size or array.ndim > 2 or (array.ndim == 2 and min(array.shape) > MAX_COLUMNS):
        raise ValueError(f"An array of shape {shape} is neither a series nor a table of series.")
    if array.dtype.kind in "SU":
        array = array.astype(str).astype(object)
    if array.ndim == 1:
        return [Column(name, array)]
    if array.shape[1] > array.shape[0]:
        notes.append(f"The array of shape {shape} is wider than long, so each row is a series.")
        array = array.T
    return [Column(f"{name}[{i}]" if name else "", cells) for i, cells in enumerate(array.T)]
