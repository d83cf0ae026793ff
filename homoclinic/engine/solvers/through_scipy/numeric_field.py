"""What scipy's solver asks of a flow, on plain numbers, whether or not the flow was traced.

A point is one array: the state, then the time, and then the field's arguments. Several points are
the columns of a matrix. A derivative is by the coordinates that tangent vectors have components in.
"""

import functools
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from homoclinic.engine.solvers.solver import Solver

#: Where a function is sampled for `rounding_noise`, as shares of a stretch.
PROBES = np.arange(14) / 13.7


class Watched(NamedTuple):
    """What shows the events of a passage. Each is [row, point].

    Attributes
    ----------
    margins
        A row for each switch, and then one for the height above any section.
    outcomes
        A row for each switch.
    saturating
        See `VectorField.saturating_arguments`.
    peaking
        One row, if the passage ends at a peak: the value that has it.
    """

    margins: np.ndarray
    outcomes: np.ndarray
    saturating: np.ndarray
    peaking: np.ndarray


class NumericField(ABC):
    """The field of one passage.

    Attributes
    ----------
    coordinates
        The places in a point by which it is differentiated. The state's come first.
    components
        For each of those, the number of the component that tangent vectors have there.
    """

    #: The relative error of its derivatives.
    derivative_error = 0.0

    def __init__(self, solver: Solver) -> None:
        n, tangents, starts = solver.dimension, solver.tangents, solver.argument_starts
        places = {k: k for k in range(n + tangents.has_time)}
        for component, argument in enumerate(tangents.fixed, len(places)):
            if argument >= starts.field:
                places[component] = n + 1 + argument - starts.field
        self.dimension = n
        self.components, self.coordinates = list(places), list(places.values())

    @abstractmethod
    def slopes(self, point: np.ndarray) -> np.ndarray:
        """Return du/dt."""

    @abstractmethod
    def rounding(
        self, point: np.ndarray, motion: np.ndarray, errors: np.ndarray, is_thorough: bool
    ) -> np.ndarray:
        """Return the rounding error of each slope, given the ``errors`` of the state.

        ``motion`` is the change of the point in a usual step.
        """

    @abstractmethod
    def jacobian(self, point: np.ndarray) -> np.ndarray:
        """Return the derivatives of the slopes, as [variable, coordinate]."""

    def divergence(self, points: np.ndarray) -> np.ndarray:
        """Return the trace of the Jacobian at several points."""
        return np.array([np.trace(self.jacobian(point)) for point in points.T])

    @abstractmethod
    def watch(self, points: np.ndarray) -> Watched:
        """Evaluate all that shows an event."""

    @abstractmethod
    def height_gradient(self, point: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the derivatives of the height above the section, and its rate along the orbit."""

    @abstractmethod
    def jump_lead(self, before: np.ndarray, after: np.ndarray) -> np.ndarray:
        """Return how much earlier an orbit meets a jump, for a unit shift of each coordinate.

        The two points lie on an orbit, just before the jump and just after it.
        """


@functools.lru_cache(maxsize=8)
def jitter(dimension: int) -> np.ndarray:
    """Return fixed values of ±1 that look like rounding errors, as [variable, probe]."""
    return np.random.default_rng(0).choice([-1.0, 1.0], (dimension, len(PROBES)))


def rounding_noise(values: np.ndarray) -> np.ndarray:
    """Measure the rounding error in each row of some values, which were taken at `PROBES`.

    Over a short stretch, high differences hold nothing else (Moré and Wild, Estimating
    computational noise, 2011). Their median is not moved by one jump.
    """
    differences = abs(np.diff(values, 4))
    # The weights of a fourth difference have a norm of 8.4, and half of its values are below 6.
    return np.nan_to_num(np.median(differences, axis=-1) / 6, posinf=0.0)
