"""One orbit under the user's control, and the Jacobian of a single step."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Self

import numpy as np

from homoclinic.core import starts
from homoclinic.core.batch import Batch
from homoclinic.core.parameters import Parameter, Value
from homoclinic.core.starts import Start
from homoclinic.engine.frame import AGE, ESCAPED, FIRST_VARIABLE
from homoclinic.engine.orbits import Orbits
from homoclinic.engine.program import Request
from homoclinic.engine.system import Probe
from homoclinic.engine.wide import Wide
from homoclinic.errors import DivergenceWarning, warn, whole_number

if TYPE_CHECKING:
    from homoclinic.core.base import DiscreteMap


class Stepper:
    """An orbit that advances when told to. ``map.start()`` makes one.

    It takes the same steps as `trajectory` does from the same start and seed. It holds its
    compiled rule: if a global that the rule reads has changed, call `reinit`.

    Attributes
    ----------
    map : DiscreteMap
        The map, with its present parameters.
    seed : int

    Examples
    --------
    >>> stepper = hc.LogisticMap(r=2).start(0.25)
    >>> stepper.step().set_parameter("r", 4).step().observe("x")
    0.9375
    >>> stepper.current_time
    2
    """

    def __init__(self, system: DiscreteMap, u0: Start, seed: int | None) -> None:
        batch = _single(system, u0, seed)
        self.map, self.seed = system, batch.seed
        self._first = _by_name(batch, batch.start)
        self._load(batch, 0)

    def _load(self, batch: Batch, time: int, state: Wide | None = None) -> None:
        """Go on from ``state``, or else from the start of ``batch``, at this time."""
        self._probes = tuple(map(Probe, batch.observers))
        program = batch.program(Request(self._probes))
        self._orbit = Orbits(program, batch.lanes(np.arange(1)))
        self._orbit.restart(batch.start if state is None else state, age=time)
        self._orbit.time = time
        self._batch, self.map = batch, batch.map
        self._seen: np.ndarray | None = None
        self._single = self._orbit.single_steps()

    def _renewed(self, system: DiscreteMap, state: Start, retrace: bool = False) -> Batch:
        batch = _single(system, state, self.seed)
        batch.has_warned = self._batch.has_warned
        if not retrace and batch.form.key == self._batch.form.key:
            batch.form = self._batch.form
        return batch

    @property
    def current_time(self) -> int:
        """The number of steps taken."""
        return self._orbit.time

    @property
    def current_state(self) -> tuple[Value, ...]:
        """The state variables in order. In a wide-range map, a real number is a `Wide`."""
        if self._single and self._batch.variables.is_plain and not self.map.wide_range:
            column = self._single[1][:, 0].tolist()
            if column[ESCAPED] == math.inf:
                return tuple(column[FIRST_VARIABLE : FIRST_VARIABLE + self.map.dimension])
        state = list(_by_name(self._batch, self._orbit.state).values())
        values = state if self.map.wide_range else list(map(float, state))
        return tuple(self._batch.variables.pack(values).values())

    def step(self, n: int = 1) -> Self:
        """Take ``n`` steps."""
        if self._single and n == 1 and type(n) is int:
            advance, frame, self._seen = self._single
            advance()
            self._orbit.time = time = int(frame.item(AGE, 0))
            if frame.item(ESCAPED, 0) == time:
                self._report_escape(time)
            return self
        n = whole_number("n", n, 0)
        self._batch.require_steps(self.current_time + n)
        alive = np.isnan(self._orbit.escaped_at[0])
        if n:
            self._seen = None  # in case the steps are interrupted
            self._seen = self._orbit.advance(n)[:, 0]
        if alive and not np.isnan(step := self._orbit.escaped_at[0]):
            self._report_escape(step)
        return self

    def _report_escape(self, step: float) -> None:
        warn(
            f"The orbit of {self._batch.name} left the finite numbers at step {step:.0f}.",
            DivergenceWarning,
        )

    def observe(self, name: str) -> Value:
        """Return the present value of a state variable or an observable."""
        variables = self._batch.variables
        if name not in self._batch.observers and name in self.map.state:
            return self.current_state[list(self.map.state).index(name)]
        if real := variables.arrays.get(name):
            return np.reshape(list(map(self.observe, real.elements)), real.shape)
        self._batch.require_observable(name)
        if self._seen is None:
            self._seen = self._look()
        return float(self._seen[self._probes.index(Probe(name))])

    def _look(self) -> np.ndarray:
        """Evaluate the observables on the state as it is stored."""
        program = self._batch.program(Request(self._probes, still=True))
        look = Orbits(program, self._batch.lanes(np.arange(1), self._orbit.state))
        look.time = max(self.current_time - 1, 0)
        return look.skip(1)[:, 0]

    def set_state(self, u: Start) -> Self:
        """Jump to another state, at the same time. A dict may name only some variables."""
        state = _by_name(self._batch, self._orbit.state) | starts.by_variable(self.map, u)
        self._load(self._renewed(self.map, state), self.current_time)
        return self

    def set_parameter(
        self, name: str | None = None, value: Parameter = None, /, **others: Parameter
    ) -> Self:
        """Change parameters from now on, as in ``set_parameter("a", 0.95)`` or ``(a=0.95)``."""
        changed = self.map.replace(**({} if name is None else {name: value}), **others)
        before, seen = self._look(), self._seen
        self._load(self._renewed(changed, self._first), self.current_time, self._orbit.state)
        if seen is not None:
            # The last step's values are the more exact. They hold where the change has no effect.
            after = self._look()
            self._seen = np.where(before == after, seen, after)
        return self

    def reinit(self, u0: Start = None) -> Self:
        """Go back to time 0, at ``u0`` or else at the first start. The noise repeats."""
        state = self._first | ({} if u0 is None else starts.by_variable(self.map, u0))
        self._load(self._renewed(self.map, state, retrace=True), 0)
        return self

    def __repr__(self) -> str:
        return f"<Stepper of {self.map!r} at time {self.current_time}: {self.current_state}>"


def _single(system: DiscreteMap, u0: Start, seed: int | None) -> Batch:
    batch = Batch(system, u0, seed)
    if batch.grid.sizes:
        raise ValueError(
            f"A stepper follows one orbit, but {', '.join(map(str, batch.grid.sizes))} is swept. "
            "Pick one value, or use trajectory."
        )
    return batch


def _by_name(batch: Batch, state: Wide) -> dict[str, Wide]:
    numbers = map(Wide, state.mantissa[:, 0], state.exponent[:, 0])
    return dict(zip(batch.variables.names, numbers, strict=True))


def jacobian_at(system: DiscreteMap, u: Start, seed: int) -> np.ndarray:
    """Return the Jacobian of the first step from ``u``, after any swept dimensions."""
    batch = Batch(system, u, seed)
    program = batch.program(Request(jacobian=True))
    entries = Orbits(program, batch.lanes(np.arange(batch.size))).skip(1)
    matrices = np.moveaxis(program.jacobians(entries), -1, 0)
    return matrices.reshape(*batch.grid.sizes.values(), *matrices.shape[1:])
