"""Finds where the data start, and which of the lines above holds the names."""

import re
from collections import Counter
from itertools import islice, takewhile
from typing import NamedTuple

from homoclinic.io.numerals import is_missing
from homoclinic.io.separators import COMMENT, SINGLE, SPACES, is_value, split
from homoclinic.io.times import is_time_name

_SYMBOL = (
    r"(?:[kcdhmµμunpMG]?(?:m|s|V|A|g|W|Pa|Hz|N|L|l|J|S|T|bar|mol|[Oo]hms?|Ω)|K|C|F|h|hr|d|ft|in|mi|nmi|kts?|mb|min|mn|mo|dy"
    r"|pp[mbt]v?|psu|psi|cfs|rpm|dB\w?|rad|TS|RN|°.?|[Dd]eg(?:rees?)?[ _]?[CFKTNE]?|%)[-^*]*[\d²³]?"
)
_UNIT = re.compile(
    rf"[(\[].*[)\]]|-+|a\.u\.|(?:{_SYMBOL}|1(?=/))(?:[/ .*·]{_SYMBOL})*"
    r"|(?i:units?|sec|seconds?|minutes?|hours?|years?|yr|days?|volts?|amp(ere)?s?|watts?|kelvin|celsius|utc"
    r"|(milli|centi)?met(er|re)s?|feet|percent|counts|sequence|[ymd]{2,4}([-/.][ymd]{2,4})+|hh:mm(:ss)?)"
)
#: What else stands below the names: the widths and types of cells, or how a logger sampled them.
_FORMAT = re.compile(r"\d+[sdn]|Avg|Smp|Tot|Std|Max|Min|WVc")


class Header(NamedTuple):
    """A name and a unit for each column, either of which may be empty."""

    start: int  # the number of lines above the data
    names: list[str]
    units: list[str]
    aliases: list[str]  # the cells of a second row
    settings: dict[str, str]  # numbers in that row, under names that have no column


