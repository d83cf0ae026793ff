"""Files of named arrays: MAT and HDF5."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import scipy
import xarray as xr

from homoclinic.io.arrays import Entry, gather
from homoclinic.io.table import Table, check_size
from homoclinic.io.trials import open_on_trial

_DEEPEST = 16  # groups or structures within each other
_TRY_MAT = "import scipy.io; scipy.io.loadmat(stream)"
_TRY_HDF5 = """
import h5py
with h5py.File(stream) as data:
    data.visititems(lambda name, item: None if dict(item.attrs) else None)
"""
_MATLAB_TEXT = ("char", "string")
_MATLAB_NUMBERS = ("double", "single", "logical", "int", "uint")


def read_mat(file: Path, wanted: str | int | None, notes: list[str]) -> Table:
    """Read a MAT file of version 5 to 7.2. The field of a structure is ``structure/field``."""
    open_on_trial(file, _TRY_MAT, "MAT")
    with warnings.catch_warnings(action="ignore"):
        content = scipy.io.loadmat(str(file), appendmat=False, simplify_cells=True)

    def entries(path: str, value: Any, depth: int) -> Iterator[Entry]:
        if isinstance(value, dict) and depth < _DEEPEST:
            for name, item in value.items():
                yield from () if name[:2] == "__" else entries(f"{path}/{name}", item, depth + 1)
        elif isinstance(value, scipy.io.matlab.MatlabOpaque):
            # The type system, the class and a handle, before which old scipy puts the name.
            *name, _, kind, _ = map(_text, value.ravel()[0].tolist())
            if kind not in _MATLAB_TEXT:
                yield _matlab_object("".join(name) or path[1:], kind)
        elif (
            isinstance(value, np.ndarray | float | int) and np.asarray(value).dtype.kind in "biufc"
        ):
            yield Entry(path[1:], np.shape(value), lambda: np.asarray(value))

    return gather(list(entries("", content, 0)), wanted, notes)


def _matlab_object(name: str, kind: str) -> Entry:
    def refuse() -> NoReturn:
        raise ValueError(
            f"It is a MATLAB object of the class {kind!r}, which only MATLAB can open. Save its "
            "numbers as plain arrays, or write them to a CSV file."
        )

    return Entry(name, (0,), refuse)


def is_plain_hdf5(file: Path) -> bool:
    """Tell an HDF5 file from the netCDF that is built on it."""
    import h5py  # type: ignore[import-untyped]

    open_on_trial(file, _TRY_HDF5, "HDF5")
    with file.open("rb") as stream, h5py.File(stream) as data:
        marks = ("_NCProperties", "_nc3_strict", "DIMENSION_LIST", "_Netcdf4Dimid")

        def is_marked(name: str, item: Any) -> bool | None:
            return any(mark in item.attrs for mark in marks) or None

        return not (is_marked("", data) or data.visititems(is_marked))


def read_hdf5(file: Path, wanted: str | int | None, notes: list[str]) -> Table:
    """Read an HDF5 file, or a MAT file of version 7.3. A dataset goes by its path."""
    import h5py

    entries: list[Entry] = []

    def visit(name: str, item: Any) -> None:
        if not isinstance(item, h5py.Dataset) or item.shape is None or name[0] == "#":
            return
        kind = _text(item.attrs.get("MATLAB_class", "double"))
        is_sparse = "MATLAB_sparse" in item.parent.attrs
        if kind in _MATLAB_TEXT or item.attrs.get("MATLAB_empty") or is_sparse:
            return
        if "MATLAB_object_decode" in item.attrs or not kind.startswith(_MATLAB_NUMBERS):
            if kind != "cell":
                entries.append(_matlab_object(name, kind))
        # A dataset that lies in other files could read any file of the machine.
        elif item.dtype.kind in "biufcSV" and not (item.external or item.is_virtual):
            groups = [item.parent]
            while groups[-1].name != "/":
                groups.append(groups[-1].parent)
            above = [_plain(group.attrs) for group in groups]
            entries.append(
                Entry(name, item.shape, lambda: _unpacked(item), _plain(item.attrs), above)
            )

    with file.open("rb") as stream, h5py.File(stream) as data:
        data.visititems(visit)
        return gather(entries, wanted, notes)


def _text(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _plain(attrs: Any) -> dict[str, Any]:
    """Return the numbers and strings. Many writers store a single one as an array of one."""
    plain = {}
    for key, value in attrs.items():
        if isinstance(value, np.ndarray) and value.size == 1:
            value = value.ravel()[0]
        if isinstance(value, bytes):
            value = _text(value)
        if np.asarray(value).dtype.kind in "iufU" and not key.startswith("MATLAB_"):
            plain[key] = value
    return plain


def _unpacked(item: Any) -> np.ndarray:
    """Apply the attributes of netCDF. It alone has a default fill: here a sensor may saturate."""
    check_size(item.size * max(8, item.dtype.itemsize), f"The dataset {item.name!r}")
    stored, attrs = np.asarray(item[()]), _plain(item.attrs)
    if stored.dtype.kind not in "iuf":
        return stored
    variable = xr.Variable([str(k) for k in range(stored.ndim)], stored, attrs)
    with warnings.catch_warnings(action="ignore", category=xr.SerializationWarning):
        data = xr.decode_cf(xr.Dataset({"x": variable}), decode_times=False, decode_timedelta=False)
    values = data["x"].to_numpy()
    ends = attrs.get("valid_min", -np.inf), attrs.get("valid_max", np.inf)
    limits = np.asarray(attrs.get("valid_range", ends))
    if limits.shape != (2,) or limits.dtype.kind == "U":
        return values
    is_invalid = (stored < limits[0]) | (stored > limits[1])
    return np.where(is_invalid, np.nan, values) if is_invalid.any() else values
