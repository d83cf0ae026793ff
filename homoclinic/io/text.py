"""Tables in text: separated by a mark, or aligned with spaces."""

import re
import unicodedata

import numpy as np

from homoclinic.io.blocks import is_blank, plain_lines
from homoclinic.io.cells import all_empty, first_rows, to_cells
from homoclinic.io.header import find_header
from homoclinic.io.numerals import is_missing
from homoclinic.io.sampling import column_settings_in, find_sampling, settings_in
from homoclinic.io.separators import COMMENT, declared_separator, is_value, split
from homoclinic.io.table import MAX_COLUMNS, Column, Options, Segment, Table
from homoclinic.io.tables import Extent, Layout, find_layout, find_table, without_repeats

_DECIMAL_COMMA = re.compile(r"[-+]?\d[\d.]*,(\d\d?|\d{4,})")
_DECIMAL_POINT = re.compile(r"[-+]?\d+\.\d+")
_SUMMARY = re.compile(r"[\W_]*(grand )?(totals?|sum|summe|mean|average)\W*", re.I)
_CLOSING = re.compile(r"[\W_]*(end|eof|end[ _]of[ _]\w+)?[\W_]*", re.I)
_SENTENCE = re.compile(r"[^\W\d]{2}[ :-]+\w|\d [^\W\d]{2}")
_MOST_SETTINGS = 200  # lines above the rows
_SAMPLE_ROWS = 20  # that suffice to read a repeat of the header


def read_text(text: str, notes: list[str], options: Options, separator: str | None = None) -> Table:
    """Return the columns. Those of plain numbers are converted, unless they may be dates."""
    text, missing = text.rstrip("\n "), options.missing or []
    if not text.strip():
        raise ValueError("The file is empty.")
    separator = separator or declared_separator(text)
    extent = find_table(text, options, separator)
    layout = find_layout(text, extent, options, separator)
    header, separator = layout.header, layout.separator
    if len(header.names) > MAX_COLUMNS:
        raise ValueError(f"There are {len(header.names)} columns, and the limit is {MAX_COLUMNS}.")
    start = text.count("\n", 0, extent.top) + header.start
    if header.is_doubtful:
        notes.append(
            f"Line {start}, {layout.above[-1]!r:.60}, is not all numbers, so the data start below."
        )
    repeats = _repeats_by_line(text, extent)
    rows_start = extent.top + sum(len(line) + 1 for line in layout.above)
    body = without_repeats(text, rows_start, extent.end, extent)
    body += _above_footer(text[extent.end : extent.bottom], layout, missing, notes)
    body, comments = _without_comments(body, start, [x for x in layout.above[-3:] if x.strip()])
    body = _without_totals(body, start, separator, notes)
    comments += [first + k for first, lines in repeats.items() for k in range(len(lines))]

    sample = [cell for row in first_rows(body, separator) for cell in row]
    decimal = options.decimal or ("," if any(map(_DECIMAL_COMMA.fullmatch, sample)) else None)
    point_may_group = separator == ";" or (decimal == "," and options.decimal is None)
    verbatim = options.date_format is not None or point_may_group or decimal == ","
    if decimal is None and not point_may_group and any(map(_DECIMAL_POINT.fullmatch, sample)):
        decimal = "."
    cells = to_cells(body, separator, header, verbatim, start)
    lines = np.arange(len(cells[0])) + start + 1
    if len(lines) < body.rstrip("\n").count("\n") + 1:
        notes.append("Some quotes span several lines. If they are stray, the rows inside are lost.")
    keep, skipped = _with_gaps(~all_empty(cells), body, lines, comments, "" in missing)
    above, units = layout.above, header.units
    if extent.segment is not None:
        keep &= np.searchsorted(list(repeats), lines, side="right") == extent.segment
        repeat = [[], *repeats.values()][extent.segment]
        above, units = above + repeat, _units(repeat, layout, options)
    if not keep.any():
        raise ValueError("There are no rows of numbers.")
    if not keep.all():
        cells, lines = [column[keep] for column in cells], lines[keep]

    first = _segment(0, above, layout, decimal)
    rows = np.searchsorted(lines, list(repeats)).tolist()
    below = dict(zip(rows, repeats.values(), strict=True))
    segments = [_segment(row, below[row], layout, decimal) for row in below if 0 < row < len(lines)]
    later = {x.row: _units(below[x.row], layout, options) for x in segments if x.is_new}
    columns = [
        Column(
            unicodedata.normalize("NFC", header.names[place]),
            column,
            {"units": unit} if unit else {},
            lines,
            point_may_group,
            skipped,
            header.aliases[place],
            segments=segments,
            other_unit=next(
                ((k, x[place]) for k, x in later.items() if "" != unit != x[place]), None
            ),
            settings=[first.column_settings.get(place, {})],
        )
        for place, (column, unit) in enumerate(zip(cells, units, strict=True))
    ]
    return Table(columns, first.settings | header.settings)


