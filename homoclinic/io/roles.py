"""Finds the columns that tell the time, by their names and their cells."""

import re
import unicodedata
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from homoclinic.io.dates import MONTH, is_clock, is_date, is_season_label
from homoclinic.io.numerals import has_numbers, is_number, some_cells, to_numbers
from homoclinic.io.numeric_dates import are_compact_dates, are_decimal_years, compact_numbers
from homoclinic.io.table import Column, fold, listing

_NAMES = {
    "date": "date dates datetime datum fecha yyyymm yyyymmdd yyyymmddhh yyyymmddhhmm",
    "year": "year years yr yy yyyy jahr année annee año",
    "month": "month months mon mo mm monat mois mes",
    "day": "day days da dy dd doy dayofyear tag jour",
    "hour": "hour hours hr hh hhmm",
    "minute": "minute minutes min mn",
    "second": "second seconds sec secs ss",
    "time": "time times timestamp elapsed elapsedtime zeit temps tiempo x-axis xvalue",
    "counter": "t step steps iteration sample index sequence record",
}
_ROLES = {name: role for role, names in _NAMES.items() for name in names.split()}
#: These also name quantities: a temperature, a minimum, millimetres, a heart rate.
_DOUBTFUL = {"t", "min", "mm", "hr", "mo", "da", "dy", "dd", "tag", "mn", "ss"}
_UNIT = re.compile(r"(.*?)(?:[(\[]([^()\[\]]*)[)\]]|[_/ ]([mµμun]?s|sec|seconds|min|h|utc))", re.I)
SECONDS = {"day": 86400, "hour": 3600, "minute": 60, "second": 1}
_PARTS = ("year", "month", *SECONDS)
_MOST_LABELS = 5  # columns up to the year, in a table without names
_RANGES = dict(
    zip(_PARTS, [(1000, 2500), (1, 12), (1, 31), (0, 24), (0, 59), (0, 60)], strict=True)
)
#: Hours ahead of UTC. An abbreviation with several meanings has its North American one.
ZONES = {"UTC": 0, "GMT": 0, "Z": 0, "BST": 1, "CET": 1, "CEST": 2, "HST": -10} | {
    f"{zone}{season}T": hours + (season == "D")
    for zone, hours in (("A", -4), ("E", -5), ("C", -6), ("M", -7), ("P", -8), ("AK", -9))
    for season in "SD"
}
#: What the hour may be called, where it follows a date that is repeated.
_OF_HOURS = {"", "h", "hr", "hm", "time", "stunde", "heure", "hora", "uur"}
_TIME_UNIT = re.compile(r"[mµμun]?s|sec|seconds?", re.I)
_TIME_WORD = re.compile(r"time|date|zeit|epoch|year", re.I)


def split_unit(name: str) -> tuple[str, str]:
    """Split 'Time (ms)' into 'time' and 'ms'."""
    match = _UNIT.fullmatch(unicodedata.normalize("NFC", name.strip()))
    if not match and "/" in name and fold(last := name.rpartition("/")[2]) in _ROLES:  # in a group
        name = last
    return (fold(match[1]), match[2] or match[3] or "") if match else (fold(name), "")


def is_time_name(name: str) -> bool:
    """Tell whether a name surely belongs to a time or a part of one."""
    stem = split_unit(name)[0]
    return name == "t" or (stem in _ROLES and stem not in _DOUBTFUL)


