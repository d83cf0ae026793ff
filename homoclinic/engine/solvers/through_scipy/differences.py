"""Differentiates a function that can only be called, by finite differences.

No fixed step suits every function: a variable may be in any units, hold a large offset, or be
nearly zero beside terms that are not. So the step for each coordinate is chosen from a ladder, as
that at which two estimates agree best, and is chosen anew as the point moves on. Beside a jump, the
stencil lies on the smoother side, as in the essentially non-oscillatory schemes of Harten,
Engquist, Osher and Chakravarthy (1987).
"""

import contextlib
from collections.abc import Callable, Sequence

import numpy as np

#: Relative steps. The best for central differences is near 1e-5. Powers of two would often repeat
#: their rounding errors, and so agree.
_LADDER = 2e-3 / 7.3 ** np.arange(9)[::-1]
_AGREEMENT = 1e-7  # of two estimates that are good
_CALLS_PER_CHOICE = 200  # which makes the ladder about a tenth of the work
_ROUGH = 0.01  # the share by which two one-sided slopes may differ before a jump is suspected


def probe(
    function: Callable[[np.ndarray], np.ndarray], points: np.ndarray, size: int
) -> np.ndarray:
    """Return [point, value] for points beside an orbit, with NaN where the function raises.

    They may lie outside a table that the orbit never leaves.
    """
    values = np.full((len(points), size), np.nan)
    for row, point in enumerate(points):
        with contextlib.suppress(Exception):
            values[row] = function(point)
    return values


class Differences:
    """The derivatives of ``function`` by some coordinates of its argument."""

    def __init__(
        self, function: Callable[[np.ndarray], np.ndarray], coordinates: Sequence[int]
    ) -> None:
        self._function, self._coordinates = function, list(coordinates)
        self._steps, self._sizes = np.zeros((2, len(coordinates)))
        self._calls_left = 0

    def steps(self, point: np.ndarray) -> np.ndarray:
        """Return a step for each coordinate that suits this point."""
        sizes = abs(point[self._coordinates])
        # A step must neither be lost in the rounding of a value, nor outlive its decay.
        is_stale = (sizes > 1e9 * self._steps) | (sizes < 1e-3 * self._sizes)
        self._calls_left -= 1
        if self._calls_left < 0:
            self._calls_left, is_stale[:] = _CALLS_PER_CHOICE, True
        if is_stale.any():
            value = self._function(point)
            for k in np.flatnonzero(is_stale):
                self._steps[k] = self._choose_step(point, value, self._coordinates[k])
                self._sizes[k] = sizes[k]
        return self._steps

    def __call__(self, point: np.ndarray) -> np.ndarray:
        """Return [value, coordinate]."""
        return self.with_steps(point, self.steps(point))

    def with_steps(self, point: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """Return the same with these steps."""
        return self._slopes(point, self._function(point), self._coordinates, steps).T

    def _slopes(
        self, point: np.ndarray, value: np.ndarray, places: Sequence[int], steps: np.ndarray
    ) -> np.ndarray:
        """Return a row of derivatives for each pair of a coordinate and a step."""

        def quotients(rows: np.ndarray, multiple: int) -> np.ndarray:
            points, shifted = np.tile(point, (len(rows), 1)), np.take(places, rows)
            points[range(len(rows)), shifted] += multiple * steps[rows]
            shifts = points[range(len(rows)), shifted] - point[shifted]  # as they were rounded
            changes = probe(self._function, points, len(value)) - value
            return np.asarray(changes / shifts[:, None])

        right, left = (quotients(np.arange(len(steps)), side) for side in (1, -1))
        slopes = (right + left) / 2
        is_rough = ~(abs(right - left) <= _ROUGH * abs(slopes))
        if len(rows := np.flatnonzero(is_rough.any(axis=1))):
            right, left = right[rows], left[rows]
            right_bend, left_bend = quotients(rows, 2) - right, quotients(rows, -2) - left
            takes_left = (abs(left_bend) < abs(right_bend)) | np.isnan(right_bend)
            one_sided = np.where(takes_left, left - left_bend, right - right_bend)
            slopes[rows] = np.where(is_rough[rows], one_sided, slopes[rows])
        return np.asarray(slopes)

    def _choose_step(self, point: np.ndarray, value: np.ndarray, place: int) -> float:
        size = abs(point[place])
        ladder = size * _LADDER if size > 1e-280 else _LADDER * _LADDER[0]
        if size < 0.1:  # beside terms of size 1, a change in proportion may be lost to rounding
            ladder = np.union1d(ladder, _LADDER)
        slopes = self._slopes(point, value, [place] * len(ladder), ladder)
        gaps = abs(np.diff(slopes, axis=0)) / (abs(slopes[1:]) + abs(slopes[:-1]))
        gaps = np.nan_to_num(gaps, nan=1.0)  # so a slope that rounding made zero is not good
        # A row that is good at no step has a slope of about zero, and is left out.
        gaps = gaps[:, (gaps < _AGREEMENT).any(axis=0)]
        if not gaps.size:
            return float(1e-5 * (size if size > 1e-280 else _LADDER[0]))
        worst = gaps.max(axis=1)
        if (is_good := worst < _AGREEMENT).any():
            # Far larger steps may agree again, as they leap over a saturating term.
            first = int(is_good.argmax())
            worst = np.where(abs(np.log(ladder[:-1] / ladder[first]) - 3) < 3.5, worst, np.inf)
        # Of equally good steps, the largest has the least noise.
        best = len(worst) - 1 - np.argmin(np.maximum(worst, 1e-11)[::-1])
        return float(ladder[best])
