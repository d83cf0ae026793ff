"""The laws that a noise variable can follow."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from homoclinic.core.schedules import require_finite
from homoclinic.engine.system import Value


class Distribution(ABC):
    """The law of a noise variable."""

    @abstractmethod
    def _draw(self, first: Value, second: Value) -> Value:
        """Turn two independent uniform values, strictly between 0 and 1, into one draw."""


@dataclass(frozen=True)
class Uniform(Distribution):
    """Noise that is uniform between ``low`` and ``high``.

    Examples
    --------
    >>> hc.Uniform(-1, 1)
    Uniform(low=-1.0, high=1.0)
    """

    low: float = 0.0
    high: float = 1.0

    def __post_init__(self) -> None:
        require_finite(self)
        if self.high <= self.low:
            raise ValueError(f"Uniform's high ({self.high}) must exceed its low ({self.low}).")

    def _draw(self, first: Value, second: Value) -> Value:
        return self.low + (self.high - self.low) * first


@dataclass(frozen=True)
class Normal(Distribution):
    """Gaussian noise with this mean and standard deviation.

    Examples
    --------
    >>> hc.Normal(0, 0.1)
    Normal(mean=0.0, std=0.1)
    """

    mean: float = 0.0
    std: float = 1.0

    def __post_init__(self) -> None:
        require_finite(self)
        if self.std < 0:
            raise ValueError(f"Normal's std may not be negative, as {self.std} is.")

    def _draw(self, first: Value, second: Value) -> Value:
        # Box and Muller's transform.
        return self.mean + self.std * (np.sqrt(-2 * np.log(first)) * np.cos(2 * np.pi * second))
