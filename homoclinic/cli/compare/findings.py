"""What the numbers of a comparison show, in words."""

import math
from collections.abc import Iterable, Sequence

from homoclinic.cli.compare.measures import Row
from homoclinic.cli.compare.summary import readings

_CHANCE = 3  # standard errors
_SLIGHT = 0.01  # a relative gap
_MOST_NAMED = 3
_DOUBT = "The theory may not hold for "
_SHARED_NOISE = (
    "R-PRV, radial and log-radial agree, mostly digit for digit, because they are one recursion "
    "in three forms and draw the same random phases from one seed. Count them as one sample."
)


def of(rows: Sequence[Row], is_usual: bool) -> list[str]:
    """Return a sentence or two for each finding."""
    found = [*_against_theory(rows), *_chaos(rows)]
    return [*_trend(rows), *found, _SHARED_NOISE] if is_usual else found


def doubts(warnings: Iterable[str]) -> list[str]:
    """Join the theory's warnings: one for each map, with each reason once."""
    reasons: dict[str, dict[str, None]] = {}
    others = []
    for text in dict.fromkeys(warnings):
        name, _, listed = text.removeprefix(_DOUBT).partition(": ")
        if text.startswith(_DOUBT):
            reasons.setdefault(name, {}).update(dict.fromkeys(listed.removesuffix(".").split("; ")))
        else:
            others.append(text)
    names: dict[str, list[str]] = {}
    for name, own in reasons.items():
        names.setdefault("; ".join(own), []).append(name)
    return [f"{_DOUBT}{_joined(own)}: {text}." for text, own in names.items()] + others


def _trend(rows: Sequence[Row]) -> list[str]:
    own = [row for row in rows if row.label == rows[0].label]
    first, last = own[0], own[-1]
    if first is last or not math.isfinite(first.values["w_mean"] + last.values["w_mean"]):
        return []
    return [
        f"From a = {first.point['a']:g} to {last.point['a']:g}, the usual height in {first.label} "
        f"goes from exp({-first.values['w_mean']:.1f}) to exp({-last.values['w_mean']:.1f}), and "
        f"the variance of w from {first.values['w_variance']:.3g} to "
        f"{last.values['w_variance']:.3g}."
    ]


def _against_theory(rows: Sequence[Row]) -> list[str]:
    count, gaps = 0, []
    for row in rows:
        for heading, (value, error, theory) in (x for part in readings(row) for x in part.items()):
            if math.isfinite(value + error + theory) and theory:
                count += 1
                if abs(value - theory) > max(_CHANCE * error, _SLIGHT * abs(theory)):
                    gaps.append(((value - theory) / abs(theory), f"{heading} of {_name(row)}"))
    if not count:
        return []
    text = (
        f"The theory meets {count - len(gaps)} of {count} measured values, to {_SLIGHT:.0%} or "
        f"{_CHANCE} standard errors."
    )
    largest = sorted(gaps, key=lambda gap: -abs(gap[0]))[:_MOST_NAMED]
    listed = _joined([f"the {what} ({gap:+.1%})" for gap, what in largest])
    return [f"{text} It is furthest from {listed}." if gaps else text]


def _chaos(rows: Sequence[Row]) -> list[str]:
    """Name the maps whose largest exponent is surely positive, or negative, in every row."""
    signs: dict[str, set[int]] = {}
    for row in rows:
        value, error, _ = readings(row)[1]["lambda 1"]
        is_sure = value == -math.inf or abs(value) > _CHANCE * error + 1e-9
        signs.setdefault(row.label, set()).add(int(math.copysign(is_sure, value)))
    meanings = {1: "positive, so nearby orbits part", -1: "negative, so nearby orbits converge"}
    return [
        f"In {_joined(names)}, lambda 1 is {meaning}."
        for sign, meaning in meanings.items()
        if (names := [label for label, own in signs.items() if own == {sign}])
    ]


def _name(row: Row) -> str:
    where = ", ".join(f"{name} = {value:g}" for name, value in row.point.items())
    return f"{row.label} at {where}" if where else row.label


def _joined(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))
