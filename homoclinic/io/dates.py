"""Dates and times of day, as people spell them."""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.api import guess_datetime_format

from homoclinic.io.numerals import is_missing, to_numbers
from homoclinic.io.numeric_dates import COMPACT, JOINED, compact_dates, compact_numbers
from homoclinic.io.table import Column

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
MONTH = rf"\b({'|'.join(MONTHS)})(uary|ruary|ch|il|e|y|ust|t|tember|ober|ember)?\b"
_INITIALS = "".join(month[0] for month in MONTHS) * 2
_SEASONS = (
    {_INITIALS[k : k + n]: (k + n // 2) % 12 + 1 for k in range(12) for n in (2, 3, 4)}
    | {"winter": 1, "spring": 4, "summer": 7, "autumn": 10, "fall": 10}
    | {f"q{quarter + 1}": 3 * quarter + 1 for quarter in range(4)}
)
_WEEKDAY = r"\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*"
_CLOCK = re.compile(r"(\d{1,6}):([0-5]\d)(?::([0-5]\d(?:[.,]\d+)?))? ?(?:([ap])\.?m\.?)?", re.I)
_DATE = re.compile(
    rf"({_WEEKDAY},? )?("
    r"\d{1,4}([-/.年])\d{1,2}[-/.月]\d{1,4}日?|\d{4}[-/]\d{1,2}|\d{1,2}/\d{4}|\d{8}(?=T)"
    rf"|(\d{{1,4}}(st|nd|rd|th|\.)?[-/ ])?{MONTH}\.?[-/ ]\d{{1,4}}"
    rf"((st|nd|rd|th)?,?[-/ ]\d{{2,4}})?"
    rf"|\d{{4}}[-/ ]{MONTH}"
    r")((T|,? +)\d\d?[:\d][\d:.]*( ?[-+]\d\d:?\d\d|[-+]\d\d)? ?([ap]\.?m\.?|z|utc|gmt)?)?"
    rf"|{JOINED}",
    re.I,
)
#: The origin of each count, and its unit in seconds.
_COUNTS = {
    "excel": ("1899-12-30", 86400),
    "excel1904": ("1904-01-01", 86400),
    "unix": ("1970-01-01", 1),
}
_ADVICE = 'Correct it, or set the option "date_format", as in "%d/%m/%y", or the option "time".'


def is_date(cell: str) -> bool:
    """Tell whether a cell has the shape of a date."""
    return len(cell) < 60 and _DATE.fullmatch(cell.strip()) is not None


def is_clock(cell: str) -> bool:
    """Tell whether a cell is a time of day."""
    return _CLOCK.fullmatch(cell.strip()) is not None


def month_of_label(cell: str) -> int | None:
    """Return the month that a name stands for: its own, a season's middle or a quarter's first."""
    label = cell.strip().lower()
    if is_season_label(label):
        return _SEASONS[label]
    return MONTHS.index(label[:3]) + 1 if label[:3] in MONTHS else None


def is_season_label(cell: str) -> bool:
    """Tell whether a cell is such as 'DJF', 'winter' or 'Q1'."""
    return cell.strip().lower() in _SEASONS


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
    column.check_saved()
    if date_format in _COUNTS:
        origin, unit = _COUNTS[date_format]
        seconds = to_numbers(column, decimal) * unit
        # A fraction of a day is stored too coarsely for microseconds.
        return np.asarray(np.datetime64(origin) + duration(seconds.round(3 if unit > 1 else 6)))
    cells = column.cells
    if cells.dtype != object:
        if not date_format and not np.isnat(dates := compact_dates(cells)).any():
            return dates
        cells = np.array([f"{cell:.15g}" for cell in cells], object)
    cells = np.array(["" if is_missing(cell) else cell.strip() for cell in cells], object)
    given = cells != ""
    if date_format:
        dates = _parse(cells, date_format)
        if (np.isnat(dates) & given).any():  # the format may leave out the time of day
            days, seconds = _split_clock(cells)
            dates = _fullest(dates, _parse(days, date_format) + duration(seconds))
    elif (compact := _compact(cells, given)) is not None:
        dates = compact
    elif all(re.fullmatch(r"-?\d+([.,]\d+)?", cell) for cell in cells[given]):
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
            dates = _fullest(dates, _spelled(column, cells))
    if (failed := np.isnat(dates) & given).any():
        raise ValueError(f"{column.quote(int(failed.argmax()))} is not a known date. {_ADVICE}")
    return dates


def _fullest(*readings: np.ndarray) -> np.ndarray:
    return min(readings, key=lambda dates: np.isnat(dates).sum())


def _compact(cells: np.ndarray, given: np.ndarray) -> np.ndarray | None:
    """Read cells such as 2001010123 or 2001-01-01-23, if most are valid dates of that kind."""
    if not any(map(COMPACT.fullmatch, cells[given][:10])):
        return None
    dates = compact_dates(compact_numbers(cells))
    return dates if 2 * np.count_nonzero(~np.isnat(dates)) >= given.sum() else None


def _parse(cells: Any, date_format: str) -> np.ndarray:
    series = pd.Series(cells, dtype=object)
    series = series.mask(series.isin(["now", "today"]))  # pandas would look at the clock
    try:
        dates = pd.to_datetime(series, format=date_format, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise ValueError(f'The option "date_format" is not a format: {error}.') from None
    return dates.dt.tz_localize(None).to_numpy()


def _split_clock(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the text of each day, and the seconds since its midnight."""
    days, seconds = cells.copy(), np.zeros(len(cells))
    for row, cell in enumerate(cells):
        if clock := re.search(r",?[ T]+(\d{1,2}:\d\d.*)", cell):
            seconds[row] = clock_seconds(re.sub("(?i)(z|utc|gmt)$", "", clock[1]))
            days[row] = cell[: clock.start()]
    return days, seconds


def _spelled(column: Column, cells: np.ndarray) -> np.ndarray:
    """Read all cells in the one order of day, month and year that fits the most."""
    days, seconds = _split_clock(cells)
    codes, distinct = pd.factorize(days)
    words = [_plain(day) for day in distinct]
    first = int((cells != "").argmax())
    formats = _formats(words[codes[first]]) or _formats(words[-1])
    if re.match(r"\d+\.\d+\.", cells[first]):
        formats -= {"%m %d %Y"}  # nobody writes the month first between points
    readings = [_parse(words, form) for form in sorted(formats) or ["%Y %m %d"]]
    all_fit = all(np.isnat(dates).sum() == words.count("") for dates in readings)
    if all_fit and (abs(readings[0] - readings[-1]) > np.timedelta64(0, "s")).any():
        parts = r"^(\D*)\d+(\D+)\d+(\D+)\d+"
        day_first = re.sub(parts, r"\1%d\2%m\3%Y", re.sub(f"(?i){_WEEKDAY}", "%a", days[first]))
        month_first = re.sub(r"%d(\D+?)%m", r"%m\1%d", day_first)
        raise ValueError(
            f"Dates such as {column.quote(first)} may have the day or the month first. "
            f'Set the option "date_format" to "{day_first}" or "{month_first}".'
        )
    return np.asarray(_fullest(*readings)[codes] + duration(seconds))


def _formats(day: str) -> set[str]:
    """Return the formats that a day may have, with the day first or the month first."""
    with warnings.catch_warnings(action="ignore"):  # pandas warns of an order that cannot be
        guesses = [guess_datetime_format(day, dayfirst=order) for order in (True, False)]
    return {guess.replace("%B", "%b") for guess in guesses if guess} - {"%Y %d %m"}


def _plain(day: str) -> str:
    """Reduce 'Wed, 31st January 2024' to '31 Jan 2024', and '1/2024' to '2024 1 1'."""
    day = re.sub(rf"{_WEEKDAY}|(?<=\d)(st|nd|rd|th)\b", "", day.lower())
    parts = re.findall(r"\d+|[a-z]+", re.sub(MONTH, r"\1", day))
    if len(parts) == 2:
        parts = [*sorted(parts, key=len, reverse=True), "1"]
    return " ".join(parts).title()
