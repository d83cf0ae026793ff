"""The class of a map whose step is a passage of a flow: to a plane, or through a fixed time."""

import functools
import math
import numbers
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self, cast

import numpy as np

from homoclinic.arithmetic.values import Value
from homoclinic.core import Batch, DiscreteMap, observable, varies_in_time
from homoclinic.engine.tracing.graph import Symbol, UntraceableError
from homoclinic.errors import StatisticsWarning, warn
from homoclinic.flows.crossings import Passage, Plane, Tracker
from homoclinic.flows.field import Point, RightHandSide, VectorField, read_flow
from homoclinic.flows.integrator import Integrator

_SETTLING_STEPS, _SETTLING_TIME, _LONGEST_SETTLING = 50, 100.0, 100_000
_CHECKED_STEPS = 4
_PLAIN = (float, int, np.float64)
_TOLERATED = 0.01  # the error of log|det J|, and so of an exponent, in nats a step


@dataclass(frozen=True)
class Recipe:
    """All that defines the rule. It ``takes_time`` unless every step meets the same forcing."""

    rhs: RightHandSide
    names: tuple[str, ...]
    plane: Plane | None
    tracker: Tracker
    kinds: tuple[tuple[str, type], ...]
    takes_time: bool = False

    @property
    def free(self) -> list[str]:
        """The parameters that are numbers."""
        return [name for name, kind in self.kinds if kind is float]

    def whole(self, state: Sequence[Value]) -> np.ndarray:
        """Return the flow's state, given the map's."""
        point = np.array([float(x) for x in state])
        return np.insert(point, self.plane.axis, self.plane.level) if self.plane else point

    def part(self, point: np.ndarray) -> np.ndarray:
        """Return the map's state, given the flow's."""
        return np.delete(point, self.plane.axis) if self.plane else point


class FlowMap(DiscreteMap):
    """One passage of a flow."""

    _recipe: ClassVar[Recipe]

    def rule(self, *state: Value) -> Value:
        """Return the state after the next passage."""
        return self._passage(state[: len(self.state)], "state")

    def settling_time(self) -> int:
        """Return few steps where each is long."""
        steps = 0 if self._recipe.plane else _SETTLING_TIME / self._recipe.tracker.max_time
        return math.ceil(min(max(_SETTLING_STEPS, steps), _LONGEST_SETTLING))

    def replace(self, /, **parameters: object) -> Self:
        """Return the same with other values of some parameters."""
        start: Any = tuple(self.state.values())
        if type(self) is not _class(self._recipe, start):
            return super().replace(**parameters)
        return cast(Self, build(self._recipe, start, self.parameters | parameters))

    def _field(self) -> VectorField:
        """Return the flow. Parameters that are no plain numbers get some value."""
        values, recipe = self.parameters, self._recipe
        for k, name in enumerate(recipe.free):
            values[name] = np.float64(values[name] if type(values[name]) in _PLAIN else 0.7 + k / 9)
        return VectorField(recipe.rhs, recipe.names, values)

    def _integrator(self) -> Integrator | str:
        """Return the compiled flow, or why there is none. That is empty if none was asked for."""
        recipe = self._recipe
        if not recipe.tracker.is_compiled:
            return ""
        start = recipe.whole(list(self.state.values()))
        try:
            return Integrator(self._field(), start, recipe.free, recipe.tracker)
        except UntraceableError as error:
            return str(error)

    def _passage(self, state: Sequence[Value], part: str) -> Sequence[Value]:
        """Return the next "state", or the "notes" of the step that leads there."""
        recipe = self._recipe
        begin = vars(self).get("time", 0) * recipe.tracker.max_time
        values, integrator = [vars(self)[name] for name in recipe.free], self._integrator()
        if not isinstance(integrator, str):
            whole, plane = list(state), recipe.plane
            if plane:
                whole.insert(plane.axis, plane.level)
            end = integrator.passage(whole, values, begin)
            kept = [x for k, x in enumerate(end.state) if not plane or k != plane.axis]
            return kept if part == "state" else (end.duration, end.log_determinant)
        for symbol in [*state, begin, *values]:
            if isinstance(symbol, Symbol):
                symbol.graph.is_excused = not integrator
                symbol.graph.refuse(integrator)
        passage = Passage(recipe.tracker, self._field(), recipe.whole(state), float(begin))
        if part == "state":
            return list(recipe.part(passage.end))
        return passage.time, passage.log_determinant()

    def __reduce__(self) -> tuple[object, ...]:
        return build, (self._recipe, tuple(self.state.values()), self.parameters)


class _SteadyMap(FlowMap):
    """The map that advances a flow by a fixed time."""

    @observable
    def log_determinant(self, *state: Value) -> Value:
        """Return the logarithm of the factor by which the next step changes volumes."""
        return self._passage(state, "notes")[1]


class _ReturnMap(_SteadyMap):
    """The map from one crossing of a plane to the next."""

    @observable
    def return_time(self, *state: Value) -> Value:
        """Return the time until the next crossing."""
        return self._passage(state, "notes")[0]


class _ForcedMap(FlowMap):
    """The map that advances a forced flow by a fixed time."""

    def rule(self, *state: Value, time: Value = 0) -> Value:
        """Return the state after the step of this number."""
        timed = object.__new__(type(self))
        vars(timed).update(vars(self), time=time)
        return FlowMap.rule(timed, *state)


