"""Poincaré sections."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping

import numpy as np
import xarray as xr

from homoclinic.engine.tracing.graph import UntraceableError
from homoclinic.errors import CompilationWarning, DivergenceWarning, warn, whole_number
from homoclinic.execution.threads import Job
from homoclinic.flows.crossings import NoReturnError, Plane, Tracker, read_plane
from homoclinic.flows.field import Point, RightHandSide, VectorField, read_flow
from homoclinic.flows.integrator import Integrator
from homoclinic.limits import require_memory, require_steps
from homoclinic.results import datasets
from homoclinic.results.labels import Coords, coordinate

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
    max_step: float = math.inf,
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
    method, rtol, atol, max_step
        As in ``scipy.integrate.solve_ivp``. "DOP853" is compiled, unless ``rhs`` or ``section``
        cannot be traced, which gives a `CompilationWarning`. A forcing that comes in brief pulses
        needs a ``max_step`` below their length.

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
    tracker = Tracker(surface, direction, max_time, method, rtol, atol, max_step)
    require_steps(100 * (n + transient), advice="Take fewer crossings.")
    table, count = np.full((n, 1 + len(start)), np.nan), 0
    try:
        with np.errstate(all="ignore"), Job(n + transient, None, "crossing") as job:
            for rows in _crossings(field, start, tracker, n + transient):
                kept = rows[max(transient - count, 0) :]
                table[max(count - transient, 0) :][: len(kept)] = kept
                count += len(rows)
                job.tick(len(rows))
    except NoReturnError as reason:
        warn(
            f"The orbit of {field.name} escaped after {count} crossings: {reason}. "
            "Results are NaN from there on.",
            DivergenceWarning,
        )
    times, states = table[:, 0], table[:, 1:]
    if isinstance(surface, Plane):
        states[~np.isnan(times), surface.axis] = surface.level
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
    } | ({"max_step": max_step} if max_step < math.inf else {})
    coords: Coords = {"time": coordinate("time", np.arange(n), "number of the crossing")}
    return datasets.dataset(variables, coords, field.provenance("poincare_section", options))


def _crossings(
    field: VectorField, start: np.ndarray, tracker: Tracker, count: int
) -> Iterator[np.ndarray]:
    """Yield so many crossings, some at a time, as rows of the time and the state."""
    free = [name for name, value in field.parameters.items() if isinstance(value, float)]
    integrator = None
    try:
        if tracker.is_compiled:
            integrator = Integrator(field, start, free, tracker)
    except UntraceableError as error:
        warn(
            f"{field.name} or its section cannot be compiled: {error}. It goes through scipy, far "
            "more slowly.",
            CompilationWarning,
        )
    if integrator is None:
        for time, state in itertools.islice(tracker.crossings(field, start), count):
            yield np.array([[time, *state]])
        return
    time, point = 0.0, list(start)
    for _ in range(count):
        end = integrator.passage(point, [field.parameters[name] for name in free], time)
        if end.status:
            raise NoReturnError(integrator.reason(end.status))
        time, point = end.end, end.state
        yield np.array([[time, *point]])
