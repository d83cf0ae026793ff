"""How accurately a flow is integrated, and by which method."""

import math
import numbers
from dataclasses import dataclass

from homoclinic.errors import one_of

METHODS = ("DOP853", "RK45", "RK23", "Radau", "BDF", "LSODA")
#: The spacing of float64 at 1.
EPSILON = 2.0**-52


@dataclass(frozen=True)
class SolverSettings:
    """The keywords of ``scipy.integrate.solve_ivp``.

    With ``atol = 0``, each variable's error is relative to its own size, however small that is.
    """

    method: str = "DOP853"
    rtol: float = 1e-10
    atol: float = 0.0
    max_step: float = math.inf

    def __post_init__(self) -> None:
        one_of("method", self.method, METHODS)
        for name in ("rtol", "atol", "max_step"):
            value = getattr(self, name)
            if isinstance(value, bool) or not isinstance(value, numbers.Real):
                raise TypeError(f"{name} must be one number, not {value!r:.60}.")
            object.__setattr__(self, name, float(value))
        if not 0 < self.rtol < math.inf:
            raise ValueError(f"rtol must be positive and finite, not {self.rtol}.")
        if not 0 <= self.atol < math.inf:
            raise ValueError(f"atol must be zero or positive, and finite, not {self.atol}.")
        if not self.max_step > 0:
            raise ValueError(f"max_step must be a positive number, not {self.max_step}.")

    @property
    def attainable_rtol(self) -> float:
        """The relative tolerance, if rounding allows it."""
        return max(self.rtol, 100 * EPSILON)
