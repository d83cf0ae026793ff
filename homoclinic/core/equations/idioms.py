"""Finds again what tracing took apart: ``min``, ``max``, ``ceil`` and their like."""

import functools
import inspect
import math
from collections.abc import Callable, Sequence

import numpy as np

from homoclinic.arithmetic.values import Value
from homoclinic.engine.tracing.graph import Graph, Symbol
from homoclinic.engine.tracing.operations import COMPOSITES
from homoclinic.engine.tracing.rewrite import substitute

_MAX_DEPTH = 12  # of the search for the one place in which two branches differ
_ARITHMETIC = ("add", "subtract", "multiply", "divide", "negative")
_FORMS: list[tuple[str, Callable[..., Value]]] = [
    *((name, COMPOSITES[name]) for name in ("minimum", "maximum", "fmin", "fmax", "logaddexp")),
    *((name, COMPOSITES[name]) for name in ("ceil", "trunc", "fmod", "floor_divide", "sinc")),
    *((name, COMPOSITES[name]) for name in ("nan_to_num", "not_equal", "expit")),
    ("minimum", lambda x, y: np.where(y < x, y, x)),  # Python's own
    ("maximum", lambda x, y: np.where(x < y, y, x)),
]


@functools.cache
def _patterns() -> list[tuple[str, Symbol]]:
    graph = Graph()
    blanks = [graph.leaf("blank", number) for number in range(2)]
    return [
        (name, graph.lift(form(*blanks[: len(inspect.signature(form).parameters)])))
        for name, form in _FORMS
    ]


def _matches(pattern: Symbol, symbol: Symbol, filled: dict[float, Symbol]) -> bool:
    if pattern.operation == "blank":
        return filled.setdefault(pattern.value, symbol) is symbol
    pairs = zip(pattern.arguments, symbol.arguments, strict=True)
    return (pattern.operation, pattern.value) == (symbol.operation, symbol.value) and all(
        _matches(one, other, filled) for one, other in pairs
    )


def _recognized(symbol: Symbol) -> tuple[str, list[Symbol]] | None:
    """Return the function of which this is the traced form, and its arguments."""
    for name, pattern in _patterns():
        filled: dict[float, Symbol] = {}
        if _matches(pattern, symbol, filled):
            return name, [filled[number] for number in sorted(filled)]
    return None


def _joined(condition: Symbol, yes: Symbol, no: Symbol, depth: int = 0) -> Symbol | None:
    """Write a branch as one expression, if its two sides differ only by a ``min`` or ``max``.

    Python's ``min`` is an ``if``, so the trace holds all that follows it twice.
    """
    graph = condition.graph
    if yes is no:
        return yes
    if _recognized(choice := graph.apply("where", condition, yes, no)):
        return choice
    if depth > _MAX_DEPTH or yes.operation != no.operation or not yes.arguments:
        return None
    arguments = []
    for one, other in zip(yes.arguments, no.arguments, strict=True):
        if (argument := _joined(condition, one, other, depth + 1)) is None:
            return None
        arguments.append(argument)
    return yes.with_arguments(arguments) if yes.table is no.table else None


def is_undefined(symbol: Symbol) -> bool:
    """Tell whether this is the constant NaN."""
    return symbol.operation == "constant" and math.isnan(symbol.value)


def tidied(roots: Sequence[Symbol]) -> list[Symbol]:
    """Return equal expressions, with operations that no kernel knows but every reader does."""

    def join(symbol: Symbol, arguments: list[Symbol]) -> Symbol | None:
        if symbol.operation in _ARITHMETIC and any(map(is_undefined, arguments)):
            return symbol.graph.lift(math.nan)
        if symbol.operation == "exp" and arguments[0].operation == "log":  # r, derived from w
            (height,) = arguments[0].arguments
            return height if height.operation in ("absolute", "sqrt", "hypot") else None
        if symbol.operation == "where":
            condition, yes, no = arguments
            return _joined(condition, yes, no)
        return None

    roots = substitute(roots, [], join)
    renamed: dict[int, Symbol] = {}

    def rename(symbol: Symbol, arguments: list[Symbol]) -> Symbol:
        if found := _recognized(symbol):
            new = symbol.graph.apply(found[0], *(renamed.get(x.index, x) for x in found[1]))
        else:
            new = symbol.with_arguments(arguments)
        renamed[symbol.index] = new
        return renamed[symbol.index]

    return substitute(roots, [], rename)
