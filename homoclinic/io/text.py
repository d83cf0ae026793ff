"""Tables in text: separated by a mark, or aligned with spaces."""

import io
import re
import unicodedata
from typing import Any

import numpy as np
import pandas as pd

from homoclinic.io.header import find_header
from homoclinic.io.sampling import settings_in
from homoclinic.io.separators import COMMENT, SPACES, find_separator, split
from homoclinic.io.table import MAX_COLUMNS, Column, Options, Table

_HEAD_LINES, _HEAD_CHARACTERS = 2000, 2**22
#: Before 3.1, pandas misses the last digit unless it is asked. From then on, asking is deprecated.
_EXACT: dict[str, Any] = {}
if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1):
    _EXACT["float_precision"] = "round_trip"
_DECIMAL_COMMA = re.compile(r"[-+]?\d[\d.]*,(\d\d?|\d{4,})")
_SUMMARY = re.compile(r"[\W_]*(grand )?(totals?|sum|summe|mean|average)\W*", re.I)


def read_text(text: str, notes: list[str], options: Options, separator: str | None = None) -> Table:
    """Return the columns. Those of plain numbers are converted, unless they may be dates."""
    decimal, missing, verbatim = options.decimal, options.missing, options.date_format is not None
    text = _without_footer(text.rstrip("\n "), notes)
    if not text.strip():
        raise ValueError("The file is empty.")
    head = text[:_HEAD_CHARACTERS].split("\n", _HEAD_LINES)
    if len(head) > _HEAD_LINES or len(text) > _HEAD_CHARACTERS:
        head.pop()
    if not head or max(map(len, head)) > 2**17:
        raise ValueError("A line is too long. A series must run down a column, not along a row.")
    separator = separator or find_separator(head, decimal)
    start, names, units, aliases, settings = find_header(head, separator, missing, notes)
    if len(names) > MAX_COLUMNS:
        raise ValueError(f"There are {len(names)} columns, and the limit is {MAX_COLUMNS}.")
    body = text[sum(len(line) + 1 for line in head[:start]) :]
    body, comments = _without_comments(body, start, [x for x in head[:start][-3:] if x.strip()])
    rows = [
        split(line, separator)
        for line in body[:_HEAD_CHARACTERS].split("\n", _HEAD_LINES)[:_HEAD_LINES]
    ]
    widest = max(len(names), *map(len, rows))
    point_may_group = separator == ";" or (
        decimal is None and any(_DECIMAL_COMMA.fullmatch(cell) for row in rows for cell in row)
    )
    verbatim = verbatim or point_may_group or decimal == ","
    cells = _parse(body, separator, widest, verbatim, start)
    if separator == SPACES and (_is_empty(cells[len(names) - 1]) & ~_all_empty(cells)).any():
        cells = _parse(_mark_holes(body, len(names), start), separator, widest, verbatim, start)
    lines = np.arange(len(cells[0])) + start + 1
    if len(lines) < body.rstrip("\n").count("\n") + 1:
        notes.append("Some quotes span several lines. If they are stray, the rows inside are lost.")
    if widest > len(names) and not (fits := _all_empty(cells[len(names) :])).all():
        raise _too_many_cells(lines[fits.argmin()])
    keep = _rows_of_data(cells[: len(names)], lines, notes)
    keep, skipped = _with_gaps(keep, body, lines, comments, all_are_gaps="" in missing)
    if not keep.all():
        cells, lines = [column[keep] for column in cells], lines[keep]
    columns = [
        Column(
            unicodedata.normalize("NFC", name),
            column,
            {"units": unit} if unit else {},
            lines,
            point_may_group,
            skipped,
            alias,
        )
        for name, unit, alias, column in zip(names, units, aliases, cells, strict=False)
    ]
    return Table(columns, settings_in(head[:start][-200:], separator) | settings)


