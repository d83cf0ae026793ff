"""Starts further orbits of a call's lanes: to run them again, or to try what they would do."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from homoclinic.arithmetic.wide import Wide
from homoclinic.core import Batch
from homoclinic.engine.orbits import Orbits
from homoclinic.engine.program import Program, Request
from homoclinic.execution.crew import ALONE, Crew


@dataclass(frozen=True)
class Pilots:
    """A source of orbits that share one kernel, and that stop when the call is interrupted.

    Attributes
    ----------
    width
        The number of lanes for which the kernel is chosen.
    last_time
        The last time for which varying parameters have a value.
    crew
        The threads that share each call of the kernel.
    """

    batch: Batch
    program: Program
    tick: Callable[[int], None]
    width: int
    last_time: int
    crew: Crew = ALONE

    def asking(self, request: Request) -> "Pilots":
        """Return pilots that compute something else, in the same range."""
        wide = request.wide or self.program.request.wide
        return replace(self, program=self.batch.program(replace(request, wide=wide)))

    def launch(self, lanes: np.ndarray, state: Wide | None = None, time: int = 0) -> Orbits:
        """Return these lanes at their starts, or in a state of [variable, lane] at some time."""
        orbits = Orbits(
            self.program, self.batch.lanes(lanes, state), self.tick, self.width, self.crew
        )
        orbits.time = min(time, self.last_time)
        return orbits

    def ahead(self, orbits: Orbits, steps: int) -> Orbits:
        """Return a copy of some orbits, so many steps later."""
        later = orbits.fork()
        later.time = min(later.time, self.last_time)
        later.skip(steps)
        return later

    def first_states(self, lanes: np.ndarray, start: Wide | None = None) -> list[Wide]:
        """Return the start of these lanes, and its first two images."""
        orbits = self.launch(lanes, start)
        states = [orbits.state]
        for _ in range(2):
            orbits.skip(1)
            states.append(orbits.state)
        return states
