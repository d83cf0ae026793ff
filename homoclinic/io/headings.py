"""Tells names, units and formats apart among the lines of a header."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from homoclinic.io.dates import is_clock, is_date
from homoclinic.io.roles import is_time_name
from homoclinic.io.separators import COMMENT, SPACES, is_value, split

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
FORMAT = re.compile(r"\d+[sdn]|Avg|Smp|Tot|Std|Max|Min|WVc|TM[nx]")
_OF_TITLES = re.compile(r"\b(series|of|for|and|from|the|by|vs)\b", re.I)


def split_names(line: str, separator: str, least: int, most: int) -> list[str] | None:
    """Split a line into `least` names or more, if that can be done. Spaces part `most` at most."""
    line = re.sub(f"^{COMMENT}#*", "", line).replace("\ufffd", "")
    names = split(line, separator)
    if separator != SPACES:
        return names if len(names) >= least else None
    # Names may hold single spaces where wider ones part the columns.
    ways = [names, *(re.split(x, line.strip()) for x in (r"\s{2,}|\t", r"\s+(?![\s(\[])"))]
    fitting = [names for names in ways if least <= len(names) <= most]
    return max(fitting, key=len, default=None)


def has_known_name(names: list[str], wanted: object) -> bool:
    """Tell whether a name is that of a time, or the one that is asked for."""
    return any(is_time_name(name) or name.lower() == str(wanted).lower() for name in names)


def tells_time(cells: Sequence[str]) -> bool:
    """Tell whether a column without a name holds dates, times of day, or evenly rising numbers."""
    if all(is_date(cell) or is_clock(cell) for cell in cells[:2]):
        return True
    steps = np.diff(pd.to_numeric([cell.replace(",", ".") for cell in cells], errors="coerce"))
    return bool(steps.size and (abs(steps / abs(np.median(steps)) - 1) < 0.1).mean() > 0.75)


def names_parted_otherwise(line: str, width: int, wanted: object) -> list[str] | None:
    """Split a line by any separator into `width` names, unless it may be a title."""
    for separator in "\t;|," + SPACES:
        names = split_names(line.rstrip("\t,;|"), separator, width, width) or []
        if len(names) == width and all(names) and not any(map(is_value, names)):
            is_prose = separator in ", " and not re.search(r"\S,\S|\S  +\S|[_(\[]", line)
            is_known = has_known_name(names, wanted) and not _OF_TITLES.search(line)
            return names if is_known or not is_prose else None
    return None


def aligned_units(names_line: str, line: str, width: int) -> list[str]:
    """Return units that are written below only some of the names, by their place in the line."""
    spans = [name.span() for name in re.finditer(r"\S+", names_line)]
    units = [""] * width
    for unit in re.finditer(r"\S+", line):
        below = [k for k, (a, b) in enumerate(spans) if a < unit.end() and unit.start() < b]
        if len(spans) != width or len(below) != 1 or not _UNIT.fullmatch(unit[0]):
            return []
        units[below[0]] = unit[0]
    return units


def keyed_names(rows: list[list[str]]) -> tuple[int, list[str], list[str]] | None:
    """Find the names and units among rows that each start with a key, as ``UnitName=`` does.

    Return the position of the row of names too.
    """

    def values(row: list[str]) -> list[str]:
        return [cell.strip("*") for cell in row[1 : max(i for i, x in enumerate(row) if x) + 1]]

    keys = [row[0].lower() if row and row[0].endswith("=") else "" for row in rows]
    units = [i for i, key in enumerate(keys) if "unit" in key]
    names = [i for i, key in enumerate(keys) if re.search("title|name|label", key)]
    names = [i for i in names if i not in units]
    if not names:
        return None
    titles, labels = values(rows[names[-1]]), values(rows[units[-1]]) if units else []
    return names[-1], titles, (labels + [""] * len(titles))[: len(titles)]


def kind_of_row(row: list[str], above: list[str]) -> str:
    """Tell whether a row of the header holds names, or the units or formats of the row above."""
    pairs = [(x, name) for x, name in zip(row, above, strict=False) if x and not is_value(x)]
    if all(FORMAT.fullmatch(x) for x, _ in pairs) and any(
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


def _is_processing(names: list[str], units: list[str], row: list[str]) -> bool:
    """Tell whether a row below names and units says how a logger reduced its samples."""
    timed = [i for i, name in enumerate(names[: len(row)]) if is_time_name(name)]
    if timed and not any(row[i] for i in timed) and not any(map(is_time_name, row)):
        return kind_of_row(row, units) != "units" or kind_of_row(units, names) == "units"
    return kind_of_row(units, names) == "units" and all(FORMAT.fullmatch(x) for x in row if x)


def _bare_units(row: list[str]) -> list[str]:
    return ["" if cell.lower() == "sequence" else cell.strip("()[]- ") for cell in row]


def choose_names(rows: list[list[str]]) -> tuple[list[str], list[str], list[str]]:
    """Pick the names, the units and the row below the names. A title or groups may stand above."""
    units: list[str] = []
    second: list[str] = []
    if len(rows) > 2 and _is_processing(*rows[-3:]):
        return rows[-3], _bare_units(rows[-2]), rows[-2]
    while len(rows) > 1 and (kind := kind_of_row(rows[-1], rows[-2])) != "names":
        if units and kind == "units":
            break
        second = rows.pop()
        if kind == "units":
            units = _bare_units(second)
    timed = [row for row in rows[-2:] if any(map(is_time_name, row))]
    return (timed or rows or [[]])[-1], units, second
