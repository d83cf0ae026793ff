"""Finds where the rows of a table start, and which of the lines above holds the names."""

import re
from collections import Counter
from itertools import islice, pairwise, takewhile
from typing import NamedTuple

from homoclinic.io.headings import (
    FORMAT,
    aligned_units,
    choose_names,
    has_known_name,
    keyed_names,
    kind_of_row,
    names_parted_otherwise,
    split_names,
    tells_time,
)
from homoclinic.io.numerals import is_missing, split_flag, without_note
from homoclinic.io.roles import is_time_name
from homoclinic.io.separators import COMMENT, SINGLE, SPACES, is_value, split
from homoclinic.io.table import Options

_MOST_BELOW_NAMES = 3  # lines of units or rules that do not fit the columns


class Header(NamedTuple):
    """A name and a unit for each column, either of which may be empty."""

    start: int  # the number of lines above the data
    names: list[str]
    units: list[str]
    aliases: list[str]  # the cells of a second row
    settings: dict[str, str]  # numbers in that row, under names that have no column
    names_line: str
    starts_with_values: bool  # whether the first column holds values, and not text
    ends_in_values: bool  # likewise the last
    is_doubtful: bool  # whether the line above the data may be a mistyped row


def find_header(lines: list[str], earliest: int, separator: str, options: Options) -> Header:
    """Compare the first lines with the later ones, which show what a row of data is like.

    No row stands above the line `earliest`.
    """
    head = _Head(lines, earliest, separator, options.missing or [])
    first = head.first_row()
    if keyed := head.is_keyed(first - 1) and keyed_names(head.rows[:first]):
        line, names, units = keyed
        # The times have no title, and a channel that was switched off has no values.
        longest = max(map(len, head.rows[first:]))
        blank = [""] * max(head.core, min(head.leading_times() + len(names), longest))
        names, units = ((blank + x[: len(blank)])[-len(blank) :] for x in (names, units))
        return Header(first, names, units, blank, {}, lines[line], True, True, False)
    first, block, is_doubtful = head.lines_of_names(first)
    candidates = {i: head.as_names(i) or [] for i in block if not _is_numbered(head.rows[i])}
    if not block:
        ways = (head.misfitting_names(first, options.column), head.commented_names(first))
        candidates = max(ways, key=lambda rows: _rank(rows, options.column))
    if head.width == 1 and candidates:
        last = max(candidates)
        candidates = {} if _is_title(candidates[last][0], last < first - 1) else candidates
    names, units, second = choose_names(list(candidates.values()))
    names_line = next((lines[i] for i, row in candidates.items() if row is names), "")
    settings = {k: x.replace(",", ".") for k, x in zip(names, second, strict=False) if is_value(x)}
    width = len(names) or head.width
    names, units, second = ((x + [""] * width)[:width] for x in (names, units, second))
    is_doubtful = is_doubtful and (bool(block) or first - 1 not in candidates)
    ends = (not head.words[0], head.counts[width - 1] > head.words[width - 1])
    return Header(first, names, units, second, settings, names_line, *ends, is_doubtful)


