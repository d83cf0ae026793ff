"""Finds the tables of a text, the segments of each, and the one that is asked for."""

import contextlib
import re
from dataclasses import dataclass, field, replace
from itertools import pairwise

from homoclinic.io.blocks import Block, find_blocks, is_blank, plain_lines
from homoclinic.io.header import Header, find_header
from homoclinic.io.headings import tells_time
from homoclinic.io.roles import is_time_name
from homoclinic.io.separators import find_separator, is_value, split
from homoclinic.io.table import Options, find, fold

_HEAD_LINES, _HEAD_CHARACTERS = 2000, 2**22
_MOST_ABOVE = 2**15  # characters of titles and settings that are looked at
_SAMPLE_LINES = 200  # rows that suffice to tell the names of a table


@dataclass
class Extent:
    """Where a table lies. Each place is the start of a line, or the end of the text."""

    top: int  # of the titles and settings above it
    earliest: int  # where its rows can start
    end: int  # of its last sure row
    rows: int = 0
    bottom: int = 0  # of the lines below it that may be further rows, or a footer
    repeats: list[tuple[int, int]] = field(default_factory=list)  # of its header
    segment: int | None = None  # the only one that is asked for, from 0
    is_settings: bool = False
    is_probed: bool = False
    layout: "Layout | None" = None

    @property
    def names(self) -> list[str]:
        """The names of the columns, as far as they are known."""
        return [name for name in self.layout.header.names if name] if self.layout else []


@dataclass
class Layout:
    """The first lines of a table, and how they are read."""

    lines: list[str]
    separator: str
    header: Header

    @property
    def above(self) -> list[str]:
        """The lines above the rows."""
        return self.lines[: self.header.start]


def without_repeats(text: str, start: int, stop: int, extent: Extent) -> str:
    """Return a part of a table, with empty lines in place of the repeats of its header."""
    pieces = []
    for begin, end in extent.repeats:
        if start <= begin < stop:
            pieces += [text[start:begin], "\n" * text.count("\n", begin, end)]
            start = end
    return "".join([*pieces, text[start : min(stop, extent.end)]])


def find_layout(
    text: str, extent: Extent, options: Options, separator: str | None, most: int = _HEAD_LINES
) -> Layout:
    """Look at the first `most` lines of a table, without any repeats of its header."""
    above = text[extent.top : extent.earliest].split("\n")[:-1]
    rows = without_repeats(text, extent.earliest, extent.earliest + _HEAD_CHARACTERS, extent)
    lines = rows.split("\n", most)
    if len(lines) > most or extent.end - extent.earliest > _HEAD_CHARACTERS or not lines[-1]:
        lines.pop()
    if not lines or max(map(len, above + lines)) > 2**17:
        raise ValueError("A line is too long. A series must run down a column, not along a row.")
    separator = separator or find_separator(lines, options.decimal)
    return Layout(
        above + lines, separator, find_header(above + lines, len(above), separator, options)
    )


def find_table(text: str, options: Options, separator: str | None) -> Extent:
    """Return the table that the options ask for, or else the only one that is no mere detail."""
    tables = _Scanner(text, options, separator).tables()
    if options.table is not None:
        tables = [table for table in tables if not table.is_settings]
        if len(tables) == 1 and tables[0].repeats:
            segment = find([""] * (len(tables[0].repeats) + 1), options.table, "table")
            return replace(tables[0], segment=segment)
        return tables[find([""] * len(tables), options.table, "table")]
    chosen = [table for table in tables if _has_column(table, options.column)]
    chosen = chosen or tables
    chosen = [table for table in chosen if not table.is_settings] or chosen
    largest = max(reversed(chosen), key=lambda table: table.rows)
    chosen = [table for table in chosen if table is largest or not _is_detail(table, largest)]
    if len(chosen) > 1:
        raise ValueError(_several(text, tables, chosen))
    if largest is tables[-1] and all(_is_detail(table, largest) for table in tables[:-1]):
        largest.top = _top(text, 0, largest.earliest)
    for upper, lower in pairwise(x for x in tables if not x.is_settings):
        is_cut = upper is largest or (lower is largest and not _has_column(lower, options.column))
        if is_cut and _may_go_on(text, upper, lower, is_main=upper is largest):
            line = text.count("\n", 0, lower.earliest) + 1
            raise ValueError(
                f"From line {line} on, {', '.join(lower.names)!r:.60} may be a remark among the "
                "rows, or the names of another table. Start the lines of a remark with #, or set "
                'the option "table" to 0, 1, ... for one table.'
            )
    return largest


