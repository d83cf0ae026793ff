"""Recognises numbers that stand for no value, such as -999.

A code is an extreme of a usual form which no other values lead up to. The limit of a clipped signal
has such a form too, so the void below it is tested against the tail of the other values. In a
Pareto tail, the logarithmic spacing below the i-th largest value, times i, is exponential with one
mean for all i (Rényi's representation, which underlies Hill's estimator). The void's ratio to the
mean of the spacings below it then has an F distribution. For a lighter tail the test errs towards
calling the extreme a true value.
"""

import re
from typing import Literal, NamedTuple

import numpy as np

from homoclinic.io.numerals import is_number
from homoclinic.io.table import Column

_OF_INTEGERS = {2**k + shift for k in (15, 16, 23, 31, 32) for shift in (0, -1)} | {32766}
#: The digits of huge fill values: powers of ten, netCDF's, an overload in SCPI, the tops of floats.
_OF_FLOATS = r"1|9+|996921?|9969209|991|34028\d*|1797\d*"
_MOST_CODES = 3  # on either side, as -999 beside -9999
_HUGE = 0.99e20
_HANDFUL = 10
_SPACINGS = 30
#: The chances of the void at which an extreme is in doubt, and at which it is beyond doubt.
_DOUBTFUL, _CERTAIN = 1e-2, 1e-6


class Code(NamedTuple):
    """An extreme that lies apart, and has the form of a code."""

    value: float
    rows: int
    verdict: Literal["gap", "doubt", "value"]


def without_codes(
    values: np.ndarray, column: Column, missing: list[str] | None, notes: list[str]
) -> np.ndarray:
    """Make gaps of the codes that are beyond doubt, and refuse to guess about the others."""
    if missing == []:
        return values
    codes = _find_codes(values, column)
    if not codes:
        return values
    given = [x if is_number(x) else repr(x) for x in missing or ()]
    names = given + [_show(code.value) for code in codes]
    option = f"missing={names[0]}" if len(names) == 1 else f"missing=[{', '.join(names)}]"
    doubts = [code for code in codes if code.verdict == "doubt"]
    # Whoever names codes has looked at the data, and needs a way to keep the remaining extremes.
    if doubts and not any(map(is_number, given)):
        fact = _lying_apart(doubts)
        if sum(code.rows for code in doubts) == np.isfinite(values).sum():
            fact = f"The series holds nothing but {_listed(doubts)}"
        raise ValueError(
            f"{fact}. That may stand for no value, or be the limit of a sensor. Set the option "
            f'"missing": missing=[] keeps all values, and gaps come with {option}.'
        )
    if gaps := [code for code in codes if code.verdict == "gap"]:
        notes.append(
            f"{_lying_apart(gaps)}, and must stand for no value, so gaps are read there. The "
            f'option "missing" overrules this with missing=[], or confirms it with {option}.'
        )
    if kept := [code for code in codes if code.verdict != "gap"]:
        notes.append(
            f"{_lying_apart(kept)}. If that stands for no value, give it as the option "
            f'"missing", as in {option}.'
        )
    return np.where(np.isin(values, [code.value for code in gaps]), np.nan, values)


def _show(value: float) -> str:
    is_whole = value.is_integer() and abs(value) < 1e19
    return f"{value:.0f}" if is_whole else f"{value:.7g}"


def _listed(codes: list[Code]) -> str:
    return " and ".join(_show(code.value) for code in codes)


def _lying_apart(codes: list[Code]) -> str:
    verb, rows = "lies" if len(codes) == 1 else "lie", sum(code.rows for code in codes)
    return f"{_listed(codes)} {verb} far from all other values (in {rows} of the rows)"


