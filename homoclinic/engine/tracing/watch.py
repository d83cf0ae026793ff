"""Tells cheaply that nothing which some functions refer to has changed, so that a trace holds."""

import dis
import functools
import itertools
import operator
import sys
from abc import ABC
from collections.abc import Callable, Collection, Iterable, Mapping
from types import (
    BuiltinFunctionType,
    CodeType,
    FunctionType,
    GetSetDescriptorType,
    MemberDescriptorType,
    MethodType,
    ModuleType,
)
from typing import Any

import numpy as np

from homoclinic.engine.tracing.references import filled_cells, names_in
from homoclinic.engine.wide import Wide
from homoclinic.errors import is_ours

_FIXED = (
    *(type(None), int, float, complex, str, bytes, range, slice, frozenset, np.number, np.bool_),
    *(np.ufunc, np.dtype, Wide, GetSetDescriptorType, MemberDescriptorType),
)
#: Packages whose functions give the same for the same arguments, but for these names.
_PURE = {
    "builtins",
    "math",
    "cmath",
    "numpy",
    "scipy",
    "operator",
    "_operator",
    "abc",
    "homoclinic",
}
_IMPURE = {
    *("eval", "exec", "globals", "getattr", "vars", "open", "input", "__import__", "__dict__"),
    *("load", "loadtxt", "genfromtxt", "fromfile", "memmap", "io", "random", "rvs", "__globals__"),
}
_OF_A_DATACLASS = ("__repr__", "__eq__", "__hash__", "__setattr__", "__delattr__", "__replace__")
_LARGEST = 2**16  # elements of an array or a list that are worth comparing
_ABSENT = object()


class _UnsureError(Exception):
    """Something may change unseen."""


