"""Poincaré sections."""

from collections.abc import Callable, Mapping

import numpy as np
import xarray as xr

from homoclinic.errors import DivergenceWarning, warn, whole_number
from homoclinic.flows.crossings import NoReturnError, Plane, Tracker, read_plane
from homoclinic.flows.field import Point, RightHandSide, read_flow
from homoclinic.labels import coordinate
from homoclinic.limits import require_memory

_RESULT_NAMES = ("time", "crossing_time", "return_time")


def poincare_section(
    rhs: RightHandSide,
    u0: Point,
    section: Mapping[str, float] | Callable[[np.ndarray], float],
    n: int,
    *,
    direction: int = 1,
    parameters: Mapping[str, object] | None = None,
    transient: int = 0,
    max_time: float = 1000.0,
    method: str = "DOP853",
    rtol: float = 1e-10,
    atol: float = 1e-12,
) -> xr.Dataset:
    """Integrate a flow, and keep its crossings of a surface.

    Parameters
    ----------
    rhs : callable
        ``rhs(t, u, **parameters)`` gives du/dt.
    u0 : sequence or dict
        The state at t = 0, which is never counted as a crossing. A dict names the variables.
    section : dict or callable
        A plane such as ``{"y": 0}``, or a function of ``u`` that is zero on the surface.
    n : int
        The crossings to keep.
    direction : {1, -1}
        Whether the variable, or the function, rises or falls at a crossing.
    parameters : dict, optional
        Keyword arguments of ``rhs``.
    transient : int
        Crossings to discard first.
    max_time : float
        An orbit that does not cross for so long has escaped. The rest of the result is then NaN,
        with a `DivergenceWarning`.
    method, rtol, atol
        As in ``scipy.integrate.solve_ivp``.

    Returns
    -------
    Dataset
        The variables, ``crossing_time`` (the flow's t) and ``return_time`` (until the next
        crossing, so NaN at the last). Their dimension ``time`` counts the crossings from 0, as it
        counts the steps of a map, so the analyzers take the result as data.

    Examples
    --------
    >>> def circle(t, u):
    ...     return -u[1], u[0]
    >>> hc.flows.poincare_section(circle, (1, 0), {"y": 0}, 3).return_time.round(6).values
    array([6.283185, 6.283185,      nan])
    """
    field, start = read_flow(rhs, "u0", u0, parameters)
    n, transient = whole_number("n", n, 1), whole_number("transient", transient, 0)
    require_memory(n * (len(start) + 3), "Take fewer crossings.")
    if clashes := [name for name in field.names if name in _RESULT_NAMES]:
        raise ValueError(f"A variable may not be called {clashes[0]!r}: the result needs the name.")
    surface = section if callable(section) else read_plane(section, field.names)
    if np.ndim(height := surface(start)) or not np.isfinite(height):
        raise ValueError(f"section(u0) must be one finite number, not {height!r:.60}.")
    crossings = Tracker(surface, direction, max_time, method, rtol, atol).crossings(field, start)
    times, states = np.full(n, np.nan), np.full((n, len(start)), np.nan)
    for k in range(-transient, n):
        try:
            with np.errstate(all="ignore"):
                time, state = next(crossings)
        except NoReturnError as reason:
            warn(
                f"The orbit of {field.name} escaped after {k + transient} crossings: {reason}. "
                "Results are NaN from there on.",
                DivergenceWarning,
            )
            break
        if isinstance(surface, Plane):
            state[surface.axis] = surface.level
        if k >= 0:
            times[k], states[k] = time, state
    variables = {
        name: coordinate("time", series, name)
        for name, series in zip(field.names, states.T, strict=True)
    }
    returns = np.diff(times, append=np.nan)
    variables["crossing_time"] = coordinate("time", times, "time of the crossing")
    variables["return_time"] = coordinate("time", returns, "time until the next crossing")
    options = {
        "u0": u0,
        "section": getattr(section, "__name__", section),
        "n": n,
        "direction": direction,
        "transient": transient,
        "max_time": max_time,
        "method": method,
        "rtol": rtol,
        "atol": atol,
    }
    coords = {"time": coordinate("time", np.arange(n), "number of the crossing")}
    return xr.Dataset(variables, coords, field.provenance("poincare_section", options))
