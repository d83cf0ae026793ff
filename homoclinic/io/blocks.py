"""Cuts a text into blocks: lines without values, and then a run of rows that begin alike.

No separator is known yet, and each table may have its own. The rows are passed over by regular
expressions, so a long table costs no Python for each line.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise, takewhile

from homoclinic.io.dates import MONTH
from homoclinic.io.numerals import is_missing, is_number
from homoclinic.io.separators import COMMENT

_LEAD = r'[ \t,;|"]*+'
_BLANK = rf"{_LEAD}(?![^\n])"
_NUMBER_FIRST = (
    rf"{_LEAD}(?:[-+−.<>~]*\d|(?i:(?:nan?|#?n/a|null|[-+]?inf)(?![^\s,;|\"])"
    rf"|(?:[a-z]{{3,9}},? )??{MONTH}\.?[-/ ]\d))"
)
_VALUE = r'[ "]*+[-+−.]*\d[-+\d.:/eETZ]*+[A-Z*#]?'
#: Cells that marks part may hold spaces, as in "Channel 1". A key with "=" starts a setting.
_WITH_VALUE = (
    rf"(?![^\s,;|]*=[\t,;| ])(?:.*[\t,;|]{_VALUE}(?: [\d:.]+)?[ \"]*(?![^\t,;|\n])"
    rf"|[^\t,;|\n]* {_VALUE}(?!\S)[^\t,;|\n]*(?![^\n]))"
)
_NUMERIC = re.compile(_NUMBER_FIRST)
_WORDED = re.compile(f"(?!{COMMENT}){_WITH_VALUE}")
_AFTER_NUMERIC = re.compile(rf"\n(?!-?\d|{_NUMBER_FIRST}|{_BLANK})")
_NAME_AND_NUMBER = r"[A-Z]\w*+[\t,;|]-?\d[-\d.:]*+[\t,;|\n]"  # the usual row, quick to see
_AFTER_WORDED = re.compile(
    rf"\n(?!{_NAME_AND_NUMBER})(?:(?={_NUMBER_FIRST}|{COMMENT})|(?!{_WITH_VALUE}|{_BLANK}))"
)
_MOST_SETTINGS = 2**15  # characters


@dataclass
class Block:
    """Places in the text, each at the start of a line, or at the end of the text."""

    start: int
    rows_start: int
    end: int
    heading: str  # the lines above the rows
    rows: int
    is_worded: bool  # whether the rows begin with a word
    is_settings: bool = False  # whether they are no rows of a table, but titles or keys with values


def is_blank(line: str) -> bool:
    """Tell whether a line holds separators at most."""
    return not line.strip(' \t,;|"')


def find_blocks(text: str, missing: list[str]) -> list[Block]:
    """Return the blocks. Lines without values below the last rows belong to none."""
    blocks = list(_blocks(text, missing))
    if not blocks:
        return blocks
    for block in blocks:
        block.is_settings = block.is_worded and _has_keys(text, block)
    for title in _titles(blocks):
        title.is_settings = True
    # Settings do not come in pages, and a footer is shorter than the table.
    pages: dict[str, Block] = {}
    for block in blocks:
        if not block.is_worded:
            pages.clear()
            continue
        for line in plain_lines(block.heading)[-1:]:
            if (first := pages.setdefault(line, block)) is not block:
                first.is_settings = False
    last = takewhile(lambda x: x.is_settings and _are_alike(text, x, blocks[-1]), blocks[::-1])
    if 0 < sum(x.rows for x in blocks if not x.is_settings) < sum(x.rows for x in last):
        blocks[-1].is_settings = False
    # A short page of a table looks like settings or a title, but is like the pages beside it.
    for order in (blocks, blocks[::-1]):
        for page, block in pairwise(order):
            if block.is_settings and not page.is_settings and _are_alike(text, page, block):
                block.is_settings = False
    return blocks


def _titles(blocks: list[Block]) -> list[Block]:
    """Return the blocks above the first of several rows: titles, and details of the site."""
    several = [i for i, block in enumerate(blocks) if block.rows > 1]
    first = next((i for i in several if not blocks[i].is_settings), min(several, default=0))
    heading = set(plain_lines(blocks[first].heading))
    return list(
        takewhile(
            lambda block: block.is_worded or heading.isdisjoint(plain_lines(block.heading)),
            blocks[:first],
        )
    )


def plain_lines(text: str) -> list[str]:
    """Return the lines that are neither blank nor comments."""
    return [line for line in text.split("\n") if not is_blank(line) and not re.match(COMMENT, line)]


def _are_alike(text: str, one: Block, other: Block) -> bool:
    """Tell whether the rows of two blocks have one shape, and no new heading parts them."""
    if one.is_worded != other.is_worded or _count_cells(text, one) != _count_cells(text, other):
        return False
    upper, lower = (x.heading for x in sorted((one, other), key=lambda x: x.end))
    if one.is_worded and one.end < other.end:
        return True
    return not plain_lines(lower) or not set(plain_lines(upper)).isdisjoint(plain_lines(lower))


def _count_cells(text: str, block: Block) -> int:
    return len(_cells(text[block.rows_start : _next_line(text, block.rows_start)]))


def _cells(line: str) -> list[str]:
    cells = re.split(r"[\t,;|]", line)
    return [cell.strip(' "\n') for cell in cells] if len(cells) > 1 else line.split()


def _blocks(text: str, missing: list[str]) -> Iterator[Block]:
    start = place = 0
    while place < len(text):
        is_numeric = bool(_NUMERIC.match(text, place)) or _starts_with_gap(text, place, missing)
        if not is_numeric and not _WORDED.match(text, place):
            place = _next_line(text, place)
            continue
        end = _end_of_rows(text, place, _AFTER_NUMERIC if is_numeric else _AFTER_WORDED, missing)
        rows = text.count("\n", place, end - 1) + 1
        if end - place < _MOST_SETTINGS:  # in a short block, empty lines matter
            rows = len(plain_lines(text[place:end]))
        yield Block(start, place, end, text[start:place], rows, not is_numeric)
        start = place = end


def _starts_with_gap(text: str, place: int, missing: list[str]) -> bool:
    """Tell whether a line is a row whose first cell stands for no value."""
    line = text[place : _next_line(text, place)]
    cells = [cell for cell in _cells(line) if cell]
    are_gaps = [is_missing(cell) or cell in missing for cell in cells]
    if not cells or not are_gaps[0] or re.match(COMMENT, line):
        return False
    return all(are_gaps) or (any(map(is_number, cells)) and not re.search(r"[^\W\d]{2} \d", line))


def _is_labelled_gap(text: str, place: int) -> bool:
    """Tell whether a line is a row that has its station's name, but no values."""
    line = text[place : _next_line(text, place)]
    label, *rest = _cells(line) or [""]
    above = _cells(text[text.rfind("\n", 0, place - 1) + 1 : place])
    pairs = list(zip(rest, above[1:], strict=True)) if len(above) == 1 + len(rest) else []
    # Beside a remark, its gaps stand where the row above has values or gaps.
    valued = [cell for cell, upper in pairs if is_number(upper) or (upper and is_missing(upper))]
    has_gaps = any(rest) and bool(valued) and all(map(is_missing, valued))
    is_like_above = has_gaps or (above[:1] == [label] and len(above) == 1 + len(rest))
    is_gap = any(rest) and all(map(is_missing, rest))
    return (is_like_above or is_gap) and not re.match(COMMENT, line)


def _next_line(text: str, place: int) -> int:
    return text.find("\n", place) + 1 or len(text)


def _end_of_rows(text: str, place: int, after: re.Pattern[str], missing: list[str]) -> int:
    """Return the end of a run of rows, before any blank lines. A row may be nothing but gaps."""
    while match := after.search(text, place):
        place = match.end()
        is_row = after is _AFTER_WORDED and _is_labelled_gap(text, place)
        if not is_row and not _starts_with_gap(text, place, missing):
            while is_blank(text[(above := text.rfind("\n", 0, place - 1) + 1) : place - 1]):
                place = above
            return place
    return len(text)


def _has_keys(text: str, block: Block) -> bool:
    """Tell whether rows begin with keys, and not with the name of a station or a season."""
    if block.end - block.rows_start > _MOST_SETTINGS:
        return False
    lines = [x for x in text[block.rows_start : block.end].split("\n") if not is_blank(x)]
    keys = {re.split(r"[\t,;|]|\d", line.strip(" \t,;|"))[0] for line in lines}
    return len(lines) == 1 or len(keys) >= max(2, len(lines) / 2)
