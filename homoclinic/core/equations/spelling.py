"""Names and numbers in LaTeX. Only commands that MathJax and KaTeX both know are used."""

import math
import re
from collections.abc import Iterable
from fractions import Fraction
from typing import NamedTuple

_GREEK = re.compile(
    "alpha|beta|gamma|delta|(var)?epsilon|zeta|eta|(var)?theta|iota|kappa|lambda|mu|nu|xi|rho"
    "|sigma|tau|upsilon|(var)?phi|chi|psi|omega|Gamma|Delta|Theta|Lambda|Xi|Pi|Sigma|Phi|Psi|Omega"
)
_ACCENTS = ("tilde", "hat", "bar", "dot")
_ESCAPES = {"\\": r"\backslash ", "^": r"{\wedge}", "~": r"{\sim}", " ": r"\ "}
_DIGITS = 10  # a number with more is cut short, and marked so


class Name(NamedTuple):
    """A letter or a word, and its subscripts."""

    stem: str
    subscripts: tuple[str, ...] = ()

    def at(self, *more: str) -> str:
        """Typeset the name, with any further subscripts."""
        subscripts = ",".join([*self.subscripts, *more])
        return f"{self.stem}_{{{subscripts}}}" if subscripts else self.stem


def text(words: str) -> str:
    r"""Typeset anything as it is. ``\text`` will not do: renderers differ on escapes inside it."""

    def letter(character: str) -> str:
        if character in "_$%&#{}":
            return "\\" + character
        if not character.isprintable():
            return "?"
        return _ESCAPES.get(character, character if character.isalnum() else f"{{{character}}}")

    return rf"\mathrm{{{''.join(map(letter, words))}}}"


def _letter(word: str) -> str | None:
    if _GREEK.fullmatch(word):
        return "\\" + word
    return word if len(word) == 1 and word.isalpha() else None


def _usual(name: str) -> Name:
    if name == "phase":
        return Name(r"\theta")
    found = re.fullmatch(r"([^\W\d_]+)([0-9]*)((?:_[^\W_]+)*)_?", name)
    if found is None or (stem := _letter(found[1])) is None:
        return Name(text(name))
    subscripts = [found[2]] if found[2] else []
    for word in found[3].split("_")[1:]:
        if word in _ACCENTS:
            stem = rf"\{word}{{{stem}}}"
        else:
            subscripts.append(word if word.isdecimal() else _letter(word) or text(word))
    return Name(stem, tuple(subscripts))


def spelled(names: Iterable[str]) -> dict[str, Name]:
    """Spell ``phi`` as φ and ``x_tilde`` as x̃. Names that would look alike stay text."""
    found: dict[str, Name] = {}
    for name in sorted(names, key=lambda name: name == "phase"):
        usual = _usual(name)
        found[name] = Name(text(name)) if usual in found.values() else usual
    return found


def _ratio(value: float, largest: int) -> Fraction | None:
    """Return the small fraction that ``value`` is, but for rounding."""
    fraction = Fraction(value).limit_denominator(largest)
    close = abs(fraction - value) <= 2 * math.ulp(value)
    return fraction if close and 0 < fraction.numerator <= largest else None


def number(value: float) -> str:
    """Typeset a number. Python has folded ``2 * np.pi`` and ``1 / 3``, so those are found again."""
    if math.isnan(value):
        return r"\text{undefined}"
    if value < 0:
        return "-" + number(-value)
    if math.isinf(value):
        return r"\infty"
    digits, rest = f"{abs(value):.{_DIGITS}g}", ""
    if float(digits) != value:
        if 1e-3 < value < 1e3 and (exact := _exact(value)):
            return exact
        # Cut and not rounded, so that the digits before the dots are true.
        mantissa, _, power = f"{value:.14e}".partition("e")
        digits, rest = f"{float(f'{mantissa[:7]}e{power}'):#.6g}", r"\ldots"
    mantissa, _, power = digits.partition("e")
    if not power:
        return mantissa + rest
    return ("" if mantissa == "1" else rf"{mantissa}{rest} \times ") + f"10^{{{int(power)}}}"


def _exact(value: float) -> str | None:
    for scale, above, below in ((1, "", ""), (1 / math.pi, r"\pi", ""), (math.pi, "", r"\pi")):
        if fraction := _ratio(value * scale, 180):
            top, bottom = (
                f"{'' if factor == 1 and symbol else factor}{symbol}"
                for factor, symbol in zip(fraction.as_integer_ratio(), (above, below), strict=True)
            )
            return top if bottom == "1" else rf"\frac{{{top}}}{{{bottom}}}"
    square = round(value * value)
    return rf"\sqrt{{{square}}}" if square < 100 and math.sqrt(square) == value else None