def _without_footer(text: str, notes: list[str]) -> str:
    """Leave out the sentences that follow a table after an empty line."""
    lines = text[-4000:].split("\n")
    is_blank = [not line.strip(" \t,;") for line in lines]
    rows = [k for k, line in enumerate(lines) if re.match(r'[\s,;"]*[-+.,]*\d', line)]
    rest = [k for k in range(rows[-1] + 1, len(lines)) if not is_blank[k]] if rows else []
    if len(rows) < 2 or not rest or not is_blank[rows[-1] + 1] or rows[-2] < rows[-1] - 3:
        return text
    last = lines[rest[-1]]
    if re.match(COMMENT, last) or not re.search(r"[^\W\d]{2}[ :-]+[^\W\d]{2}", last):
        return text
    notes.append(f"The text below the table, from {lines[rest[0]].strip()!r:.60} on, is left out.")
    return text[: -len("\n".join(lines[rows[-1] + 1 :])) - 1]


def _without_comments(body: str, start: int, header: list[str]) -> tuple[str, list[int]]:
    """Empty the comments and any repeats of the header, so that the lines keep their numbers."""
    repeats = [
        re.escape(x) + r"(?![^\n])" for x in header if len(re.findall(r"[^\W\d]{2,}", x)) > 1
    ]
    pattern = re.compile(f"\n(?:{'|'.join([COMMENT + '.*', *repeats])})")
    comments = _matching_lines(pattern, body, start + 1)
    return (pattern.sub("\n", body) if comments else body), comments


def _matching_lines(pattern: re.Pattern[str], body: str, line: int) -> list[int]:
    """Return the line on which each match ends. The body begins at ``line``."""
    found, position = [], 0
    for match in pattern.finditer(body):
        line += body.count("\n", position, match.end())
        position = match.end()
        found.append(line)
    return found


def _too_many_cells(line: int) -> ValueError:
    return ValueError(
        f"Line {line} has more cells than the table has columns. Correct it, or start it with # "
        'if it is a comment. If commas in a lone column are decimal, set the option "decimal".'
    )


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
            raise _too_many_cells(start + int(line[1])) from None
        raise ValueError(f"A quote is never closed, or a line is damaged ({error}).") from None
    return [
        column.to_numpy()
        if column.dtype.kind in "if"
        else column.astype(object).where(column.notna(), "").astype(str).to_numpy(object)
        for _, column in frame.items()
    ]


def _is_empty(cells: np.ndarray) -> np.ndarray:
    return np.asarray((cells == "") | (cells == "\t") if cells.dtype == object else np.isnan(cells))


def _all_empty(columns: list[np.ndarray]) -> np.ndarray:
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


def _rows_of_data(cells: list[np.ndarray], lines: np.ndarray, notes: list[str]) -> np.ndarray:
    """Leave out empty rows and a row of totals."""
    keep = ~_all_empty(cells)
    if not keep.any():
        raise ValueError("There are no rows of numbers.")
    last = np.flatnonzero(keep)[-1]
    if any(_SUMMARY.fullmatch(str(c[last])) and c[last] not in c[:last] for c in cells):
        notes.append(f"Line {lines[last]} sums up the table, and is left out.")
        keep[last] = False
    return keep


def _with_gaps(
    keep: np.ndarray, body: str, lines: np.ndarray, comments: list[int], all_are_gaps: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows with the empty ones that are gaps, and the lines of those that might be."""
    if keep.all() or not keep.any():
        return keep, lines[:0]
    # The parser reads a lone quoted empty cell, which is how pandas writes NaN, as an empty line.
    quoted = _matching_lines(re.compile(r'^[ \t]*""[ \t]*$', re.M), body, lines[0])
    keep = keep | np.isin(lines, quoted)
    empty = ~keep & (lines < lines[keep][-1]) & ~np.isin(lines, comments)
    if all_are_gaps:
        return keep | empty, lines[:0]
    is_regular = keep.sum() > 3 and np.ptp(np.diff(np.cumsum(empty)[keep])) == 0
    return keep, lines[:0] if is_regular else lines[empty]