def read_swept_flow(
    rhs: RightHandSide, u0: Point, parameters: Mapping[str, object] | None
) -> tuple[VectorField, np.ndarray]:
    """Check a flow whose parameters become those of a map."""
    for name, value in parameters.items() if isinstance(parameters, Mapping) else ():
        if not isinstance(value, numbers.Real | str):
            raise TypeError(
                f"The parameter {name} must be one number, not {value!r:.60}. To sweep it, call "
                f".replace({name}=...) on the map. Bind anything else with functools.partial."
            )
    return read_flow(rhs, "u0", u0, parameters)


def made_from(field: VectorField, start: np.ndarray, tracker: Tracker) -> DiscreteMap:
    """Return the map. A start that is no crossing of its plane moves on to the first."""
    values, plane = dict(field.parameters), cast(Plane | None, tracker.surface)
    kinds = tuple((k, type(x) if isinstance(x, bool | str) else float) for k, x in values.items())
    recipe = Recipe(field.rhs, field.names, plane, tracker, kinds)
    system = build(recipe, tuple(recipe.part(start).tolist()), values)
    integrator = system._integrator()
    if plane and not isinstance(integrator, str):
        field.require_autonomous(start, integrator.equations.repeats(None))
    if not plane or plane(start) != 0 or tracker.direction * field(0.0, start)[plane.axis] <= 0:
        if isinstance(integrator, str):
            passage = Passage(tracker, field, start, 0.0)
            end, reason = passage.end, passage.failure
        else:
            first = integrator.passage(list(start), [values[name] for name in recipe.free], 0.0)
            end, reason = (
                np.array(first.state),
                integrator.reason(first.status) if first.status else "",
            )
        if reason:
            goal = "never reaches the section" if plane else "cannot be followed for the time dt"
            raise ValueError(f"The orbit from u0 {goal}: {reason}.")
        system = build(recipe, tuple(recipe.part(end).tolist()), values) if plane else system
    if isinstance(integrator, str):
        _check_jacobian(system)
    return system


def _check_jacobian(system: FlowMap) -> None:
    """Warn if, on the first steps, finite differences disagree with Liouville's formula."""
    if system.dimension <= 2 and isinstance(system, _SteadyMap):
        return  # the largest exponent is sound, and the formula gives the last
    state: Any = tuple(system.state.values())
    errors: list[float] = []
    with np.errstate(all="ignore"):
        for _ in range(_CHECKED_STEPS):
            if not np.isfinite(exact := system._passage(state, "notes")[1]):
                break
            errors.append(abs(np.linalg.slogdet(system.jacobian(state))[1] - exact))
            state = system.rule(*state)
    if errors and not np.mean(errors) < _TOLERATED:
        warn(
            f"The smaller exponents that lyapunov_spectrum gives for {type(system).__name__} may "
            f"be wrong: its finite differences miss log|det J| by {np.mean(errors):.2g} a step, as "
            "the flow contracts too strongly or rtol is too large. Trust the largest (k=1), or "
            "take a compiled flow, whose Jacobian is exact.",
            StatisticsWarning,
        )


def build(recipe: Recipe, start: tuple[Value, ...], parameters: Mapping[str, object]) -> FlowMap:
    """Return the map with these parameters, which decide whether it needs the time."""
    system = _class(replace(recipe, takes_time=False), start)(**parameters)
    if recipe.plane or _repeats(system):
        return system
    return _class(replace(recipe, takes_time=True), start)(**parameters)


def _repeats(system: FlowMap) -> bool:
    """Tell whether each step meets the same forcing, at every point of a sweep."""
    recipe, integrator = system._recipe, system._integrator()
    if not isinstance(integrator, str) and integrator.equations.repeats(None):
        return True
    period, batch = recipe.tracker.max_time, Batch(system, None, 0)
    if any(map(varies_in_time, system.parameters.values())):
        return False
    if not isinstance(integrator, str):
        columns = [batch.grid.flatten(system.parameters[name]) for name in recipe.free]
        return integrator.equations.repeats(period, columns)
    start = recipe.whole(list(system.state.values())) + 0.01
    points = np.unique(np.linspace(0, batch.grid.size - 1, 8).astype(int)).tolist()
    return all(cast(FlowMap, batch.at(k))._field().seems_periodic(start, period) for k in points)


@functools.lru_cache(maxsize=128)
def _class(recipe: Recipe, start: tuple[object, ...]) -> type[FlowMap]:
    """Make the class only once, so that a map equals its copy."""
    words = re.findall(r"[^\W_]+", getattr(recipe.rhs, "__name__", "").replace("<lambda>", ""))
    base = _ReturnMap if recipe.plane else _ForcedMap if recipe.takes_time else _SteadyMap
    body = {
        "__doc__": base.__doc__,
        "__module__": __name__,
        "__annotations__": dict(recipe.kinds),
        "state": dict(zip(recipe.part(np.array(recipe.names)).tolist(), start, strict=True)),
        "_recipe": recipe,
    }
    kind = "ReturnMap" if recipe.plane else "StroboscopicMap"
    return type("".join(map(str.capitalize, words)) + kind, (base,), body)
