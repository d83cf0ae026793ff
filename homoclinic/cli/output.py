"""What a command leaves behind: a report, and files that are whole or absent."""

import argparse
import contextlib
import json
import math
import os
import secrets
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import xarray as xr

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Report(NamedTuple):
    """The same findings for people and for programs."""

    text: str
    data: dict[str, Any]


def to_json(value: Any) -> str:
    """Write strict JSON, in which NaN is null and an infinity is the text "inf" or "-inf"."""

    def plain(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: plain(item) for key, item in value.items()}
        if isinstance(value, list):
            return list(map(plain, value))
        if isinstance(value, float) and not math.isfinite(value):
            return None if math.isnan(value) else str(value)
        return value

    return json.dumps(plain(value), indent=2, allow_nan=False)


def table(rows: Iterable[Sequence[str]]) -> str:
    """Align columns: the first to the left, and the others to the right."""
    rows = list(rows)
    first, *others = (max(map(len, column)) for column in zip(*rows, strict=True))
    return "\n".join(
        "  ".join([row[0].ljust(first), *map(str.rjust, row[1:], others)]).rstrip() for row in rows
    )


def add_folder_arguments(
    parser: argparse.ArgumentParser, what: str, required: bool = False
) -> None:
    """Offer ``--out`` and ``--overwrite``."""
    parser.add_argument("--out", type=Path, metavar="DIR", required=required, help=f"write {what}")
    parser.add_argument("--overwrite", action="store_true", help="replace files of the same names")


class Folder:
    """Where a netCDF file and a picture go for each stem. It objects before any work is done."""

    def __init__(self, path: Path, stems: Iterable[str], overwrite: bool) -> None:
        self._path, self._overwrite = path, overwrite
        if path.exists() and not path.is_dir():
            raise NotADirectoryError(f"{path} is a file, but --out needs a folder.")
        for stem in stems:
            for suffix in (".nc", ".png"):
                self._require_free(path / f"{stem}{suffix}")
        path.mkdir(parents=True, exist_ok=True)
        probe = path / _partial_name(".nc")
        try:
            _write_netcdf(xr.Dataset({"x": 0}), probe)
        except OSError as error:
            raise PermissionError(f"{path} cannot be written to. Choose another --out.") from error
        finally:
            with contextlib.suppress(OSError):
                probe.unlink()

    def _require_free(self, target: Path) -> None:
        if target.is_dir():
            raise IsADirectoryError(f"{target} is a folder. Choose another --out.")
        if os.path.lexists(target) and not self._overwrite:
            raise FileExistsError(f"{target} exists. Choose another --out, or pass --overwrite.")

    def save(self, stem: str, data: xr.Dataset, figure: "Figure") -> list[str]:
        """Write both files, and return their paths. Neither appears until both are whole."""
        writers: dict[str, Callable[[Path], object]] = {
            f"{stem}.nc": lambda path: _write_netcdf(data, path),
            f"{stem}.png": lambda path: figure.savefig(path, dpi=150),
        }
        # Beside their targets: on Windows, a file keeps the private rights of a temporary folder.
        partial = {name: self._path / _partial_name(Path(name).suffix) for name in writers}
        try:
            for name, write in writers.items():
                try:
                    write(partial[name])
                except RuntimeError as error:  # how netCDF reports a full disk
                    raise OSError(f"{self._path / name} could not be written: {error}.") from error
                self._require_free(self._path / name)
            for name, path in partial.items():
                path.replace(self._path / name)
        finally:
            for path in partial.values():
                path.unlink(missing_ok=True)
        return [str(self._path / name) for name in writers]


def _partial_name(suffix: str) -> str:
    return f".partial-{secrets.token_hex(8)}{suffix}"


def _write_netcdf(data: xr.Dataset, path: Path) -> None:
    packed = {name: {"zlib": True} for name, x in data.variables.items() if x.size > 1000}
    if str(path.absolute()).isascii():
        data.to_netcdf(path, engine="netcdf4", encoding=packed)
        return
    import netCDF4

    # On Windows, the library cannot open a path with letters beyond ASCII.
    with contextlib.chdir(path.parent), netCDF4.Dataset(path.name, "w") as file:
        data.dump_to_store(xr.backends.NetCDF4DataStore(file), encoding=packed)


def new_figure(width: float, height: float) -> "Figure":
    """Return a figure that needs no screen. Its size is in inches."""
    from matplotlib.figure import Figure

    return Figure((width, height), layout="constrained")