def _may_go_on(text: str, upper: Extent, lower: Extent, is_main: bool) -> bool:
    """Tell whether a table may be the rest of the one above: its clock goes on, or it adjoins."""
    if not upper.layout or not lower.layout or any(map(is_time_name, lower.names)):
        return False
    is_as_wide = len(upper.layout.header.names) == len(lower.layout.header.names)
    if not is_as_wide or not set(upper.names).isdisjoint(lower.names):
        return False
    last = text[text.rfind("\n", 0, upper.end - 1) + 1 : upper.end - 1]
    lines = [last, *lower.layout.lines[lower.layout.header.start :][:_SAMPLE_LINES]]
    cells = [split(line, upper.layout.separator)[0] for line in plain_lines("\n".join(lines))]
    adjoins = is_main and not is_blank(text[upper.end : text.find("\n", upper.end)])
    return adjoins or (len(cells) > 2 and tells_time(cells) and tells_time(cells[:2]))


def _has_column(table: Extent, wanted: str | int | None) -> bool:
    if not isinstance(wanted, str) or table.layout is None:
        return False
    header = table.layout.header
    return fold(wanted) in map(fold, header.names + header.aliases)


def _is_detail(table: Extent, main: Extent) -> bool:
    """Tell whether a table only describes another, as a site's details or a summary do."""
    if table.is_settings:
        return True
    if table.names and table.names == main.names:
        return False
    is_title = (
        sum(not is_value(name) for name in table.names) < min(2, len(main.names))
        and table.end <= main.earliest
        and table.rows <= main.rows
    )
    return is_title or table.rows <= max(1, main.rows / 10)


def _several(text: str, tables: list[Extent], chosen: list[Extent]) -> str:
    shown: list[str] = []
    for place, table in enumerate(x for x in tables if not x.is_settings):
        if len(shown) < 10 and any(table is other for other in chosen):
            names = ", ".join(table.names)
            line = text.count("\n", 0, table.end - 1) + 1
            shown.append(f"{place} ({names!r:.80}, down to line {line})")
    return (
        'The file holds several tables. Set the option "column" to a name that only one has, or '
        f'the option "table" to one of {", ".join(shown)}.'
    )


def _top(text: str, highest: int, earliest: int) -> int:
    if earliest - highest <= _MOST_ABOVE:
        return highest
    return text.find("\n", earliest - _MOST_ABOVE) + 1


def _without_digits(line: str) -> str:
    return re.sub(r"[\d\s,;]+", "", line)


