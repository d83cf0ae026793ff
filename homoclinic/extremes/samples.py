"""The values to which a law is fitted, with what the sensor and the record's gaps did to them."""

import math
from typing import NamedTuple

import numpy as np

from homoclinic.stream import sensor

#: Fewer values than this are not fitted.
FEWEST = 5

# Rounding is ignored where it would move the scale by under a quarter of its error. So finely
# rounded data give the published fits, which take them as exact.
_NEGLIGIBLE = 0.25
_EXPECTED_BEYOND = 4.6  # values, of which none would come once in 100 records
_MOST_EXACT = 2**13  # values that are fitted one by one
_FINENESS = 200  # beyond those, a group holds 1/200 of the values between it and the nearer end


class Sample(NamedTuple):
    """Exceedances of a ``threshold`` or, with none, maxima. The arrays are in the order of size.

    Attributes
    ----------
    resolution, floor, ceiling
        The step of rounding or 0, and the levels of clipping or NaN.
    exposure
        The share of its block that each maximum saw, unless all saw the whole.
    batch
        The part of the record that each value came from, unless they are independent.
    """

    values: np.ndarray
    threshold: float | None = None
    resolution: float = 0.0
    floor: float = math.nan
    ceiling: float = math.nan
    exposure: np.ndarray | None = None
    batch: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        values: np.ndarray,
        threshold: float | None = None,
        exposure: np.ndarray | None = None,
        batch: np.ndarray | None = None,
    ) -> "Sample":
        """Sort the values, and read any rounding and clipping off their ties."""
        if exposure is None and batch is None:
            values = np.sort(values)
        else:
            order = np.argsort(values, kind="stable")
            values = values[order]
            exposure, batch = (None if x is None else x[order] for x in (exposure, batch))
        if len(values) < FEWEST or (values[1:] > values[:-1]).all():
            return cls(values, threshold, exposure=exposure, batch=batch)
        floor = -_ceiling(-values[::-1]) if threshold is None else math.nan
        ceiling, step = _ceiling(values), 0.0
        # The mean distance between levels bounds the step, which spares most samples a search.
        widest = (values[-1] - values[0]) / max(np.count_nonzero(values[1:] > values[:-1]) - 1, 1)
        if _rounding_matters(values, threshold, widest):
            step = sensor.resolution(values)
            step *= _rounding_matters(values, threshold, step)
        if step and math.isnan(ceiling) and _ends_early(values, step):
            ceiling = values[-1]
        return cls(values, threshold, step, floor, ceiling, exposure, batch)

    @property
    def is_maxima(self) -> bool:
        """Whether the values are the maxima of blocks."""
        return self.threshold is None

    @property
    def is_censored(self) -> bool:
        """Whether some values stand for intervals."""
        return self.resolution > 0 or not (math.isnan(self.floor) and math.isnan(self.ceiling))

    @property
    def lower_limit(self) -> float:
        """The true value above which a value is recorded as exceeding the threshold."""
        if self.threshold is None or not self.resolution:
            return math.nan if self.threshold is None else self.threshold
        steps = math.ceil((self.values[0] - self.threshold) / self.resolution - 0.05)
        if self.values[0] == self.values[:FEWEST][-1]:  # no level is empty below a crowded one
            steps = 1
        return float(self._on_lattice(self.values[0]) - (max(steps, 1) - 0.5) * self.resolution)

    def _on_lattice(self, values: np.ndarray) -> np.ndarray:
        """Return the nearest levels of the lattice, from which a second rounding moves values."""
        some, step = self.values[:: len(self.values) // _MOST_EXACT + 1], self.resolution
        some = some[(some != self.floor) & (some != self.ceiling)]
        phases = np.exp(2j * np.pi * (some - self.values[0]) / step)
        origin = self.values[0] + step * np.angle(phases.sum()) / (2 * np.pi)
        return np.asarray(origin + step * np.round((values - origin) / step))

    def intervals(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the least and the greatest true value that each recorded one stands for."""
        if not self.is_censored:
            return self.values, self.values
        values, step = self.values, self.resolution
        levels = self._on_lattice(values) if step else values
        low, high = levels - step / 2, levels + step / 2
        at_floor, at_ceiling = values == self.floor, values == self.ceiling
        if step:  # the limits need not lie on the lattice
            first, last = levels[~(at_floor | at_ceiling)][[0, -1]]
            beyond = first - self.floor, self.ceiling - last
            below, above = np.fmax(np.round(np.divide(beyond, step)), 1)
            high[at_floor] = first - step * (below - 0.5)
            low[at_ceiling] = last + step * (above - 0.5)
        low[at_floor], high[at_ceiling] = -np.inf, np.inf
        return low, high

    def failure_reason(self) -> str:
        """Say why no law can be fitted, if the values alone show that."""
        what = "maxima" if self.is_maxima else f"events above the threshold {self.threshold:g}"
        if len(self.values) < FEWEST:
            return f"A fit needs at least {FEWEST} {what}, not {len(self.values)}"
        if self.values[0] == self.values[-1]:
            return f"All {what} are equal, so they have no law to fit"
        if self.is_censored and (levels := len(np.unique(self.values))) < 3 + self.is_maxima:
            advice = "take shorter blocks" if self.is_maxima else "take a lower threshold"
            return f"The {what} take only {levels} values, which cannot fix a law: {advice}"
        return ""

    def scaled(self) -> tuple[np.ndarray, int, float, float]:
        """Return the table of `likelihood.Cells`, its number of points, and u's origin and unit."""
        low, high = self.intervals()
        origin = float(high[0] if self.threshold is None else self.lower_limit)
        width = float(low[-1]) - origin
        table = np.ones((4, len(low)))
        table[0], table[1] = (low - origin) / width, (high - origin) / width
        if self.exposure is not None:
            table[3] = self.exposure
        if not self.is_censored and len(low) <= _MOST_EXACT:
            return table, len(low), origin, width
        is_point = low == high
        points, intervals = _grouped(table[:, is_point]), _merged(table[:, ~is_point])
        return np.ascontiguousarray(np.hstack([points, intervals])), points.shape[1], origin, width


def _ends_early(values: np.ndarray, step: float) -> bool:
    """Tell whether rounded values end where their tail, falling as it does, would have had more.

    Censoring the last cell is valid even if it was not clipped, so a weak sign is enough.
    """
    last = np.count_nonzero(values == values[-1])
    below = values[values < values[-1]]
    is_off_lattice = abs((values[-1] - below[-1]) / step % 1 - 0.5) < 0.25
    before = np.count_nonzero(below == below[-1])
    return bool(last > 1 and (is_off_lattice or last**2 / before > _EXPECTED_BEYOND))


def _ceiling(values: np.ndarray) -> float:
    """Return the level at which sorted values were clipped from above, or NaN."""
    is_clipped = values[-1] == values[-2] and math.isfinite(sensor.ceiling(values))
    return float(values[-1]) if is_clipped else math.nan


def _rounding_matters(values: np.ndarray, threshold: float | None, step: float) -> bool:
    """Tell whether the scale would be biased if sorted values of this step were taken as exact."""
    if not step:
        return False
    if threshold is None:  # twice Sheppard's correction, over two standard deviations
        width = values[len(values) * 5 // 6] - values[len(values) // 6]
        bias = (2 * step / max(width, step)) ** 2 / 6
    else:  # the threshold is off by up to half a step
        bias = step / 2 / (values - threshold).mean()
    return bool(bias * len(values) ** 0.5 >= _NEGLIGIBLE)


def _grouped(table: np.ndarray) -> np.ndarray:
    """Put means for groups of many exact values. That moves a fit by about 10⁻⁶ of its scale."""
    if (size := table.shape[1]) <= _MOST_EXACT:
        return table
    ranks = np.geomspace(1, size / 2, int(_FINENESS * math.log(size))).astype(np.int64)
    starts = np.unique(np.concatenate([[0], ranks, size - ranks]))
    sums = np.add.reduceat(table, starts, axis=1)
    return np.array([sums[0] / sums[2], sums[1] / sums[2], sums[2], sums[3] / sums[2]])


def _merged(table: np.ndarray) -> np.ndarray:
    """Count equal intervals once. They are in order, and their exposures count to two digits."""
    starts = np.flatnonzero(np.append(True, table[0, 1:] != table[0, :-1]))
    cells = [table[:, :0]]
    for part in np.split(table, starts[1:], axis=1) if table.size else ():
        exposures, counts = np.unique(np.maximum(part[3].round(2), 0.01), return_counts=True)
        cells.append(np.array(np.broadcast_arrays(part[0, 0], part[1, 0], counts, exposures)))
    return np.hstack(cells)
