"""Hands a map to the engine, which traces it anew for each call."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

import numpy as np

from homoclinic.arithmetic.values import Value, Values
from homoclinic.core import calls
from homoclinic.core.declaration import declaration_of, members_of
from homoclinic.core.definition import MapDefinition
from homoclinic.core.noise import channels, draw, noise_of
from homoclinic.engine.program import Program, Request, kinds_of
from homoclinic.engine.system import System
from homoclinic.engine.tracing.trace import refusing_draws

Result = TypeVar("Result")


class Form:
    """A class of maps with its plain parameters. The ``numeric`` ones are left open.

    It keeps its traces, and so lasts only for one call or one stepper: a rule can read a changed
    value in more ways than can be checked.
    """

    def __init__(
        self, cls: type[MapDefinition], plain: Mapping[str, Value], numeric: Sequence[str]
    ) -> None:
        self.cls, self._plain, self._numeric = cls, plain, tuple(numeric)
        self.key = repr(plain), self._numeric
        self._programs: dict[object, Program] = {}

    def __reduce__(self) -> tuple[object, ...]:
        return Form, (self.cls, self._plain, self._numeric)  # a worker traces for itself

    def stand_in(self, values: Values) -> MapDefinition:
        """Return the map with these numbers or symbols for its numeric parameters."""
        parameters = {**self._plain, **dict(zip(self._numeric, values, strict=True))}
        for name, declared in declaration_of(self.cls).parameters.items():
            if declared.kind is int and isinstance(parameters[name], float):
                parameters[name] = int(parameters[name])
        return calls.stand_in(self.cls, parameters)

    def program(self, request: Request, parameters: np.ndarray, varying: list[int]) -> Program:
        """Return the program for parameters of [parameter, point]."""
        wide = bool(self.cls.wide_range or request.wide)
        key = request, kinds_of(parameters, wide), *varying
        if key not in self._programs:
            system = self._system(parameters[:, 0].tolist(), wide)
            with refusing_draws(system.sources):
                self._programs[key] = Program(system, request, parameters, varying)
        return self._programs[key]

    def _system(self, usual: Values, wide: bool) -> System:
        cls, declared = self.cls, declaration_of(self.cls)

        def bound(function: Callable[..., Result]) -> Callable[..., Result]:
            return lambda state, values, *rest: function(self.stand_in(values), state, *rest)

        def rule(instance: MapDefinition, state: Values, given: Values) -> Values:
            inputs = {"phase": given[0]} if declared.has_phase else draw(noise_of(instance), given)
            time = {"time": vars(instance)["time"]} if declared.takes_time else {}
            return calls.rule(instance, state, inputs | time)

        return System(
            name=cls.__name__,
            wide=wide,
            parameter_count=len(self._numeric),
            rule=bound(rule),
            angle=bound(functools.partial(calls.evaluate, "phase")) if declared.has_phase else None,
            channels=channels(noise_of(self.stand_in(usual))),
            observers={name: bound(observer) for name, observer in calls.observers(cls).items()},
            scales=[abs(float(value)) for value in declared.variables.usual.values()],
            sources=members_of(cls),
        )