def time_roles(
    columns: list[Column], decimal: str | None, series: Column | None = None
) -> dict[Column, str]:
    """Return the part that each column can play in the time, by its cells or its name."""
    columns = [column for column in columns if not column.is_series]
    stems = {column: split_unit(column.name)[0] for column in columns}
    filled = [x for x in columns if x.name or _is_filled(x)]
    roles: dict[Column, str] = {}
    for column, stem in stems.items():
        if column.cells.dtype.kind == "M" or mostly(column, is_date):
            roles[column] = "date"
        elif mostly(column, is_clock):
            roles[column] = "clock"
        elif mostly(column, ZONES.__contains__):
            roles[column] = "zone"
        elif is_time_name(column.name) and _ROLES[stem] != "counter":
            if has_numbers(column) or (column.cells.dtype == object and some_cells(column)):
                roles[column] = _ROLES[stem]
        elif column.cells.dtype.kind == "m":
            roles[column] = "time"
        elif len(columns) > 1 and has_numbers(column):
            is_first = bool(filled) and column is filled[0]
            if stem == "t" and column.name.rpartition("/")[2].startswith("t"):
                roles[column] = "time"
            elif is_first and not stem and are_decimal_years(_numbers(column, decimal)):
                roles[column] = "decimal year"
            elif _is_counter(column, is_first, stem, decimal):
                roles[column] = "counter"
    others = [column for column in columns if column is not series]
    if len(columns) > 1 and not {"date", "year"} & set(roles.values()):
        # Of a period's start and end, the start is its time.
        dated = sorted(filter(has_compact_dates, others), key=lambda x: "end" in stems[x])
        for k, column in enumerate(dated):
            roles[column] = "counter" if k else "date"
    # A doubtful name counts where it follows the next larger part, and more columns remain.
    larger = {"month": "year", "day": "month", "hour": "day", "minute": "hour", "second": "minute"}
    for before, column in pairwise(columns[:-1]):
        role = "minute" if stems[column] == "mm" and roles.get(before) == "hour" else None
        role = role or _ROLES.get(stems[column], "")
        follows = role in larger and roles.get(before) == larger[role]
        if follows and not (stems[column] == "min" and "max" in stems.values()):
            roles.setdefault(column, role)
    leading = [column for column in columns[:-1] if column is not series]
    if not any(column.name for column in columns):
        roles |= _unnamed_date(leading, decimal)
    for date, column in pairwise(leading):
        roles |= _hour_after_date(date, column, roles, decimal)
    if not {"date", "month"} & set(roles.values()):
        roles |= _season_of_year(others, roles, decimal)
    # Beside another time, "days" or "hours" is an amount.
    amounts = {f"{part}s" for part in ("year", "month", *SECONDS)}
    rest = {column: role for column, role in roles.items() if stems[column] not in amounts}
    return rest if set(rest.values()) - {"counter"} else roles


def _is_filled(column: Column) -> bool:
    """Tell whether a column has cells down to its end, unlike one of settings."""
    last = column.cells[-5:]
    return any(map(is_number, last)) if last.dtype == object else bool((last == last).any())


def _numbers(column: Column, decimal: str | None) -> np.ndarray:
    """Return a column's numbers, or NaN throughout if it holds anything else."""
    try:
        return to_numbers(column, decimal)
    except ValueError:
        return np.full(len(column.cells), np.nan)


def _are_whole(values: np.ndarray, low: int, high: int) -> bool:
    return bool(((values % 1 == 0) & (values >= low) & (values <= high)).all())


def is_constant(column: Column) -> bool:
    """Tell whether all rows hold the same, as they do a station's number."""
    return len(column.cells) > 1 and bool((column.cells == column.cells[0]).all())


