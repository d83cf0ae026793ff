"""What is assumed of a series, and by how much the law itself may then be off."""

from dataclasses import dataclass, replace

import numpy as np

from homoclinic.core import HeightLaw
from homoclinic.estimation.estimators.own_law import Steps
from homoclinic.theory import innovation

#: The most by which the variance of PRV and AP orbits departs from the law, from b = 100 up. It
#: grows like 1/b below. tests/benchmarks/winding.py measures it.
_FINITE_WINDING, _FAST_PHASE = 0.025, 100.0


@dataclass(frozen=True)
class Model:
    """Each array runs over the points.

    Attributes
    ----------
    form
        None if the scale is unknown.
    x_tilde
        The size beside which bursts must be small, or None if they need not be.
    b
        The rate at which the phase winds: NaN if it is unknown, and infinite for a random phase.
    steps
        Those of a map's rule, if they have neither of the paper's forms. They then stand for
        ``form``.
    is_vouched
        Whether a map's rule says that the law holds, with one a and this form.
    is_nonlinear
        Whether a map's rule says that a step is not linear in w, as with an offset.
    stride
        The steps of the map from one value to the next.
    """

    form: str | None
    x_tilde: np.ndarray | None
    b: np.ndarray
    steps: Steps | None = None
    is_vouched: bool = False
    is_nonlinear: bool = False
    stride: int = 1

    def at(self, points: np.ndarray | slice | int) -> "Model":
        """Return the model of some points."""
        x_tilde = None if self.x_tilde is None else self.x_tilde[points]
        steps = self.steps and self.steps.at(points)
        return replace(self, x_tilde=x_tilde, b=self.b[points], steps=steps)

    def scaleless(self) -> "Model":
        """Return the model without its scale."""
        return replace(self, form=None)

    def bend(self, mean: np.ndarray, variance: np.ndarray, a: np.ndarray) -> np.ndarray:
        """Return by how much large bursts may bias a. They bend the edge by (r / x̃)² / 2a."""
        if self.x_tilde is None:
            return np.zeros_like(a)
        if self.form:
            large = mean - np.sqrt(variance)
        else:  # the heights are unknown, so take those of the usual PRV map
            a = np.clip(a, 0, 0.99)
            large = HeightLaw(a, 0.5).mean - a * np.sqrt(innovation.VARIANCE / (1 - a * a))
        return np.asarray(np.fmin(np.exp(-2 * large) / self.x_tilde**2, 0.5))

    def ripple(self, variance: np.ndarray, a: np.ndarray) -> np.ndarray:
        """Return by how much a may be too small in a short record of a winding phase near a = 1.

        The mean kick departs from the law periodically in w, with the period π / b(1 - a). That
        averages out unless the record spans less than about a period.
        """
        b, spread = np.nan_to_num(self.b, nan=_FAST_PHASE, posinf=np.nan), np.sqrt(variance)
        return np.where(b * (1 - a) * spread < np.pi, _FINITE_WINDING / spread, 0.0)

    def winding(self, a: np.ndarray) -> np.ndarray:
        """Return by how much a phase that is only nearly random may bias an a from moments."""
        slowness = np.where(np.isinf(self.b), 0, np.fmax(_FAST_PHASE / self.b, 1))
        return np.asarray(_FINITE_WINDING * slowness * abs(1 - a**2) / 2)
