"""What the theory asks of the law of w at one point of a sweep."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from homoclinic.theory.chain import Absorbed


class Moments(NamedTuple):
    """Those of w. The kurtosis is the excess, the autocorrelation at lag 1, and least a bound."""

    mean: float
    variance: float
    skewness: float
    kurtosis: float
    autocorrelation: float
    least: float


class Law(ABC):
    """The stationary law of w, and the chain behind it.

    Attributes
    ----------
    center, spread
        The mean and the standard deviation of the chain's L.
    rarest
        Below this probability of an event, or of none, intervals are not resolved.
    error
        The largest relative error of the numerical method in what was asked since it was last read.
    """

    center: float
    spread: float
    rarest: float
    error = 0.0

    def note_error(self, error: float) -> None:
        """Keep the largest error."""
        self.error = max(self.error, float(np.nan_to_num(error, nan=1.0, posinf=1.0)))

    def usual_states(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return values of L with their signs and weights, for a mean over the stationary law."""
        places = self.center + self.spread * np.sqrt(3) * np.array([-1, 0, 1])
        return places, np.ones(3), np.array([1, 4, 1]) / 6

    @property
    @abstractmethod
    def moments(self) -> Moments:
        """The moments of w, and its bound."""

    @abstractmethod
    def logs(self, w: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the logarithms of the density, the lower tail and the upper tail."""

    @abstractmethod
    def quantile(self, below: np.ndarray, above: np.ndarray) -> np.ndarray:
        """Return where the lower tail is ``below`` and the upper ``above``. They add up to 1."""

    @abstractmethod
    def absorbed(self, level: float, below: bool) -> Absorbed:
        """Return the chain that ends at w below a level or, if not ``below``, above it."""

    @abstractmethod
    def forecast(
        self, level: float, w: np.ndarray, horizons: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the chance of w below a level as [present w, horizon], and the safe steps."""
