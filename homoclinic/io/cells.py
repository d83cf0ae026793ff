"""Splits the rows of a table in text into columns of cells."""

import io
import re
from typing import Any

import numpy as np
import pandas as pd

from homoclinic.io.header import Header
from homoclinic.io.numerals import is_missing, is_number, without_note
from homoclinic.io.separators import SPACES, is_value, split

_HEAD_LINES, _HEAD_CHARACTERS = 2000, 2**22
#: Before 3.1, pandas misses the last digit unless it is asked. From then on, asking is deprecated.
_EXACT: dict[str, Any] = {}
if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1):
    _EXACT["float_precision"] = "round_trip"


class _TooManyCellsError(ValueError):
    def __init__(self, line: int) -> None:
        super().__init__(
            f"Line {line} has more cells than the table has columns. Correct it, or start it with "
            "# if it is a comment. If commas in a lone column are decimal, set the option "
            '"decimal" to ",".'
        )


def first_rows(body: str, separator: str) -> list[list[str]]:
    """Return the cells of the first lines."""
    lines = body[:_HEAD_CHARACTERS].split("\n", _HEAD_LINES)[:_HEAD_LINES]
    return [split(line, separator) for line in lines]


def to_cells(
    body: str, separator: str, header: Header, verbatim: bool, start: int
) -> list[np.ndarray]:
    """Return a column for each name, with a cell for each line. `start` lines stand above them."""
    width = len(header.names)
    try:
        cells = _columns(body, separator, width, verbatim, start)
    except _TooManyCellsError:
        cells = _columns(_without_notes(body, separator, header), separator, width, verbatim, start)
    if header.ends_in_values and cells[-1].dtype == object:
        cells[-1] = np.array([without_note(x) if " " in x else x for x in cells[-1]], object)
    return cells


def _columns(body: str, separator: str, width: int, verbatim: bool, start: int) -> list[np.ndarray]:
    widest = max(width, *map(len, first_rows(body, separator)))
    cells = _parse(body, separator, widest, verbatim, start)
    if widest > width and not (fits := all_empty(cells[width:])).all():
        raise _TooManyCellsError(start + int(fits.argmin()) + 1)
    if separator == SPACES and (_is_empty(cells[width - 1]) & ~all_empty(cells)).any():
        holed = _mark_holes(body, width, start)
        cells = _parse(holed, separator, widest, verbatim, start)
    return cells[:width]


def _without_notes(body: str, separator: str, header: Header) -> str:
    """Cut off words that follow the last cell of a row. A further number is no note."""
    if separator == SPACES:
        mark, cell, lead = r"[ \t]++", r'(?:"[^"\n]*"|[^ \t\n]++)', r"[ \t]*+"
    else:
        mark, lead = re.escape(separator), ""
        cell = rf'(?: *"[^"\n]*"|[^{mark}\n]*+)'
    row = rf"(?m)^({lead}(?>{cell}{mark}){{{len(header.names) - 1}}}({cell})){mark}(.*)"

    def cut(match: re.Match[str]) -> str:
        last, note = match[2].strip(' "'), match[3].strip(f' "{separator}')
        # A decimal comma that parts a number would push it into a last column of text.
        is_in_place = is_value(last) or is_missing(last) or not header.ends_in_values
        is_shifted = not header.ends_in_values and is_number(last) and note[:1] != "#"
        is_note = is_in_place and not is_shifted and not _is_cell(note, separator)
        return match[1] if is_note or not note else match[0]

    return re.sub(row, cut, body)


def _is_cell(note: str, separator: str) -> bool:
    first = (split(note, separator) or [""])[0]
    return is_value(first) or (is_missing(first) and first[:1] != "*")


def _parse(body: str, separator: str, width: int, verbatim: bool, start: int) -> list[np.ndarray]:
    try:
        frame = pd.read_csv(
            io.BytesIO(body.encode(errors="replace")),
            sep=r"\s+" if separator == SPACES else separator,
            names=range(width),
            index_col=False,
            dtype=object if verbatim else None,
            keep_default_na=False,
            na_values=[""],
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,  # one type for a whole column
            **_EXACT,
        )
    except pd.errors.ParserError as error:
        if line := re.search(r"fields in line (\d+)", str(error)):
            raise _TooManyCellsError(start + int(line[1])) from None
        raise ValueError(f"A quote is never closed, or a line is damaged ({error}).") from None
    return [
        column.to_numpy()
        if column.dtype.kind in "if"
        else column.astype(object).where(column.notna(), "").astype(str).to_numpy(object)
        for _, column in frame.items()
    ]


def _is_empty(cells: np.ndarray) -> np.ndarray:
    return np.asarray((cells == "") | (cells == "\t") if cells.dtype == object else np.isnan(cells))


def all_empty(columns: list[np.ndarray]) -> np.ndarray:
    """Tell for each row whether it has no cell."""
    return np.asarray(np.logical_and.reduce([_is_empty(cells) for cells in columns]))


def _mark_holes(body: str, width: int, start: int) -> str:
    """Write NaN where an aligned row has a blank, lest its later cells move left."""
    lines = body.split("\n")
    spans = ([word.span() for word in re.finditer(r"\S+", line)] for line in lines[:_HEAD_LINES])
    full = [row for row in spans if len(row) == width]
    edges = {
        (side, full[0][column][side]): column
        for column in range(width if full else 0)
        for side in (0, 1)
        if len({row[column][side] for row in full}) == 1
    }
    for number, line in enumerate(lines):
        if 0 < len(line.split()) < width:
            cells = ["NaN"] * width
            for word in re.finditer(r"\S+", line):
                column = edges.get((1, word.end()), edges.get((0, word.start())))
                if column is None or cells[column] != "NaN":
                    raise ValueError(
                        f"Line {start + number + 1}, {line!r:.60}, has fewer than {width} cells, "
                        "and is not aligned so as to show which are missing. Write NaN for them, "
                        "or start the line with # if it is a comment."
                    )
                cells[column] = word[0]
            lines[number] = " ".join(cells)
    return "\n".join(lines)
