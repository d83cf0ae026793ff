"""Finds what a user's functions refer to: their helpers, and any random generators."""

import contextlib
import inspect
import random
import sysconfig
from collections.abc import Iterable, Iterator
from types import CellType, CodeType, FunctionType

import numpy as np

from homoclinic.errors import is_ours

_LIBRARIES = (*map(sysconfig.get_path, ("stdlib", "purelib", "platlib")), "<frozen")


def is_library(filename: str) -> bool:
    """Tell whether a source file is Python's own or that of an installed package."""
    return filename.startswith(_LIBRARIES)


def reachable(sources: Iterable[object]) -> list[object]:
    """Return ``sources``, all that the functions among them name, and so on."""
    found: dict[int, object] = {}
    pending = list(sources)
    while pending:
        value = pending.pop()
        if id(value) in found:
            continue
        found[id(value)] = value
        if isinstance(value, FunctionType):
            pending += _named_by(value)
        elif isinstance(value, staticmethod):
            pending.append(value.__func__)
        elif inspect.ismethod(value) or inspect.isbuiltin(value):
            pending.append(value.__self__)
    return list(found.values())


def generators(sources: Iterable[object]) -> list[object]:
    """Return the random generators within reach that have a state."""
    kinds = (np.random.Generator, np.random.RandomState, random.Random)
    return [
        value
        for value in reachable(sources)
        if isinstance(value, kinds) and not isinstance(value, random.SystemRandom)
    ]


def filled_cells(function: FunctionType) -> Iterator[tuple[CellType, object]]:
    """Yield each variable that a function closes over, with its value, if it has one yet."""
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):
            yield cell, cell.cell_contents


def _named_by(function: FunctionType) -> Iterator[object]:
    if is_ours(function.__code__.co_filename):
        return
    names = set(names_in(function.__code__))
    values = [function.__globals__.get(name) for name in names]
    values += [value for _, value in filled_cells(function)]
    for value in values:
        module = np.random if value is np and "random" in names else value
        if module is np.random or module is random:
            yield module.random  # a method of the module's own generator
        elif (
            not isinstance(value, FunctionType)
            or value.__globals__ is function.__globals__
            or not is_library(value.__code__.co_filename)
        ):
            yield value


def names_in(code: CodeType) -> Iterator[str]:
    """Yield every global and attribute that some code names."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from names_in(constant)