def _find_codes(values: np.ndarray, column: Column) -> list[Code]:
    values = values[np.isfinite(values)]
    if not values.size or not (_form(values.min(), column) or _form(values.max(), column)):
        return []
    distinct, counts = np.unique(values, return_counts=True)
    low, high = 0, len(distinct)
    while low < min(high, _MOST_CODES) and _form(distinct[low], column):
        low += 1
    while high > max(low, len(distinct) - _MOST_CODES) and _form(distinct[high - 1], column):
        high -= 1
    rest, codes = distinct[low:high], []
    for i in (*range(low), *range(high, len(distinct))):
        value, count, form = float(distinct[i]), int(counts[i]), _form(distinct[i], column)
        evidence = _evidence(value, count, rest) if rest.size else "likely" * (count > 1)
        is_symmetric = abs(distinct[0] + distinct[-1]) <= 1e-3 * abs(value) and high - low < 2
        if not evidence or is_symmetric:  # a signal that swings from one limit to the other
            continue
        is_saturated = form == "limit" and column.cells.dtype.kind in "iu" and column.lines is None
        if column.declares_gaps or is_saturated:
            codes.append(Code(value, count, "value"))
        else:
            is_gap = evidence == "certain" and form == "code"
            codes.append(Code(value, count, "gap" if is_gap else "doubt"))
    return codes


def _form(value: float, column: Column) -> str:
    """Return "code", "limit" for the end of an integer type, "weak" as for 99, or nothing."""
    stored = [value]
    if column.packing:
        scale, offset = column.packing
        stored.append(np.round((value - offset) / scale))
    for number in stored:
        digits = re.sub(r"\D", "", f"{abs(number):.6e}".partition("e")[0]).rstrip("0")
        if abs(number) >= _HUGE and re.fullmatch(_OF_FLOATS, digits):
            return "code"
        if abs(number) > 9 and re.fullmatch(r"9{3,}(\d|25)?|8{4,}|7{4,}", digits):
            return "code"
        if abs(number) > 9 and re.fullmatch(r"99|888|777|998|[67]9{3,}", digits):
            return "code" if number < 0 else "weak"
    # An instrument may count in tenths or hundredths, so that its limit is 3276.7 or 655.35.
    return "limit" if any(round(abs(value) * x, 4) in _OF_INTEGERS for x in (1, 10, 100)) else ""


def _evidence(code: float, count: int, rest: np.ndarray) -> str:
    """Tell how surely an extreme lies apart from the other distinct values, which are sorted."""
    is_only_negative = code < 0 <= rest[0]
    if is_only_negative and count > 1 and len(rest) > 2:
        return "certain"
    if code < rest[0]:
        code, rest = -code, -rest[::-1]
    void, width = code - rest[-1], rest[-1] - rest[0]
    # A periodic signal that is sampled in step takes a few levels, with voids between them all.
    widest_void = 0 if is_only_negative else np.diff(rest[:-_SPACINGS]).max(initial=0)
    if void < max(0.1 * abs(code), 2 * widest_void):
        return ""
    chance = _chance_of_void(code, count, rest)
    is_two_valued = width == 0 and abs(code) < _HUGE and not is_only_negative
    is_unlikely = chance < _CERTAIN or is_only_negative
    if (is_unlikely and void > width > 0) or (void > 10 * width and not is_two_valued):
        return "certain"
    # Among a handful of values, a single -9.9 or 99 may well lie apart by chance.
    is_telling = count > 1 or abs(code) > 900 or len(rest) > _HANDFUL
    is_apart = is_telling and (void > 1.5 * width or is_only_negative)
    return "likely" if chance < _DOUBTFUL or is_apart else ""


def _chance_of_void(limit: float, count: int, rest: np.ndarray) -> float:
    """Return the chance of so wide a void below a limit at which `count` values were clipped."""
    used = min(_SPACINGS, len(rest) // 4)
    if used < 2:
        return 1.0
    tail = np.log(np.append(limit, rest[::-1][: used + 1]) - rest[(len(rest) - 1) // 2])
    spacings = -np.diff(tail) * (count + np.arange(used + 1))
    return float((1 + spacings[0] / spacings[1:].sum()) ** -used)
