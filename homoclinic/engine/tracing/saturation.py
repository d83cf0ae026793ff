"""Derivatives of saturating terms, such as y / (1 + y), in a form that does not cancel.

The quotient rule gives 1/(1 + y) - y/(1 + y)², of which nothing is left beyond y = 10¹⁶. A product
of powers of sums is differentiated instead by its elasticities, d log f / d log y. That of a sum is
the degree of its leading term, less the shares of the others. The leading degrees then cancel
exactly, as 1 - 1, and the small shares remain. Hill's, Hassell's and Holling's functions, the
logistic sigmoid and y / sqrt(1 + y²) are all of this kind.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from homoclinic.arithmetic.values import Value
from homoclinic.engine.tracing.graph import Symbol

#: The usual derivative stands until it has lost 20 bits, and so is right to ten digits.
_CANCELLED = 2.0**-20
_MOST_PARTS = 32  # that are looked at in one product or sum, which bounds the time of a trace
#: A graph that has filled this share of its limit keeps the usual form, so that it still compiles.
_ROOM = 1 / 3

#: Gives the derivative of a symbol by one input, or None where it is zero.
SlopeOf = Callable[[Symbol], Symbol | None]


class _Power(NamedTuple):
    base: Symbol
    exponent: Value


def mend(product: Symbol, slope_of: SlopeOf, terms: list[Value]) -> Any:
    """Return the derivative of a product or quotient, given the two ``terms`` of the usual one."""
    usual, factors = product.graph.lift(terms[0] + terms[1]), _powers(product, slope_of)
    is_polynomial = all(isinstance(x.exponent, float) and x.exponent > 0 for x in factors.values())
    if is_polynomial or usual.index > _ROOM * product.graph.limit:
        return usual
    # For each base: the leading degree that each factor has in it, and what is left of those.
    bases: dict[int, Symbol] = {}
    degrees: dict[int, list[Value]] = {}
    rests: dict[int, list[Value]] = {}
    for factor, exponent in factors.values():
        summands = [
            (sign, x, {} if slope_of(x) is None else _powers(x, slope_of))
            for sign, x in _summands(factor)
        ]
        for index, power in {k: x for *_, parts in summands for k, x in parts.items()}.items():
            each = [parts[index].exponent if index in parts else 0.0 for *_, parts in summands]
            leading = functools.reduce(_larger, each)
            bases[index] = power.base
            degrees.setdefault(index, []).append(exponent * leading)
            rests.setdefault(index, []).extend(
                (exponent * sign * (degree - leading)) * (summand / factor)
                for degree, (sign, summand, _) in zip(each, summands, strict=True)
                if not _is_same(degree, leading)
            )
    shared = [k for k in bases if len(degrees[k]) > 1 and rests[k]]
    if not any(_may_cancel(degrees[k]) for k in shared):
        return usual
    careful = sum(
        product * (sum(degrees[k]) + sum(rests[k])) * (slope_of(base) / base)
        for k, base in bases.items()
    )
    return product.graph.apply("where", abs(careful) < _CANCELLED * abs(terms[0]), careful, usual)


def _powers(product: Symbol, slope_of: SlopeOf) -> dict[int, _Power]:
    """Split a symbol into powers, by the index of their bases. Constant factors are left out."""
    powers: dict[int, _Power] = {}
    pending, seen = [_Power(product, 1.0)], 0
    while pending:
        (symbol, exponent), seen = pending.pop(), seen + 1
        if symbol is not product and slope_of(symbol) is None:
            continue
        if seen < _MOST_PARTS and (inner := _exponents(symbol, slope_of)):
            pairs = zip(symbol.arguments, inner, strict=False)
            pending += [_Power(base, exponent * power) for base, power in pairs]
        elif symbol.index in powers:
            powers[symbol.index] = _Power(symbol, powers[symbol.index].exponent + exponent)
        else:
            powers[symbol.index] = _Power(symbol, exponent)
    return powers


def _exponents(symbol: Symbol, slope_of: SlopeOf) -> tuple[Value, ...]:
    """Return the powers to which an operation raises the sizes of its first arguments."""
    match symbol.operation:
        case "multiply":
            return 1.0, 1.0
        case "divide":
            return 1.0, -1.0
        case "negative" | "absolute":
            return (1.0,)
        case "sqrt":
            return (0.5,)
        case "power" if slope_of(exponent := symbol.arguments[1]) is None:
            return (exponent.value if exponent.operation == "constant" else exponent,)
    return ()


def _summands(total: Symbol) -> Iterator[tuple[float, Symbol]]:
    """Yield the terms of a sum, with their signs."""
    pending, seen = [(1.0, total)], 0
    while pending:
        (sign, symbol), seen = pending.pop(), seen + 1
        if seen < _MOST_PARTS and symbol.operation in ("add", "subtract"):
            first, last = symbol.arguments
            pending += [(sign, first), (sign if symbol.operation == "add" else -sign, last)]
        else:
            yield sign, symbol


def _larger(one: Value, other: Value) -> Value:
    is_plain = isinstance(one, float) and isinstance(other, float)
    return max(one, other) if is_plain else np.maximum(one, other)


def _is_same(one: Value, other: Value) -> bool:
    is_plain = isinstance(one, float) and isinstance(other, float)
    return bool(one == other) if is_plain else one is other


def _may_cancel(degrees: list[Value]) -> bool:
    """Tell whether the degrees add up to 0, or might for some value of a parameter."""
    return not all(isinstance(x, float) for x in degrees) or sum(degrees) == 0
