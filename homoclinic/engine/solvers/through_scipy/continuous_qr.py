"""Tangent vectors that are kept orthonormal as they are integrated.

The variational equation V' = A V is solved as V = Q R, with Q' = A Q - Q U and (log diag R)' =
diag U, where U is the upper triangle that keeps the columns of Q orthonormal. This is the
continuous QR method (Dieci, Russell and Van Vleck, On the computation of Lyapunov exponents for
continuous dynamical systems, 1997). A mode that decays at a rate of a million is then a slowly
turning direction and a smooth logarithm, which an implicit method follows with long steps. Only a
fast rotation must be resolved.

Where the vectors themselves are wanted, as for a Jacobian, each is only kept at a length of one.
"""

import math

import numpy as np

from homoclinic.engine.solvers.solver import Solver
from homoclinic.engine.solvers.through_scipy.numeric_field import NumericField

#: What is left of a vector is rounding if its length fell below this share, as in `gram_schmidt`.
_LOST = 1e-13


class TangentVectors:
    """The vectors of one passage. Their `values` are Q, flattened, and then the latest growth.

    With a section, the orbit's own direction leads the vectors that are orthonormalised. It makes
    no difference there, and would otherwise outgrow all that contract.
    """

    def __init__(
        self, solver: Solver, field: NumericField, vectors: np.ndarray, point: np.ndarray
    ) -> None:
        self._field, self._tangents, n = field, solver.tangents, solver.dimension
        self._is_orthonormal = solver.tangents.passengers is not None
        self._frame = vectors.reshape(solver.tangents.count, solver.vector_size).T.copy()
        self._leaders = int(self._is_orthonormal and solver.field.has_section)
        if self._leaders:
            self._frame = np.column_stack([self.velocity(point), self._frame])
        self._logs = np.zeros(self._frame.shape[1])
        #: The numbers of the vectors in the frame. One that has vanished is dropped.
        self._live = np.arange(len(self._logs))
        #: A vector with a component that never changes is driven by it, and cannot decay.
        self._is_scaled = np.asarray(self._is_orthonormal | ~self._frame[n:].any(axis=0))
        self._normalise()

    def velocity(self, point: np.ndarray) -> np.ndarray:
        """Return the direction of the orbit, as a tangent vector."""
        velocity, n = np.zeros(len(self._frame)), self._field.dimension
        velocity[:n], velocity[n : n + self._tangents.has_time] = self._field.slopes(point), 1.0
        return velocity

    def _normalise(self) -> None:
        """Apply the modified Gram-Schmidt process, or only scale the vectors."""
        units: list[np.ndarray] = []
        kept = []
        for number, vector in zip(self._live, self._frame.T, strict=True):
            length = before = math.hypot(*vector) if self._is_scaled[number] else 1.0
            for unit in units if self._is_orthonormal else ():
                vector = vector - (vector @ unit) * unit
                length = math.hypot(*vector)
            self._logs[number] += math.nan if length < _LOST * before else np.log(length)
            if np.isfinite(self._logs[number]) and np.isfinite(vector).all():
                units.append(vector / length)
                kept.append(number)
            elif self._logs[number] != -math.inf:
                self._logs[number] = math.nan
        self._frame = np.reshape(units, (len(kept), len(self._frame))).T
        self._live = np.array(kept, int)

    @property
    def values(self) -> np.ndarray:
        """Those from which an integration begins."""
        return np.concatenate([self._frame.ravel(), np.zeros(len(self._live))])

    def _frames(self, values: np.ndarray) -> np.ndarray:
        return values[..., : self._frame.size].reshape(*values.shape[:-1], *self._frame.shape)

    def take(self, values: np.ndarray) -> None:
        """Go on from the values that an integration has reached."""
        self._frame = self._frames(values)
        self._logs[self._live] += values[self._frame.size :]
        self._normalise()

    def slopes(self, jacobian: np.ndarray, values: np.ndarray) -> np.ndarray:
        """Return the derivatives in time of values of [..., value], given the field's Jacobian."""
        frames = self._frames(values)
        if self._is_orthonormal:
            # With a factor of their own, errors in the orthonormality neither grow nor matter.
            frames, factors = np.linalg.qr(frames)
        images = np.zeros(frames.shape)
        images[..., : len(jacobian), :] = jacobian @ frames[..., self._field.components, :]
        if self._is_orthonormal:
            overlaps = frames.swapaxes(-1, -2) @ images
            rates = overlaps.diagonal(0, -2, -1)
            turning = np.triu(overlaps + overlaps.swapaxes(-1, -2), 1)
            slopes = (images - frames * rates[..., None, :] - frames @ turning) @ factors
        else:
            rates = (frames * images).sum(axis=-2) / (frames * frames).sum(axis=-2)
            rates = np.where(self._is_scaled[self._live], rates, 0.0)
            slopes = images - frames * rates[..., None, :]
        return np.concatenate([slopes.reshape(*values.shape[:-1], -1), rates], axis=-1)

    def sizes(self, values: np.ndarray) -> np.ndarray:
        """Return the size against which the error of each value is measured."""
        largest = abs(self._frames(values)[: self._field.dimension]).max(axis=0)
        lengths = np.where(self._is_scaled[self._live], 1.0, largest)
        return np.concatenate([np.tile(lengths, len(self._frame)), np.ones(len(lengths))])

    @property
    def total(self) -> np.ndarray:
        """The sum of the vectors, in the field's coordinates."""
        return np.asarray(self._frame[self._field.components].sum(axis=1))

    def apply(self, jacobian: np.ndarray) -> None:
        """Take the vectors through a step whose derivative is [variable, coordinate]."""
        self._frame[: len(jacobian)] = jacobian @ self._frame[self._field.components]
        self._normalise()

    def shift(self, direction: np.ndarray, lead: np.ndarray) -> None:
        """Move each vector in a direction, by the time that it gains: its product with ``lead``."""
        times = lead @ self._frame[self._field.components]
        self._frame = self._frame + np.outer(direction, times)

    def extend(self, point: np.ndarray, component: int) -> None:
        """Move each vector along the orbit, by the time in one of its components."""
        self._frame = self._frame + np.outer(self.velocity(point), self._frame[component])

    def results(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the vectors one after another, and the logarithms that were taken out of them."""
        vectors = np.zeros((len(self._logs), len(self._frame)))
        vectors[self._live] = self._frame.T
        if self._is_orthonormal:
            return vectors[self._leaders :].ravel(), self._logs[self._leaders :]
        return (vectors * np.exp(self._logs)[:, None]).ravel(), np.zeros(len(self._logs))
