"""Files of named arrays: MAT, HDF5 and WAV."""

import math
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy
import xarray as xr

from homoclinic.io.arrays import Entry, gather
from homoclinic.io.table import Column, Table, check_size
from homoclinic.io.trials import open_on_trial

_DEEPEST = 16  # groups or structures within each other
_TRY_MAT = "import scipy.io; scipy.io.loadmat(stream)"
_TRY_HDF5 = """
import h5py
with h5py.File(stream) as data:
    data.visititems(lambda name, item: None if dict(item.attrs) else None)
"""


def read_wav(file: Path, notes: list[str]) -> Table:
    """Return a column for each channel, with the samples as they are stored."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        rate, samples = scipy.io.wavfile.read(file)
    if any("EOF" in str(one.message) or "Incomplete" in str(one.message) for one in caught):
        raise ValueError("The file is cut short: it holds fewer samples than it declares.")
    check_size(8 * samples.size, "The recording")
    channels = np.atleast_2d(samples.T)
    names = [f"channel {k}" if len(channels) > 1 else "" for k in range(len(channels))]
    return Table(
        [Column(*own, is_series=True) for own in zip(names, channels, strict=True)], {"fs": rate}
    )


def read_mat(file: Path, wanted: str | int | None, notes: list[str]) -> Table:
    """Read a MAT file of version 5 to 7.2. The field of a structure is ``structure/field``."""
    open_on_trial(file, _TRY_MAT, "MAT")
    with warnings.catch_warnings(action="ignore"):
        listed: Any = scipy.io.whosmat(str(file), appendmat=False)
        check_size(8 * sum(math.prod(shape) for _, shape, _ in listed), "Unpacked, the file")
        content = scipy.io.loadmat(str(file), appendmat=False, simplify_cells=True)

    def entries(prefix: str, value: Any, depth: int) -> Iterator[Entry]:
        if isinstance(value, dict) and depth < _DEEPEST:
            for name, item in value.items():
                yield from () if name[:2] == "__" else entries(f"{prefix}/{name}", item, depth + 1)
        elif (
            isinstance(value, np.ndarray | float | int) and np.asarray(value).dtype.kind in "biufc"
        ):
            yield Entry(prefix[1:], np.shape(value), lambda: np.asarray(value))

    return gather(list(entries("", content, 0)), wanted, notes)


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
        if item.attrs.get("MATLAB_class", b"") == b"char" or item.attrs.get("MATLAB_empty"):
            return
        # A dataset that lies in other files could read any file of the machine.
        if item.dtype.kind in "biufcSV" and not (item.external or item.is_virtual):
            above = {**item.file.attrs, **item.parent.attrs}
            entries.append(
                Entry(name, item.shape, lambda: _unpacked(item), _plain(item.attrs), _plain(above))
            )

    with file.open("rb") as stream, h5py.File(stream) as data:
        data.visititems(visit)
        return gather(entries, wanted, notes)


def _plain(attrs: Any) -> dict[str, Any]:
    found = {k: x.decode(errors="replace") if isinstance(x, bytes) else x for k, x in attrs.items()}
    return {
        k: x for k, x in found.items() if np.asarray(x).dtype.kind in "iufU" and k[:7] != "MATLAB_"
    }


def _unpacked(item: Any) -> np.ndarray:
    """Apply any scale and fill value, by the conventions of netCDF."""
    check_size(item.size * max(8, item.dtype.itemsize), f"The dataset {item.name!r}")
    values, attrs = np.asarray(item[()]), _plain(item.attrs)
    if values.dtype.kind not in "iuf":
        return values
    variable = xr.Variable([str(k) for k in range(values.ndim)], values, attrs)
    decoded = xr.decode_cf(xr.Dataset({"x": variable}), decode_times=False, decode_timedelta=False)
    return decoded["x"].to_numpy()
