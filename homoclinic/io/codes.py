"""Recognises numbers that stand for no value, such as -999."""

import re

import numpy as np

_OF_INTEGERS = {2**k + shift for k in (15, 16, 23, 31, 32) for shift in (0, -1)} | {32766}
_MOST_CODES = 3
_NEIGHBOURS = 10


def suspect_codes(values: np.ndarray) -> list[float]:
    """Return the extremes that look like codes, and lie apart from all true values.

    A clipped signal repeats such an extreme too, but other values lead up to it.
    """
    values, found = values[np.isfinite(values)], []
    if not values.size or not any(map(_looks_like_a_code, (values.min(), values.max()))):
        return []
    distinct, counts = np.unique(values, return_counts=True)
    for side in (1, -1):
        ordered, repeats = side * distinct[::side], counts[::side]
        # Several codes may lie beside each other, as -999 and -9999 do.
        for taken in range(1, min(_MOST_CODES + 1, len(ordered))):
            if not _looks_like_a_code(ordered[-taken]):
                break
            rest = ordered[:-taken]
            is_symmetric = abs(rest[0] + ordered[-taken]) <= 1e-3 * abs(rest[0])
            rest = rest[int(len(rest) > 2 and _looks_like_a_code(rest[0])) :]
            if not is_symmetric and _is_apart(ordered[-taken], rest, repeats[-taken], side):
                found += (side * ordered[-taken:]).tolist()
    return sorted(set(found))


def _looks_like_a_code(value: float) -> bool:
    digits = re.sub(r"\D", "", f"{abs(value):.7g}").rstrip("0")
    is_repeated = bool(re.fullmatch(r"9{2,}|9{3,}\d|8{4,}|7{4,}", digits)) and abs(value) > 9
    return is_repeated or abs(value) in _OF_INTEGERS or abs(value) >= 1e20


def _is_apart(code: float, rest: np.ndarray, repeats: int, side: int) -> bool:
    gap, width = code - rest[-1], rest[-1] - rest[0]
    if abs(code) >= 1e20:
        return bool(abs(rest[[0, -1]]).max() < 1e-6 * abs(code))
    if gap > abs(code) / 3 and (abs(code) > 900 or side < 0):
        return True
    if side < 0 and code > 0 >= rest[-1]:  # the only negative value
        return bool(len(rest) > _NEIGHBOURS)
    nearest = rest[-_NEIGHBOURS:]
    is_lone = gap > 0.3 * width and gap > nearest[-1] - nearest[0]
    return bool(
        gap > 0.1 * abs(code) and len(rest) > 1 and (gap > 2 * width or (is_lone and repeats > 2))
    )
