"""WAV files, also those that were written to a stream and do not know their length."""

import io
import struct
import warnings
from pathlib import Path

import numpy as np
import scipy

from homoclinic.io.table import Column, Table, check_size

#: A writer that cannot seek declares no size, or one near the largest of a signed or unsigned int.
_LEAST_PLACEHOLDER = 0x7FFF0000


def read_wav(file: Path) -> Table:
    """Return a column for each channel, with the samples as they are stored."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        rate, samples = scipy.io.wavfile.read(_with_true_sizes(file))
    if any("EOF" in str(one.message) or "Incomplete" in str(one.message) for one in caught):
        raise ValueError("The file is cut short: it holds fewer samples than it declares.")
    check_size(8 * samples.size, "The recording")
    channels = np.atleast_2d(samples.T)
    names = [f"channel {k}" if len(channels) > 1 else "" for k in range(len(channels))]
    columns = [
        Column(name, cells, is_series=True) for name, cells in zip(names, channels, strict=True)
    ]
    return Table(columns, {"fs": rate})


def _with_true_sizes(file: Path) -> Path | io.BytesIO:
    """Return the file or, if its sizes are placeholders, a copy whose samples run to its end."""
    with file.open("rb") as stream:
        head = stream.read(2**16)
    order = ">" if head.startswith(b"RIFX") else "<"
    place, frame = 12, 1
    while place + 22 <= len(head) and head[place : place + 4] != b"data":
        if head[place : place + 4] == b"fmt ":
            frame = struct.unpack_from(f"{order}H", head, place + 20)[0] or 1
        (size,) = struct.unpack_from(f"{order}I", head, place + 4)
        place += 8 + size + size % 2
    if head.startswith(b"RF64") or head[place : place + 4] != b"data":
        return file
    if 0 < struct.unpack_from(f"{order}I", head, place + 4)[0] < _LEAST_PLACEHOLDER:
        return file
    size = (file.stat().st_size - place - 8) // frame * frame
    content = bytearray(file.read_bytes()[: place + 8 + size])
    struct.pack_into(f"{order}I", content, 4, len(content) - 8)
    struct.pack_into(f"{order}I", content, place + 4, size)
    return io.BytesIO(content)
