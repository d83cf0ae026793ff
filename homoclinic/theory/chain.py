"""The transfer operator of Y' = a Y + η with events absorbed: intervals and forecasts."""

import math

import numpy as np

from homoclinic.theory import innovation
from homoclinic.theory.mesh import Mesh
from homoclinic.theory.stationary import Stationary

#: Below this probability of an event, or of none, the operator is not resolved.
RAREST = 1e-100


class Chain:
    """An event is Y below ``level`` or, if not ``below``, above it.

    Forecasts, which are of events below the level, may start from anywhere in ``span``.
    """

    def __init__(
        self, law: Stationary, level: float, below: bool, span: tuple[float, float] = (0, 0)
    ) -> None:
        self._law, self._level, self._below = law, level, below
        self._mesh = mesh = Mesh(law, level, *span)
        self._quiet = quiet = (mesh.nodes > level) == below
        #: From every node, into the quiet ones.
        self._step = mesh.transition()[:, quiet]
        self._survive = self._step[quiet]
        density, *tails = law.logs(mesh.nodes)
        events = (np.exp(density) * mesh.weights)[~quiet]
        #: Takes a function of the quiet states to its expectation one step after an event.
        self._entry = events @ self._step[~quiet] / events.sum()
        self._tail = np.exp(tails[0 if below else 1][quiet])

    def _next(self, y: np.ndarray) -> np.ndarray:
        """Return the probability of an event at the very next step."""
        room = self._level - self._law.a * y
        return innovation.cdf(room) if self._below else innovation.sf(room)

    def at_least(self, steps: int) -> float:
        """Return the probability that an interval has at least so many quiet steps, from 1 on."""
        return float(self._after(steps).sum())

    def _after(self, steps: int) -> np.ndarray:
        """Return the weight of each quiet state, so many quiet steps after an event."""
        return np.asarray(self._entry @ np.linalg.matrix_power(self._survive, steps - 1))

    def interval_law(self, longest: int) -> np.ndarray:
        """Return the probability of each interval from 0 to ``longest``."""
        # Products of √n rows and √n columns stand for n steps.
        block = math.isqrt(longest) + 1
        columns, rows = [self._next(self._mesh.nodes[self._quiet])], [self._entry]
        leap = np.linalg.matrix_power(self._survive, block)
        for _ in range(block - 1):
            columns.append(self._survive @ columns[-1])
            rows.append(rows[-1] @ leap)
        later = (np.array(rows) @ np.transpose(columns)).ravel()[:longest]
        return np.asarray(np.maximum(np.r_[1 - self._entry.sum(), later], 0))

    def interval_moments(self, least: int = 0) -> tuple[float, float]:
        """Return the mean and the variance of the intervals of at least so many quiet steps."""
        # For rare events, 1 - K is singular to rounding. But it takes a constant to the chance of
        # an event, which is known exactly, so the constant becomes an unknown of its own.
        system = np.eye(len(self._survive)) - self._survive
        pivot = int(np.argmin(abs(self._tail - 0.9)))
        system[:, pivot] = self._next(self._mesh.nodes[self._quiet])
        sizes = 1 / self._tail  # how far the solution strays from that constant, roughly
        scales = np.where(np.arange(len(sizes)) == pivot, sizes.max(), sizes)
        balanced = system * scales / sizes[:, None]

        def solve(right: np.ndarray) -> np.ndarray:
            parts = np.linalg.solve(balanced, right / sizes) * scales
            constant, parts[pivot] = parts[pivot], 0
            return np.asarray(constant + parts)

        wait = solve(np.ones(len(system)))
        start = self._after(least) / self.at_least(least) if least else self._entry
        mean = float(start @ wait)
        return mean + max(least - 1, 0), float(start @ solve(2 * wait - 1)) - mean**2

    def forecast(self, y: np.ndarray, horizons: np.ndarray) -> np.ndarray:
        """Return the probability of an event within each of these rising horizons, as [y, h]."""
        first = self._next(self._mesh.nodes[self._quiet])
        within, done, later = np.zeros(len(first)), 0, []
        # With a last entry of 1, the recursion P' = first + K P is linear, and can be squared.
        affine = np.block([[self._survive, first[:, None]], [np.zeros(len(first)), np.ones(1)]])
        for steps in (horizons - 1).tolist():
            if steps - done > 4 * len(first):
                within = np.linalg.matrix_power(affine, steps - done)[:-1] @ np.r_[within, 1]
            else:
                for _ in range(steps - done):
                    within = first + self._survive @ within
            done = steps
            later.append(self._step @ within)
        return np.asarray(self._next(y)[:, None] + self._mesh.evaluate(np.transpose(later), y))