def has_compact_dates(column: Column) -> bool:
    """Tell whether a column holds dates such as 20010131."""
    probes = column.cells[:: max(1, len(column.cells) // 10)]
    if not any(re.fullmatch(r"[12](?:[ ,.'’]?\d){5,14}", str(x).strip()) for x in probes):
        return False
    is_measured = _TIME_UNIT.fullmatch(str(column.attrs.get("units") or split_unit(column.name)[1]))
    return not is_measured and are_compact_dates(compact_numbers(column.cells))


def _unnamed_date(columns: list[Column], decimal: str | None) -> dict[Column, str]:
    """Take leading columns for the year, month and so on, if together they make rising dates.

    A station's number or name may come before them.
    """
    for first, leading in enumerate(columns[:_MOST_LABELS]):
        stamps, ranges = np.zeros(1), list(_RANGES.items())
        parts: dict[Column, str] = {}
        for column in columns[first:][: len(_PARTS)]:
            values = _numbers(column, decimal)
            if len(parts) == 1 and values.max() in (365, 366):
                ranges[:2] = [("day", (1, 366))]
            if not ranges or not _are_whole(values, *ranges[0][1]):
                break
            parts[column], (_, high) = ranges.pop(0)
            steps = np.diff(stamps := (high + 1) * stamps + values)
            if len(steps) and ((steps > 0).all() or (steps < 0).all()):
                return parts if len(parts) > 1 else {}
        if not is_constant(leading):
            break
    return {}


def _hour_after_date(
    date: Column, column: Column, roles: dict[Column, str], decimal: str | None
) -> dict[Column, str]:
    """Take a column for the hour, if it rises through each of the days beside it."""
    stem = split_unit(column.name)[0]
    if roles.get(date) not in ("date", "day") or stem not in _OF_HOURS or mostly(column, is_clock):
        return {}
    is_same_day = date.cells[1:] == date.cells[:-1]
    if not is_same_day.any() or not _are_whole(hours := _numbers(column, decimal), 0, 2400):
        return {}
    # With no name to go by, it must reach the evening, which a depth or a channel seldom does.
    is_plausible = stem or 18 <= hours.max() <= 24 or hours.max() >= 1800
    return {column: "hour"} if is_plausible and (np.diff(hours)[is_same_day] > 0).all() else {}


def _season_of_year(
    columns: list[Column], roles: dict[Column, str], decimal: str | None
) -> dict[Column, str]:
    """Take labels such as DJF or Jan for the month, if the years beside them are repeated."""

    def is_label(cell: str) -> bool:
        return is_season_label(cell) or re.fullmatch(MONTH, cell.lower()) is not None

    unnamed = [column for column in columns[:_MOST_LABELS] if not column.name]
    for year in [column for column in columns if roles.get(column) == "year"] or unnamed:
        label = next((column for column in columns if mostly(column, is_label)), None)
        if label is None:
            break
        years = _numbers(year, decimal)
        if _are_whole(years, 1000, 2500) and (np.diff(years) == 0).any():
            return {year: "year", label: "month"}
    return {}


def given_roles(
    given: list[Column], roles: dict[Column, str], decimal: str | None
) -> dict[Column, str]:
    """Return the parts of a date that the user lists. Names say which, or else their order."""
    found: dict[Column, str] = {}
    following = "year"
    for column in given:
        role = roles.get(column, "")
        if role not in (*_PARTS, "date", "clock", "zone"):
            is_day = following == "month" and np.nanmax(to_numbers(column, decimal)) > 31
            role = "day" if is_day else following
        if not role or role in found.values():
            raise ValueError('The option "time" lists more than the parts of one date.')
        found[column] = role
        following = dict(pairwise(_PARTS), date="hour").get(role, "")
    # The largest part leads.
    given.sort(key=lambda column: found[column] not in ("date", "year"))
    return found


def _are_copies(one: Column, other: Column) -> bool:
    return one.name == other.name and np.array_equal(one.cells, other.cells)


def _clock_of_channel(columns: list[Column], clocks: list[int], series: Column) -> list[int]:
    """Where each channel has a clock of its own before it, keep the one of the series."""
    place = columns.index(series) if series in columns else 0
    names = {re.sub(r"[\d\W]", "", fold(columns[i].name)) for i in clocks}
    alternate = all(b - a > 1 for a, b in pairwise(clocks))
    before = [i for i in clocks if i < place]
    return before[-1:] if before and alternate and len(names) == 1 else clocks


def leading_column(
    columns: list[Column], roles: dict[Column, str], series: Column
) -> Column | None:
    """Return the column with the largest part of the time."""
    for role in ("date", "year", "time", "clock", "month", *SECONDS, "decimal year", "counter"):
        found = [i for i, column in enumerate(columns) if roles.get(column) == role]
        found = _clock_of_channel(columns, found, series)
        # A wide table may repeat its first column at the end.
        if len(found) == 2 and _are_copies(*(columns[i] for i in found)):
            found.pop()
        # An agency's table may have further dates, for remarks on some of its rows.
        if len(found) > 1 and columns[found[0]].cells.dtype == object:
            sizes = [
                len(some_cells(columns[i])) if columns[i].cells.dtype == object else np.inf
                for i in found
            ]
            found = [i for i, size in zip(found, sizes, strict=True) if size > max(sizes) / 2]
        # A logger's table may have further dates, such as that of each minimum.
        if role == "date":
            found = [i for i in found if is_time_name(columns[i].name)] or found
        if len(found) > 1 and role != "counter":
            raise ValueError(
                'Several columns could be the time. Set the option "time" to one of '
                f"{listing([column.name for column in columns], found)}."
            )
        if found:
            return columns[found[-1]]
    return None


def mostly(column: Column, test: Callable[[str], bool]) -> bool:
    """Tell whether most of the first strings of a column pass a test."""
    cells = some_cells(column) if column.cells.dtype == object else []
    return 2 * sum(map(test, cells)) > len(cells)


def _is_counter(column: Column, is_first: bool, stem: str, decimal: str | None) -> bool:
    """Accept a column without a telling name only if chance cannot explain its rise."""
    is_named = _ROLES.get(stem) == "counter" or _TIME_WORD.search(stem)
    has_unit = _TIME_UNIT.fullmatch(str(column.attrs.get("units") or split_unit(column.name)[1]))
    is_axis = is_first and (not stem or has_unit or column.alias.lower() == "sequence")
    if not (is_named or is_axis):
        return False
    values = to_numbers(column, decimal) if mostly(column, is_number) else column.cells
    if values.dtype == object:
        return False
    steps = column.steps(values.astype(np.float64))
    if is_axis and stem:
        return bool((steps > 0).all())
    if steps.size >= 20:
        return bool((steps > 0).mean() >= 0.95)
    return bool(steps.size > 1 and steps.min() > 0 and np.allclose(steps, steps[0], 0.01, 0))
