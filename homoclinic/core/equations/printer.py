"""Typesets one expression, with the parentheses that its meaning needs."""

import itertools
import re
from collections.abc import Mapping
from enum import IntEnum
from typing import NamedTuple

from homoclinic.core.equations import spelling
from homoclinic.engine.tracing.graph import Symbol

_FUNCTIONS = {
    **{name: "\\" + name for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log")},
    **{name: "\\" + name for name in ("arcsin", "arccos", "arctan")},
    **{"minimum": r"\min", "fmin": r"\min", "maximum": r"\max", "fmax": r"\max"},
    **{
        "log2": r"\log_{2}",
        "log10": r"\log_{10}",
        "gamma": r"\Gamma",
        "j0": "J_{0}",
        "j1": "J_{1}",
    },
}
_LISTED = 6  # entries of a table
_RENAMED = {"sign": "sgn", "rint": "round", "arctan2": "atan2"}
_BRACKETS = {
    "absolute": (r"\left|", r"\right|"),
    "floor": (r"\left\lfloor ", r"\right\rfloor"),
    "ceil": (r"\left\lceil ", r"\right\rceil"),
    "sqrt": (r"\sqrt{", "}"),
    "cbrt": (r"\sqrt[3]{", "}"),
}
_RELATIONS = {  # and the same with the sides swapped
    "less": ("<", ">"),
    "less_equal": (r"\le", r"\ge"),
    "equal": ("=", "="),
    "not_equal": (r"\ne", r"\ne"),
}
_CONNECTIVES = {"logical_and": r" \text{ and } ", "logical_or": r" \text{ or } "}


class _Binding(IntEnum):
    """How tightly a piece of text holds together."""

    LOOSE = 0  # cases and mod
    SUM = 1  # also a leading minus
    PRODUCT = 2
    FACTOR = 3  # a fraction, a power or a function
    ATOM = 4


class _Piece(NamedTuple):
    text: str
    binding: _Binding

    def within(self, binding: _Binding) -> str:
        return self.text if self.binding >= binding else rf"\left({self.text}\right)"


class Printer:
    """Writes expressions in LaTeX. ``names`` holds the text of named symbols, by their index."""

    def __init__(self, names: Mapping[int, str]) -> None:
        self.names = dict(names)

    def __call__(self, symbol: Symbol) -> str:
        """Typeset an expression."""
        return self._piece(symbol).text

    def _is(self, symbol: Symbol, *operations: str) -> bool:
        return symbol.operation in operations and symbol.index not in self.names

    def _piece(self, symbol: Symbol) -> _Piece:
        if symbol.index in self.names:
            return _Piece(self.names[symbol.index], _Binding.ATOM)
        operation, arguments = symbol.operation, symbol.arguments
        match operation:
            case "constant":
                return _number(symbol.value)
            case "add" | "subtract":
                return self._sum(symbol)
            case "multiply" | "negative":
                negative, piece = self._unsigned(symbol)
                minus = _Piece("-" + piece.within(_Binding.PRODUCT), _Binding.SUM)
                return minus if negative else piece
            case "divide":
                return _Piece(self._fraction(symbol), _Binding.FACTOR)
            case "floor_divide":
                return _Piece(self._fraction(symbol).join(_BRACKETS["floor"]), _Binding.ATOM)
            case "power":
                return self._power(arguments[0], self(arguments[1]))
            case "hypot":
                squares = " + ".join(self._power(side, "2").text for side in arguments)
                return _Piece(rf"\sqrt{{{squares}}}", _Binding.FACTOR)
            case "remainder":
                left, right = map(self._piece, arguments)
                modulus = right.text if arguments[1].operation == "constant" else None
                sides = left.within(_Binding.ATOM), modulus or right.within(_Binding.ATOM)
                return _Piece(r" \bmod ".join(sides), _Binding.LOOSE)
            case "lookup":
                shown = [spelling.number(x) for x in symbol.table[:_LISTED]]
                listed = ", ".join(shown + [r"\ldots"] * (len(symbol.table) > _LISTED))
                return _Piece(rf"\left[{listed}\right]_{{{self(arguments[0])}}}", _Binding.FACTOR)
            case "where":
                return _Piece(self._cases(symbol), _Binding.LOOSE)
        if operation in _BRACKETS:
            binding = _Binding.FACTOR if operation in ("sqrt", "cbrt") else _Binding.ATOM
            return _Piece(self(arguments[0]).join(_BRACKETS[operation]), binding)
        if operation in (*_RELATIONS, *_CONNECTIVES, "logical_not"):  # as the number 0 or 1
            return _Piece(rf"\mathbf{{1}}\left[{self._condition(symbol)}\right]", _Binding.FACTOR)
        name = _FUNCTIONS.get(operation) or spelling.text(
            _RENAMED.get(operation, operation)
        ).replace("mathrm", "operatorname", 1)
        return _Piece(rf"{name}\left({', '.join(map(self, arguments))}\right)", _Binding.FACTOR)

    def _fraction(self, symbol: Symbol) -> str:
        above, below = map(self, symbol.arguments)
        return rf"\frac{{{above}}}{{{below}}}"

    def _power(self, base: Symbol, exponent: str) -> _Piece:
        return _Piece(f"{self._piece(base).within(_Binding.ATOM)}^{{{exponent}}}", _Binding.FACTOR)

    def _sum(self, symbol: Symbol) -> _Piece:
        left, right = symbol.arguments
        if left.equals(0) and symbol.operation == "add":  # how Python's sum begins
            return self._piece(right)
        negative, term = self._unsigned(right)
        minus = negative != (symbol.operation == "subtract")
        shown = term.within(_Binding.PRODUCT if minus or term.text[0] == "-" else _Binding.SUM)
        first = self._piece(left).within(_Binding.SUM)
        return _Piece(f"{first} {'-' if minus else '+'} {shown}", _Binding.SUM)

    def _factors(self, symbol: Symbol) -> tuple[bool, list[Symbol]]:
        """Return whether a product is negative, and its factors without their signs."""
        if self._is(symbol, "multiply", "negative"):
            parts = list(map(self._factors, symbol.arguments))
            signs = sum(negative for negative, _ in parts) + (symbol.operation == "negative")
            return signs % 2 == 1, [factor for _, factors in parts for factor in factors]
        if self._is(symbol, "constant") and symbol.value < 0:
            return True, [symbol.graph.lift(-symbol.value)]
        return False, [symbol]

    def _unsigned(self, symbol: Symbol) -> tuple[bool, _Piece]:
        """Return whether an expression has a minus before it, and the rest."""
        negative, factors = self._factors(symbol)
        factors = [factor for factor in factors if not factor.equals(1)] or factors[:1]
        pieces = []
        for _, run in itertools.groupby(factors, lambda factor: factor.index):
            factor, *repeats = run
            pieces.append(
                self._power(factor, str(len(repeats) + 1)) if repeats else self._piece(factor)
            )
        if len(pieces) == 1:
            return negative, pieces[0]
        first, *others = (piece.within(_Binding.PRODUCT) for piece in pieces)
        for other in others:
            # Side by side, two numbers would read as one, and 2 and ½ as two and a half.
            is_number = re.match(r"\d|\\(frac|mathbf)\{\d", other)
            first += (r" \cdot " if is_number else r" \, ") + other
        return negative, _Piece(first, _Binding.PRODUCT)

    def _cases(self, symbol: Symbol) -> str:
        rows: list[str] = []
        while self._is(symbol, "where"):
            condition, value, symbol = symbol.arguments
            word = "else if" if rows else "if"
            shown = self._piece(value)
            inner = shown.within(_Binding.SUM) if self._is(value, "where") else shown.text
            rows.append(rf"{inner} & \text{{{word} }} {self._condition(condition)}")
        rows.append(rf"{self(symbol)} & \text{{otherwise}}")
        return r"\begin{cases} " + r" \\ ".join(rows) + r" \end{cases}"

    def _condition(self, symbol: Symbol, inside: str | None = None) -> str:
        operation = symbol.operation
        if self._is(symbol, *_RELATIONS):
            left, right = (self._piece(side).within(_Binding.SUM) for side in symbol.arguments)
            relation, swapped = _RELATIONS[operation]
            if symbol.arguments[0].operation == "constant":
                return f"{right} {swapped} {left}"
            return f"{left} {relation} {right}"
        if self._is(symbol, *_CONNECTIVES):
            parts = (self._condition(part, operation) for part in symbol.arguments)
            joined = _CONNECTIVES[operation].join(parts)
            return joined if inside in (None, operation) else rf"\left({joined}\right)"
        if self._is(symbol, "logical_not"):
            return rf"\text{{not }} \left({self._condition(symbol.arguments[0])}\right)"
        return rf"{self._piece(symbol).within(_Binding.SUM)} \ne 0"


def _number(value: float) -> _Piece:
    text = spelling.number(value)
    if value < 0:
        return _Piece(text, _Binding.SUM)
    return _Piece(text, _Binding.ATOM if re.fullmatch(r"[\d.]+|\\pi", text) else _Binding.FACTOR)