class _Head:
    """The first lines of a table, and what its later rows are like."""

    def __init__(self, lines: list[str], earliest: int, separator: str, missing: list[str]) -> None:
        self.lines, self.earliest = lines, earliest
        self.separator, self.missing = separator, missing
        self.rows = [[] if re.match(COMMENT, line) else self._split(line) for line in lines]
        filled = [row for row in self.rows[earliest:] if any(map(is_value, row))]
        filled = [row for row in filled if not row[0].endswith("=")] or filled
        self.later = filled[len(filled) // 2 :][-200:]
        if not self.later:
            raise ValueError(f"There are no rows of numbers up to line {len(lines)}.")
        width = max(Counter(map(len, self.later)).items(), key=lambda item: (item[1], item[0]))[0]
        self.written = width  # with any empty columns at the end, which the header may lack
        while not any(row[width - 1] for row in filled if len(row) >= width):
            width -= 1
        cells = [(i, cell) for row in self.later for i, cell in enumerate(row[:width])]
        self.counts = Counter(i for i, cell in cells if is_value(cell))
        self.words = Counter(i for i, cell in cells if self._is_word(cell))
        valued = [i for i in sorted(self.counts) if self.counts[i] >= self.words[i]]
        self.valued = valued or sorted(self.counts) or [0]
        self.width = width
        self.core = self.valued[-1] + 1  # the columns up to the last with values
        # Words beyond those are notes, if some rows do without them.
        self.least = self.core if self.core in map(len, self._last_rows()) else width

    def _last_rows(self) -> list[list[str]]:
        """Return the later rows, those like them just above, and the first below a time's name."""
        middle = next(i for i, row in enumerate(self.rows) if row is self.later[0])
        above = reversed(self.rows[self.earliest : middle])
        like = takewhile(self._is_clean, above)
        top = pairwise(self.rows[self.earliest : middle + 1])
        named = (
            row for names, row in top if has_known_name(names, None) and len(names) == len(row)
        )
        return [*filter(self._is_clean, named), *like, *self.later]

    def _split(self, line: str) -> list[str]:
        """Return the cells of a line, without a note at its end."""
        if self.separator == SPACES:
            line = re.sub(r"(?<=\S)\s+#\*?\s.*", "", line)
        if self.separator == SINGLE:
            line = re.sub(r"^(\w+=)[\t,;| ]+", rf"\1{SINGLE}", line)
        cells = split(line, self.separator)
        return [*cells[:-1], without_note(cells[-1])] if cells else cells

    def _is_word(self, cell: str) -> bool:
        return not (is_value(cell) or is_missing(cell) or cell in self.missing)

    def _cells(self, row: list[str]) -> list[str]:
        return [row[i] for i in self.valued if i < len(row)]

    def _is_clean(self, row: list[str]) -> bool:
        return bool(row) and not any(map(self._is_word, self._cells(row)))

    def is_keyed(self, i: int) -> bool:
        """Tell whether a line starts with a key and "=", as the rows do not."""
        row = self.rows[i] if i >= 0 else []
        return bool(row) and row[0].endswith("=") and not self.later[-1][0].endswith("=")

    def leading_times(self) -> int:
        """Count the first columns that hold dates, times of day, or numbers that rise evenly."""
        columns = zip(*self.later, strict=False)
        return len(list(takewhile(tells_time, columns))) if len(self.later) > 2 else 0

    def _is_data(self, row: list[str]) -> bool:
        cells = self._cells(row)
        words = [cell for cell in cells if self._is_word(cell)]
        if any(map(is_value, cells)):  # beside a value, even "12m" is a number with a flag
            words = [word for word in words if not split_flag(word)[1]]
        if words or _is_numbered(row):
            return False
        return len(row) >= self.least and (any(cells) or (self.width == 1 and row == [""]))

    def _starts_data(self, i: int) -> bool:
        """Tell a gap at the top of a lone column from an empty row above its name."""
        row = self.rows[i]
        below = next(filter(any, islice(self.rows, i, None)), []) if row == [""] else row
        is_row = bool(self.lines[i].strip()) and not self.is_keyed(i)
        return is_row and self._is_data(row) and self._is_data(below)

    def first_row(self) -> int:
        """Return the first line that is like the later rows."""
        rows = self.rows
        first = next(filter(self._starts_data, range(self.earliest, len(rows))), None)
        if first is None:
            first = rows.index(self.later[0])
        is_first_empty = self.counts[0] < len(self.later) / 2 > self.words[0]

        def is_setting(i: int) -> bool:
            return not self._is_data(rows[i]) or (is_first_empty and self._is_word(rows[i][0]))

        # A setting such as "Samples  10" passes for data where the first column is empty below.
        for i in takewhile(is_setting, range(first, len(rows) - 1)):
            cells = self._cells(rows[i])
            if cells and all(map(self._is_word, cells)) and self._starts_data(i + 1):
                first = i + 1
        return first

    def as_names(self, i: int) -> list[str] | None:
        """Return the cells of a line, if they can be the names of the columns."""
        least = max(self.least, min(2, self.width))
        names = split_names(self.lines[i], self.separator, least, self.width)
        if names is None or _is_numbered(names):
            return names
        if any(map(is_value, self._cells(names))) and not (names and is_time_name(names[0])):
            return None
        # A title leaves the other cells of its row empty.
        return names if sum(map(bool, names)) > 1 or any(self._cells(names)[-1:]) else None

    def lines_of_names(self, first: int) -> tuple[int, list[int], bool]:
        """Return the first row, the lines of names above it, and whether the start is doubtful."""
        rows = self.rows
        above = [i for i in range(first) if any(rows[i])]
        # Rows between the names and the first clean row are data, whatever else they hold.
        flawed = []
        while above and self.as_names(above[-1]) is None and any(map(is_value, rows[above[-1]])):
            flawed.append(above.pop())
        block: list[int] = []
        while above and self.as_names(above[-1]) and (not block or above[-1] == block[0] - 1):
            block.insert(0, above.pop())
        # A spreadsheet writes the empty row below a title as it writes an empty cell.
        if self.width == 1 and block and rows[first] == [""] and " " in rows[block[-1]][0]:
            first += 1
        if block and flawed:
            first = flawed[-1]
        while first - 1 in flawed and not any(map(self._is_word, rows[first - 1])):
            first -= 1
        is_doubtful = first - 1 in block + flawed and self._may_be_data(rows[first - 1], block)
        return first, block, is_doubtful

    def misfitting_names(self, first: int, wanted: object) -> dict[int, list[str]]:
        """Return names that are parted otherwise than the rows, or stand above odd lines."""
        above = [i for i in range(first) if any(self.rows[i])][-_MOST_BELOW_NAMES - 1 :]
        parted = {i: self._parted_otherwise(i, wanted) or [] for i in above}
        for i in reversed(above):
            if has_known_name(parted[i], wanted):
                return {i: parted[i]} | self._units_below(i, parted[i], first)
            if any(map(is_value, self.rows[i])):
                break
        # Names for only some of the columns may be a title, unless they stand right above the rows.
        if above and len(parted[above[-1]]) >= (2 if above[-1] == first - 1 else self.width):
            return {i: parted[i] for i in above[-2:] if parted[i]}
        row = self.rows[first - 1] if first - 1 in above else []
        is_short = 1 < len(row) < self.least and all(row) and not any(map(is_value, row))
        if is_short and self.separator not in (SPACES, SINGLE):
            raise ValueError(
                f"The header has {len(row)} names, but the rows have {self.width} cells. Name "
                "every column, and put numbers with a decimal comma in quotes if commas part the "
                "cells."
            )
        return {}

    def _parted_otherwise(self, i: int, wanted: object) -> list[str] | None:
        if self.width == 1:
            return None
        # Where commas part the cells, a further cell in every row may be a number's decimals.
        widths = (self.width, self.least if self.separator == "," else self.core)
        ways = (names_parted_otherwise(self.lines[i], width, wanted) for width in widths)
        return next((names for names in ways if names and len(names) > 1), None)

    def _units_below(self, i: int, names: list[str], first: int) -> dict[int, list[str]]:
        if i + 1 == first:
            return {}
        units = split_names(self.lines[i + 1], SPACES, len(names), len(names))
        units = units or aligned_units(self.lines[i], self.lines[i + 1], len(names))
        return {i + 1: units} if units and kind_of_row(units, names) == "units" else {}

    def commented_names(self, first: int) -> dict[int, list[str]]:
        """Return the last comment, and the one above if that holds the names of its units."""
        comments = [
            i
            for i, line in enumerate(self.lines[:first])
            if re.match(COMMENT, line) and "```" not in line and re.search(r"\w", line)
        ]
        rows = {i: self.as_names(i) or self._parted_otherwise(i, "") or [] for i in comments[-2:]}
        sizes = (self.least, self.width, self.written)
        rows = {i: row for i, row in rows.items() if len(row) in sizes}
        if len(rows) == 2 and kind_of_row(*reversed(rows.values())) != "names":
            return rows
        return {i: row for i, row in rows.items() if i == comments[-1]}

    def _may_be_data(self, row: list[str], block: list[int]) -> bool:
        """Tell whether the line above the data looks like a row with a mistyped number."""
        if self.width > 1 and not block:
            return len(row) == self.width
        if any(map(is_time_name, row)) or _is_numbered(row) or ": " in row[0]:
            return False
        if all(FORMAT.fullmatch(cell) for cell in row if cell) and len(block) > 1:
            return False
        number = r"(?<![\w.])\d+[.,]\d|^[<>~≈]? ?-?\d" + (r"| \d+$" if len(block) > 1 else "")
        return all(re.search(number, cell) for cell in row if cell)


def _rank(rows: dict[int, list[str]], wanted: object) -> tuple[bool, int]:
    """Prefer lines with a known name, and then those nearer to the rows."""
    return any(has_known_name(row, wanted) for row in rows.values()), max(rows, default=-1)


def _is_numbered(row: list[str]) -> bool:
    """Tell whether a row is what pandas writes above an index and nameless columns."""
    return len(row) > 1 and row == ["", *map(str, range(len(row) - 1))]


def _is_title(name: str, is_apart: bool) -> bool:
    return bool(re.search(r"\w: |^sep=", name)) or (is_apart and " " in name)
