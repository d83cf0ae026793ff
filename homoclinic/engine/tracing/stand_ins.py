"""Lets ``math``, ``cmath``, ``int``, ``complex``, ``np.take`` and ``np.zeros`` take symbols.

They are C functions that insist on a plain number, and offer no hook. So once a trace has stumbled
on one, stand-ins take their places. A stand-in passes plain numbers on to the original, so other
threads see no change.
"""

import cmath
import functools
import math
import sys
import threading
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from types import FrameType, FunctionType
from typing import Any

import numpy as np

from homoclinic.engine.system import Value
from homoclinic.engine.tracing import tables
from homoclinic.engine.tracing.arrays import Scalar, SymbolArray, elementwise, wrapped
from homoclinic.engine.tracing.complexes import as_complex
from homoclinic.engine.tracing.operations import COMPOSITES, LIBRARY, PRIMITIVES
from homoclinic.engine.tracing.references import filled_cells, is_library
from homoclinic.errors import is_ours

_RENAMED = {c_name: name for name, c_name in LIBRARY.items()} | {"pow": "power"}


def _log(x: Value, base: Value = None) -> Value:
    return np.log(x) if base is None else np.log(x) / np.log(base)


def _hypot(first: Value, *others: Value) -> Value:
    def join(total: Value, other: Value) -> Value:
        # Two zeros would give a slope of NaN, though a later argument may make it well defined.
        return np.where((total == 0) & (other == 0), 0.0, np.hypot(total, other))

    if not others:
        return abs(first)
    return np.hypot(functools.reduce(join, others[:-1], first), others[-1])


def _remainder(x: Value, y: Value) -> Value:
    """Take away the nearest multiple, or the even one of two. Each subtraction is exact."""
    size = abs(y)
    rest = abs(x) % (2 * size)
    less = rest - size
    nearest = np.where(2 * rest <= size, rest, np.where(2 * less < size, less, less - size))
    return np.copysign(1.0, x) * nearest


_OWN_FORMS: dict[str, Callable[..., Value]] = {
    "log": _log,
    "hypot": _hypot,
    "remainder": _remainder,  # not numpy's, which is `%`
}


_COMPLEX_FORMS: dict[str, Callable[..., Value]] = {
    "phase": lambda z: np.arctan2(z.imag, z.real),
    "polar": lambda z: (abs(z), np.arctan2(z.imag, z.real)),
    "rect": lambda size, angle: size * np.exp(1j * angle),
    "log": lambda *arguments: _log(*map(as_complex, arguments)),
    **{
        name: functools.partial(lambda name, z: getattr(np, name)(as_complex(z)), name)
        for name in ("exp", "sqrt", "sin", "cos", "tan", "sinh", "cosh", "tanh")
    },
}


def _stand_in(original: Callable[..., Value], form: Callable[..., Value] | str) -> Any:
    def function(*arguments: Value, **options: Value) -> Value:
        symbols = [argument for argument in arguments if isinstance(argument, Scalar)]
        if not symbols:
            return original(*arguments, **options)
        return symbols[0].call(form, *arguments) if isinstance(form, str) else form(*arguments)

    return function


# Holding the originals keeps their ids from being reused.
_STAND_INS = {
    id(original): (original, _stand_in(original, _OWN_FORMS.get(name, _RENAMED.get(name, name))))
    for name, original in vars(math).items()
    if _RENAMED.get(name, name) in {*PRIMITIVES, *COMPOSITES}
} | {
    id(original := getattr(cmath, name)): (original, _stand_in(original, form))
    for name, form in _COMPLEX_FORMS.items()
}


def _take(table: Value, index: Value, *rest: Value, **options: Value) -> Value:
    if isinstance(index, Scalar | SymbolArray) and not (rest or options):
        return elementwise(functools.partial(tables.take, table), [index])
    return _TAKE(table, index, *rest, **options)


_TAKE: Any = np.take
_STAND_INS[id(_TAKE)] = _TAKE, _take


def _type_like(original: type, form: Callable[..., Value]) -> type:
    """Return what serves for a built-in type in calls, in ``isinstance`` and as a dtype."""
    behaviour = {
        "__call__": staticmethod(_stand_in(original, form)),
        "__instancecheck__": staticmethod(original.__instancecheck__),
        "dtype": np.dtype(original),
    }
    return type("StandIn", (type,), behaviour)(original.__name__, (), {})  # type: ignore[no-any-return]


_TYPES = {
    "int": _type_like(int, np.trunc),
    "complex": _type_like(complex, lambda real, imag=0.0: as_complex(real) + 1j * imag),
}


def install(frames: list[FrameType], functions: Iterable[FunctionType], undo: ExitStack) -> bool:
    """Put the next kind of stand-ins wherever these frames and functions could find the originals.

    Return whether anything was replaced. Closing ``undo`` puts the originals back.
    """
    own = [frame for frame in frames if not is_library(frame.f_code.co_filename)] or frames[:1]
    return _functions(frames, functions, undo) or _types(own, undo) or _empty_arrays(undo)


def _types(frames: Iterable[FrameType], undo: ExitStack) -> bool:
    replaced = False
    for frame in frames:
        for name in (_TYPES.keys() & frame.f_code.co_names) - frame.f_globals.keys():
            frame.f_globals[name] = _TYPES[name]
            undo.callback(frame.f_globals.pop, name)
            replaced = True
    return replaced


def _empty_arrays(undo: ExitStack) -> bool:
    """Let the arrays of floats that a rule makes, to fill them, hold symbols."""
    if hasattr(np.zeros, "original"):
        return False
    tracer = threading.get_ident()

    def make(original: Callable[..., np.ndarray], *arguments: Value, **options: Value) -> Value:
        made, caller = original(*arguments, **options), sys._getframe(1).f_code.co_filename
        is_rule = threading.get_ident() == tracer and not (is_library(caller) or is_ours(caller))
        return wrapped(made.astype(object)) if is_rule and made.dtype.char in "dD" else made

    for name in ("zeros", "ones", "empty", "full"):
        stand_in: Any = functools.partial(make, getattr(np, name))
        stand_in.original = getattr(np, name)
        setattr(np, name, stand_in)
        undo.callback(setattr, np, name, stand_in.original)
    return True


def _functions(
    frames: Iterable[FrameType], functions: Iterable[FunctionType], undo: ExitStack
) -> bool:
    replaced = False
    for namespace in (vars(math), vars(cmath), vars(np), *(frame.f_globals for frame in frames)):
        for name, value in list(namespace.items()):
            if id(value) in _STAND_INS:
                namespace[name] = _STAND_INS[id(value)][1]
                undo.callback(namespace.__setitem__, name, value)
                replaced = True
    for function in functions:
        for cell, value in filled_cells(function):
            if id(value) in _STAND_INS:
                cell.cell_contents = _STAND_INS[id(value)][1]
                undo.callback(setattr, cell, "cell_contents", value)
                replaced = True
    return replaced
