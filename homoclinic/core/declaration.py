"""Reads and checks the body of a map's class when it is defined."""

import inspect
import numbers
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from homoclinic.core.distributions import Distribution
from homoclinic.core.parameters import REQUIRED, Declared
from homoclinic.core.schedules import Schedule
from homoclinic.engine.wide import Wide

Method = TypeVar("Method", bound=Callable[..., Any])

_SETTINGS = frozenset({"state", "noise", "wide_range", "limits"})
_RESULT_NAMES = frozenset({"time", "member", "system", "index", "interval", "seed", "escaped_at"})
_MARK = "_homoclinic_observable"


def observable(method: Method) -> Method:
    """Mark a method of a map as a quantity that the analyzers can observe.

    Its arguments are state variables or other observables, by name.

    Examples
    --------
    >>> class Henon(hc.HenonMap):
    ...     @hc.observable
    ...     def energy(self, x, y):
    ...         return x**2 + y**2
    >>> hc.trajectory(Henon(), 0, u0=(3, 4)).energy.item()
    25.0
    """
    setattr(method, _MARK, True)
    return method


@dataclass(frozen=True)
class Declaration:
    """The parameters and the observable methods of a class, in the order of their definition."""

    parameters: dict[str, Declared]
    observables: tuple[str, ...]


def declare(cls: Any, reserved: Collection[str]) -> Declaration:
    """Collect what ``cls`` and its bases declare. ``reserved`` are the abstract map's own names."""
    found: dict[str, Declared] = {}
    constants: set[str] = set()
    observables: dict[str, None] = {}
    limits: dict[str, tuple[float, float]] = {}
    _check_settings(cls)
    for base in reversed(cls.__mro__[:-1]):
        annotations = inspect.get_annotations(base)
        limits |= vars(base).get("limits", {})
        for name, annotation in annotations.items():
            if re.match(r"(\w+\.)?ClassVar\b", str(annotation)):
                constants.add(name)
                found.pop(name, None)
            elif name not in _SETTINGS and not name.startswith("_"):
                default = getattr(cls, name, REQUIRED)
                found[name] = Declared(default, _kind(annotation, default))
        for name, value in vars(base).items():
            if getattr(value, _MARK, False) is True:
                observables[name] = None
            elif name not in {*annotations, *constants, *_SETTINGS} and _is_stray(name, value):
                kind = "bool" if isinstance(value, bool) else "float"
                raise TypeError(
                    f"{base.__name__}.{name} = {value} has no annotation, so it would not be a "
                    f"parameter. Write `{name}: {kind} = {value}`, or annotate it with ClassVar."
                )
    for name in found:
        if name in reserved or name in _RESULT_NAMES:
            raise TypeError(f"{cls.__name__} may not call a parameter {name!r}: it is reserved.")
    for name, bounds in limits.items():
        if name not in found and name not in constants:
            raise TypeError(f"{cls.__name__}.limits names {name!r}, which is not a parameter.")
        if name in found:
            found[name] = replace(found[name], limits=bounds)
    _check_names(cls, found, observables)
    return Declaration(found, tuple(observables))


def _kind(annotation: Any, default: Any) -> type:
    if isinstance(default, bool | str) and annotation not in (float, "float"):
        return bool if isinstance(default, bool) else str
    return next((kind for kind in (int, bool, str) if annotation in (kind, kind.__name__)), float)


def _is_stray(name: str, value: Any) -> bool:
    return isinstance(value, numbers.Number | Schedule) and not name.startswith("_")


def _check_settings(cls: Any) -> None:
    for setting, kinds, example in (
        ("state", (numbers.Real, Wide), '{"x": 0.1}'),
        ("noise", (Distribution,), '{"kick": hc.Normal(0, 1)}'),
        ("limits", (tuple,), '{"a": (0, 1)}'),
    ):
        value = getattr(cls, setting)
        if not isinstance(value, Mapping) or not all(
            isinstance(name, str) and name and isinstance(item, kinds)
            for name, item in value.items()
        ):
            raise TypeError(
                f"{cls.__name__}.{setting} must be a dict such as {example}, not {value!r:.60}. "
                "The name is reserved, and cannot be a parameter."
            )
    if not isinstance(cls.wide_range, bool | np.bool_):
        raise TypeError(f"{cls.__name__}.wide_range must be True or False.")


def _check_names(cls: Any, parameters: Collection[str], observables: Collection[str]) -> None:
    roles = dict.fromkeys(_RESULT_NAMES, "reserved for results")
    if cls.wide_range:
        roles |= {f"log_abs_{name}": f"the logarithm of {name}" for name in cls.state}
    for role, names in (
        ("a parameter", parameters),
        ("a state variable", cls.state),
        ("a noise variable", cls.noise),
        ("an observable", observables),
    ):
        for name in names:
            if roles.setdefault(name, role) != role:
                raise TypeError(
                    f"In {cls.__name__}, {name!r} cannot be {role}: it is {roles[name]}. Rename it."
                )
