"""A user's right-hand side, with its parameters and the names of its variables."""

import inspect
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from homoclinic.arithmetic.domain import is_undefined
from homoclinic.core import real_array
from homoclinic.results import labels

#: ``rhs(t, u, **parameters)`` gives du/dt, as for ``scipy.integrate.solve_ivp``.
RightHandSide = Callable[..., ArrayLike]
#: A state of a flow, in order or by name.
Point = ArrayLike | Mapping[str, float]

_SHRINK = 2.1  # from step to step. Exact halves would often repeat their rounding, and so agree


@dataclass(frozen=True)
class VectorField:
    """Is called as scipy's integrators call a right-hand side."""

    rhs: RightHandSide
    names: tuple[str, ...]
    parameters: Mapping[str, object]

    def __call__(self, time: float, state: np.ndarray) -> np.ndarray:
        """Return du/dt, which is NaN where `math` and Python's own floats raise."""
        try:
            slope = np.asarray(self.rhs(time, state, **self.parameters), np.float64)
            return slope.reshape(1) if slope.size == len(state) == 1 else slope
        except (OverflowError, ZeroDivisionError, ValueError) as error:
            if not is_undefined(error):
                raise
            return np.full(len(state), np.nan)

    @property
    def name(self) -> str:
        """The name of the user's function."""
        return getattr(self.rhs, "__name__", type(self.rhs).__name__)

    def require_autonomous(self, state: np.ndarray, is_timeless: bool = True) -> None:
        """Raise an error if the right-hand side is seen, or known, to depend on time."""
        slopes = [self(time, state) for time in (0.0, 0.37, 29.1, 1013.3)]
        if not is_timeless or not all(np.array_equal(slopes[0], slope) for slope in slopes):
            raise ValueError(
                f"{self.name} depends on t, but this needs an autonomous flow. Make the "
                "forcing a part of the state, as an oscillator of two variables, or take "
                "stroboscopic_map."
            )

    def seems_periodic(self, state: np.ndarray, period: float) -> bool:
        """Tell whether it repeats itself after this time, wherever that is tried."""
        counts = np.arange(1, 1001)
        shares, turns = counts * np.sqrt(2) % 1, np.where(counts % 2, counts % 37, counts)
        with np.errstate(all="ignore"):
            first, later = (
                np.array([self(time, state) for time in period * times])
                for times in (shares, shares + turns)
            )
        return bool((abs(later - first) <= 1e-9 * abs(first).max(axis=0)).all())

    def provenance(self, analyzer: str, options: Mapping[str, object]) -> dict[str, object]:
        """Return the attributes of a result."""
        parameters = labels.to_json(self.parameters)
        return labels.provenance(analyzer, options, flow=self.name, parameters=parameters)


def read_flow(
    rhs: RightHandSide, what: str, point: Point, parameters: Mapping[str, object] | None
) -> tuple[VectorField, np.ndarray]:
    """Check a right-hand side at a point, which an error calls ``what``."""
    if not callable(rhs):
        raise TypeError(f"rhs must be a function rhs(t, u) that gives du/dt, not {rhs!r:.60}.")
    named = point if isinstance(point, Mapping) else None
    state = np.array(real_array(what, point if named is None else list(named.values())), ndmin=1)
    if state.ndim != 1 or not len(state) or not np.isfinite(state).all():
        raise ValueError(f"{what} must be one point of one or more finite numbers.")
    usual = "xyz"[: len(state)] if len(state) < 4 else [f"x{k + 1}" for k in range(len(state))]
    field = VectorField(rhs, tuple(named or usual), _parameters(rhs, parameters))
    slope = field(0.0, state)
    if slope.shape != state.shape:
        raise ValueError(
            f"{field.name} returned the shape {slope.shape}, but {what} has {len(state)} values."
        )
    if not np.isfinite(slope).all():
        raise ValueError(f"{field.name} is not finite at {what}.")
    return field, state


def _parameters(rhs: RightHandSide, given: Mapping[str, object] | None) -> dict[str, object]:
    """Return the arguments after (t, u) whose defaults are numbers, updated by those given."""
    if not isinstance(given, Mapping | None):
        raise TypeError(f"parameters must be a dict of the arguments of rhs, not {given!r:.60}.")
    signature = inspect.signature(rhs)
    try:
        signature.bind(0.0, None, **(given or {}))
    except TypeError as error:
        raise TypeError(
            f"rhs is called as rhs(t, u, **parameters), but it takes {signature}: {error}."
        ) from None
    rest = list(signature.parameters.values())[2:]
    defaults = {one.name: one.default for one in rest if isinstance(one.default, numbers.Real)}
    return {**defaults, **(given or {})}


def jacobian(field: VectorField, state: np.ndarray) -> np.ndarray:
    """Differentiate to fourth order, with the step at which two estimates agree best."""
    columns = []
    for value, axis in zip(state, np.eye(len(state)), strict=True):
        steps = max(abs(value), 1.0) / _SHRINK ** np.arange(3, 46)
        slopes = np.array(
            [(field(0, state + h * axis) - field(0, state - h * axis)) / (2 * h) for h in steps]
        )
        refined = (_SHRINK**2 * slopes[1:] - slopes[:-1]) / (_SHRINK**2 - 1)
        change = abs(np.diff(refined, axis=0)).max(axis=1) / abs(refined[1:]).max(axis=1)
        # Small steps may agree through rounding, so the largest good one is taken.
        change = np.maximum(np.nan_to_num(change, nan=np.inf), 1e-11)
        # In small units, steps far beyond the value agree too, as they leap over a saturating term.
        is_near = (steps[:-2] < abs(value)) & (steps[2:] > 1e-13) & (change < 1e-8)
        best = np.argmin(np.where(is_near, change, np.inf) if is_near.any() else change)
        columns.append(refined[1 + best])
    return np.transpose(columns)
