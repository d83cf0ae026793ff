"""Finds the columns that tell the time, and joins them."""

import re
import unicodedata
from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from homoclinic.io.dates import MONTHS, clock_seconds, duration, is_clock, is_date, to_dates
from homoclinic.io.numerals import has_numbers, is_missing, is_number, some_cells, to_numbers
from homoclinic.io.table import Column, fold, listing

_NAMES = {
    "date": "date dates datetime datum fecha",
    "year": "year years yr yy yyyy jahr année annee año",
    "month": "month months mon mo mm monat mois mes",
    "day": "day days dy dd doy dayofyear tag jour",
    "hour": "hour hours hr hh",
    "minute": "minute minutes min mn",
    "second": "second seconds sec secs ss",
    "time": "time times timestamp elapsed elapsedtime zeit temps tiempo x-axis xvalue",
    "counter": "t step steps iteration sample index sequence",
}
_ROLES = {name: role for role, names in _NAMES.items() for name in names.split()}
#: These also name quantities: a temperature, a minimum, millimetres, a heart rate.
_DOUBTFUL = {"t", "min", "mm", "hr", "mo", "dy", "dd", "tag", "mn", "ss"}
_UNIT = re.compile(r"(.*?)(?:[(\[]([^()\[\]]*)[)\]]|[_/ ]([mµμun]?s|sec|seconds|min|h|utc))", re.I)
_SECONDS = {"day": 86400, "hour": 3600, "minute": 60, "second": 1}
_PARTS = ("year", "month", *_SECONDS)
_HIGHEST = (12, 31, 24, 59, 60)  # of the parts after the year
#: Hours ahead of UTC. An abbreviation with several meanings has its North American one.
_ZONES = {"UTC": 0, "GMT": 0, "Z": 0, "BST": 1, "CET": 1, "CEST": 2, "HST": -10} | {
    f"{zone}{season}T": hours + (season == "D")
    for zone, hours in (("A", -4), ("E", -5), ("C", -6), ("M", -7), ("P", -8), ("AK", -9))
    for season in "SD"
}
_TIME_UNIT = re.compile(r"[mµμun]?s|sec|seconds?", re.I)
_TIME_WORD = re.compile(r"time|date|zeit|epoch|year", re.I)
NO_TIME = 'Set the option "time" to another column, or to "none" to number the rows instead.'


class Times(NamedTuple):
    """The time of each row, and the column to blame for it."""

    values: np.ndarray
    attrs: dict[Any, Any]
    column: Column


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
        if column.cells.dtype.kind == "M" or _mostly(column, is_date):
            roles[column] = "date"
        elif _mostly(column, is_clock):
            roles[column] = "clock"
        elif _mostly(column, _ZONES.__contains__):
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
            elif _is_counter(column, is_first, stem, decimal):
                roles[column] = "counter"
    # A doubtful name counts where it follows the next larger part, and more columns remain.
    larger = {"month": "year", "day": "month", "hour": "day", "minute": "hour", "second": "minute"}
    for before, column in pairwise(columns[:-1]):
        role = "minute" if stems[column] == "mm" and roles.get(before) == "hour" else None
        role = role or _ROLES.get(stems[column], "")
        follows = role in larger and roles.get(before) == larger[role]
        if follows and not (stems[column] == "min" and "max" in stems.values()):
            roles.setdefault(column, role)
    if not any(column.name for column in columns):
        roles |= _unnamed_date([x for x in columns[:-1] if x is not series], decimal)
    # Beside another time, "days" or "hours" is an amount.
    amounts = {f"{part}s" for part in ("year", "month", *_SECONDS)}
    others = {column: role for column, role in roles.items() if stems[column] not in amounts}
    return others if set(others.values()) - {"counter"} else roles


def _is_filled(column: Column) -> bool:
    """Tell whether a column has cells down to its end, unlike one of settings."""
    last = column.cells[-5:]
    return any(map(is_number, last)) if last.dtype == object else bool((last == last).any())


def _unnamed_date(columns: list[Column], decimal: str | None) -> dict[Column, str]:
    """Take leading columns for the year, month and so on, if together they make rising dates."""
    stamps = np.zeros(1)
    for count, column in enumerate(columns[: len(_PARTS)]):
        if not _mostly(column, is_number) and column.cells.dtype.kind not in "iuf":
            break
        values = to_numbers(column, decimal)
        low, high = (1000, 2500) if count == 0 else (count < 3, _HIGHEST[count - 1])
        if not ((values % 1 == 0) & (values >= low) & (values <= high)).all():
            break
        steps = np.diff(stamps := 100 * stamps + values)
        if len(steps) and ((steps > 0).all() or (steps < 0).all()):
            return dict(zip(columns[: count + 1], _PARTS, strict=False)) if count else {}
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


def leading_column(columns: list[Column], roles: dict[Column, str]) -> Column | None:
    """Return the column with the largest part of the time."""
    for role in ("date", "year", "time", "clock", "month", *_SECONDS, "counter"):
        found = [i for i, column in enumerate(columns) if roles.get(column) == role]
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
        if len(found) > 1 and role != "counter":
            raise ValueError(
                'Several columns could be the time. Set the option "time" to one of '
                f"{listing([column.name for column in columns], found)}."
            )
        if found:
            return columns[found[-1]]
    return None


