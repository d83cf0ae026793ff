"""Finds the damage on which the netCDF library would crash, hang, or read zeros."""

import math
from pathlib import Path
from typing import IO

from homoclinic.io.trials import open_on_trial

#: The bytes of a value of each type in the classic formats.
_SIZES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), start=1))
_LONGEST_NAME, _MOST_DIMS = 256, 1024
_DAMAGED = "The file is cut short, or its netCDF header is damaged."
_TRIAL = """
import mmap, netCDF4
memory = mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
groups = [netCDF4.Dataset("trial", memory=memory)]
for group in groups:
    groups += group.groups.values()
    for item in (group, *group.variables.values()):
        vars(item)
"""


def check_netcdf(file: Path) -> None:
    """Raise a ValueError unless the library can be trusted with the file."""
    with file.open("rb") as stream:
        magic = stream.read(4)
        if not magic.startswith(b"CDF"):
            open_on_trial(file, _TRIAL, "netCDF")  # HDF5 is too intricate to be checked here
        elif _Header(stream, magic[3], size := file.stat().st_size).end_of_data() > size:
            raise ValueError("The file is cut short: it holds fewer values than it declares.")


class _Header:
    """Walks the header of a classic file, in which no count may exceed what the file can hold."""

    def __init__(self, stream: IO[bytes], version: int, size: int) -> None:
        self._stream, self._size = stream, size
        self._count_width, self._offset_width = 8 if version == 5 else 4, 4 if version == 1 else 8

    def end_of_data(self) -> int:
        """Return the length that the file must have."""
        records = self._number(self._count_width)
        lengths = []
        for _ in self._entries():
            self._skip_name()
            lengths.append(self._number(self._count_width))
        self._skip_attributes()
        ends, slabs = [0], []
        for _ in self._entries():
            self._skip_name()
            shape = [lengths[self._count(len(lengths) - 1)] for _ in range(self._count(_MOST_DIMS))]
            self._skip_attributes()
            size = self._item_size() * math.prod(filter(None, shape))
            self._number(self._count_width)
            start = self._number(self._offset_width)
            if shape[:1] == [0]:  # it runs along the unlimited dimension
                slabs.append((start, size))
            else:
                ends.append(start + size)
        stride = sum(size + (-size % 4 if len(slabs) > 1 else 0) for _, size in slabs)
        return max(
            ends + [start + (records - 1) * stride + size for start, size in slabs if records]
        )

    def _number(self, width: int) -> int:
        if len(raw := self._stream.read(width)) < width:
            raise ValueError(_DAMAGED)
        return int.from_bytes(raw)

    def _count(self, most: int) -> int:
        if (count := self._number(self._count_width)) > most:
            raise ValueError(_DAMAGED)
        return count

    def _entries(self) -> range:
        self._number(4)  # the kind of list
        return range(self._count(self._size // 8))

    def _item_size(self) -> int:
        if (kind := self._number(4)) not in _SIZES:
            raise ValueError(_DAMAGED)
        return _SIZES[kind]

    def _skip_name(self) -> None:
        self._skip(self._count(_LONGEST_NAME))

    def _skip(self, size: int) -> None:
        self._stream.seek(size + -size % 4, 1)

    def _skip_attributes(self) -> None:
        for _ in self._entries():
            self._skip_name()
            self._skip(self._item_size() * self._count(self._size))
