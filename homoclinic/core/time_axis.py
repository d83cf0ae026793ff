"""How the steps of a system relate to its own time.

A map's time is the number of the step. A flow is seen as a recording sampled every ``dt``: whatever
counts is in samples, and times and rates are in the flow's own time.
"""

from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from homoclinic.results import labels

OWN_TIME = "time units"  # as for a recording whose times name no unit


@dataclass(frozen=True)
class TimeAxis:
    """``dt`` is the time from one sample of a flow to the next, and None for a map."""

    dt: float | None = None

    @property
    def is_continuous(self) -> bool:
        """Whether it is the time of a flow."""
        return self.dt is not None

    @property
    def count_unit(self) -> str:
        """The unit of lags, intervals, durations and horizons."""
        return "samples" if self.is_continuous else ""

    @property
    def time_unit(self) -> str:
        """The unit of `times`."""
        return OWN_TIME if self.is_continuous else ""

    @property
    def rate_unit(self) -> str:
        """The unit of `rates`."""
        return labels.power_of(self.time_unit, -1)

    def times(self, steps: ArrayLike) -> np.ndarray:
        """Return the time that so many steps take."""
        if self.dt is None:
            return np.asarray(steps)
        # By the decimal fraction, so that three steps of 0.1 end at 0.3, which .sel then finds.
        interval = Fraction(repr(float(self.dt)))
        return np.asarray(
            np.multiply(steps, float(interval.numerator)) / float(interval.denominator)
        )

    def rates(self, per_step: np.ndarray) -> np.ndarray:
        """Turn rates per step into rates per unit of time."""
        return per_step if self.dt is None else per_step / self.dt

    def coordinate(self, steps: ArrayLike) -> xr.Variable:
        """Return the coordinate ``time`` of these steps."""
        return labels.coordinate("time", self.times(steps), "time", self.time_unit)
