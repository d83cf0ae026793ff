"""Hands a flow to the engine's solvers, with numbers or symbols for its state and parameters."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr

from homoclinic.arithmetic.values import Value, Values
from homoclinic.core import calls
from homoclinic.core.declaration import declaration_of
from homoclinic.core.definition import MapDefinition
from homoclinic.engine.solvers.field import Equations, FieldFunction
from homoclinic.engine.solvers.passage import Passage, integrate
from homoclinic.engine.solvers.settings import SolverSettings
from homoclinic.engine.tracing.arrays import Scalar

#: A function of a flow, at some time, and of its real variables.
Height = Callable[[MapDefinition, Values], Value]


class Surface(NamedTuple):
    """A passage ends where the ``height`` rises through zero or, if ``is_peak``, has a maximum."""

    height: Height
    is_peak: bool = False


def slopes(flow: MapDefinition, state: Values, time: Value = 0.0) -> Values:
    """Return the rates of change of the real variables, at a time of the flow's own."""
    return calls.as_state(flow, "rhs", _call(flow, "rhs", state, time))


def amplitudes(flow: MapDefinition, state: Values, time: Value = 0.0) -> Values:
    """Return the amplitude of each real variable's noise. Both parts of a complex one have it."""
    variables = declaration_of(flow).variables
    values = calls.as_variables(flow, "diffusion", _call(flow, "diffusion", state, time))
    pairs = zip(values, variables.parts.values(), strict=True)
    return variables.unpack([abs(x) * (1 + 1j) if len(parts) == 2 else x for x, parts in pairs])


def _call(flow: MapDefinition, method: str, state: Values, time: Value) -> Value:
    arguments = declaration_of(flow).variables.pack(state)
    if calls.takes(flow, method, "time"):
        arguments["time"] = time
    return calls.call(calls.at_time(flow, time), method, arguments)


def equations_of(flow: MapDefinition, surface: Surface | None = None) -> tuple[Equations, Values]:
    """Return a flow as the engine sees it, and the parameters that are left open in that."""
    numeric = {
        name: vars(flow)[name]
        for name, declared in declaration_of(flow).parameters.items()
        if isinstance(vars(flow)[name], Scalar | float | xr.DataArray)
        or (declared.kind is float and isinstance(vars(flow)[name], np.ndarray))
    }

    def opened(function: Callable[[MapDefinition, Values, Value], Values]) -> FieldFunction:
        def of_parameters(time: Value, state: Values, values: Values) -> Values:
            parameters = dict(zip(numeric, values, strict=True))
            return function(calls.stand_in(type(flow), vars(flow) | parameters), state, time)

        return of_parameters

    def height(instance: MapDefinition, state: Values, time: Value) -> Values:
        return [surface.height(calls.at_time(instance, time), state)] if surface else []

    equations = Equations(
        type(flow).__name__,
        opened(slopes),
        section=opened(height) if surface else None,
        ends_at_peak=bool(surface and surface.is_peak),
        **({} if flow.is_deterministic else {"diffusion": opened(amplitudes)}),
    )
    return equations, list(numeric.values())


def follow(
    flow: MapDefinition,
    state: Values,
    begin: Value,
    span: Value,
    surface: Surface | None = None,
    draws: Values = (),
) -> Passage:
    """Take the real variables on from the time ``begin``, for the time ``span`` or to a surface.

    A random flow makes its noise from two uniform ``draws``.
    """
    equations, parameters = equations_of(flow, surface)
    settings = SolverSettings(**{k: x for k, x in flow._keywords.items() if k != "dt"})
    return integrate(
        equations,
        settings,
        state,
        parameters,
        begin,
        span,
        **({"seed": tuple(draws)} if draws else {}),
    )
