"""A map's law of heights at every point of its sweep, and whether the theory holds there."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from homoclinic import labels
from homoclinic.core import (
    Batch,
    DiscreteMap,
    HeightLaw,
    Value,
    declaration_of,
    require_map,
    time_dependence,
)
from homoclinic.errors import AssumptionWarning, NoLawError, one_of, warn
from homoclinic.labels import Coords, Fields, Options
from homoclinic.theory import innovation, validity
from homoclinic.theory.derivation import derive
from homoclinic.theory.law import Law
from homoclinic.theory.reduction import Reduced, reduce
from homoclinic.theory.sine_law import SineLaw

KINDS = ("exact", "lognormal", "paper")

_TOLERATED = 0.01  # the relative error of the numerical method, beyond which it is warned of


class Declared(NamedTuple):
    """What ``height_law()`` says at each point, and NaN where it says nothing."""

    a: np.ndarray
    c: np.ndarray
    gain: np.ndarray
    b: np.ndarray
    x_tilde: np.ndarray
    z_tilde: np.ndarray


class Laws:
    """The laws come from the rule. A declared one serves where it agrees, or cannot be checked.

    Parameters
    ----------
    need
        What is asked of the laws, which sets how fast the phase must be.

    Attributes
    ----------
    each
        The `Law` at each point of ``grid``.
    reduced
        The map as a chain, unless its rule has no law and the declared one is taken on trust.
    declared
        It is NaN too where the declared law disagrees with the rule.
    mean, variance
        Of w, at each point.
    """

    def __init__(self, system: DiscreteMap, kind: str, need: validity.Need = "moments") -> None:
        require_map(system)
        self.kind = one_of("law", kind, KINDS)
        self.map, self.name = system, type(system).__name__
        if change := time_dependence(system):
            raise NoLawError(
                f"The theory is of stationary orbits, but {self.name} has none, as {change} "
                "changes in time. Fix or sweep a parameter with .replace, or use hc.moments."
            )
        batch = Batch(system, None, 0)
        self.grid, self.declared = batch.grid, _read(batch)
        self.reduced: Reduced | None = None
        self.each: list[Law] = []
        with np.errstate(all="ignore"):
            reasons = self._find(batch)
            self.mean, self.variance = np.transpose([law.moments[:2] for law in self.each])
            if kind == "paper":
                self.variance *= innovation.PRINTED_VARIANCE / innovation.VARIANCE
            self.warn_where(reasons | validity.reasons(self, need))

    def _find(self, batch: Batch) -> dict[str, np.ndarray]:
        """Set the laws, and return any reason to doubt them."""
        said = self.declared
        try:
            reduced = reduce(batch)
            self.each, self.reduced = derive(reduced, self._is_declared), reduced
        except NoLawError as reason:
            if np.isnan(said.a).any() or _is_inherited(self.map):
                raise NoLawError(
                    f"{self.name} has no law of heights, so there is no theory for it: {reason}. "
                    "Measure it instead, with hc.moments, hc.exceedances or the like, and "
                    "forecast it with method='ensemble'."
                ) from None
            self.each = [self._trusted(point) for point in range(batch.size)]
            unchecked = f"height_law() is taken on trust, and the rule may not obey it, as {reason}"
            return {unchecked: np.ones(batch.size, bool)}
        agrees = np.zeros(batch.size, bool)
        for point, found in enumerate(self.each):
            if isinstance(found, SineLaw) and self._is_declared(point, found):
                own = self._trusted(point)  # the same, without the rounding of a derivation
                own.center, own.spread = found.center, found.spread
                self.each[point], agrees[point] = own, True
        # A law that names a centre claims only the limit of small bursts about it.
        is_limit = ~np.isnan(said.x_tilde) & [not isinstance(x, SineLaw) for x in self.each]
        if not _is_inherited(self.map):
            self.grid.warn_where(
                ~agrees & ~np.isnan(said.a) & ~is_limit,
                f"{self.name}.height_law() disagrees with the rule",
                ". The law is derived from the rule instead.",
                AssumptionWarning,
            )
        self.declared = Declared(*np.where(agrees, said, np.nan))
        return {}

    def _is_declared(self, point: int, found: SineLaw) -> bool:
        a, c, gain = (x[point] for x in self.declared[:3])
        said = a, -np.log(c) / (1 - a), gain
        return bool(np.allclose(said, [found.a, found.least, found.gain], 1e-7, 1e-7))

    def _trusted(self, point: int) -> SineLaw:
        a, c, gain = (float(x[point]) for x in self.declared[:3])
        if not (0 < a < 1 and 0 < c < math.inf):
            raise ValueError(
                f"Heights have a stationary law only for 0 < a < 1 and c > 0, but {self.name} has "
                f"a = {a:g} and c = {c:g}."
            )
        return SineLaw(a, float(-np.log(c) / (1 - a) + 0.0), gain)

    def warn_where(self, reasons: Mapping[str, np.ndarray]) -> None:
        """Give one warning for all the reasons that hold at some point of the sweep."""
        found = [
            reason + self.grid.where(flags) for reason, flags in reasons.items() if flags.any()
        ]
        if found:
            warn(f"The theory may not hold for {self.name}: {'; '.join(found)}.", AssumptionWarning)

    def report_errors(self, silently: bool = False) -> None:
        """Warn where the numerical method could not resolve what was last asked of it."""
        errors = np.array([vars(law).pop("error", 0.0) for law in self.each])
        self.grid.warn_where(
            (errors > _TOLERATED) & (not silently),
            f"The law of {self.name} is not well resolved",
            f": its numbers may be off by {errors.max():.0%}, as very far out in a tail.",
            AssumptionWarning,
        )

    def origin(self) -> dict[str, str]:
        """Return the attributes that say which map a prediction is for."""
        return {"map": self.name, "parameters": labels.to_json(self.map.parameters)}

    def result(
        self, analyzer: str, fields: Fields, options: Options, coords: Coords | None = None
    ) -> xr.Dataset:
        """Label the fields of a prediction."""
        self.report_errors()
        attrs = labels.provenance(
            f"theory.{analyzer}",
            {"law": self.kind, **options},
            **self.origin(),
        )
        return labels.assemble(self.grid, fields, attrs, coords)


def _read(batch: Batch) -> Declared:
    def read(one: DiscreteMap) -> list[Value]:
        if not isinstance(law := one.height_law(), HeightLaw):
            return [np.nan] * len(Declared._fields)
        values = law.a, law.c, law.gain, law.b, law.x_tilde, law.z_tilde
        return [np.nan if value is None else value for value in values]

    return Declared(*np.asarray(batch.at_each_point(read)))


def _is_inherited(system: DiscreteMap) -> bool:
    """Tell whether the rule was changed in a subclass of the one that the law was written for."""
    cls = declaration_of(system).original or type(system)
    rules = [base for base in cls.__mro__ if "rule" in vars(base)]
    return len(rules) > 2 and getattr(rules[1], "height_law", None) is cls.height_law
