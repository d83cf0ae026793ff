"""Fits the centre and the amplitude of a rule that is periodic in a phase, without the phase."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from homoclinic.estimation.fitting.family import MapFamily, Values
from homoclinic.estimation.fitting.pairs import Pairs, pick
from homoclinic.estimation.fitting.solver import solve

# An error is judged against the amplitude plus this share of the value. So where x - x̃ is lost
# to rounding, x still fixes x̃, and its rounding does not disturb the other parameters.
_SHARE = 1e-4
_PASSES = 6


class Envelope(NamedTuple):
    """The rule as centre + cosine cos(phase) + sine sin(phase), each [variable, pair]."""

    centre: Any
    cosine: Any
    sine: Any

    @property
    def amplitude(self) -> Any:
        """The size of the oscillation."""
        return np.hypot(self.cosine, self.sine)

    def scale(self, pairs: Pairs) -> Any:
        """Return the size against which each error is judged."""
        size = self.amplitude + _SHARE * abs(pairs.after)
        return np.where(size == 0, 1.0, size)

    def visible(self, pairs: Pairs) -> np.ndarray:
        """Tell where the oscillation makes up most of that size."""
        return np.asarray(self.amplitude > _SHARE * abs(pairs.after))


def envelope(family: MapFamily, pairs: Pairs, values: Values) -> Envelope:
    """Return the rule's mean over the phase, and its first harmonic."""
    quarter, pair = np.divmod(np.arange(4 * len(pairs)), len(pairs))
    found = family.step(values, pairs.take(pair), [quarter * np.pi / 2])
    east, north, west, south = (pick(found, np.s_[:, quarter == k]) for k in range(4))
    cosine, sine = (east - west) / 2, (north - south) / 2
    centre = (east + west + north + south) / 4
    is_rounding = abs(centre) < 1e-14 * np.hypot(cosine, sine)
    return Envelope(centre * ~is_rounding, cosine, sine)


def fit_envelope(family: MapFamily, pairs: Pairs, start: Values, free: Sequence[str]) -> Values:
    """Return rough values, by fitting the centre and the logarithm of the amplitude in turn."""
    values, floor = start, _SHARE * abs(pairs.after)
    central: list[str] = []
    for turn in range(_PASSES):
        # A centre found under too large an amplitude is noise, so each pass finds it afresh.
        values = values | {name: start[name] for name in central}
        scale = envelope(family, pairs, values).scale(pairs)

        def offsets(trial: Values, scale: Any = scale) -> np.ndarray:
            return np.asarray((envelope(family, pairs, trial).centre - pairs.after) / scale)

        fit = solve(offsets, values, central if turn else free, family.positive, tolerance=1e-6)
        if not turn:
            central = [name for name in free if name in fit.influence or name not in fit.unknown]
        distance = abs(pairs.after - envelope(family, pairs, fit.values).centre)
        seen = np.asarray(np.log(distance + floor))

        def excess(trial: Values, seen: np.ndarray = seen) -> np.ndarray:
            # The geometric mean of |sin| is 1/2.
            expected = np.log(envelope(family, pairs, trial).amplitude / 2 + floor)
            return np.where(np.isfinite(seen), np.asarray(expected) - seen, 0.0)

        others = [name for name in free if name not in central]
        rough = solve(excess, fit.values, others, family.positive, tolerance=1e-4)
        values = rough.values
        if abs(rough.errors - excess(fit.values)).max() < 0.5:
            break
    return values
