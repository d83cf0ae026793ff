"""The return map of a flow, as a `DiscreteMap`."""

import functools
import numbers
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from homoclinic.core import DiscreteMap, Value, observable
from homoclinic.errors import CompilationWarning, StatisticsWarning, warn
from homoclinic.flows.crossings import NoReturnError, Plane, Tracker, read_plane
from homoclinic.flows.field import Point, RightHandSide, VectorField, read_flow

_SETTLING_TIME = 50
_CHECKED_RETURNS = 4
_TOLERATED = 0.01  # the error of log|det J|, and so of an exponent, in nats a step
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


def return_map(
    rhs: RightHandSide,
    u0: Point,
    section: Mapping[str, float],
    *,
    direction: int = 1,
    parameters: Mapping[str, object] | None = None,
    max_time: float = 1000.0,
    method: str = "DOP853",
    rtol: float = 1e-10,
    atol: float = 1e-12,
) -> DiscreteMap:
    """Return the map from one crossing of a plane to the next, which every analyzer accepts.

    Its state is the flow's variables without the one that the plane fixes. Its parameters are
    those given, and the arguments of ``rhs`` whose defaults are numbers. An orbit that does not
    return escapes as NaN. Each step is an integration, so the default transient is only 50 steps.

    It has two observables. ``return_time`` is the time until the next crossing: divide a Lyapunov
    exponent by its mean to get the flow's. ``log_determinant`` is log|det J| of the next step, by
    Liouville's formula: its mean is the sum of the exponents, however strong the contraction.

    Parameters
    ----------
    rhs : callable
        ``rhs(t, u, **parameters)`` gives du/dt. It may not depend on ``t``.
    u0 : sequence or dict
        A state of the flow. Unless it is a crossing, its first crossing is the default start.
    section : dict
        The plane, such as ``{"y": 0}``.
    direction, parameters, max_time, method, rtol, atol
        As in `poincare_section`.

    Warns
    -----
    StatisticsWarning
        If the last exponent of `lyapunov_spectrum`, which comes from finite differences, would be
        wrong. Only the first returns are checked, at these parameters.

    Examples
    --------
    >>> def lorenz(t, u, sigma=10, rho=28, beta=8 / 3):
    ...     x, y, z = u
    ...     return sigma * (y - x), x * (rho - z) - y, x * y - beta * z
    >>> returns = hc.flows.return_map(lorenz, (1, 1, 1), {"z": 27}, direction=-1)
    >>> list(returns.state), list(returns.parameters)
    (['x', 'y'], ['sigma', 'rho', 'beta'])
    >>> orbit = hc.trajectory(returns, 2, u0=(-2.14736763, 2.07804821))
    >>> orbit.return_time.values[:2].sum().round(4).item()  # the shortest periodic orbit
    1.5587
    """
    for name, value in parameters.items() if isinstance(parameters, Mapping) else ():
        if not isinstance(value, numbers.Real | str):
            raise TypeError(
                f"The parameter {name} must be one number, not {value!r:.60}. To sweep it, call "
                f".replace({name}=...) on the map. Bind anything else with functools.partial."
            )
    field, start = read_flow(rhs, "u0", u0, parameters)
    field.require_autonomous(start)
    plane = read_plane(section, field.names)
    tracker = Tracker(plane, direction, max_time, method, rtol, atol)
    if plane(start) != 0 or direction * field(0.0, start)[plane.axis] <= 0:
        try:
            with np.errstate(all="ignore"):
                _, start = next(tracker.crossings(field, start))
        except NoReturnError as reason:
            raise ValueError(f"The orbit from u0 never reaches the section: {reason}.") from None
    values = dict(field.parameters)
    kinds = tuple((k, type(x) if isinstance(x, bool | str) else float) for k, x in values.items())
    recipe = _Recipe(rhs, field.names, plane, tracker, kinds)
    system = _build(recipe, tuple(np.delete(start, plane.axis).tolist()), values)
    _check_jacobian(system)
    return system


def _check_jacobian(system: Any) -> None:
    """Warn if, on the first returns, finite differences disagree with Liouville's formula."""
    if system.dimension <= 2:  # the largest exponent is sound, and the formula gives the last
        return
    state = tuple(system.state.values())
    errors: list[float] = []
    with np.errstate(all="ignore"):
        for _ in range(_CHECKED_RETURNS):
            if not np.isfinite(exact := system.log_determinant(*state)):
                break
            errors.append(abs(np.linalg.slogdet(system.jacobian(state))[1] - exact))
            state = system.rule(*state)
    if errors and not np.mean(errors) < _TOLERATED:
        warn(
            f"The smaller exponents that lyapunov_spectrum gives for {type(system).__name__} may "
            f"be wrong: its finite differences miss log|det J| by {np.mean(errors):.2g} a step, as "
            "the flow contracts too strongly or rtol is too large. Trust the largest (k=1), and "
            "the mean of the observable log_determinant, which is the sum of all.",
            StatisticsWarning,
        )


