"""Copies a user's code with all that it refers to, so that it runs later as it would have now.

A rule may read a global that has changed by the time a lazy result is computed. What belongs to
Python, to an installed package or to us is shared, not copied.
"""

import copy
import functools
import sys
from abc import ABCMeta
from collections.abc import Callable
from dataclasses import is_dataclass
from types import CellType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd
import xarray as xr

from homoclinic.engine.tracing.references import filled_cells, is_library, names_in
from homoclinic.errors import is_ours

Original = TypeVar("Original")

_MADE_WITH_A_CLASS = ("__dict__", "__weakref__", "__abstractmethods__", "_abc_impl")


def snapshot(value: Original) -> Original:
    """Return a copy that no later change to the user's variables can reach."""
    copier = _Copier()
    copied = copier.copy(value)
    copier.finish()
    return cast(Original, copied)


def _may_reach_the_user(function: FunctionType) -> bool:
    filename = function.__code__.co_filename
    return bool(function.__closure__) if is_ours(filename) else not is_library(filename)


def _is_users_module(name: str) -> bool:
    if name == "__main__" or name not in sys.modules:
        return True
    filename = getattr(sys.modules[name], "__file__", None)
    return filename is not None and not (is_library(filename) or is_ours(filename))


class _Copier:
    """A function is copied at once, and what it refers to afterwards, as that may be its class."""

    def __init__(self) -> None:
        self._copies: dict[int, tuple[object, Any]] = {}
        self._pending: list[tuple[FunctionType, FunctionType]] = []

    def _once(self, original: object, make: Callable[[], object]) -> Any:
        if id(original) not in self._copies:
            made = make()
            self._copies.setdefault(id(original), (original, made))
        return self._copies[id(original)][1]

    def copy(self, value: Any) -> Any:
        if id(value) in self._copies:
            return self._copies[id(value)][1]
        kind = type(value)
        if kind is FunctionType and _may_reach_the_user(value):
            return self._once(value, lambda: self._function(value))
        if kind in (type, ABCMeta):
            # We make some classes from a user's code, and those have no name in their module.
            is_made = vars(sys.modules.get(value.__module__, sys)).get(value.__name__) is not value
            is_made &= value.__module__.startswith("homoclinic")
            is_plain = (is_made or _is_users_module(value.__module__)) and "__slots__" not in vars(
                value
            )
            return self._once(value, lambda: self._class(value)) if is_plain else value
        if kind in (staticmethod, classmethod):
            return kind(self.copy(value.__func__))
        if kind is property:
            return property(*map(self.copy, (value.fget, value.fset, value.fdel)))
        if kind is functools.partial:
            return kind(*self.copy((value.func, *value.args)), **self.copy(value.keywords))
        if kind is MethodType:
            return MethodType(self.copy(value.__func__), self.copy(value.__self__))
        if kind is tuple:
            return tuple(map(self.copy, value))
        if kind is list:
            self._once(value, list).extend(map(self.copy, value))
        elif kind is dict:
            self._once(value, dict).update({key: self.copy(x) for key, x in value.items()})
        elif isinstance(value, np.ndarray | set | pd.Series | pd.DataFrame | xr.DataArray):
            self._once(value, value.copy)
        elif hasattr(value, "__dict__") and self._holds_the_users(kind):
            made = self._once(value, lambda: copy.copy(value))
            if self.copy(kind) is not kind:
                object.__setattr__(made, "__class__", self.copy(kind))
            vars(made).update({name: self.copy(x) for name, x in vars(value).items()})
        return self._copies.get(id(value), (value, value))[1]

    def _holds_the_users(self, cls: type) -> bool:
        is_our_record = is_dataclass(cls) and cls.__module__.startswith("homoclinic")
        return cls is SimpleNamespace or is_our_record or self.copy(cls) is not cls

    def _class(self, cls: type) -> object:
        bases = tuple(map(self.copy, cls.__bases__))
        self.finish()  # the bases must be whole, as their code runs when the class is made
        body = {k: self.copy(x) for k, x in vars(cls).items() if k not in _MADE_WITH_A_CLASS}
        return type(cls)(cls.__name__, bases, body | {"__qualname__": cls.__qualname__})

    def _function(self, function: FunctionType) -> FunctionType:
        made = FunctionType(
            function.__code__,
            self._once(function.__globals__, function.__globals__.copy),
            function.__name__,
            self.copy(function.__defaults__),
            tuple(self._once(cell, CellType) for cell in function.__closure__ or ()),
        )
        made.__kwdefaults__ = self.copy(function.__kwdefaults__)
        made.__qualname__, made.__doc__ = function.__qualname__, function.__doc__
        vars(made).update(vars(function))
        self._pending.append((function, made))
        return made

    def finish(self) -> None:
        """Give each copied function its own copies of what it names."""
        while self._pending:
            function, made = self._pending.pop()
            names = set(names_in(function.__code__))
            for cell, value in filled_cells(function):
                self.copy(cell).cell_contents = self._named(value, names, set())
            is_own = is_ours(function.__code__.co_filename)
            for name in () if is_own else names & function.__globals__.keys():
                made.__globals__[name] = self._named(function.__globals__[name], names, set())

    def _named(self, value: object, names: set[str], seen: set[str]) -> object:
        """Copy a value. Of a user's module, only the attributes of these names are needed."""
        if not isinstance(value, ModuleType) or not _is_users_module(value.__name__):
            return self.copy(value)
        made = self._once(value, lambda: ModuleType(value.__name__))
        if value.__name__ not in seen:
            seen.add(value.__name__)
            named = {
                x: self._named(vars(value)[x], names, seen) for x in names & vars(value).keys()
            }
            vars(made).update(vars(value) | vars(made) | named)
        return made
