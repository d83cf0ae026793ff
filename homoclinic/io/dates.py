"""Dates and times of day, as people spell them."""

import re
from typing import Any

import numpy as np
import pandas as pd

from homoclinic.io.numerals import is_missing, to_numbers
from homoclinic.io.table import Column

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = rf"\b({'|'.join(MONTHS)})(uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?\b"
_WEEKDAY = r"\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*"
_CLOCK = re.compile(r"(\d{1,6}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\.?)?", re.I)
_DATE = re.compile(
    rf"({_WEEKDAY},? )?("
    r"\d{1,4}([-/.年])\d{1,2}[-/.月]\d{1,4}日?|\d{4}[-/]\d{1,2}|\d{1,2}/\d{4}|\d{8}(?=T)"
    rf"|(\d{{1,4}}(st|nd|rd|th|\.)?[-/ ])?{_MONTH}\.?[-/ ]\d{{1,4}}"
    rf"((st|nd|rd|th)?,?[-/ ]\d{{2,4}})?"
    rf"|\d{{4}}[-/ ]{_MONTH}"
    r")((T|,? +)\d\d?[:\d][\d:.]*( ?[-+]\d\d:?\d\d|[-+]\d\d)? ?([ap]\.?m\.?|z|utc|gmt)?)?",
    re.I,
)
_FORMATS = (
    *("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %b %Y", "%b %d %Y", "%Y %b %d"),
    *("%Y %m", "%m %Y", "%b %Y", "%Y %b"),
)
#: The origin of each count, and its unit in seconds.
_COUNTS = {"excel": ("1899-12-30", 86400), "unix": ("1970-01-01", 1)}
_ADVICE = 'Correct it, or set the option "date_format", as in "%d/%m/%y", or the option "time".'


def is_date(cell: str) -> bool:
    """Tell whether a cell has the shape of a date."""
    return len(cell) < 60 and _DATE.fullmatch(cell.strip()) is not None


def is_clock(cell: str) -> bool:
    """Tell whether a cell is a time of day."""
    return _CLOCK.fullmatch(cell.strip()) is not None


def clock_seconds(cell: str) -> float:
    """Return the seconds since midnight, or NaN if the cell is no time of day."""
    if not (match := _CLOCK.fullmatch(cell.strip())):
        return np.nan
    hour, minute, second, half = match.groups()
    hours = int(hour) % 12 + 12 * (half.lower() == "p") if half else int(hour)
    return 3600 * hours + 60 * int(minute) + float((second or "0").replace(",", "."))


def duration(seconds: np.ndarray) -> np.ndarray:
    """Return seconds as timedeltas. NaN, and more than 30,000 years, become NaT."""
    return np.round(np.where(abs(seconds) < 1e12, seconds, np.nan) * 1e6).astype("m8[us]")


def to_dates(column: Column, date_format: str | None, decimal: str | None) -> np.ndarray:
    """Return a column as datetime64, with NaT for empty cells. Time zones become UTC."""
    if column.cells.dtype.kind == "M":
        return column.cells
    if date_format in _COUNTS:
        origin, unit = _COUNTS[date_format]
        seconds = to_numbers(column, decimal) * unit
        # A fraction of a day is stored too coarsely for microseconds.
        return np.asarray(np.datetime64(origin) + duration(seconds.round(3 if unit > 1 else 6)))
    cells = column.cells
    if cells.dtype != object:
        cells = np.array([f"{cell:.15g}" for cell in cells], object)
    cells = np.array(["" if is_missing(cell) else cell.strip() for cell in cells], object)
    given = cells != ""
    if date_format:
        dates = _parse(cells, date_format)
    elif _is_all(cells[given], r"(1[5-9]|2[0-2])\d\d(0[1-9]|1[0-2])"):
        dates = _parse(cells, "%Y%m")
    elif _is_all(cells[given], r"[12]\d{3}[01]\d[0-3]\d"):
        dates = _parse(cells, "%Y%m%d")
    elif _is_all(cells[given], r"-?\d+([.,]\d+)?"):
        raise ValueError(
            f"{column.quote(int(given.argmax()))} is a date given as a number. Set the option "
            '"date_format" to "excel" for a spreadsheet\'s days, to "unix" for seconds since '
            '1970, or to a format such as "%Y".'
        )
    else:
        dates = _parse(cells, "ISO8601")
        for row in np.flatnonzero(np.isnat(dates) & given).tolist():
            # An agency writes 00 for a day or a month that is not known.
            if re.fullmatch(r"\d{4}-\d\d-00", cells[row]):
                dates = dates.copy()
                dates[row] = np.datetime64(cells[row].replace("-00", "-01"))
        if (np.isnat(dates) & given).any():
            dates = min(dates, _spelled(column, cells), key=lambda d: np.isnat(d).sum())
    if (failed := np.isnat(dates) & given).any():
        raise ValueError(f"{column.quote(int(failed.argmax()))} is not a known date. {_ADVICE}")
    return dates


def _is_all(cells: np.ndarray, pattern: str) -> bool:
    return all(map(re.compile(pattern).fullmatch, cells))


def _parse(cells: Any, date_format: str) -> np.ndarray:
    series = pd.Series(cells, dtype=object)
    series = series.mask(series.isin(["now", "today"]))  # pandas would look at the clock
    try:
        dates = pd.to_datetime(series, format=date_format, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise ValueError(f'The option "date_format" is not a format: {error}.') from None
    return dates.dt.tz_localize(None).to_numpy()


def _spelled(column: Column, cells: np.ndarray) -> np.ndarray:
    """Read all cells in the one order of day, month and year that fits the most."""
    days, seconds = [], np.zeros(len(cells))
    for row, cell in enumerate(cells):
        if clock := re.search(r"[ T]\d{1,2}:\d\d", cell):
            seconds[row] = clock_seconds(re.sub("(?i)(z|utc|gmt)$", "", cell[clock.start() + 1 :]))
        days.append(cell[: clock.start()] if clock else cell)
    codes, distinct = pd.factorize(np.array(days, object))
    words = [_plain(day) for day in distinct]
    first = int((cells != "").argmax())
    # Nobody writes the month first between points.
    dotted = re.match(r"\d+\.\d+\.", cells[first])
    readings = [_parse(words, form) for form in _FORMATS if not (dotted and form == "%m %d %Y")]
    best, second = sorted(readings, key=lambda dates: np.isnat(dates).sum())[:2]
    differ = (best < second) | (best > second)  # NaT is unequal even to itself
    if np.isnat(second).sum() == distinct.tolist().count("") and differ.any():
        day_first = re.sub(r"^\d+(\D+)\d+(\D+)\d+", r"%d\1%m\2%Y", days[first])
        if cells[first] != days[first]:
            clock_text = cells[first][len(days[first]) :]
            day_first += " %H:%M:%S" if clock_text.count(":") > 1 else " %H:%M"
        month_first = re.sub(r"%d(\D+?)%m", r"%m\1%d", day_first)
        raise ValueError(
            f"Dates such as {column.quote(first)} may have the day or the month first. "
            f'Set the option "date_format" to "{day_first}" or "{month_first}".'
        )
    return np.asarray(best[codes] + duration(seconds))


def _plain(day: str) -> str:
    """Reduce 'Wed, 31st January 2024' to '31 jan 2024'."""
    day = re.sub(rf"{_WEEKDAY}|(?<=\d)(st|nd|rd|th)\b", "", day.lower())
    return " ".join(re.findall(r"\d+|[a-z]+", re.sub(_MONTH, r"\1", day)))
