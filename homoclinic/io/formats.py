"""Tells a file's format by its first bytes, for its extension is often wrong, and reads it."""

import bz2
import gzip
import lzma
import tempfile
import zipfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

from homoclinic.io import containers
from homoclinic.io.arrays import read_npy, read_npz
from homoclinic.io.characters import decode
from homoclinic.io.netcdf import read_netcdf
from homoclinic.io.table import Options, Table, check_size, listing
from homoclinic.io.text import read_text
from homoclinic.io.wav import read_wav
from homoclinic.io.workbook import sheet_text

_HDF5 = b"\x89HDF\r\n\x1a\n"
_PACKED: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ": lzma.open,
    **dict.fromkeys((b"BZh%d1AY&SY" % level for level in range(1, 10)), bz2.open),
}
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook. Save it as xlsx or CSV",
    b"\x80\x04": "a pickle, which could run code. Save it as .npy or CSV",
    b"\x80\x05": "a pickle, which could run code. Save it as .npy or CSV",
}
_DEEPEST = 2  # archives within each other


def read_table(file: Path, options: Options, notes: list[str], depth: int = 0) -> Table:
    """Return the columns of a file, and its settings."""
    with file.open("rb") as stream:
        magic = stream.read(2048 + len(_HDF5))
    for start, kind in _FOREIGN.items():
        if magic.startswith(start):
            raise ValueError(f"The file is {kind}.")
    for start, unpack in _PACKED.items():
        if magic.startswith(start):
            with unpack(file) as stream:
                return _read_unpacked(stream, options, notes, depth)
    if any(magic.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048)):
        if containers.is_plain_hdf5(file):
            return containers.read_hdf5(file, options.column, notes)
        return read_netcdf(file, options, notes)
    if magic.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05")):
        return read_netcdf(file, options, notes)
    if magic[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return containers.read_mat(file, options.column, notes)
    if magic.startswith((b"RIFF", b"RIFX", b"RF64")) and magic[8:12] == b"WAVE":
        return read_wav(file)
    if magic.startswith(b"\x93NUMPY"):
        return Table(read_npy(file, notes))
    if not magic.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return read_text(decode(file.read_bytes(), options.encoding, notes), notes, options)
    with zipfile.ZipFile(file) as archive:
        check_size(sum(member.file_size for member in archive.infolist()), "Unpacked, the file")
        names = [x for x in archive.namelist() if x[-1] != "/" and not x.startswith("__MACOSX")]
        if any(name.endswith(".npy") for name in names):
            return read_npz(archive, options.column, notes)
        if "xl/workbook.xml" in names:
            text, epoch = sheet_text(file, options.sheet)
            return replace(read_text(text, notes, options, "\t"), counts_from_1904=epoch == 1904)
        if len(names) != 1:
            raise ValueError(
                f"The archive holds several files or none: {listing(names)}. Unpack it."
            )
        with archive.open(names[0]) as stream:
            return _read_unpacked(stream, options, notes, depth)


def _read_unpacked(stream: IO[bytes], options: Options, notes: list[str], depth: int) -> Table:
    if depth >= _DEEPEST:
        raise ValueError("The file is compressed several times over. Unpack it first.")
    with tempfile.TemporaryDirectory() as folder:
        with (file := Path(folder, "unpacked")).open("wb") as target:
            while block := stream.read(2**22):
                check_size(target.tell() + len(block), "Unpacked, the file")
                target.write(block)
        return read_table(file, options, notes, depth + 1)
