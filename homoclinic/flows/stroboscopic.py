"""The map that advances a flow by a fixed time."""

import math
import numbers
from collections.abc import Mapping

from homoclinic.core import DiscreteMap
from homoclinic.flows.crossings import Tracker
from homoclinic.flows.field import Point, RightHandSide
from homoclinic.flows.flow_map import made_from, read_swept_flow


def stroboscopic_map(
    rhs: RightHandSide,
    u0: Point,
    dt: float,
    parameters: Mapping[str, object] | None = None,
    *,
    method: str = "DOP853",
    rtol: float = 1e-10,
    atol: float = 1e-12,
    max_step: float = math.inf,
) -> DiscreteMap:
    """Return the map that advances a flow by ``dt``, which every analyzer accepts.

    Its state is the flow's, and its parameters are those given, and the arguments of ``rhs`` whose
    defaults are numbers. Divide a Lyapunov exponent by ``dt`` to get the flow's.

    The flow may be forced: step k then runs from t = k dt. If the forcing has the period ``dt``,
    the map does not depend on time, so its periodic orbits and basins can be found too.
    Such a map, or an unforced one, has the observable ``log_determinant``, which is log|det J| of
    the next step.

    Parameters
    ----------
    rhs : callable
        ``rhs(t, u, **parameters)`` gives du/dt.
    u0 : sequence or dict
        The default start. A dict names the variables.
    dt : float
    parameters, method, rtol, atol, max_step
        As in `poincare_section`.

    Examples
    --------
    >>> def lorenz(t, u, sigma=10, rho=28, beta=8 / 3):
    ...     x, y, z = u
    ...     return sigma * (y - x), x * (rho - z) - y, x * y - beta * z
    >>> sampled = hc.flows.stroboscopic_map(lorenz, (1, 1, 1), 0.5)
    >>> exponents = hc.lyapunov_spectrum(sampled, 10_000).lyapunov_exponent / 0.5
    >>> exponents.round(1).values + 0
    array([  0.9,   0. , -14.6])
    """
    if isinstance(dt, bool) or not (isinstance(dt, numbers.Real) and 0 < float(dt) < math.inf):
        raise ValueError(f"dt must be one positive and finite number, not {dt!r:.60}.")
    field, start = read_swept_flow(rhs, u0, parameters)
    return made_from(field, start, Tracker(None, 1, float(dt), method, rtol, atol, max_step))