def read_times(
    lead: Column, roles: dict[Column, str], date_format: str | None, decimal: str | None
) -> Times:
    """Return dates where the columns give them, and else numbers in the file's own unit."""
    role = roles.get(lead, "time")
    # Of several times of day, the first after the date is its own.
    order = list(roles)
    place = order.index(lead) if lead in roles else 0
    parts = {roles[x]: x for x in reversed(order[place:] + order[:place]) if x is not lead}
    is_text = lead.cells.dtype == object and not _mostly(lead, is_number)
    if lead.cells.dtype.kind == "m":
        return Times(lead.cells / np.timedelta64(1, "s"), {"units": "s"}, lead)
    if role == "clock" and not date_format:
        return Times(_clock(lead), {"units": "s"}, lead)
    if role == "date" or is_text or (date_format and role != "year"):
        dates = to_dates(lead, date_format, decimal)
        return Times(_in_utc(_with_time_of_day(dates, parts, decimal), parts), {}, lead)
    is_whole = lead.cells.dtype.kind in "iu"
    values = lead.cells.astype(np.int64) if is_whole else to_numbers(lead, decimal)
    if role == "year" and ("month" in parts or _are_calendar_years(values)):
        dates = _with_time_of_day(_calendar(lead, parts, decimal), parts, decimal)
        return Times(_in_utc(dates, parts), {}, lead)
    unit = f"{role}s" if role in ("year", "month", *_SECONDS) else split_unit(lead.name)[1]
    return Times(values, {**({"units": unit} if unit else {}), **lead.attrs}, lead)


def _mostly(column: Column, test: Callable[[str], bool]) -> bool:
    cells = some_cells(column) if column.cells.dtype == object else []
    return 2 * sum(map(test, cells)) > len(cells)


def _is_counter(column: Column, is_first: bool, stem: str, decimal: str | None) -> bool:
    """Accept a column without a telling name only if chance cannot explain its rise."""
    is_named = _ROLES.get(stem) == "counter" or _TIME_WORD.search(stem)
    has_unit = _TIME_UNIT.fullmatch(str(column.attrs.get("units") or split_unit(column.name)[1]))
    is_axis = is_first and (not stem or has_unit or column.alias.lower() == "sequence")
    if not (is_named or is_axis):
        return False
    values = to_numbers(column, decimal) if _mostly(column, is_number) else column.cells
    if values.dtype == object:
        return False
    steps = np.diff(values[np.isfinite(values)].astype(np.float64))
    if is_axis and stem:
        return bool((steps > 0).all())
    if steps.size >= 20:
        return bool((steps > 0).mean() >= 0.95)
    return bool(steps.size > 1 and steps.min() > 0 and np.allclose(steps, steps[0], 0.01, 0))


def _are_calendar_years(values: np.ndarray) -> bool:
    years = values[~np.isnan(values)]
    return bool(((years >= 100) & (years <= 9999) & (years == np.floor(years))).all())


def _part(column: Column, decimal: str | None, low: int, high: Any, what: str) -> np.ndarray:
    """Return a part of a date, all of whose values lie from ``low`` to ``high``."""
    if what == "month" and column.cells.dtype == object:
        numbers = {name: str(number) for number, name in enumerate(MONTHS, 1)}
        cells = [numbers.get(cell.strip()[:3].lower(), cell) for cell in column.cells]
        column = Column(column.name, np.array(cells, object), lines=column.lines)
    values = to_numbers(column, decimal)
    wrong = (values < low) | (values > high) | ((values > np.floor(values)) & (low > 0))
    if wrong.any():
        raise ValueError(f"{column.quote(int(wrong.argmax()))} is not a valid {what}. {NO_TIME}")
    return values


def _calendar(year: Column, parts: dict[str, Column], decimal: str | None) -> np.ndarray:
    if fold(year.name) == "yy" and np.nanmax(short := to_numbers(year, decimal)) < 100:
        year = Column(year.name, short + np.where(short < 69, 2000, 1900), lines=year.lines)
    months = 12 * (_part(year, decimal, 100, 9999, "year with its century") - 1970)
    if "month" in parts:
        months += _part(parts["month"], decimal, 1, 12, "month") - 1
    start = months.astype("M8[M]")
    dates = start.astype("M8[s]")
    if "day" in parts:
        end = start + np.timedelta64(1 if "month" in parts else 12, "M")
        length = (end - dates) / np.timedelta64(1, "D")
        dates = dates + duration(86400 * (_part(parts["day"], decimal, 1, length, "day") - 1))
    return np.asarray(dates)


def _clock(column: Column) -> np.ndarray:
    seconds = np.array([clock_seconds(cell) for cell in column.cells])
    for row in np.flatnonzero(np.isnan(seconds)):
        if not is_missing(column.cells[row]):
            raise ValueError(f"{column.quote(int(row))} is not a time of day. {NO_TIME}")
    return seconds


def _in_utc(dates: np.ndarray, parts: dict[str, Column]) -> np.ndarray:
    """Apply a column of time zones, if the zone changes, as it does with summer time."""
    if "zone" not in parts or len(zones := set(parts["zone"].cells) - {""}) < 2:
        return dates
    if unknown := zones - _ZONES.keys():
        raise ValueError(f"The time zone {unknown.pop()!r:.60} is not known. {NO_TIME}")
    hours = np.array([_ZONES.get(cell, 0) for cell in parts["zone"].cells], float)
    return np.asarray(dates - duration(3600 * hours))


def _with_time_of_day(
    dates: np.ndarray, parts: dict[str, Column], decimal: str | None
) -> np.ndarray:
    if (dates > dates.astype("M8[D]")).any():
        return dates
    if "clock" in parts:
        return np.asarray(dates + duration(np.nan_to_num(_clock(parts["clock"]))))
    for part, high in (("hour", 24), ("minute", 60), ("second", 60)):
        if part not in parts:
            break
        # Days that occur once need no hour, which may then be hours of sunshine.
        is_sure = "minute" in parts or fold(parts[part].name) in ("hh", "")
        if part == "hour" and not is_sure and not (dates[1:] == dates[:-1]).any():
            break
        dates = dates + duration(_SECONDS[part] * _part(parts[part], decimal, 0, high, part))
    return dates