class Watch:
    """All that some classes and functions can reach by name, as it was when this was made.

    The ``trusted`` classes are taken never to change.
    """

    def __init__(self, sources: Iterable[object], trusted: Collection[type] = ()) -> None:
        self._trusted = trusted
        self._seen: dict[object, object] = {}
        self._getters: list[Callable[[], object]] = []
        self._values: list[object] = []
        self._copies: list[tuple[Callable[[], object], object]] = []
        self._views: list[Iterable[object]] = []
        self._items: list[object] = []
        self._modules: list[ModuleType] = []
        self._names: set[str] = set()
        try:
            for source in sources:
                self._follow(source)
            # A module may be passed around, so any function may read any of these attributes.
            while unread := [
                (module, name)
                for module in self._modules
                for name in self._names & vars(module).keys()
                if (id(module), name) not in self._seen
            ]:
                for module, name in unread:
                    self._named(vars(module), name, id(module))
            self.is_sure = True
        except (_UnsureError, RecursionError):
            self.is_sure = False

    def holds(self) -> bool:
        """Tell whether all is surely as it was."""
        try:
            for read, copy in self._copies:
                if read() != copy:
                    return False
            return (
                self.is_sure
                and all(map(operator.is_, itertools.chain(*self._views), self._items))
                and all(map(operator.is_, map(operator.call, self._getters), self._values))
            )
        except ValueError:  # a variable of a closure was deleted
            return False

    def _keep(self, getter: Callable[[], object]) -> None:
        self._getters.append(getter)
        self._values.append(value := getter())
        self._follow(value)

    def _named(self, namespace: Mapping[str, object], name: str, owner: int) -> None:
        if (owner, name) not in self._seen:
            self._seen[owner, name] = None
            self._keep(functools.partial(namespace.get, name, _ABSENT))

    def _compare(self, read: Callable[[], object]) -> None:
        self._copies.append((read, read()))

    def _hold(self, view: Collection[object]) -> list[object]:
        """Watch which items a container has. A mark after them shows any change in their number."""
        if len(items := list(view)) > _LARGEST:
            raise _UnsureError
        self._views += [view, (_ABSENT,)]
        self._items += [*items, _ABSENT]
        return items

    def _follow(self, value: Any) -> None:
        if id(value) in self._seen or value is _ABSENT or isinstance(value, _FIXED):
            return
        self._seen[id(value)], kind = value, type(value)
        if kind is tuple:
            for item in value:
                self._follow(item)
        elif kind in (list, set):
            self._follow(tuple(self._hold(value)))
        elif kind is dict:
            self._follow((*self._hold(value), *(self._hold(value.values()) if value else ())))
        elif kind is np.ndarray and value.dtype != object and value.size <= _LARGEST:
            self._compare(lambda: (value.tobytes(), value.shape, value.dtype))
        elif kind is FunctionType:
            self._function(value)
        elif kind in (staticmethod, classmethod):
            self._follow(value.__func__)
        elif kind is property:
            self._follow(value.fget)
        elif kind is MethodType:
            self._follow((value.__func__, value.__self__))
        elif kind is functools.partial:
            self._follow((value.func, value.args, value.keywords))
        elif kind is ModuleType:
            self._module(value)
        elif isinstance(value, type):
            self._class(value)
        elif kind is BuiltinFunctionType or kind is type(np.where):
            if not _is_pure(value.__module__) or value.__name__ in _IMPURE:
                raise _UnsureError
        elif hasattr(value, "dist") and _is_pure(kind.__module__):  # a frozen law of scipy.stats
            self._follow((value.args, value.kwds, type(value.dist)))
        elif hasattr(value, "__dict__") and not hasattr(kind, "__getattr__"):
            is_plain = all(x in (object, ABC) or not _is_foreign(x) for x in kind.__mro__)
            if not is_plain or bool(getattr(kind, "__slots__", None)):
                raise _UnsureError
            self._follow((kind, vars(value)))
        else:
            raise _UnsureError

    def _class(self, cls: type) -> None:
        for base in cls.__mro__:
            if _is_foreign(base):
                if not _is_pure(base.__module__):
                    raise _UnsureError
            elif (base, "members") not in self._seen and base not in self._trusted:
                self._seen[base, "members"] = None
                self._members(vars(base))

    def _members(self, members: Mapping[str, object]) -> None:
        self._hold(members.values())
        for name, value in members.items():
            is_method = isinstance(value, FunctionType) and name not in _OF_A_DATACLASS
            if is_method or not name.startswith(("__", "_abc_")):
                self._follow(value)

    def _module(self, module: ModuleType) -> None:
        if not _is_pure(module.__name__):
            if not hasattr(module, "__file__") or hasattr(module, "__getattr__"):
                raise _UnsureError
            self._modules.append(module)

    def _function(self, function: FunctionType) -> None:
        code = function.__code__
        if is_ours(code.co_filename) or is_ours(function.__globals__.get("__file__") or ""):
            self._follow(tuple(value for _, value in filled_cells(function)))
            return
        if _is_pure(function.__globals__.get("__name__")):
            if function.__name__ in _IMPURE:
                raise _UnsureError
            return
        names = set(names_in(code))
        if names & _IMPURE or _imports_or_assigns(code):
            raise _UnsureError
        self._names |= names
        for name in names:
            self._named(function.__globals__, name, id(function.__globals__))
        for cell, _ in filled_cells(function):
            self._keep(functools.partial(getattr, cell, "cell_contents"))
        self._seen[id(code)] = code
        for name in ("__code__", "__defaults__", "__kwdefaults__", "__dict__"):
            self._keep(functools.partial(getattr, function, name))


def _is_pure(module: str | None) -> bool:
    parts = (module or "").split(".")
    return parts[0] in _PURE and not _IMPURE & {*parts}


def _is_foreign(cls: type) -> bool:
    """Tell whether a class is written in C, or belongs to one of the pure packages but ours."""
    is_heap_type = cls.__flags__ & 1 << 9
    # A class that `type` made may name a module, such as abc, that has never heard of it.
    is_listed = getattr(sys.modules.get(cls.__module__), cls.__name__, None) is cls
    is_own = cls.__module__.partition(".")[0] == "homoclinic"
    return not is_heap_type or (is_listed and _is_pure(cls.__module__) and not is_own)


def _imports_or_assigns(code: CodeType) -> bool:
    own = {x.opname for x in dis.get_instructions(code)} & {"IMPORT_NAME", "STORE_GLOBAL"}
    inner = (x for x in code.co_consts if isinstance(x, CodeType))
    return bool(own) or any(map(_imports_or_assigns, inner))
