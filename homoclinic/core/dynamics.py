"""Applies a deterministic map to any states, at any points of its sweep."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

import numpy as np

from homoclinic.arithmetic.values import Probe, View
from homoclinic.arithmetic.wide import Wide, choose
from homoclinic.core.base import DiscreteMap, require_map, time_dependence
from homoclinic.core.batch import Batch
from homoclinic.engine.orbits import Orbits
from homoclinic.engine.program import Program, Request
from homoclinic.execution import threads

Task = TypeVar("Task")
Result = TypeVar("Result")

USUAL_LANES = 64  # one kernel then serves any number of them


def require_autonomous(system: DiscreteMap, sought: str) -> None:
    """Raise an error unless the next state depends on the present state alone."""
    require_map(system)
    name = type(system).__name__
    if not system.is_deterministic:
        raise ValueError(
            f"{name} is random, so it has no {sought}. Use a deterministic map with the same "
            "rule, and no noise."
        )
    if change := time_dependence(system):
        raise ValueError(
            f"{name} has no {sought}, as {change} varies in time. Fix or sweep a parameter with "
            ".replace, or make the phase of a forcing a state variable."
        )


def decode(values: np.ndarray, signs: np.ndarray) -> Wide:
    """Return the numbers that are ``values`` where the sign is 0, and else ``sign exp(values)``."""
    if not signs.any():
        return Wide(values)
    return choose(signs, Wide.from_log(values * abs(signs), signs), Wide(values))


def encode(state: Wide, logarithmic: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Undo `decode`, with logarithms of the chosen numbers unless they are zero."""
    signs = np.nan_to_num(state.sign) * logarithmic
    return np.where(signs, state.log_abs, np.asarray(state)), signs


class Dynamics:
    """The map of a batch. States are [..., variable], and ``points`` [lane] index its grid.

    It computes in wide range if the map asks for that, or if it is told to ``widen``.
    """

    def __init__(self, batch: Batch, job: threads.Job, widen: bool = False) -> None:
        self.batch, self.job = batch, job
        self.dimension: int = batch.map.dimension
        self.is_wide = bool(batch.map.wide_range) or widen
        self._widens = widen
        if widen:
            batch.require_widening()
        #: The size of each variable in the class's own start, a hint of its units.
        self.usual_size = np.array([abs(float(x)) for x in batch.variables.usual.values()])
        self._linearised = batch.program(Request(jacobian=True, wide=widen))
        self.is_compiled = self._linearised.obstacle is None
        #: Whether a step is so cheap that a search may take very many.
        self.is_quick = self.is_compiled and not self._linearised.call

    @functools.cached_property
    def _observed(self) -> Program:
        views: Sequence[View] = ("value", "log_abs", "sign") if self.is_wide else ("value",)
        probes = [Probe(name, view) for view in views for name in self.batch.variables.names]
        return self.batch.program(Request(tuple(probes), wide=self._widens))

    def _orbits(self, program: Program, points: np.ndarray, state: Wide, usual: int) -> Orbits:
        rows = (np.reshape(x, (-1, self.dimension)).T for x in (state.mantissa, state.exponent))
        start = Wide(*rows)
        lanes = self.batch.lanes(points.repeat(start.mantissa.shape[1] // len(points)), start)
        return Orbits(program, lanes, self.job.tick, usual)

    def orbits(self, points: np.ndarray, state: Wide, usual: int = USUAL_LANES) -> Orbits:
        """Start orbits that put out the state and, if it is wide, its logarithms and signs."""
        return self._orbits(self._observed, points, state, usual)

    def step(self, points: np.ndarray, state: Wide) -> tuple[Wide, np.ndarray]:
        """Return the images of [lane, ..., variable], and the Jacobians rounded to float64."""
        shape = state.mantissa.shape
        orbits = self._orbits(self._linearised, points, state, USUAL_LANES)
        jacobians = np.moveaxis(self._linearised.jacobians(orbits.advance(1)), -1, 0)
        jacobians = jacobians.reshape(*shape, self.dimension)
        image = orbits.state
        return Wide(image.mantissa.T.reshape(shape), image.exponent.T.reshape(shape)), jacobians

    def image(self, points: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the images of plain numbers, given as [lane, ..., variable]."""
        outputs = self.orbits(points, Wide(values)).advance(1)
        return outputs[: self.dimension].T.reshape(values.shape)

    def spread(self, work: Callable[[Task], Result], tasks: Sequence[Task]) -> Iterator[Result]:
        """Yield the results of some tasks, in order, from as many threads as can be used."""
        _ = self._observed  # the user's own code runs here, not in a worker

        def quietly(task: Task) -> Result:
            with np.errstate(all="ignore"):
                return work(task)

        return self.job.map(quietly, tasks, threads.thread_count() if self.is_compiled else 1)