def _segment(row: int, above: list[str], layout: Layout, decimal: str | None) -> Segment:
    above = [line for line in above[-_MOST_SETTINGS:] if not is_blank(line)]
    settings = settings_in(above, layout.separator, decimal)
    is_new = find_sampling([settings]) is not None or _differs(above, layout)
    width = len(layout.header.names)
    return Segment(
        row, is_new, settings, column_settings_in(above, layout.separator, decimal, width)
    )


def _differs(repeat: list[str], layout: Layout) -> bool:
    """Tell whether a repeat of the header has lines that the first lacks.

    A comment beside the names is a mere remark, unless the first has a comment on that side too.
    """
    first, names_line = layout.above, layout.header.names_line
    lines = set(repeat)
    if names_line in repeat and names_line in first:
        i, j = first.index(names_line), repeat.index(names_line)
        for old, new in (first[:i], repeat[:j]), (first[i + 1 :], repeat[j + 1 :]):
            if not any(re.match(COMMENT, line) for line in old):
                lines -= {line for line in new if re.match(COMMENT, line)}
    return not lines <= set(first)


def _units(repeat: list[str], layout: Layout, options: Options) -> list[str]:
    """Return the units that a repeat of the header gives, or else those of the first header."""
    header = layout.header
    if not any(header.units) or set(repeat) <= set(layout.above):
        return header.units
    rows = layout.lines[header.start : header.start + _SAMPLE_ROWS]
    again = find_header(repeat + rows, len(repeat), layout.separator, options)
    if again.names != header.names:
        return header.units
    return [new or old for new, old in zip(again.units, header.units, strict=True)]


def _repeats_by_line(text: str, extent: Extent) -> dict[int, list[str]]:
    """Return the lines of each repeat of the header, by the number of its first."""
    repeats, place, line = {}, 0, 1
    for begin, end in extent.repeats:
        place, line = begin, line + text.count("\n", place, begin)
        repeats[line] = text[begin:end].split("\n")[:-1]
    return repeats


def _above_footer(tail: str, layout: Layout, missing: list[str], notes: list[str]) -> str:
    """Return those lines below the last sure row that come before a closing line or a sentence."""
    header, width = set(layout.above), len(layout.header.names)
    lines = ["#" if line in header and not is_blank(line) else line for line in tail.split("\n")]
    plain = [k for k, line in enumerate(lines) if plain_lines(line)]
    last_text = max((k for k in plain if not _CLOSING.fullmatch(lines[k][:200])), default=-1)
    last_sentence = max((k for k in plain if _SENTENCE.search(lines[k])), default=-1)
    for k in plain:
        row = split(lines[k][:1000], layout.separator)
        filled = [cell for cell in row if not is_missing(cell) and cell not in missing]
        if not filled or _SUMMARY.fullmatch(filled[0]):
            continue
        if k > last_text:
            return "\n".join(lines[:k])
        has_values = is_missing(row[0]) or 2 * sum(map(is_value, filled)) >= len(filled)
        is_row = len(row) >= width > 1 and has_values
        # In a lone column, or below rows that begin with words, a word may be a mistyped row.
        may_be_row = len(row) == width and (width == 1 or not layout.header.starts_with_values)
        if not is_row and (k <= last_sentence or not may_be_row):
            notes.append(f"The text below the table, from {lines[k]!r:.60} on, is left out.")
            return "\n".join(lines[:k])
    return "\n".join(lines)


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


def _without_totals(body: str, start: int, separator: str, notes: list[str]) -> str:
    """Leave out a last row with a label such as "Total", unless other rows have that label too."""
    above, _, last = body.rstrip(" \t\n,;|").rpartition("\n")
    for label in filter(_SUMMARY.fullmatch, split(last, separator) if above.strip() else []):
        if not re.search(rf"(?<!\w){re.escape(label)}(?!\w)", above):
            line = start + above.count("\n") + 2
            notes.append(f"Line {line} sums up the table, and is left out.")
            return above
    return body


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