@dataclass
class _Scanner:
    """Decides for each block of rows whether it goes on a table, or starts another."""

    text: str
    options: Options
    separator: str | None

    def tables(self) -> list[Extent]:
        blocks = find_blocks(self.text, self.options.missing or [])
        tables: list[Extent] = []
        settings: list[Block] = []
        asides: list[Extent] = []
        for block in blocks:
            if block.is_settings:
                settings.append(block)
                continue
            if not tables or not self._continues(tables[-1], block, settings):
                asides += self._as_tables(settings)
                tables.append(self._extent(tables[-1].end if tables else 0, block, settings))
            tables[-1].end = tables[-1].bottom = block.end
            tables[-1].rows += block.rows
            settings = []
        if not tables:
            end = blocks[-1].end if blocks else len(self.text)
            return [Extent(0, 0, end, bottom=len(self.text))]
        tables[-1].bottom = len(self.text)
        asides += self._as_tables(settings)
        if len(tables) > 1 or asides:
            for table in tables:
                table.is_probed = False  # it was probed from the first block alone
                self._probe(table)
        return sorted(asides + tables, key=lambda table: table.earliest)

    def _extent(self, highest: int, block: Block, settings: list[Block]) -> Extent:
        """Start a table at the last heading above a block."""
        headed = [x for x in (*settings, block) if plain_lines(x.heading)]
        if headed and headed[-1].start > highest:
            start = headed[-1].start
            below = Extent(_top(self.text, highest, start), start, block.end)
            above = [x for x in settings if x.end <= start]
            # Without names, it may be a damaged row among rows, unless keys stand above numbers.
            if (above[-1].is_worded and not block.is_worded) or self._has_names_at(below):
                return below
        return Extent(highest, highest, block.end)

    def _has_names_at(self, table: Extent) -> bool:
        """Tell whether a table's names stand below the place at which its rows can start."""
        if not self._names(table) or table.layout is None:
            return False
        heading = table.layout.above[self.text.count("\n", table.top, table.earliest) :]
        return table.layout.header.names_line in heading

    def _as_tables(self, settings: list[Block]) -> list[Extent]:
        """Offer blocks of settings as tables too, if they have the column that is asked for."""
        wanted = self.options.column
        if not isinstance(wanted, str):
            return []
        tables: list[Extent] = []
        for block in settings:
            if tables and tables[-1].end == block.start and not plain_lines(block.heading):
                tables[-1].end = tables[-1].bottom = block.end
            elif fold(wanted) in fold(block.heading):
                start, end = block.start, block.end
                tables.append(Extent(start, start, end, bottom=end, is_settings=True))
        return [table for table in tables if self._names(table) and _has_column(table, wanted)]

    def _probe(self, table: Extent) -> Layout | None:
        """Find a table's layout once. Any error is raised again if that table is read."""
        if not table.is_probed:
            most = _HEAD_LINES if table.top == 0 else _SAMPLE_LINES
            with contextlib.suppress(ValueError):
                table.layout = find_layout(self.text, table, self.options, self.separator, most)
            # Further rows may settle what a few leave open.
            table.is_probed = table.layout is not None or table.rows >= _SAMPLE_LINES
        return table.layout

    def _names(self, table: Extent) -> list[str]:
        """Return a table's names. A lone word may be a damaged row, unless it is asked for."""
        self._probe(table)
        is_sure = len(table.names) > 1 or _has_column(table, self.options.column)
        return table.names if is_sure else []

    def _continues(self, table: Extent, block: Block, settings: list[Block]) -> bool:
        """Tell whether a block belongs to the table above it, and note a repeat of the header."""
        between = self.text[table.end : block.rows_start].split("\n")[:-1]
        lines = [line for line in between if not is_blank(line)]
        if not lines or (layout := self._probe(table)) is None:
            return not self._starts_table(table, block, settings, between)
        if self._is_repeat(layout, lines):
            table.repeats.append((table.end, block.rows_start))
            return True
        return not self._starts_table(table, block, settings, between)

    def _is_repeat(self, layout: Layout, lines: list[str]) -> bool:
        """Tell whether lines hold the names again, or are like the titles: "Sweep 1", "Sweep 2"."""
        names_line = layout.header.names_line
        if fold(names_line).strip(",;") in (fold(line).strip(",;") for line in lines):
            return True
        is_lone = len(layout.header.names) == 1
        titles = {_without_digits(line) for line in layout.above if is_lone or line != names_line}
        return all(_without_digits(line) in titles - {""} for line in lines)

    def _starts_table(
        self, table: Extent, block: Block, settings: list[Block], between: list[str]
    ) -> bool:
        """Tell the header of another table from a remark or a damaged row, which is an error."""
        plain = plain_lines("\n".join(between))
        is_apart = any(map(is_blank, between)) or len(plain) > 1
        if not any(x.heading.strip() for x in (*settings, block)) or not (plain or is_apart):
            return False
        old = table.layout
        names = self._names(new := self._extent(table.end, block, settings))
        if not names or old is None or new.layout is None:
            return bool(names)
        is_unlike = len(new.layout.header.names) != len(old.header.names)
        return bool((plain and (is_unlike or is_apart)) or set(names) & set(old.header.names))
