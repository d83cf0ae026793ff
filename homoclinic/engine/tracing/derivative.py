"""Exact derivatives of a graph, in forward mode. ``None`` stands for a derivative that is zero."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from homoclinic.engine.system import Value
from homoclinic.engine.tracing.graph import Symbol, ordered

#: Operations with a finite value where their slope is not finite.
_STEEP = ("sqrt", "cbrt", "power", "hypot", "arcsin", "arccos", "arccosh")


def jacobian(outputs: Sequence[Symbol], inputs: Sequence[Symbol]) -> list[list[Symbol | None]]:
    """Return the derivative of each output (row) with respect to each input (column)."""
    symbols = ordered(outputs)
    columns = []
    for variable in inputs:
        slopes: dict[int, Value] = {variable.index: variable.graph.lift(1.0)}
        for symbol in symbols:
            inner = [slopes.get(argument.index) for argument in symbol.arguments]
            if any(slope is not None for slope in inner):
                slopes[symbol.index] = _chain(symbol, inner)
        columns.append([slopes.get(output.index) for output in outputs])
    return [list(row) for row in zip(*columns, strict=True)]


def _chain(symbol: Symbol, inner: list[Value]) -> Value:
    if symbol.operation == "where":
        if inner[1] is None and inner[2] is None:
            return None
        # Selecting, unlike multiplying by zero, keeps out a NaN from the branch not taken.
        branches = [0.0 if slope is None else slope for slope in inner[1:]]
        return symbol.graph.apply("where", symbol.arguments[0], *branches)
    terms = [
        _term(symbol, partial(symbol, *symbol.arguments), slope)
        for partial, slope in zip(_PARTIALS.get(symbol.operation, ()), inner, strict=False)
        if slope is not None
    ]
    return sum(terms[1:], terms[0]) if terms else None


def _term(symbol: Symbol, partial: Value, slope: Value) -> Value:
    """Let a flat branch win over an infinite partial, as in ``sqrt(maximum(x, 0))`` below zero."""
    if symbol.operation in _STEEP and any(
        part.operation == "where" and any(branch.equals(0) for branch in part.arguments[1:])
        for part in ordered([symbol.graph.lift(slope)])
    ):
        return np.where(slope == 0, 0.0, partial * slope)
    return partial * slope


def _power_by_base(value: Value, x: Value, y: Value) -> Value:
    at_zero = np.where((y > 1) | (y == 0), 0.0, np.where(y == 1, 1.0, math.inf))
    return np.where(x == 0, at_zero, y * value / x)


def _digamma(x: Value) -> Value:
    positive = np.where(x > 0, x, 1 - x)
    far = positive + 16
    series = np.polyval([1 / 132, -1 / 240, 1 / 252, -1 / 120, 1 / 12, 0], [1 / (far * far)])[0]
    value = np.log(far) - 0.5 / far - series - sum(1 / (positive + k) for k in range(16))
    return np.where(x > 0, value, value - np.pi / np.tan(np.pi * x))


# For each operation, its partial derivatives as functions of (its value, *its arguments).
# Operations that are left out are piecewise constant. At a corner, the slope on the right counts.
_PARTIALS: dict[str, tuple[Callable[..., Value], ...]] = {
    "add": (lambda v, x, y: 1.0, lambda v, x, y: 1.0),
    "subtract": (lambda v, x, y: 1.0, lambda v, x, y: -1.0),
    "multiply": (lambda v, x, y: y, lambda v, x, y: x),
    "divide": (lambda v, x, y: 1 / y, lambda v, x, y: -v / y),
    "power": (_power_by_base, lambda v, x, y: np.where(v == 0, 0.0, v * np.log(x))),
    "hypot": (lambda v, x, y: x / v, lambda v, x, y: y / v),
    "arctan2": (lambda v, y, x: x / (x * x + y * y), lambda v, y, x: -y / (x * x + y * y)),
    "remainder": (lambda v, x, y: 1.0, lambda v, x, y: -(x // y)),
    "copysign": (lambda v, x, y: np.copysign(1.0, x) * np.copysign(1.0, y),),
    "negative": (lambda v, x: -1.0,),
    "absolute": (lambda v, x: np.copysign(1.0, x),),
    "sqrt": (lambda v, x: 0.5 / v,),
    "cbrt": (lambda v, x: 1 / (3 * v * v),),
    "exp": (lambda v, x: v,),
    "expm1": (lambda v, x: np.exp(x),),
    "log": (lambda v, x: 1 / x,),
    "log1p": (lambda v, x: 1 / (1 + x),),
    "log2": (lambda v, x: 1 / (x * math.log(2)),),
    "log10": (lambda v, x: 1 / (x * math.log(10)),),
    "sin": (lambda v, x: np.cos(x),),
    "cos": (lambda v, x: -np.sin(x),),
    "tan": (lambda v, x: 1 + v * v,),
    "arcsin": (lambda v, x: 1 / np.sqrt((1 - x) * (1 + x)),),
    "arccos": (lambda v, x: -1 / np.sqrt((1 - x) * (1 + x)),),
    "arctan": (lambda v, x: 1 / (1 + x * x),),
    "sinh": (lambda v, x: np.cosh(x),),
    "cosh": (lambda v, x: np.sinh(x),),
    # 1 - tanh² would round to zero from |x| = 19 on.
    "tanh": (lambda v, x: np.exp(-2 * abs(x)) * (1 + abs(v)) ** 2,),
    "arcsinh": (lambda v, x: 1 / np.hypot(x, 1.0),),
    "arccosh": (lambda v, x: 1 / (np.sqrt(x - 1) * np.sqrt(x + 1)),),
    "arctanh": (lambda v, x: 1 / ((1 - x) * (1 + x)),),
    "erf": (lambda v, x: np.exp(-x * x) * (2 / math.sqrt(math.pi)),),
    "erfc": (lambda v, x: np.exp(-x * x) * (-2 / math.sqrt(math.pi)),),
    "gamma": (lambda v, x: v * _digamma(x),),
    "lgamma": (lambda v, x: _digamma(x),),
}
