"""A series together with what its sensor did to it."""

from typing import NamedTuple

import numpy as np

from homoclinic.stream import sensor


class Sensed(NamedTuple):
    """Values in which a dead spell is a gap.

    Attributes
    ----------
    resolution
        The step to which they were rounded, or 0.
    floor, ceiling
        The levels at which they were clipped, or infinite.
    """

    values: np.ndarray
    resolution: float
    floor: float
    ceiling: float
    has_dead_spell: bool

    @classmethod
    def of(cls, series: np.ndarray) -> "Sensed":
        """Read the defects off one series."""
        live = np.where(is_dead := sensor.is_dead(series), np.nan, series)
        resolution, limits = sensor.resolution(live), sensor.limits(live)
        # On so coarse a lattice, the level next to a sharp edge is crowded without any clipping.
        if resolution and resolution > np.nanstd(live) / 2:
            limits = -np.inf, limits[1]
        return cls(live, resolution, *limits, bool(is_dead.any()))

    @property
    def is_altered(self) -> bool:
        """Whether there is any defect."""
        return bool(self.resolution or self.is_clipped or self.has_dead_spell)

    @property
    def is_clipped(self) -> bool:
        """Whether the sensor reached a limit."""
        return bool(np.isfinite([self.floor, self.ceiling]).any())

    def unclipped(self) -> np.ndarray:
        """Return the values, with gaps for those at a limit."""
        is_within = (self.floor < self.values) & (self.values < self.ceiling)
        return np.where(is_within, self.values, np.nan)

    def dithered(self, first: int) -> np.ndarray:
        """Return the unclipped values, each spread over the cell to which it was rounded.

        A quantile would lock onto the lattice. The draws count from the step ``first``, so the
        pieces of a series get those of the whole.
        """
        draws = np.random.Generator(np.random.PCG64(0).advance(first)).random(len(self.values))
        return np.asarray(self.unclipped() + self.resolution * (draws - 0.5))

    def imitate(self, clean: np.ndarray) -> np.ndarray:
        """Return what this sensor would have recorded of other values."""
        if self.resolution:
            level = np.nanquantile(self.values, 0.5, method="lower")
            clean = level + np.rint((clean - level) / self.resolution) * self.resolution
        return clean.clip(self.floor, self.ceiling) if self.is_clipped else clean
