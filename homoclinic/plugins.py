"""Finds the class of a map or a statistic: our own, another package's, or one in a user's file."""

import contextlib
import functools
import importlib
import inspect
import re
import sys
import types
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib import metadata
from pathlib import Path
from typing import Generic, TypeGuard, TypeVar

import homoclinic as hc
from homoclinic.core import Parameterised
from homoclinic.errors import warn

BUILT_IN = "built-in"

Found = TypeVar("Found", bound=Parameterised)


@dataclass(frozen=True)
class Kind(Generic[Found]):
    """What a plugin may provide. A complete class of it ``needs`` some members."""

    base: type[Found]
    noun: str
    needs: str

    @property
    def group(self) -> str:
        """The group of its entry points."""
        return f"homoclinic.{self.noun}s"

    def is_complete(self, value: object) -> TypeGuard[type[Found]]:
        """Tell whether this is a class of the kind that can have instances."""
        is_of_kind = isinstance(value, type) and issubclass(value, self.base)
        return is_of_kind and bool(getattr(value, "state", True)) and not inspect.isabstract(value)


MAPS = Kind(hc.DiscreteMap, "map", "a state and a rule or rhs")  # type: ignore[type-abstract]
STATISTICS = Kind(hc.Statistic, "statistic", "terms and finish")  # type: ignore[type-abstract]


def built_in(kind: Kind[Found] = MAPS) -> dict[str, type[Found]]:  # type: ignore[assignment]
    """Return those of this package, by name."""
    return {name: cls for name in hc.__all__ if kind.is_complete(cls := getattr(hc, name))}


def registered(kind: Kind[Found]) -> list[tuple[str, str, type[Found]]]:
    """Return each name, origin and class. A broken plugin gives a warning, and is left out."""
    found = [(name, BUILT_IN, cls) for name, cls in built_in(kind).items()]
    for name, point in _entry_points(kind).items():
        try:
            found.append((name, _origin(point), _plugin(kind, point)))
        except ValueError as error:
            warn(str(error), UserWarning)
    return found


def find(kind: Kind[Found], name: str) -> type[Found]:
    """Return the class of a name, of ``file.py:Class`` or of ``module:Class``.

    A name may differ in case and leave out "Map" or "Flow", if that leaves no doubt. No other
    plugin than the one named is imported.
    """
    place, _, attribute = (name, "", "") if name.endswith(".py") else name.rpartition(":")
    if place.endswith(".py"):
        return _from_file(kind, Path(place).expanduser(), attribute)
    if place:
        return _load(kind, name, lambda: _member(kind, importlib.import_module(place), attribute))
    ours, theirs = built_in(kind), _entry_points(kind)
    known = [*ours, *theirs]
    matches = [name] if name in known else [one for one in known if _plain(one) == _plain(name)]
    if len(matches) != 1:
        problem = f"There is no {kind.noun} {name!r}"
        problem = f"{name!r} could be several {kind.noun}s" if matches else problem
        advice = f"Choose from {', '.join(matches or known)}, or give" if known else "Give"
        raise ValueError(f"{problem}. {advice} file.py:Class.")
    return ours.get(matches[0]) or _plugin(kind, theirs[matches[0]])


def _plain(name: str) -> str:
    return re.sub("[-_]", "", name).casefold().removesuffix("map").removesuffix("flow")


def _origin(point: metadata.EntryPoint) -> str:
    return f"{point.dist.name} {point.dist.version}" if point.dist else "an unknown package"


def _declared(group: str) -> Iterator[metadata.EntryPoint]:
    """Yield the entry points. `metadata.entry_points` would lose all to one malformed file."""
    seen = set()
    for package in metadata.distributions():
        name = "a package"
        try:
            if points := package.entry_points.select(group=group):
                name = package.name
                if (key := re.sub("[-_.]+", "-", name).lower()) not in seen:
                    seen.add(key)  # a copy further down the path is never imported
                    yield from points
        except Exception as error:
            name = (package.read_text("METADATA") and package.name) or name
            warn(f"The entry points of {name} cannot be read: {_describe(error)}", UserWarning)


def _entry_points(kind: Kind[Found]) -> dict[str, metadata.EntryPoint]:
    """Return the plugins by name, unloaded. A built-in name wins, and else the first package."""
    owners, found = dict.fromkeys(built_in(kind), "homoclinic"), {}
    for point in sorted(_declared(kind.group), key=lambda point: (_origin(point), point.name)):
        if point.name in owners:
            warn(
                f"The {kind.noun} {point.name!r} of {_origin(point)} is left out, since "
                f"{owners[point.name]} has one of that name. Call it {point.value}.",
                UserWarning,
            )
        else:
            owners[point.name], found[point.name] = _origin(point), point
    return found


def _plugin(kind: Kind[Found], point: metadata.EntryPoint) -> type[Found]:
    return _load(kind, f"The {kind.noun} {point.name!r} of {_origin(point)}", point.load)


def _describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())}".rstrip(":. ") + "."


def _load(kind: Kind[Found], what: str, load: Callable[[], object]) -> type[Found]:
    """Run another's code. However that fails, the error is a ValueError of one line."""
    try:
        with contextlib.redirect_stdout(sys.stderr):  # what it prints must not spoil our JSON
            value = load()
    except (Exception, SystemExit) as error:
        raise ValueError(f"{what} cannot be loaded: {_describe(error)}") from error
    if not kind.is_complete(value):
        raise ValueError(
            f"{what} is {value!r:.60}, which is not a {kind.noun}. It must be a subclass of "
            f"hc.{kind.base.__name__} with {kind.needs}."
        )
    return value


def _member(kind: Kind[Found], module: types.ModuleType, name: str) -> object:
    """Return an attribute or, without a name, the only one of its kind that the module defines."""
    own = [
        key
        for key, value in vars(module).items()
        if kind.is_complete(value) and value.__module__ == module.__name__
    ]
    candidates = [name] if name else own
    if len(candidates) != 1 or not hasattr(module, candidates[0].partition(".")[0]):
        problem = f"it has no {name!r}" if name else "name the class, as in file.py:Class"
        raise LookupError(f"{problem}. Its {kind.noun}s are: {', '.join(own) or 'none'}")
    return functools.reduce(getattr, candidates[0].split("."), module)


def _from_file(kind: Kind[Found], path: Path, attribute: str) -> type[Found]:
    # Compiled from the source each time: a stale .pyc would give the numbers of an older rule.
    source, path = path.read_bytes(), path.resolve()

    def load() -> object:
        module = types.ModuleType(f"_homoclinic_file_{path.stem}")
        module.__file__ = str(path)
        sys.modules[module.__name__] = module
        sys.path.insert(0, str(path.parent))  # for its neighbours, as when it runs as a script
        try:
            exec(compile(source, path, "exec"), vars(module))
        finally:
            sys.path.remove(str(path.parent))
        return _member(kind, module, attribute)

    return _load(kind, f"{path.name}:{attribute}".rstrip(":"), load)
