"""Dates that are written as one number: 20010131, 2001013123, or 2001.042."""

import re

import numpy as np

#: A date from its year down to its hour or beyond, with any marks between the parts.
JOINED = r"(?:\d{4}[-_/.]\d\d[-_/.]\d\d[-_]|\d{8}[-_])\d\d(?:[-_:]?\d\d){0,2}|\d{10}:\d\d"
#: A spreadsheet may group the digits, or add a fraction of zero.
COMPACT = re.compile(rf" *(\d{{6,14}}|\d{{1,3}}(?:[ ,.'’]\d{{3}}){{1,4}}|{JOINED})(?:[.,]00?)? *")
#: By the count of digits: how many follow the year, and how many of those follow the day.
_LAYOUTS = {6: (2, 0), 7: (3, 0), 8: (4, 0), 10: (6, 2), 12: (8, 4), 14: (10, 6)}
#: The years that a column without a telling name may hold.
_EARLIEST, _LATEST = 1600, 2200
#: The rows in a year at which years with fractions are usual, and other clocks are not.
_MONTHLY_OR_SLOWER, _DAILY_OR_SLOWER = (1, 2, 4, 12), (24, 52.18, 365.25)


def compact_numbers(cells: np.ndarray) -> np.ndarray:
    """Return the digits of each cell as a number, or NaN if it has not the shape of such a date."""
    if cells.dtype != object:
        return cells.astype(np.float64)
    return np.array([float(cell) if cell.isdecimal() else _digits(cell) for cell in cells])


def _digits(cell: str) -> float:
    match = COMPACT.fullmatch(cell)
    return float(re.sub(r"\D", "", match[1])) if match else np.nan


def compact_dates(numbers: np.ndarray) -> np.ndarray:
    """Read YYYYMM, YYYYDDD, or YYYYMMDD with any hh, mm and ss. The hour 24 is the next midnight.

    A number that is no such date, or is not as long as most, gives NaT.
    """
    is_whole = np.isfinite(numbers) & (numbers % 1 == 0) & (numbers > 0) & (numbers < 1e14)
    digits = len(str(int(np.median(numbers[is_whole])))) if is_whole.any() else 0
    if digits not in _LAYOUTS:
        return np.full(len(numbers), "NaT", "M8[s]")
    after_year, after_day = _LAYOUTS[digits]
    year, rest = np.divmod(np.where(is_whole, numbers, 0).astype(np.int64), 10**after_year)
    month_and_day, clock = np.divmod(rest, 10**after_day)
    month, day = np.divmod(month_and_day, 100)
    if digits < 8:
        month, day = (rest, np.ones_like(rest)) if digits == 6 else (np.ones_like(rest), rest)
    hour, clock = np.divmod(clock * 10 ** (6 - after_day), 10_000)
    minute, second = np.divmod(clock, 100)
    seconds = 3600 * hour + 60 * minute + second
    start = (12 * (year - 1970) + month - 1).astype("M8[M]")
    days = start + (day - 1).astype("m8[D]")
    is_valid = (
        (year >= (1000 if digits > 7 else 1500))
        & (year < (3000 if digits > 7 else 2300))
        & (np.clip(month, 1, 12) == month)
        & (days >= start)
        & (days < start + np.timedelta64(12 if digits == 7 else 1, "M"))
        & (np.maximum(minute, second) < 60)
        & (seconds <= 86_400)
    )
    return np.where(is_valid, days + seconds.astype("m8[s]"), np.datetime64("NaT", "s"))


def are_compact_dates(numbers: np.ndarray) -> bool:
    """Tell whether numbers are dates in order, so that no count or measure would look like them."""
    count, numbers = len(numbers), numbers[np.isfinite(numbers)]
    dates = compact_dates(numbers)
    years = dates[~np.isnat(dates)].astype("M8[Y]").astype(np.int64) + 1970
    # A mistyped date among many must lead to an error, and not to a column of numbers.
    if len(years) < max(2, 0.99 * len(numbers), count / 2):
        return False
    if years.min() < _EARLIEST or years.max() > _LATEST:
        return False
    steps = np.diff(numbers)
    if not steps.any() or min((steps > 0).mean(), (steps < 0).mean()) > 0.01:
        return False
    # Short numbers pass for dates by chance, unless they leap from one year's end to the next.
    return bool(numbers[0] >= 1e7 or np.isin(abs(steps), (89, 635, 636)).any())


def _rows_a_year(years: np.ndarray) -> float | None:
    steps = abs(np.diff(years[np.isfinite(years)]))
    if not steps.size:
        return None
    step = steps[steps < 1.6 * np.median(steps)].mean() if np.median(steps) else np.inf
    rates = (*_MONTHLY_OR_SLOWER, *_DAILY_OR_SLOWER)
    return next((rate for rate in rates if abs(rate * step - 1) < 0.02), None)


def are_decimal_years(numbers: np.ndarray) -> bool:
    """Tell years with fractions from other times, by their range and their step."""
    years = numbers[np.isfinite(numbers)]
    if years.size < 3 or years.min() < _EARLIEST or years.max() > _LATEST:
        return False
    return bool((np.diff(years) > 0).mean() > 0.95 and (years % 1).any() and _rows_a_year(years))


def dates_of_years(years: np.ndarray) -> np.ndarray:
    """Return the month of each, or its day if the steps are shorter. Printed years are rounded."""
    if _rows_a_year(years) in _MONTHLY_OR_SLOWER:
        months = np.floor(12 * (years - 1970) + 0.1)  # 0.1 is twice the rounding of two decimals
        return np.asarray(months.astype("M8[M]").astype("M8[s]"))
    whole = np.floor(years) - 1970
    start, end = (year.astype("M8[Y]").astype("M8[s]") for year in (whole, whole + 1))
    instants = start + (end - start) * (years % 1)
    days = (instants + np.timedelta64(6, "h")).astype("M8[D]").astype("M8[s]")
    return np.asarray(instants if (days[1:] == days[:-1]).any() else days)
