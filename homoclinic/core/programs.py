"""Hands a map to the engine, and keeps its traces for as long as they surely hold."""

from __future__ import annotations

import functools
from collections import OrderedDict
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from homoclinic.core import calls
from homoclinic.core.declaration import declaration_of, members_of
from homoclinic.core.noise import channels, draw, noise_of
from homoclinic.engine.lock import LOCK
from homoclinic.engine.program import Program, Request, kinds_of
from homoclinic.engine.system import System, Value, Values
from homoclinic.engine.tracing.trace import refusing_draws
from homoclinic.engine.tracing.watch import Watch

if TYPE_CHECKING:
    from homoclinic.core.base import DiscreteMap

Result = TypeVar("Result")

_MOST_CLASSES, _MOST_KEPT = 32, 32  # things are kept for so many classes, and so many for each
_kept: OrderedDict[object, tuple[Watch, dict[object, Any]]] = OrderedDict()


def remembered(
    source: object,
    key: object,
    make: Callable[[], Result],
    is_lasting: Callable[[Result], bool] = lambda result: True,
) -> Result:
    """Return what ``make`` gave before under this key, unless its source may have changed.

    That is a class, or a tuple of functions.
    """
    with LOCK:
        found = _kept.get(source)
        if found is None or not found[0].holds():
            abstract = [
                x
                for x in getattr(source, "__mro__", ())
                if x.__module__.startswith("homoclinic.") and not getattr(x, "state", 0)
            ]
            found = _kept[source] = Watch([source], abstract), {}
            if len(_kept) > _MOST_CLASSES:
                _kept.popitem(last=False)
        watch, results = found
        if key in results:
            kept: Result = results[key]
            return kept
        result = make()
        if is_lasting(result) and watch.holds():
            results[key] = result
            if len(results) > _MOST_KEPT:
                del results[next(iter(results))]
        return result


class Form:
    """A class of maps with its plain parameters. The ``numeric`` ones are left open."""

    def __init__(
        self, cls: type[DiscreteMap], plain: Mapping[str, Value], numeric: Sequence[str]
    ) -> None:
        self.cls, self._plain, self._numeric = cls, plain, tuple(numeric)
        self.key = repr(plain), self._numeric

    def stand_in(self, values: Values) -> DiscreteMap:
        """Return the map with these numbers or symbols for its numeric parameters."""
        parameters = {**self._plain, **dict(zip(self._numeric, values, strict=True))}
        for name, declared in declaration_of(self.cls).parameters.items():
            if declared.kind is int and isinstance(parameters[name], float):
                parameters[name] = int(parameters[name])
        return calls.stand_in(self.cls, parameters)

    def program(self, request: Request, parameters: np.ndarray, varying: list[int]) -> Program:
        """Return the program for parameters of [parameter, point]."""

        def trace() -> Program:
            system = self._system(parameters[:, 0].tolist())
            with refusing_draws(system.sources):
                return Program(system, request, parameters, varying)

        key = self.key, request, kinds_of(parameters, bool(self.cls.wide_range)), *varying
        return remembered(self.cls, key, trace, lambda program: program.is_lasting)

    def _system(self, usual: Values) -> System:
        cls, declared = self.cls, declaration_of(self.cls)

        def bound(function: Callable[..., Result]) -> Callable[..., Result]:
            return lambda state, values, *rest: function(self.stand_in(values), state, *rest)

        def rule(instance: DiscreteMap, state: Values, given: Values) -> Values:
            inputs = {"phase": given[0]} if declared.has_phase else draw(noise_of(instance), given)
            time = {"time": vars(instance)["time"]} if declared.takes_time else {}
            return calls.rule(instance, state, inputs | time)

        return System(
            name=cls.__name__,
            wide=bool(cls.wide_range),
            parameter_count=len(self._numeric),
            rule=bound(rule),
            angle=bound(functools.partial(calls.evaluate, "phase")) if declared.has_phase else None,
            channels=channels(noise_of(self.stand_in(usual))),
            observers={name: bound(observer) for name, observer in calls.observers(cls).items()},
            scales=[abs(float(value)) for value in declared.variables.usual.values()],
            sources=members_of(cls),
        )
