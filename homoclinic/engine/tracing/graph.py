"""The expression graph, and the symbols that record it while a rule runs on them."""

from __future__ import annotations

import functools
import math
import numbers
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from homoclinic.engine.system import Value, Values
from homoclinic.engine.tracing.operations import COMPOSITES, PRIMITIVES, TRUTH_VALUES
from homoclinic.engine.wide import Wide

MAX_NODES = 50_000

_ARRAYS = (np.ndarray, list, tuple)


class UntraceableError(Exception):
    """The function did something with a symbol that a graph cannot record."""


class Graph:
    """A set of expressions in which equal subexpressions are one object."""

    def __init__(self) -> None:
        self._symbols: dict[tuple[object, ...], Symbol] = {}
        #: Answers an ``if`` on a symbol. The tracer sets it.
        self.decide: Callable[[Symbol], bool] | None = None
        #: The last refusal. A rule that catches it must still not be compiled.
        self.refusal: UntraceableError | None = None

    def refuse(self, reason: str) -> NoReturn:
        """Give up the trace."""
        self.refusal = UntraceableError(reason)
        raise self.refusal

    def leaf(self, operation: str, value: float) -> Symbol:
        """Return a constant, or the input of this kind and number."""
        return self._intern(operation, (), value)

    def lift(self, value: object) -> Symbol:
        """Return a symbol for any real number that a rule may mix with its symbols."""
        if type(value) is Symbol and value.graph is self:
            return value
        if type(value) is float or type(value) is int:
            return self.leaf("constant", float(value))
        if isinstance(value, np.ndarray) and value.size == 1:
            value = value.item()
        if isinstance(value, Symbol):
            if value.graph is not self:
                self.refuse("it keeps a value from one call to the next")
            return value
        if isinstance(value, Wide):
            return self.apply("scale", value.mantissa, value.exponent)
        if not isinstance(value, numbers.Real | np.bool_):
            self.refuse(f"a {type(value).__name__} is not a real number")
        return self.leaf("constant", float(value))

    def apply(self, operation: str, *arguments: Value) -> Symbol:
        """Return the result of a primitive operation."""
        lifted = tuple(map(self.lift, arguments))
        simpler = _simplify(operation, lifted)
        return self._intern(operation, lifted, 0) if simpler is None else self.lift(simpler)

    def _intern(self, operation: str, arguments: tuple[Symbol, ...], value: float) -> Symbol:
        key = (operation, *[x.index for x in arguments]) if arguments else (operation, repr(value))
        if key not in self._symbols:
            if len(self._symbols) >= MAX_NODES:
                self.refuse(f"it has more than {MAX_NODES} operations")
            self._symbols[key] = Symbol(self, len(self._symbols), operation, arguments, value)
        return self._symbols[key]