def find_header(lines: list[str], separator: str, missing: list[str], notes: list[str]) -> Header:
    """Compare the first lines with the later ones, which show what a row of data is like."""
    rows = [[] if re.match(COMMENT, line) else split(line, separator) for line in lines]
    filled = [row for row in rows if any(map(is_value, row))]
    later = filled[len(filled) // 2 :][-200:]
    if not later:
        raise ValueError(f"There are no rows of numbers up to line {len(lines)}.")
    width = max(Counter(map(len, later)).items(), key=lambda item: (item[1], item[0]))[0]
    # The rows may end in separators that the header lacks.
    while not any(row[width - 1] for row in filled if len(row) >= width):
        width -= 1
    counts = Counter(i for row in later for i, cell in enumerate(row[:width]) if is_value(cell))
    words = Counter(i for row in later for i, cell in enumerate(row) if _is_word(cell, missing))
    valued = [i for i in sorted(counts) if counts[i] >= words[i]] or sorted(counts)

    def cells(row: list[str]) -> list[str]:
        return [row[i] for i in valued if i < len(row)]

    def is_data(row: list[str]) -> bool:
        if any(_is_word(cell, missing) for cell in cells(row)) or _is_numbered_header(row):
            return False
        return len(row) >= width and (any(cells(row)) or (width == 1 and row == [""]))

    def starts_data(i: int) -> bool:
        """Tell a gap at the top of a lone column from an empty row above its name."""
        below = next(filter(any, islice(rows, i, None)), []) if rows[i] == [""] else rows[i]
        return is_data(rows[i]) and is_data(below) and bool(lines[i].strip())

    first = next(filter(starts_data, range(len(rows))), None)
    if first is None:
        first = rows.index(later[0])

    def is_setting(row: list[str]) -> bool:
        return not is_data(row) or (
            counts[0] < len(later) / 2 > words[0] and _is_word(row[0], missing)
        )

    # A setting such as "Samples  10" passes for data where the first column is empty below.
    for i in takewhile(lambda i: is_setting(rows[i]), range(first, len(rows) - 1)):
        if (
            cells(rows[i])
            and all(_is_word(x, missing) for x in cells(rows[i]))
            and starts_data(i + 1)
        ):
            first = i + 1

    def as_names(i: int) -> list[str] | None:
        names = _names(lines[i], separator, width)
        if names is None or _is_numbered_header(names):
            return names
        if any(map(is_value, cells(names))) and not (names and is_time_name(names[0])):
            return None
        # A title leaves the other cells of its row empty.
        return names if sum(map(bool, names)) > 1 or any(cells(names)[-1:]) else None

    above = [i for i in range(first) if any(rows[i])]
    # Rows between the names and the first clean row are data, whatever else they hold.
    flawed = []
    while above and as_names(above[-1]) is None and any(map(is_value, rows[above[-1]])):
        flawed.append(above.pop())
    block: list[int] = []
    while above and as_names(above[-1]) is not None and (not block or above[-1] == block[0] - 1):
        block.insert(0, above.pop())
    # A spreadsheet writes the empty row below a title as it writes an empty cell.
    if width == 1 and block and rows[first] == [""] and " " in rows[block[-1]][0]:
        first += 1
    if block and flawed:
        first = flawed[-1]
    while first - 1 in flawed and not any(_is_word(cell, missing) for cell in rows[first - 1]):
        first -= 1
    if first - 1 in block + flawed and _may_be_data(rows[first - 1], width, block):
        notes.append(
            f"Line {first}, {lines[first - 1]!r:.60}, is not all numbers, so the data start below."
        )
    if not block:
        _check_width(rows[first - 1] if first - 1 in above else [], separator, width)
        comments = [
            i for i in range(first) if re.match(COMMENT, lines[i]) and "```" not in lines[i]
        ]
        block = [i for i in comments[-2:] if len(as_names(i) or ()) == width]
        if len(block) < 2 or _kind(as_names(block[1]) or [], as_names(block[0]) or []) == "names":
            block = [i for i in block if i == comments[-1]]
    candidates = [as_names(i) or [] for i in block if not _is_numbered_header(rows[i])]
    if width == 1 and candidates and _is_title(candidates[-1][0], is_apart=block[-1] < first - 1):
        candidates = []
    names, units, second = _choose(candidates)
    settings = {k: x for k, x in zip(names, second, strict=False) if is_value(x)}
    width = max(width, len(names))
    names, units, second = ((x + [""] * width)[:width] for x in (names, units, second))
    return Header(
        first, names, units, second, {k: x.replace(",", ".") for k, x in settings.items()}
    )


def _is_word(cell: str, missing: list[str]) -> bool:
    return not (is_value(cell) or is_missing(cell) or cell in missing)


def _is_numbered_header(row: list[str]) -> bool:
    """Tell whether a row is what pandas writes above an index and nameless columns."""
    return len(row) > 1 and row == ["", *map(str, range(len(row) - 1))]


def _is_title(name: str, is_apart: bool) -> bool:
    return bool(re.search(r"\w: |^sep=", name)) or (is_apart and " " in name)


def _names(line: str, separator: str, width: int) -> list[str] | None:
    """Split a line into at least ``width`` names, if that can be done."""
    line = re.sub(f"^{COMMENT}#*", "", line).replace("\ufffd", "")
    names = split(line, separator)
    if separator == SPACES and len(names) != width:
        # Names may hold single spaces where wider ones part the columns.
        for pattern in (r"\s{2,}|\t", r"\s+(?![\s(\[])"):
            if len(names := re.split(pattern, line.strip())) == width:
                return names
        return None
    return names if len(names) >= width else None


def _may_be_data(row: list[str], width: int, block: list[int]) -> bool:
    """Tell whether the line above the data looks like a row with a mistyped number."""
    if width > 1 and not block:
        return len(row) == width
    if any(map(is_time_name, row)) or _is_numbered_header(row) or ": " in row[0]:
        return False
    if all(_FORMAT.fullmatch(cell) for cell in row if cell) and len(block) > 1:
        return False
    number = r"(?<![\w.])\d+[.,]\d|^[<>~≈]? ?-?\d" + (r"| \d+$" if len(block) > 1 else "")
    return all(re.search(number, cell) for cell in row if cell)


def _check_width(row: list[str], separator: str, width: int) -> None:
    if separator not in (SPACES, SINGLE) and 1 < len(row) < width and all(row):
        raise ValueError(
            f"The header has {len(row)} names, but the rows have {width} cells. Name every "
            "column, and put numbers with a decimal comma in quotes if commas part the cells."
        )


def _kind(row: list[str], above: list[str]) -> str:
    """Tell whether a row of the header holds names, or the units or formats of the row above."""
    pairs = [(x, name) for x, name in zip(row, above, strict=False) if x and not is_value(x)]
    if all(_FORMAT.fullmatch(x) for x, _ in pairs) and any(
        x[0].isdigit() or x in ("Avg", "Smp") for x, _ in pairs
    ):
        return "formats"
    known = [_UNIT.fullmatch(x) is not None for x, _ in pairs]
    if all(known):
        return "units"
    has_time = any(
        is_time_name(x) for (x, _), is_unit in zip(pairs, known, strict=True) if not is_unit
    )
    is_below_names = all(name for _, name in pairs[1:]) and not has_time
    return (
        "units"
        if is_below_names and 2 * sum(known) > len(known) and max(map(len, row)) < 16
        else "names"
    )


def _choose(rows: list[list[str]]) -> tuple[list[str], list[str], list[str]]:
    """Pick the names, the units and the row below the names. A title or groups may stand above."""
    units: list[str] = []
    second: list[str] = []
    while len(rows) > 1 and (kind := _kind(rows[-1], rows[-2])) != "names":
        if units and kind == "units":
            break
        second = rows.pop()
        if kind == "units":
            units = [x.strip("()[]- ") * (x.lower() != "sequence") for x in second]
    timed = [row for row in rows[-2:] if any(map(is_time_name, row))]
    return (timed or rows or [[]])[-1], units, second
