"""A map's height law at every point of its sweep, and whether the theory holds there."""

import math
from collections.abc import Mapping

import numpy as np
import xarray as xr

from homoclinic import labels
from homoclinic.core import (
    Batch,
    DiscreteMap,
    HeightLaw,
    Value,
    calls,
    declaration_of,
    require_map,
    varies_in_time,
)
from homoclinic.errors import AssumptionWarning, one_of, warn
from homoclinic.labels import Coords, Fields, Options
from homoclinic.theory import innovation

KINDS = ("exact", "lognormal", "paper")

# Where the moments of PRV and AP orbits come to differ from the law by about 5%.
_LEAST_A = 0.6
_LARGEST_BURST = 0.126  # the geometric mean of r, over |x̃|
_LEAST_B = 20.0, 2.5  # the second is over √(1 - a)
# Where their chance of a burst within 1.5 standard deviations comes to differ by about 10%.
_LEAST_B_IN_DETAIL = 75.0, 7.5


class Laws:
    """Each attribute is an array over the points of ``grid``, and NaN where the map gives none.

    The shape of the law, which is asked for ``in_detail``, needs a larger b than its moments do.

    Attributes
    ----------
    least, gain
        ``w = least + gain * Y``, where Y follows the `Stationary` law.
    """

    def __init__(self, system: DiscreteMap, kind: str, in_detail: bool = False) -> None:
        require_map(system)
        self.kind = one_of("law", kind, KINDS)
        self.map, self.name = system, type(system).__name__
        for name, value in system.parameters.items():
            if varies_in_time(value):
                raise ValueError(
                    f"The theory is of stationary orbits, but {self.name}'s {name} changes in "
                    f"time. Fix it with .replace({name}=...), or sweep it."
                )
        batch = Batch(system, None, 0)
        self.grid, forms = batch.grid, set()

        def read(one: DiscreteMap) -> list[Value]:
            law = one.height_law()
            if not isinstance(law, HeightLaw):
                raise ValueError(
                    f"{self.name} has no law of heights, so there is no theory for it. If its w "
                    "follows one, have height_law() return an hc.HeightLaw(a, c, form)."
                )
            forms.add(law.form)
            values = law.a, law.c, law.gain, law.b, law.x_tilde, law.z_tilde
            return [np.nan if value is None else value for value in values]

        values = np.asarray(batch.at_each_point(read))
        self.a, self.c, self.gain, self.b, self.x_tilde, self.z_tilde = values
        self.form = "/".join(sorted(forms))
        if (wrong := ~((self.a > 0) & (self.a < 1) & (self.c > 0) & np.isfinite(self.c))).any():
            point = int(np.argmax(wrong))
            raise ValueError(
                f"Heights have a stationary law only for 0 < a < 1 and c > 0, but {self.name} has "
                f"a = {self.a[point]:g} and c = {self.c[point]:g}."
            )
        if declaration_of(system).has_phase and np.isnan(self.b).any():
            self.b = np.where(np.isnan(self.b), _winding(batch), self.b)
        self.least = -np.log(self.c) / (1 - self.a) + 0.0
        self.mean = self.least + self.gain * innovation.MEAN / (1 - self.a)
        noise = innovation.PRINTED_VARIANCE if kind == "paper" else innovation.VARIANCE
        self.variance = noise * self.gain**2 / ((1 - self.a) * (1 + self.a))
        self._check_range(in_detail)

    def _check_range(self, in_detail: bool) -> None:
        with np.errstate(divide="ignore"):
            size, offset = np.log(abs(self.x_tilde)), np.log(abs(self.z_tilde))
        # One variable alone has no second coordinate for a large burst to displace.
        approximate = self.kind != "exact" or (self.map.dimension > 1) & np.isnan(self.x_tilde)
        anywhere, near_one = _LEAST_B_IN_DETAIL if in_detail else _LEAST_B
        least_b = np.maximum(anywhere, near_one / np.sqrt(1 - self.a))
        # One burst as large as x̃ may throw the orbit out for good, though most are small.
        largest = -np.maximum(self.least, self.mean - 5 * np.sqrt(self.variance))
        reasons = {
            "bursts are not small beside x_tilde, as a is small or x_tilde / h is large": (
                (-self.mean - size > math.log(_LARGEST_BURST)) | (largest > size)
            ),
            f"a is small (below {_LEAST_A})": (self.a < _LEAST_A) & approximate,
            "b is small for this a, so the phase is not uniform": abs(self.b) < least_b,
            "z_tilde is not negligible beside r": offset > -self.mean - 4 * np.sqrt(self.variance),
        }
        self.warn_where(reasons)

    def warn_where(self, reasons: Mapping[str, np.ndarray]) -> None:
        """Give one warning for all the reasons that hold at some point of the sweep."""
        found = [
            reason + self.grid.where(flags) for reason, flags in reasons.items() if flags.any()
        ]
        if found:
            warn(f"The theory may not hold for {self.name}: {'; '.join(found)}.", AssumptionWarning)

    def result(
        self, analyzer: str, fields: Fields, options: Options, coords: Coords | None = None
    ) -> xr.Dataset:
        """Label the fields of a prediction."""
        attrs = labels.provenance(
            f"theory.{analyzer}",
            {"law": self.kind, **options},
            map=self.name,
            parameters=labels.to_json(self.map.parameters),
        )
        return labels.assemble(self.grid, fields, attrs, coords)


def _winding(batch: Batch) -> np.ndarray:
    """Return b where the phase is b log|u| and a constant, and else NaN."""

    def phases(system: DiscreteMap) -> list[Value]:
        states = ([np.float64(math.exp(-k))] * system.dimension for k in (10, 20, 40))
        return [calls.evaluate("phase", system, state) for state in states]

    with np.errstate(all="ignore"):
        near, far = np.diff(np.asarray(batch.at_each_point(phases)), axis=0) / [[-10], [-20]]
    return np.where(np.isclose(near, far, rtol=1e-3), far, np.nan)
