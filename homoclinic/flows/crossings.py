"""Where a passage of a flow ends, and how scipy's integrators take it there."""

import functools
import math
import numbers
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from homoclinic.errors import one_of
from homoclinic.flows.field import VectorField
from homoclinic.flows.looks import Looks

_EXPLICIT = ("DOP853", "RK45", "RK23")
_METHODS = (*_EXPLICIT, "Radau", "BDF", "LSODA")
_FIRST_STEP = 0.1  # of the time in which the state changes by its own size
_MOST_STEPS = 20_000  # between two crossings; an orbit on its way to infinity often turns stiff
_MOST_FORCED = 10**8
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


class NoReturnError(Exception):
    """The orbit does not reach the section again. The message says why."""


@dataclass(frozen=True)
class Plane:
    """The surface on which one variable has a given value."""

    axis: int
    level: float

    def __call__(self, state: np.ndarray) -> Any:
        """Return the height above the plane."""
        return state[self.axis] - self.level


def read_plane(section: Any, names: tuple[str, ...]) -> Plane:
    """Read a plane from a dict of one item."""
    if not isinstance(section, Mapping) or len(section) != 1:
        raise TypeError(
            f"section must give one variable and its value, as in {{{names[0]!r}: 0.0}}, "
            f"not {section!r:.60}."
        )
    ((name, level),) = section.items()
    if not isinstance(level, numbers.Real) or not math.isfinite(level):
        raise ValueError(f"The section's value of {name} must be a finite number, not {level!r}.")
    return Plane(names.index(one_of("variable", name, names)), float(level))


@dataclass(frozen=True)
class Tracker:
    """A surface, the way through it that counts, and the settings of the integrator.

    With no surface, a passage lasts for ``max_time``.
    """

    surface: Callable[[np.ndarray], Any] | None
    direction: int
    max_time: float
    method: str
    rtol: float
    atol: float
    max_step: float = math.inf

    def __post_init__(self) -> None:
        if self.direction not in (1, -1):
            raise ValueError(
                f"direction must be 1 (rising) or -1 (falling), not {self.direction!r}."
            )
        one_of("method", self.method, _METHODS)
        for name in ("max_time", "rtol", "atol"):
            value = getattr(self, name)
            if not (isinstance(value, numbers.Real) and 0 < float(value) < math.inf):
                raise ValueError(f"{name} must be positive and finite, not {value!r}.")
        if not (isinstance(self.max_step, numbers.Real) and float(self.max_step) > 0):
            raise ValueError(f"max_step must be a positive number, not {self.max_step!r}.")
        if self.max_time > _MOST_FORCED * self.max_step:
            raise ValueError(
                f"max_step = {self.max_step:g} could take over {_MOST_FORCED:.0e} steps for one "
                "passage. Take a larger one, or a shorter max_time or dt."
            )

    @property
    def is_compiled(self) -> bool:
        """Whether the method has a compiled form."""
        return self.method == "DOP853"

    def most_steps(self, usual: int) -> int:
        """Return the steps after which a passage is given up."""
        return usual + math.ceil(self.max_time / self.max_step)

    def reasons(self, most_steps: int) -> tuple[str, str, str]:
        """Return why a passage may fail, in the order of the compiled integrator's numbers."""
        return (
            "it left the finite numbers",
            f"it did not cross within max_time = {self.max_time:g}",
            f"it did not {'cross' if self.surface else 'arrive'} within {most_steps} steps (if the "
            "flow is stiff, take method='LSODA')",
        )

    def crossings(
        self,
        field: VectorField,
        start: np.ndarray,
        pieces: list[Any] | None = None,
        begin: float = 0.0,
    ) -> Iterator[tuple[float, np.ndarray]]:
        """Yield the time and state of each crossing after the start, until `NoReturnError`.

        The interpolant of each step is appended to ``pieces``.
        """
        import scipy.integrate

        if not np.isfinite(slope := field(begin, start)).all():
            raise NoReturnError("the right-hand side is not finite")
        integrator, most = getattr(scipy.integrate, self.method), self.most_steps(_MOST_STEPS)
        longest, reasons = min(self.max_time, self.max_step), self.reasons(most)
        settings = {"max_step": longest, "rtol": self.rtol, "atol": self.atol}
        # scipy's own first steps are so short that rounding decides their error, and with it all
        # later steps. The end would then be no smooth function of the start, as a Jacobian needs.
        first = _FIRST_STEP * np.linalg.norm(start) / np.linalg.norm(slope)
        if self.method in _EXPLICIT and 0 < first < longest / 2:
            settings["first_step"] = float(first)
        elif not slope.any():  # LSODA would begin with an endless step
            settings["first_step"] = 1e-6 * longest
        end = np.inf if self.surface else begin + self.max_time
        solver = integrator(field, begin, start, end, **settings)
        last, steps, looks = begin, 0, Looks(self._height(start))
        while True:
            message = solver.step()
            steps += 1
            if solver.status == "failed" or not np.isfinite(solver.y).all():
                detail = f", or {self.method} gave up ({message})" if message else ""
                raise NoReturnError(reasons[0] + detail)
            piece = solver.dense_output()
            if pieces is not None:
                pieces.append(piece)
            if solver.status == "finished":
                yield end, solver.y
                return
            height = functools.partial(self._height_at, piece)
            for time in looks.roots(height, solver.t_old, solver.t) if self.surface else ():
                # A start on a curved surface may lie a rounding error before it.
                if begin + 1e-9 * solver.step_size < time <= last + self.max_time:
                    yield time, piece(time)
                    last, steps = time, 0
            if solver.t > last + self.max_time:
                raise NoReturnError(reasons[1])
            if steps >= most:
                raise NoReturnError(reasons[2])

    def _height(self, state: np.ndarray) -> float:
        return self.direction * float(self.surface(state)) if self.surface else 0.0

    def _height_at(self, piece: Any, time: float) -> float:
        return self._height(piece(time))


class Passage:
    """One passage by scipy. Its time and its end are NaN if there is a ``failure``."""

    def __init__(
        self, tracker: Tracker, field: VectorField, start: np.ndarray, begin: float
    ) -> None:
        self._field, self._surface, self._start = field, tracker.surface, start
        self._pieces: list[Any] = []
        self._arrival, self.end, self.failure = np.nan, np.full(len(start), np.nan), ""
        try:
            with np.errstate(all="ignore"):
                self._arrival, self.end = next(tracker.crossings(field, start, self._pieces, begin))
        except NoReturnError as reason:
            self.failure = str(reason)
        self.time = self._arrival - begin

    def log_determinant(self) -> float:
        """Integrate the divergence, and allow for the speeds at which a plane is crossed."""
        if self.failure:
            return np.nan
        reach = np.max([abs(piece(piece.t_max)) for piece in self._pieces], axis=0)
        shifts = np.diag(1e-6 * np.where(reach > 0, reach, 1.0))
        total = 0.0
        for piece in self._pieces:
            half = (min(piece.t_max, self._arrival) - piece.t_min) / 2
            times = piece.t_min + half * (_NODES + 1)
            total += half * (_WEIGHTS @ [self._divergence(t, piece(t), shifts) for t in times])
        if isinstance(plane := self._surface, Plane):
            before, after = (self._field(0, x)[plane.axis] for x in (self._start, self.end))
            total += np.log(abs(before / after))
        return float(total)

    def _divergence(self, time: float, state: np.ndarray, shifts: np.ndarray) -> float:
        field = functools.partial(self._field, time)
        return float(
            sum(
                (field(state + shift)[k] - field(state - shift)[k]) / (2 * shift[k])
                for k, shift in enumerate(shifts)
            )
        )
