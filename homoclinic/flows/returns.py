"""The return map of a flow, as a `DiscreteMap`."""

import math
from collections.abc import Mapping

from homoclinic.core import DiscreteMap
from homoclinic.flows.crossings import Tracker, read_plane
from homoclinic.flows.field import Point, RightHandSide
from homoclinic.flows.flow_map import Recipe, build, made_from, read_swept_flow

_Recipe, _build = Recipe, build  # as the pickles of format 1 call them


def return_map(
    rhs: RightHandSide,
    u0: Point,
    section: Mapping[str, float],
    *,
    direction: int = 1,
    parameters: Mapping[str, object] | None = None,
    max_time: float = 1000.0,
    method: str = "DOP853",
    rtol: float = 1e-10,
    atol: float = 1e-12,
    max_step: float = math.inf,
) -> DiscreteMap:
    """Return the map from one crossing of a plane to the next, which every analyzer accepts.

    Its state is the flow's variables without the one that the plane fixes. Its parameters are
    those given, and the arguments of ``rhs`` whose defaults are numbers. An orbit that does not
    return escapes as NaN. Each step is an integration, so the default transient is only 50 steps.

    It has two observables. ``return_time`` is the time until the next crossing: divide a Lyapunov
    exponent by its mean to get the flow's. ``log_determinant`` is log|det J| of the next step, by
    Liouville's formula: its mean is the sum of the exponents, however strong the contraction.

    Parameters
    ----------
    rhs : callable
        ``rhs(t, u, **parameters)`` gives du/dt. It may not depend on ``t``.
    u0 : sequence or dict
        A state of the flow. Unless it is a crossing, its first crossing is the default start.
    section : dict
        The plane, such as ``{"y": 0}``.
    direction, parameters, max_time, method, rtol, atol, max_step
        As in `poincare_section`.

    Warns
    -----
    StatisticsWarning
        If the flow goes through scipy, and finite differences would then spoil the middle exponents
        of `lyapunov_spectrum`. Only the first returns are checked, at these parameters.

    Examples
    --------
    >>> def lorenz(t, u, sigma=10, rho=28, beta=8 / 3):
    ...     x, y, z = u
    ...     return sigma * (y - x), x * (rho - z) - y, x * y - beta * z
    >>> returns = hc.flows.return_map(lorenz, (1, 1, 1), {"z": 27}, direction=-1)
    >>> list(returns.state), list(returns.parameters)
    (['x', 'y'], ['sigma', 'rho', 'beta'])
    >>> orbit = hc.trajectory(returns, 2, u0=(-2.14736763, 2.07804821))
    >>> orbit.return_time.values[:2].sum().round(4).item()  # the shortest periodic orbit
    1.5587
    """
    field, start = read_swept_flow(rhs, u0, parameters)
    if len(start) < 2:
        raise ValueError("u0 must be one point of two or more finite numbers.")
    field.require_autonomous(start)
    plane = read_plane(section, field.names)
    return made_from(
        field, start, Tracker(plane, direction, max_time, method, rtol, atol, max_step)
    )