class Symbol(NDArrayOperatorsMixin):
    """A node of a graph, which behaves like a float."""

    __slots__ = ("arguments", "graph", "index", "operation", "value")
    __hash__ = None  # type: ignore[assignment]

    def __init__(
        self, graph: Graph, index: int, operation: str, arguments: tuple[Symbol, ...], value: float
    ) -> None:
        self.graph = graph
        self.index = index
        self.operation = operation
        self.arguments = arguments
        self.value = value

    def equals(self, constant: float) -> bool:
        """Tell whether this is that very constant."""
        return self.operation == "constant" and self.value == constant

    def __array_ufunc__(
        self, ufunc: np.ufunc, method: str, *inputs: Value, **options: Any
    ) -> Value:
        name = ufunc.__name__
        if isinstance(options.get("out", (None,))[0], Symbol):
            del options["out"]  # `x += y` makes a new symbol
        known = name in PRIMITIVES or name in COMPOSITES
        if method != "__call__" or options or not known or getattr(np, name, None) is not ufunc:
            self.graph.refuse(f"{name} has no compiled form")
        if any(isinstance(x, _ARRAYS) and np.ndim(x) for x in inputs):
            return _elementwise(functools.partial(self.call, name), inputs, ufunc.nout)
        return self.call(name, *inputs)

    def call(self, name: str, *inputs: Value) -> Value:
        """Apply the primitive or composite operation of that name."""
        if name in COMPOSITES:
            return COMPOSITES[name](*map(self.graph.lift, inputs))
        return self.graph.apply(name, *inputs)

    def __array_function__(self, function: Any, types: object, args: Any, kwargs: Any) -> Value:
        if function in (np.where, np.clip) and len(args) == 3 and not kwargs:
            if all(argument is not None for argument in args):
                return _elementwise(functools.partial(self.call, function.__name__), args, 1)
        elif function in (np.sinc, np.nan_to_num):
            if len(args) != 1 or kwargs:
                self.graph.refuse(f"{function.__name__} has no compiled form with options")
            return self.call(function.__name__, self)
        elif function in (np.round, np.around):
            return round(self, *args[1:], *kwargs.values())
        elif function is np.select:
            return _select(*args, **kwargs)
        return function.__wrapped__(*args, **kwargs)

    def __getattr__(self, name: str) -> Value:
        # On an array of objects, np.sin calls each element's `sin` method.
        if name in PRIMITIVES or name in COMPOSITES:
            return functools.partial(self.call, name, self)
        if name == "real":
            return self
        raise AttributeError(f"'float' object has no attribute {name!r}")

    def __mul__(self, other: Value) -> Value:
        if isinstance(other, list | tuple):  # a swept whole number, which would repeat the list
            self.graph.refuse("it needs a variable as an integer")
        return super().__mul__(other)

    def __rmul__(self, other: Value) -> Value:
        return self * other if isinstance(other, list | tuple) else super().__rmul__(other)

    def __bool__(self) -> bool:
        if self.operation == "constant":
            return bool(self.value)
        if self.graph.decide is None:
            self.graph.refuse("it keeps a value from one call to the next")
        return self.graph.decide(self)

    def __float__(self) -> float:
        self.graph.refuse("it needs the plain value of a variable")

    def __index__(self) -> int:
        self.graph.refuse("it needs a variable as an integer")

    def __floor__(self) -> Value:
        return np.floor(self)

    def __ceil__(self) -> Value:
        return np.ceil(self)

    def __trunc__(self) -> Value:
        return np.trunc(self)

    def __round__(self, digits: int = 0) -> Value:
        return np.rint(self * 10.0**digits) / 10.0**digits

    def __copy__(self) -> Symbol:
        return self

    def __deepcopy__(self, memo: object) -> Symbol:
        return self

    def __repr__(self) -> str:
        return f"<traced {self.operation}>"


numbers.Real.register(Symbol)


def _elementwise(function: Callable[..., Value], inputs: Values, outputs: int) -> Value:
    arrays = [np.asarray(x, dtype=object) for x in inputs]
    return np.frompyfunc(function, len(arrays), outputs)(*arrays)


def _select(condlist: Values, choicelist: Values, default: Value = 0) -> Value:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = np.where(condition, choice, default)
    return default


def _simplify(operation: str, arguments: tuple[Symbol, ...]) -> Value:
    """Return something cheaper with the same value, or None."""
    first, last = arguments[0], arguments[-1]
    match operation:
        case "multiply" | "divide" if last.equals(1):
            return first
        case "multiply" if first.equals(1):
            return last
        case "negative" if first.operation == "negative":
            return first.arguments[0]
        case "negative" if first.operation == "constant":
            return -first.value
        case "absolute" if first.operation in ("absolute", "exp", "hypot", *TRUTH_VALUES):
            return first
        case "where" if arguments[1] is last:
            return last
        case "where" if first.operation == "constant":
            return arguments[1] if first.value else last
        case "power" if last.equals(0.5):
            return np.sqrt(first)
        case "power" if last.operation == "constant" and last.value in range(-4, 5):
            product = math.prod([first] * abs(int(last.value)))
            return product if last.value >= 0 else 1 / product
    return None


def ordered(roots: Iterable[Symbol]) -> list[Symbol]:
    """List all that ``roots`` depend on, each after its arguments, in an order set by shape."""
    found: dict[int, Symbol] = {}
    pending = [(root, False) for root in reversed(list(roots))]
    while pending:
        symbol, ready = pending.pop()
        if ready:
            found.setdefault(symbol.index, symbol)
        elif symbol.index not in found:
            pending.append((symbol, True))
            for argument in reversed(symbol.arguments):
                if argument.index not in found:
                    pending.append((argument, False))
    return list(found.values())


def fingerprint(roots: Sequence[Symbol]) -> str:
    """Spell the expressions out. Equal text means equal mathematics."""
    symbols = ordered(roots)
    place = {symbol.index: position for position, symbol in enumerate(symbols)}
    lines = [(s.operation, s.value, [place[a.index] for a in s.arguments]) for s in symbols]
    return repr((lines, [place[root.index] for root in roots]))
