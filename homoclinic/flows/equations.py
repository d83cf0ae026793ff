"""Traces a right-hand side, and compiles it with the equations that are integrated beside it."""

import contextlib
import functools
import math
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from homoclinic.arithmetic.values import Value, Values
from homoclinic.engine.codegen import machine
from homoclinic.engine.frame import Layout, Plan
from homoclinic.engine.tracing import derivative, rewrite
from homoclinic.engine.tracing.arrays import SymbolArray
from homoclinic.engine.tracing.evaluation import evaluate
from homoclinic.engine.tracing.graph import (
    MAX_NODES,
    Graph,
    Symbol,
    UntraceableError,
    fingerprint,
    ordered,
)
from homoclinic.engine.tracing.stand_ins import with_stand_ins
from homoclinic.engine.tracing.trace import refusing_draws, trace
from homoclinic.execution.lock import LOCK
from homoclinic.flows.field import VectorField

Surface = Callable[[np.ndarray], Value]

_LINEAR = ("add", "subtract", "multiply", "divide", "negative")
_PERIODIC = ("sin", "cos", "tan", "remainder")
_MOST_KEPT = 32


class Code(NamedTuple):
    """Two kernels that read ``width`` values, the time and the parameters.

    Attributes
    ----------
    slopes
        Gives their slopes, the height above the surface, and a number that tells the branches.
    switches
        Gives, for each of the ``decisions``, its outcome, and how fast its margin changes along
        the orbit and along each tangent vector.
    """

    width: int
    slopes: machine.Kernel
    switches: machine.Kernel
    decisions: int


#: The latest code, by the expressions from which it was made.
_compiled: OrderedDict[object, Code] = OrderedDict()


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
        graph.limit = 40 * MAX_NODES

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

    def _decisions(self) -> list[tuple[Symbol, Symbol]]:
        """Return the outcome and the margin of each decision at which a value may jump."""
        moving, found = {x.index for x in [*self._state, self._time]}, []
        for symbol in ordered(self._slopes + self._height):
            if not any(x.index in moving for x in symbol.arguments):
                continue
            moving.add(symbol.index)
            first, last = symbol.arguments[0], symbol.arguments[-1]
            if symbol.operation in ("less", "less_equal"):
                found.append((symbol, first - last))
            elif symbol.operation in ("floor", "rint", "sign"):
                found.append((symbol, first))
            elif symbol.operation == "copysign":
                found.append((last < 0, last))
            elif symbol.operation == "remainder":
                found.append((first // last, first / last))
            elif symbol.operation == "arctan2":
                found.append(((first < 0) & (last < 0), first))
        return found

    @functools.cached_property
    def plain(self) -> Code:
        """The state, with the height above the surface or else the integral of the divergence."""
        return self._code(0)

    @functools.cached_property
    def variational(self) -> Code:
        """The state, with a tangent vector for each variable."""
        return self._code(self.n)

    def _code(self, count: int) -> Code:
        """Return the code with so many tangent vectors. Equal expressions share it."""
        key = self.n, len(self._free), count, fingerprint(self._slopes + self._height)
        with LOCK:
            if key not in _compiled:
                _compiled[key] = self._compile(count)
                if len(_compiled) > _MOST_KEPT:
                    _compiled.popitem(last=False)
            _compiled.move_to_end(key)
            return _compiled[key]

    def _compile(self, count: int) -> Code:
        graph, n = self._graph, self.n
        width = -(-(n + (n * count or 1)) // 4) * 4
        vectors = [[graph.leaf("driver", n + j * n + k) for k in range(n)] for j in range(count)]
        decisions = self._decisions()
        roots = [*self._slopes, *self._height, *(margin for _, margin in decisions)]
        rows = derivative.jacobian(roots, [*self._state, self._time])
        motion: Values = [*self._slopes, 1.0]

        def total(terms: Values) -> Symbol:
            return graph.lift(sum(terms[1:], terms[0]) if terms else 0.0)

        def along(row: Mapping[int, Symbol], vector: Values) -> Symbol:
            return total([slope * vector[k] for k, slope in row.items() if k < len(vector)])

        beside = [along(row, vector) for vector in vectors for row in rows[:n]] or [
            along(rows[n], motion)
            if self._height
            else total([rows[k][k] for k in range(n) if k in rows[k]])
        ]
        zeros = [graph.lift(0.0)] * width
        signature = total([x * math.sqrt(k + 2.1) for k, (x, _) in enumerate(decisions)])
        slopes = [*[*self._slopes, *beside, *zeros][:width], total(self._height), signature]
        switches = [
            part
            for (outcome, _), row in zip(decisions, rows[n + len(self._height) :], strict=True)
            for part in (outcome, *(along(row, vector) for vector in [motion, *vectors]))
        ]
        places = [*range(n), *range(width, width + 1 + len(self._free))]
        leaves = [*self._state, self._time, *self._free]
        inputs = [(x, graph.leaf("driver", k)) for x, k in zip(leaves, places, strict=True)]

        def kernel(outputs: list[Symbol]) -> machine.Kernel:
            plan = Plan(Layout(0, (), 0), False, False, [], rewrite.substitute(outputs, inputs))
            return machine.load(plan, 1, is_scalar=True)

        first = kernel(slopes)
        return Code(width, first, kernel(switches) if switches else first, len(decisions))
