"""Runs every check on a map, and reports all that fail."""

import warnings
from collections.abc import Iterator

import numpy as np
import xarray as xr

from homoclinic.core import DiscreteMap, initial
from homoclinic.testing import declared, dynamics
from homoclinic.testing.sample import Sample

_CHECKS = {
    "value": declared.value,
    "names": declared.names,
    "inputs": declared.inputs,
    "orbit": dynamics.orbit,
    "steps": dynamics.steps,
    "jacobian": dynamics.jacobian,
    "sweep": dynamics.sweep,
    "phase": dynamics.phase,
    "observables": declared.observables,
    "settling_time": declared.settling_time,
    "height_law": declared.height_law,
}


def check_map(map: DiscreteMap | type[DiscreteMap]) -> None:
    """Check that a map keeps the promises on which the analyzers rely.

    It must be a value that copies and pickles. Each parameter and noise variable must have an
    effect. From the default start, the orbit must stay finite, unless the rule itself returns
    ``np.nan``, and have finite observables. Compiled steps must agree with the rule as Python runs
    it, the Jacobian with finite differences, and a sweep with its single points. A rule must be
    periodic in its phase, and a `HeightLaw` must fit the orbit.

    Parameters
    ----------
    map : DiscreteMap, or a subclass
        A class is checked at its default parameters, and a sweep at its two ends.

    Raises
    ------
    AssertionError
        With one line for each check that fails, which begins with the check's name.

    Examples
    --------
    >>> hc.testing.check_map(hc.HenonMap)
    >>> class Careless(hc.HenonMap):
    ...     def rule(self, x, y):
    ...         return 1 - self.a * x**2 + y, 0.3 * x
    >>> hc.testing.check_map(Careless)
    Traceback (most recent call last):
    AssertionError: Careless(a=1.4, b=0.3) does not conform:
    - inputs: The parameter b has no effect. Read it as self.b, or remove it.
    """
    cls = map if isinstance(map, type) else type(map)
    if not issubclass(cls, DiscreteMap):
        raise AssertionError(f"{map!r:.60} is not a map: it must subclass hc.DiscreteMap.")
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        try:
            samples = [Sample(one) for one in _ends(map() if isinstance(map, type) else map)]
        except Exception as error:
            problem = f"- run: {_describe(error)}"
            raise AssertionError(f"{cls.__name__} does not conform:\n{problem}") from error
        for sample in samples:
            if problems := list(_problems(sample)):
                raise AssertionError("\n".join([f"{sample.map!r} does not conform:", *problems]))


def _ends(system: DiscreteMap) -> list[DiscreteMap]:
    """Return the map at time 0, at the first point of any sweep and at the last."""
    ends = []
    for index in (0, -1):
        values = {name: initial(value) for name, value in system.parameters.items()}
        plain = {
            name: x.to_numpy().flat[index] if isinstance(x, xr.DataArray) else x
            for name, x in values.items()
        }
        ends.append(system.replace(**plain))
    return list(dict.fromkeys(ends))


def _describe(error: Exception) -> str:
    return f"{type(error).__name__}: {error}"


def _problems(sample: Sample) -> Iterator[str]:
    for name, check in _CHECKS.items():
        try:
            yield from (f"- {name}: {problem}" for problem in check(sample))
        except Exception as error:
            yield f"- {name}: {_describe(error)}"
