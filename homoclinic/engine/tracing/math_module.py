"""Lets the functions of ``math`` accept symbols for the length of a trace.

They are C functions that insist on a float, and offer no hook. So once a trace has stumbled on
one, stand-ins take their places. A stand-in passes plain numbers on to the original, so other
threads see no change.
"""

import functools
import math
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from types import FrameType, FunctionType

import numpy as np

from homoclinic.engine.system import Value
from homoclinic.engine.tracing.graph import Symbol
from homoclinic.engine.tracing.operations import COMPOSITES, LIBRARY, PRIMITIVES
from homoclinic.engine.tracing.references import filled_cells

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


def _stand_in(name: str) -> Callable[..., Value]:
    original = getattr(math, name)

    def function(*arguments: Value) -> Value:
        symbols = [argument for argument in arguments if isinstance(argument, Symbol)]
        if not symbols:
            return original(*arguments)
        if name in _OWN_FORMS:
            return _OWN_FORMS[name](*arguments)
        return symbols[0].call(_RENAMED.get(name, name), *arguments)

    return function


# Holding the originals keeps their ids from being reused.
_STAND_INS = {
    id(original): (original, _stand_in(name))
    for name, original in vars(math).items()
    if _RENAMED.get(name, name) in {*PRIMITIVES, *COMPOSITES}
}


def install(
    frames: Iterable[FrameType], functions: Iterable[FunctionType], undo: ExitStack
) -> bool:
    """Put stand-ins wherever these frames and functions could find ``math``'s own functions.

    Return whether anything was replaced. Closing ``undo`` puts the originals back.
    """
    replaced = False
    for namespace in (vars(math), *(frame.f_globals for frame in frames)):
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
