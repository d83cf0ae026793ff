"""Finds where a function of time rises through zero, by looking as closely as it demands."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np

_SHARES = np.array([0, 0.19, 0.5, 0.83, 1])  # uneven, so that no period can hide between them
_PARABOLA = np.linalg.pinv(np.vander(_SHARES, 3))
_MISFIT = np.vander(_SHARES, 3) @ _PARABOLA - np.eye(len(_SHARES))
_TOLERATED = 0.003  # misfit, over the range of the values


class Looks:
    """Remembers, from one step of an integrator to the next, how long a stretch was resolved."""

    def __init__(self, height: float) -> None:
        self._height, self._reach = height, np.inf

    def roots(self, height: Callable[[float], float], early: float, late: float) -> Iterator[float]:
        """Yield the rising zeros in order. A jump or a pole is none."""
        shortest = max(1e-9 * (late - early), 16 * np.spacing(late))
        gap = max(1e-7 * min(self._reach, late - early), shortest)
        reach = min(self._reach, (late - early) / 2)
        while early < late:
            times = early + _SHARES * (min(early + reach, late) - early)
            times[-1] = late if early + reach >= late else times[-1]
            values = np.array([self._height, *map(height, times[1:])])
            allowed = _TOLERATED * np.ptp(values) + 1e-13 * abs(values).max()
            misfit = abs(_MISFIT @ values).max()
            if misfit > allowed and reach > shortest:
                reach /= 2
                continue
            for root in _within(height, list(times), values):
                # Across a true zero, the change shrinks with the gap.
                near, far = (height(root + x) - height(root - x) for x in (gap, 64 * gap))
                if abs(near) <= abs(far) / 2:
                    yield root
            if times[-1] < late or reach >= self._reach:
                reach *= 2
            early, self._height = times[-1], values[-1]
        self._reach = max(2 * reach, 64 * shortest)


def _within(
    height: Callable[[float], float], times: list[float], values: np.ndarray
) -> Iterator[float]:
    from scipy.optimize import brentq, minimize_scalar

    looks, (bend, slope, _) = dict(zip(times, values, strict=True)), _PARABOLA @ values
    length, span = times[-1] - times[0], np.ptp(values)
    if abs(values).min() < span and bend and -0.1 < -slope / (2 * bend) < 1.1:
        sign = np.sign(bend)
        extreme = minimize_scalar(
            lambda share: sign * height(times[0] + share * length),
            bounds=(0, 1),
            method="bounded",
            options={"xatol": 1e-9},
        )
        looks.setdefault(times[0] + extreme.x * length, sign * extreme.fun)
    order = sorted(looks)
    for early, late in itertools.pairwise(order):
        if not looks[early] < 0 <= looks[late]:
            continue
        root = early  # two interpolants differ by rounding where they meet
        if height(early) < 0:
            root = brentq(height, early, late, xtol=1e-15 * length, disp=False)
        yield float(root)
