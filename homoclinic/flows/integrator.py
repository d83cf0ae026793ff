"""Hands a right-hand side to the engine's solver."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from homoclinic.arithmetic.values import Value, Values
from homoclinic.engine.solvers import field as traced
from homoclinic.engine.solvers.adaptive import MOST_STEPS
from homoclinic.engine.solvers.passage import Passage, integrate
from homoclinic.engine.solvers.settings import SolverSettings
from homoclinic.engine.tracing.arrays import SymbolArray
from homoclinic.engine.tracing.stand_ins import with_stand_ins
from homoclinic.flows.crossings import Plane, Tracker
from homoclinic.flows.equations import Equations
from homoclinic.flows.field import VectorField


class Integrator:
    """Takes passages, given the values of the ``free`` parameters."""

    def __init__(
        self, field: VectorField, start: np.ndarray, free: Sequence[str], tracker: Tracker
    ) -> None:
        self._tracker, surface = tracker, tracker.surface
        self.equations = Equations(
            field, start, free, None if isinstance(surface, Plane) else surface
        )
        rhs = getattr(field.rhs, "py_func", field.rhs)

        def slopes(time: Value, state: Values, values: Values) -> Values:
            point = np.array(state, object).view(SymbolArray)
            named = {**field.parameters, **dict(zip(free, values, strict=True))}
            result: Any = with_stand_ins(rhs)(time, point, **named)
            return list(result) if np.ndim(result) else [result]

        def height(time: Value, state: Values, values: Values) -> Values:
            function: Any = with_stand_ins(surface)
            return [tracker.direction * function(np.array(state, object).view(SymbolArray))]

        self._flow = traced.Equations(field.name, slopes, height if surface else None)
        self._settings = SolverSettings("DOP853", tracker.rtol, tracker.atol, tracker.max_step)

    def passage(self, state: Values, parameters: Values, begin: Value) -> Passage:
        """Follow the flow to the end of a passage."""
        span = self._tracker.max_time
        return integrate(self._flow, self._settings, state, parameters, begin, span)

    def reason(self, failure: float) -> str:
        """Say why a passage failed."""
        return self._tracker.reasons(MOST_STEPS)[int(failure) - 1]
