"""Finds the sampling of a series among a file's settings, where no column tells the time."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from homoclinic.io.separators import SPACES, split

_INTERVAL = re.compile(
    r"(x|t|time|horizontal|sampl(e|ing))?(increment|incr?|spacing|delta|interval)"
    r"|d(elta)?t|deltax|(sampl(e|ing)|time)(period|step)"
)
_RATE = re.compile(r"fs|sr|srate|sfreq|(sampl(e|ing)|scan|acquisition)(rate|freq(uency)?)")
_START = re.compile(r"[xt]0|[xt]?start(time)?|xzero|xorigin")
_PREFIXES = {"p": 1e-12, "n": 1e-9, "u": 1e-6, "µ": 1e-6, "μ": 1e-6, "m": 1e-3, "": 1.0}
_PREFIXES |= {"k": 1e3, "K": 1e3, "M": 1e6, "G": 1e9}
_UNIT = re.compile(r"([pnuµμmkKMG]?)(?:s|S|sec|seconds?|[Hh][Zz]|Sa?/s|sps|SPS)")
_LONGER = {
    "min": 60.0,
    "minutes": 60.0,
    "h": 3600.0,
    "hours": 3600.0,
    "d": 86400.0,
    "days": 86400.0,
}
_KEY = r"([^\W\d][\w ]*?)\s*(?:[(\[]([^()\[\]]*)[)\]])?\"?\s*[:=,;|\t ][\s\";|]*"
_GROUPED = r"[1-9]\d{0,2}(?:[ ,.'’]\d{3})+(?:[.,]\d+)?(?![\deE])"
#: Where a number is surely one, though it holds the separator: after a colon, or before a unit.
_WHOLE = rf"[:=] *{_GROUPED}|(?<![\d.]){_GROUPED} ?(?:[kMG]?Hz|Sa?/s|sps)"
_PLAIN = r"[-+]?\d*[.,]?\d+(?:[eE][-+]?\d+)?"
_PAIR = re.compile(rf"{_KEY}({_GROUPED}|{_PLAIN})(?![-/:.]\d) ?([^\W\d]+(?:/s)?)?")


class Sampling(NamedTuple):
    """Row k of a series lies at ``start + k * interval``."""

    start: float
    interval: float
    units: str


def settings_in(lines: list[str], separator: str, decimal: str | None) -> dict[str, str]:
    """Return the numbers that lines such as ``Sample rate: 2 kHz`` give, with their units.

    `decimal` is the decimal mark of the file, if that is known.
    """
    settings = {}
    for line in lines:
        if separator in (",", SPACES):
            line = _cells_apart(line[:500], separator)
        for key, before, number, after in _PAIR.findall(line[:500]):
            unit = after or before
            settings[key] = f"{_ungrouped(number, key, unit, decimal)} {unit}"
    return settings


def _cells_apart(line: str, separator: str) -> str:
    """Put tabs between cells, but not into a number such as '10,000 Hz' or 'rate: 44 100'."""
    mark = "," if separator == "," else r"(?<=\d) +(?=\d)"
    return re.sub(f'("[^"]*"|{_WHOLE})|{mark}', lambda match: match[1] or "\t", line)


def _ungrouped(number: str, key: str, unit: str, decimal: str | None) -> str:
    """Drop the marks between thousands, and write a decimal point."""
    number = re.sub("[ '’]", "", number)
    marks = re.findall("[.,]", number)
    is_fraction = len(marks) == 1 or len(set(marks)) == 2
    if len(marks) == 1 and re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", number):
        # Hertz and milliseconds come in thousands, but kilohertz and seconds have decimals.
        in_hertz = _RATE.fullmatch(_plain_key(key)) and unit[:1] not in ("k", "K", "M", "G")
        is_brief = decimal == "." and re.fullmatch("[pnuµμm]s(ec)?", unit)
        is_fraction = marks[0] == (decimal or ".") or not (in_hertz or is_brief)
    whole, _, fraction = number.rpartition(marks[-1]) if is_fraction else (number, "", "")
    return re.sub("[.,]", "", whole) + (f".{fraction}" if fraction else "")


def column_settings_in(
    lines: list[str], separator: str, decimal: str | None, width: int
) -> dict[int, dict[str, str]]:
    """Return for each column what lines such as ``Delta_X 0.1 0.001`` say of it alone."""
    columns: dict[int, dict[str, str]] = {}
    for line in lines:
        key, *cells = split(line, separator) or [""]
        if not _is_of_sampling(_plain_key(key)):
            continue
        places = [i for i, cell in enumerate(cells, 1) if re.match(_PLAIN, cell)]
        if len(places) < 2 or (separator in (",", SPACES) and re.search(_WHOLE, line)):
            continue
        # The key stands above the time. In a table without one, it pushes the values to the right.
        shift = max(0, places[-1] + 1 - width)
        for i in places:
            own = settings_in([f"{key.rstrip(':=')}\t{cells[i - 1]}"], "\t", decimal)
            columns.setdefault(i - shift, {}).update(own)
    return columns


def _plain_key(name: str) -> str:
    return re.sub(r"[\W_]", "", name.rpartition("/")[2].lower())


def _is_of_sampling(key: str) -> bool:
    return any(pattern.fullmatch(key) for pattern in (_START, _INTERVAL, _RATE))


def find_sampling(layers: Sequence[Mapping[str, object]]) -> Sampling | None:
    """Read an interval or a rate, and any start, each from the first layer that has one."""
    start, found = None, None
    for name, value in (item for settings in layers for item in settings.items()):
        if not _is_of_sampling(key := _plain_key(name)):
            continue
        text, _, unit = str(
            np.ravel(np.array(value))[0] if np.size(np.array(value)) else ""
        ).partition(" ")
        prefix = _UNIT.fullmatch(unit)
        try:
            number = float(text) * (
                _PREFIXES[prefix[1]] if prefix else _LONGER[unit] if unit else 1
            )
        except (KeyError, ValueError):
            continue
        if _START.fullmatch(key):
            start = number if start is None and math.isfinite(number) else start
        elif 0 < number < math.inf and found is None:
            # A model's own "dt" need not be in seconds.
            units = "" if key in ("dt", "timestep") and not unit else "s"
            found = 1 / number if _RATE.fullmatch(key) else number, units
    return Sampling(start or 0.0, *found) if found else None
