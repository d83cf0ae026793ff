"""Traces a right-hand side, to tell whether its forcing repeats."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from homoclinic.arithmetic.values import Value, Values
from homoclinic.engine.tracing.arrays import SymbolArray
from homoclinic.engine.tracing.evaluation import evaluate
from homoclinic.engine.tracing.graph import (
    Graph,
    Symbol,
    UntraceableError,
    ordered,
)
from homoclinic.engine.tracing.stand_ins import with_stand_ins
from homoclinic.engine.tracing.trace import refusing_draws, trace
from homoclinic.flows.field import VectorField

Surface = Callable[[np.ndarray], Value]

_LINEAR = ("add", "subtract", "multiply", "divide", "negative")
_PERIODIC = ("sin", "cos", "tan", "remainder")


class Equations:
    """A right-hand side as expressions, in which the parameters named ``free`` are left open.

    It raises `UntraceableError` if there are none, or if they are wrong at ``start``.
    """

    def __init__(
        self, field: VectorField, start: np.ndarray, free: Sequence[str], surface: Surface | None
    ) -> None:
        graph = self._graph = Graph()
        self.n = len(start)
        leaves = [graph.leaf("variable", k) for k in range(self.n + 1 + len(free))]
        self._state, self._time, self._free = leaves[: self.n], leaves[self.n], leaves[self.n + 1 :]
        values = {**field.parameters, **dict(zip(free, self._free, strict=True))}
        rhs = getattr(field.rhs, "py_func", field.rhs)  # that of a numba function

        def point() -> SymbolArray:
            return np.array(self._state, object).view(SymbolArray)

        def slopes() -> Values:
            found: Any = with_stand_ins(rhs)(self._time, point(), **values)
            return [found] if isinstance(found, Symbol | float | int) else list(found)

        sources = [rhs, getattr(rhs, "func", None), type(rhs).__call__, surface]
        with refusing_draws(sources):
            self._slopes = trace(graph, slopes)
            self._height = trace(
                graph, lambda: [with_stand_ins(surface)(point())] if surface else []
            )
        given = [*start, 0.0, *(field.parameters[name] for name in free)]
        found = np.array(evaluate(self._slopes, lambda leaf: given[int(leaf.value)]))
        plain = found
        with contextlib.suppress(ArithmeticError, ValueError), np.errstate(all="ignore"):
            plain = field(0.0, start)
        if found.shape != plain.shape or (abs(found - plain) > 1e-6 * abs(plain).max()).any():
            raise UntraceableError("it gives other values for symbols than for numbers")

    def repeats(self, period: float | None, parameters: Sequence[np.ndarray] = ()) -> bool:
        """Tell whether it surely has this period in time at all parameters, or needs no time."""
        times = np.sqrt(np.arange(2, 18))[:, None] ** 5 / 7 * (period or 0)

        def at(symbol: Symbol, times: np.ndarray) -> np.ndarray:
            given = [*np.sqrt(np.arange(self.n) + 0.3), times, *parameters]
            return evaluate([symbol], lambda leaf: given[int(leaf.value)])[0]

        growing = {self._time.index}
        for symbol in ordered(self._slopes):
            if not any(x.index in growing for x in symbol.arguments):
                continue
            if symbol.operation in _LINEAR:
                growing.add(symbol.index)
            elif period is None or symbol.operation not in _PERIODIC:
                return False
            else:
                now, later = at(symbol, times), at(symbol, times + period)
                if not (abs(later - now) <= 1e-9 * abs(now).max(axis=0)).all():
                    return False
        return not any(x.index in growing for x in self._slopes)
