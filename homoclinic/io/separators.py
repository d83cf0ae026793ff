"""Finds what separates the cells of a line."""

import csv
import re
from collections.abc import Callable
from itertools import pairwise

from homoclinic.io.dates import is_clock, is_date
from homoclinic.io.numerals import is_flagged, is_missing, is_number
from homoclinic.io.table import UNSAVED

SPACES = " "  # stands for any run of spaces and tabs
SINGLE = "\x1f"  # occurs in no text, so each line is one cell
#: A spreadsheet's #N/A is a cell, not a comment.
COMMENT = r"[ \t]*(?:#(?!N/A|NV\b|[A-Z/0]+[!?])|%|//|```)"


def is_value(cell: str) -> bool:
    """Tell whether a cell is a number, perhaps with a flag, or a date or a time of day."""
    return is_number(cell) or is_date(cell) or is_clock(cell) or is_flagged(cell) or cell == UNSAVED


def split(line: str, separator: str) -> list[str]:
    """Return the cells of one line."""
    if separator == SPACES:
        line = line.replace("\t", " ").strip()
    cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def declared_separator(text: str) -> str | None:
    """Return the separator that a first line such as ``sep=;`` names."""
    declared = re.match(r'"?sep=(.)"?[ \t,;]*(\n|$)', text, re.I)
    return declared[1] if declared else None


def find_separator(lines: list[str], decimal: str | None) -> str:
    """Choose by the last of these lines, which are past any title."""
    lines = [line for line in lines if not re.match(COMMENT, line)]
    rows = [line for line in lines if re.search(r"\d", line)]
    rows = rows[len(rows) // 2 :][-200:]

    def mostly(separator: str, test: Callable[[list[str]], bool]) -> bool:
        return 2 * sum(test(split(row, separator)) for row in rows) > len(rows)

    def divides(cells: list[str]) -> bool:
        return len(cells) > 1 and any(map(is_value, cells))

    def all_values(cells: list[str]) -> bool:
        return len(cells) > 1 and all(
            (is_value(cell) or is_missing(cell)) and cell.strip(",") == cell for cell in cells
        )

    if mostly("\t", lambda cells: divides(cells) and not cells[0].endswith((",", ";"))):
        counts = [{len(split(row, mark)) for row in rows} for mark in ("\t", SPACES)]
        # Tabs that align columns vary in number, and those that separate them do not.
        return SPACES if len(counts[0]) > 1 and len(counts[1]) == 1 else "\t"
    for separator in ";|":
        if mostly(separator, divides):
            return separator
    # "2024-01-31 12" is a day and a value, since dates alone make no series.
    if mostly(SPACES, all_values) and not mostly(SINGLE, lambda x: is_date(x[0]) and ":" in x[0]):
        return SPACES
    if mostly(",", divides):
        return SINGLE if _commas_are_decimal(lines, rows, decimal) else ","
    is_single = mostly(SINGLE, lambda cells: is_value(cells[0]))
    return SPACES if not is_single and mostly(SPACES, divides) else SINGLE


def _commas_are_decimal(lines: list[str], rows: list[str], decimal: str | None) -> bool:
    """Tell whether lines such as 3,14 are one number or two."""
    pair = re.compile(r"\s*([-+]?\d+)(,\d+)?([eE][-+]?\d+)?[A-Z*#]?\s*")
    if not all(map(pair.fullmatch, rows)):
        return False
    above = [line for line in lines if not pair.fullmatch(line) and not is_missing(line)]
    if decimal:
        return decimal == "," and not any(',"' in line for line in above)
    if any(len(split(line, ",")) == 2 for line in above[-2:]):
        return False
    pairs = [match for match in map(pair.fullmatch, lines) if match]
    # Whole numbers are not written as -0 or 05.
    if any(match[1] == "-0" or re.match(r",0\d", match[2] or "") for match in pairs):
        return True
    # A first number that counts the rows is a time, unless a header names only one column.
    steps = {float(b[1]) - float(a[1]) for a, b in pairwise(pairs)}
    if len(pairs) > 5 and len(steps) == 1 and steps.pop() > 0 and not above:
        return False
    raise ValueError(
        f"A line such as {rows[0].strip()!r:.60} may be one number with a decimal comma, or two "
        'numbers. Set the option "decimal" to "," for one, or to "." for two.'
    )
