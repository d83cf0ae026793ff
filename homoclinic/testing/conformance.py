"""The conformance test of a map."""

from homoclinic.core import DiscreteMap
from homoclinic.testing import declared, dynamics
from homoclinic.testing.report import run_checks
from homoclinic.testing.sample import Sample

_CHECKS = {
    "value": declared.value,
    "names": declared.names,
    "inputs": declared.inputs,
    "orbit": dynamics.orbit,
    "steps": dynamics.steps,
    "rhs": dynamics.rhs,
    "jacobian": dynamics.jacobian,
    "sweep": dynamics.sweep,
    "phase": dynamics.phase,
    "observables": declared.observables,
    "settling_time": declared.settling_time,
    "height_law": declared.height_law,
}


def check_map(map: DiscreteMap | type[DiscreteMap]) -> None:
    """Check that a map or a flow keeps the promises on which the analyzers rely.

    It must be a value that copies and pickles. Each parameter and noise variable must have an
    effect. From the default start, the orbit must stay finite, unless the rule itself returns
    ``np.nan``, and have finite observables. Compiled steps must agree with the rule as Python runs
    it, the Jacobian with finite differences, and a sweep with its single points. A rule must be
    periodic in its phase, and a `HeightLaw` must fit the orbit.

    Parameters
    ----------
    map : DiscreteMap or Flow, or a subclass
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
    run_checks(map, DiscreteMap, "map", Sample, _CHECKS)
