"""Joins the columns that tell the time."""

from typing import Any, NamedTuple

import numpy as np

from homoclinic.io.dates import clock_seconds, duration, is_season_label, month_of_label, to_dates
from homoclinic.io.numerals import is_missing, is_number, to_numbers
from homoclinic.io.numeric_dates import dates_of_years
from homoclinic.io.roles import SECONDS, ZONES, has_compact_dates, mostly, split_unit
from homoclinic.io.table import Column, fold

NO_TIME = 'Set the option "time" to another column, or to "none" to number the rows instead.'


class Times(NamedTuple):
    """The time of each row, and the column to blame for it."""

    values: np.ndarray
    attrs: dict[Any, Any]
    column: Column


def read_times(
    lead: Column, roles: dict[Column, str], date_format: str | None, decimal: str | None
) -> Times:
    """Return dates where the columns give them, and else numbers in the file's own unit."""
    role = roles.get(lead, "time")
    # Of several times of day, the first after the date is its own.
    order = list(roles)
    place = order.index(lead) if lead in roles else 0
    parts = {roles[x]: x for x in reversed(order[place:] + order[:place]) if x is not lead}
    is_text = lead.cells.dtype == object and not mostly(lead, is_number)
    if lead.cells.dtype.kind == "m":
        return Times(lead.cells / np.timedelta64(1, "s"), {"units": "s"}, lead)
    if role == "clock" and not date_format:
        return Times(_clock(lead), {"units": "s"}, lead)
    if role == "decimal year" and not date_format:
        return Times(dates_of_years(to_numbers(lead, decimal)), {}, lead)
    is_date = role == "date" or is_text or has_compact_dates(lead)
    if is_date or (date_format and role != "year"):
        dates = to_dates(lead, date_format, decimal)
        return Times(_in_utc(_with_time_of_day(dates, parts, decimal), parts), {}, lead)
    is_whole = lead.cells.dtype.kind in "iu"
    values = lead.cells.astype(np.int64) if is_whole else to_numbers(lead, decimal)
    if role == "year" and ("month" in parts or _are_calendar_years(values)):
        dates = _with_time_of_day(_calendar(lead, parts, decimal), parts, decimal)
        return Times(_in_utc(dates, parts), {}, lead)
    unit = f"{role}s" if role in ("year", "month", *SECONDS) else split_unit(lead.name)[1]
    return Times(values, {**({"units": unit} if unit else {}), **lead.attrs}, lead)


def _are_calendar_years(values: np.ndarray) -> bool:
    years = values[~np.isnan(values)]
    return bool(((years >= 100) & (years <= 9999) & (years == np.floor(years))).all())


def _part(column: Column, decimal: str | None, low: int, high: Any, what: str) -> np.ndarray:
    """Return a part of a date, all of whose values lie from ``low`` to ``high``."""
    if what == "month" and column.cells.dtype == object:
        numbers = {cell: str(month_of_label(cell) or cell) for cell in set(column.cells)}
        cells = np.array([numbers[cell] for cell in column.cells], object)
        column = Column(column.name, cells, lines=column.lines)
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
        month = _part(parts["month"], decimal, 1, 12, "month")
        # A winter that is listed after the autumn of its year has its middle in the next year.
        is_season = mostly(parts["month"], is_season_label)
        follows = (np.diff(months) == 0) & (np.diff(month) == -9) & (month[1:] == 1)
        months += month - 1 + 12 * (is_season and follows.any()) * (month == 1)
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
    if unknown := zones - ZONES.keys():
        raise ValueError(f"The time zone {unknown.pop()!r:.60} is not known. {NO_TIME}")
    hours = np.array([ZONES.get(cell, 0) for cell in parts["zone"].cells], float)
    return np.asarray(dates - duration(3600 * hours))


def _is_hhmm(column: Column, decimal: str | None) -> bool:
    """Tell whether hours come with their minutes, as 2350."""
    values = to_numbers(column, decimal)
    return bool(values.min() >= 0 and 100 <= values.max() <= 2400 and (values % 100 < 60).all())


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
        if part == "hour" and "minute" not in parts and _is_hhmm(parts[part], decimal):
            hours, minutes = np.divmod(to_numbers(parts[part], decimal), 100)
            return np.asarray(dates + duration(3600 * hours + 60 * minutes))
        dates = dates + duration(SECONDS[part] * _part(parts[part], decimal, 0, high, part))
    return dates