@dataclass(frozen=True)
class _Recipe:
    """All that defines the rule of a return map."""

    rhs: RightHandSide
    names: tuple[str, ...]
    plane: Plane
    tracker: Tracker
    kinds: tuple[tuple[str, type], ...]


class _ReturnMap(DiscreteMap):
    """The map from one crossing of a plane to the next."""

    _recipe: ClassVar[_Recipe]

    def rule(self, *state: Value) -> Value:
        """Return the next crossing."""
        return np.delete(self._passage(state).end, self._recipe.plane.axis)

    @observable
    def return_time(self, *state: Value) -> float:
        """Return the time until the next crossing."""
        return self._passage(state).time

    @observable
    def log_determinant(self, *state: Value) -> float:
        """Return the logarithm of the factor by which the next step changes areas."""
        return self._passage(state).log_determinant()

    def settling_time(self) -> int:
        """Return few steps, as each is costly and a return contracts strongly."""
        return _SETTLING_TIME

    def _passage(self, state: tuple[Value, ...]) -> "_Passage":
        recipe, values = self._recipe, self.parameters
        start = np.insert([float(x) for x in state], recipe.plane.axis, recipe.plane.level)
        plain = {
            name: np.float64(float(values[name])) if kind is float else values[name]
            for name, kind in recipe.kinds
        }
        return _Passage(VectorField(recipe.rhs, recipe.names, plain), recipe, start)

    def __reduce__(self) -> tuple[object, ...]:
        return _build, (self._recipe, tuple(self.state.values()), self.parameters)


class _Passage:
    """One return. Its time and its end are NaN if there is none."""

    def __init__(self, field: VectorField, recipe: _Recipe, start: np.ndarray) -> None:
        self.field, self.axis, self.start = field, recipe.plane.axis, start
        self.pieces: list[Any] = []
        try:
            self.time, self.end = next(recipe.tracker.crossings(field, start, self.pieces))
        except NoReturnError:
            self.time, self.end = np.nan, np.full(len(start), np.nan)

    def log_determinant(self) -> float:
        """Integrate the divergence, and allow for the speeds at which the plane is crossed."""
        if np.isnan(self.time):
            return np.nan
        reach = np.max([abs(piece(piece.t_max)) for piece in self.pieces], axis=0)
        shifts = np.diag(1e-6 * np.where(reach > 0, reach, 1.0))
        total = 0.0
        for piece in self.pieces:
            half = (min(piece.t_max, self.time) - piece.t_min) / 2
            states = piece(piece.t_min + half * (_NODES + 1)).T
            total += half * (_WEIGHTS @ [self._divergence(state, shifts) for state in states])
        before, after = (self.field(0, state)[self.axis] for state in (self.start, self.end))
        return float(total + np.log(abs(before / after)))

    def _divergence(self, state: np.ndarray, shifts: np.ndarray) -> float:
        return float(
            sum(
                (self.field(0, state + shift)[k] - self.field(0, state - shift)[k]) / (2 * shift[k])
                for k, shift in enumerate(shifts)
            )
        )


def _build(recipe: _Recipe, start: tuple[float, ...], parameters: dict[str, object]) -> DiscreteMap:
    cls = _class(recipe, start)
    # An integration can never be compiled, so the warning would leave the user nothing to do.
    warnings.filterwarnings("ignore", rf"{cls.__name__} cannot be compiled", CompilationWarning)
    return cls(**parameters)


@functools.lru_cache(maxsize=128)
def _class(recipe: _Recipe, start: tuple[float, ...]) -> type[DiscreteMap]:
    """Make the class only once, so that a map equals its copy."""
    words = re.findall(r"[^\W_]+", getattr(recipe.rhs, "__name__", "").replace("<lambda>", ""))
    names = [name for k, name in enumerate(recipe.names) if k != recipe.plane.axis]
    body = {
        "__doc__": _ReturnMap.__doc__,
        "__module__": __name__,
        "__annotations__": dict(recipe.kinds),
        "state": dict(zip(names, start, strict=True)),
        "_recipe": recipe,
    }
    return type("".join(map(str.capitalize, words)) + "ReturnMap", (_ReturnMap,), body)
