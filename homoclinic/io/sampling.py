"""Finds the sampling of a series among a file's settings, where no column tells the time."""

import math
import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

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
_PAIR = re.compile(
    r"([^\W\d][\w ]*?)\s*(?:[(\[]([^()\[\]]*)[)\]])?\"?\s*[:=,;\t ][\s\"]*"
    r"([-+]?\d*[.,]?\d+(?:[eE][-+]?\d+)?)(?![-/:.]\d) ?([^\W\d]+(?:/s)?)?"
)


class Sampling(NamedTuple):
    """Row k of a series lies at ``start + k * interval``."""

    start: float
    interval: float
    units: str


def settings_in(lines: list[str], separator: str) -> dict[str, str]:
    """Return the numbers that lines such as ``Sample rate: 2 kHz`` give, with their units."""
    found = {}
    for line in lines:
        text = line[:500].replace(",", "\t") if separator == "," else line[:500]
        for key, before, number, after in _PAIR.findall(text):
            found[key] = f"{number.replace(',', '.')} {after or before}"
    return found


def find_sampling(settings: Mapping[str, object]) -> Sampling | None:
    """Read an interval or a rate, and any start."""
    start, found = 0.0, None
    for name, value in settings.items():
        key = re.sub(r"[\W_]", "", name.rpartition("/")[2].lower())
        if not any(pattern.fullmatch(key) for pattern in (_START, _INTERVAL, _RATE)):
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
            start = number if math.isfinite(number) else start
        elif 0 < number < math.inf and found is None:
            # A model's own "dt" need not be in seconds.
            units = "" if key in ("dt", "timestep") and not unit else "s"
            found = 1 / number if _RATE.fullmatch(key) else number, units
    return Sampling(start, *found) if found else None
