"""Fixed points and periodic orbits, with their multipliers."""

import numpy as np
import xarray as xr

from homoclinic.arithmetic.wide import Wide, part, transposed
from homoclinic.core import (
    USUAL_LANES,
    Batch,
    Bounds,
    DiscreteMap,
    PreparedStep,
    Region,
    describe_run,
    is_beyond_floats,
    require_autonomous,
)
from homoclinic.core.bounds import around_default_orbit, by_name, laid_out
from homoclinic.errors import DivergenceWarning, StatisticsWarning, warn, whole_number
from homoclinic.execution.threads import Job
from homoclinic.limits import require_memory
from homoclinic.phase_space.periodic_orbits.box import Box
from homoclinic.phase_space.periodic_orbits.multipliers import attract
from homoclinic.phase_space.periodic_orbits.search import SIGNS_OF_MISSES, Cycles, find_cycles
from homoclinic.results.labels import Coords, Field, Fields, numbered
from homoclinic.stream import states, underflow
from homoclinic.stream.states import number_fields, with_states

_MOST_UNKNOWNS = 1000
#: An orbit that comes so near to 0, in its usual sizes, is far below what rounding alone leaves.
_DEPTH = 1e-20


def fixed_points(
    map: DiscreteMap,
    bounds: Region = None,
    *,
    starts: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Find the fixed points within bounds, and their multipliers.

    It is Newton's method, with the exact Jacobian, from starts all over the bounds. Wide-range
    variables are searched in logarithms, and those that the rule wraps with ``%`` on their circle.
    Logarithms are also tried if the default orbit comes very near to 0, and kept if they find more.

    Parameters
    ----------
    map : DiscreteMap
        Without noise, and with no parameter that varies in time.
    bounds : dict or list, optional
        A pair ``(low, high)`` for each state variable, by name or in order. An end is a number,
        a `Wide`, or a DataArray over swept dimensions. A variable that is left out gets bounds
        that enclose the default orbit.
    starts : int, optional
        By default their number doubles until each point has been reached from 8 of them.
    progress : bool, optional
        As in `trajectory`.

    Returns
    -------
    Dataset
        The state variables over ``point``, with ``log_abs_z`` for a wide-range ``z``. The
        eigenvalues of the Jacobian over ``index``, largest modulus first: ``multiplier`` (the real
        part), ``multiplier_imag`` and ``multiplier_modulus``. Also ``is_attracting``,
        ``point_count``, ``search_incomplete`` and the bounds used. In a sweep, NaN fills the rest.

    Warns
    -----
    StatisticsWarning
        If there are signs that points were missed. ``search_incomplete`` says where.

    Examples
    --------
    >>> points = hc.fixed_points(hc.LogisticMap(r=2.5), (0, 1))
    >>> points.x.values.round(9), points.multiplier.values.ravel().round(9)
    (array([0. , 0.6]), array([ 2.5, -0.5]))
    """
    return _search(map, None, bounds, starts, progress)


def periodic_orbits(
    map: DiscreteMap,
    period: int,
    bounds: Region = None,
    *,
    starts: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Find the orbits of one minimal period that pass through the bounds, each once.

    It is the search of `fixed_points`, on all the points of an orbit at once (multiple shooting).

    Parameters
    ----------
    map : DiscreteMap
    period : int
        Orbits whose period only divides it are left out.
    bounds, starts, progress
        As in `fixed_points`. One point of an orbit within the bounds is enough.

    Returns
    -------
    Dataset
        The state variables over ``orbit`` and ``point``, in the order in which the map visits
        them, and ``orbit_count``. All else is as in `fixed_points`, for a whole turn of each orbit.

    Examples
    --------
    >>> cycle = hc.periodic_orbits(hc.LogisticMap(r=3.2), 2)
    >>> cycle.x.values.round(6), cycle.multiplier.values.round(6)
    (array([[0.513045, 0.799455]]), array([[0.16]]))
    """
    return _search(map, whole_number("period", period, 1), bounds, starts, progress)


def _search(
    system: DiscreteMap,
    period: int | None,
    given: Region,
    starts: int | None,
    progress: bool | None,
) -> xr.Dataset:
    sought = "fixed points" if period is None else "periodic orbits"
    require_autonomous(system, sought)
    starts = None if starts is None else whole_number("starts", starts, 1)
    if (unknowns := (period or 1) * system.dimension) > _MOST_UNKNOWNS:
        raise ValueError(
            f"The period times the dimension is {unknowns}, and the search takes at most "
            f"{_MOST_UNKNOWNS}."
        )
    require_memory(6 * unknowns * (starts or 1), "Take fewer starts.")
    batch = Batch(system, None, None)
    pairs = by_name(batch, "bounds", given, list(batch.variables.reals))
    bounds = laid_out(batch.grid, pairs)
    for name, ends in bounds.items():
        if not all(np.isfinite(x).all() for x in ends):
            raise ValueError(f"The bounds of {name} must be finite.")
    with Job(0, progress) as job, np.errstate(all="ignore"):
        searches: list[tuple[Cycles, Bounds, np.ndarray, bool]] = []
        for prepared in _ranges(batch, job, bounds):
            lacking = around_default_orbit(prepared) if len(bounds) < system.dimension else {}
            box = Box(prepared, lacking | bounds)
            if not searches:
                _report_escapes(batch, box.exists)
            if box.exists.any():
                cycles = find_cycles(prepared, box, period or 1, starts)
                searches.append((cycles, lacking | bounds, box.exists, prepared.is_wide))
    cycles, bounds, searched, is_wide = max(searches, key=lambda search: len(search[0].points))
    _report_misses(batch, sought, cycles.warnings)

    fields, coords = _fields(batch, cycles, bounds, searched, period, is_wide)
    options = {"bounds": pairs or None, "starts": starts}
    options = options if period is None else {"period": period, **options}
    attrs, inputs = describe_run(batch, sought.replace(" ", "_"), options)
    return states.assemble(system, batch.grid, fields, attrs, coords | inputs)


def _ranges(batch: Batch, job: Job, bounds: Bounds) -> list[PreparedStep]:
    """Return the map in float64, and in wide range if cycles may lie too near to 0 for that."""
    is_beyond = any(is_beyond_floats(x).any() for ends in bounds.values() for x in ends)
    prepared = PreparedStep(batch, job, widen=is_beyond)
    points = np.arange(0, batch.size, -(-batch.size // USUAL_LANES))
    if underflow.dips(prepared, points, part(transposed(batch.start), points), _DEPTH):
        return [prepared, PreparedStep(batch, job, widen=True)]
    return [prepared]


def _report_escapes(batch: Batch, has_bounds: np.ndarray) -> None:
    where = batch.grid.describe(int(np.argmin(has_bounds)))
    cause = f"The default orbit of {batch.name} escapes{where}, so it gives no bounds."
    fix = f"Pass bounds for {', '.join(batch.map.state)}."
    if not has_bounds.any():
        raise ValueError(f"{cause} {fix}")
    if not has_bounds.all():
        warn(f"{cause} Nothing was searched there. {fix}", DivergenceWarning)


def _report_misses(batch: Batch, sought: str, warnings: np.ndarray) -> None:
    if (flagged := np.flatnonzero(warnings.any(axis=0))).size:
        where = batch.grid.describe(int(flagged[0]))
        if len(flagged) > 1:
            where += f" and {len(flagged) - 1} more (see search_incomplete)"
        reason = SIGNS_OF_MISSES[int(np.argmax(warnings[:, flagged[0]]))]
        warn(
            f"The search may have missed {sought} of {batch.name}{where}: {reason}.",
            StatisticsWarning,
        )


def _fields(
    batch: Batch,
    cycles: Cycles,
    bounds: Bounds,
    searched: np.ndarray,
    period: int | None,
    is_wide: bool,
) -> tuple[Fields, Coords]:
    system, dim = batch.map, "point" if period is None else "orbit"
    counts = np.bincount(cycles.points, minlength=batch.size)
    places = np.arange(len(cycles.points)) - (counts.cumsum() - counts)[cycles.points]
    size = batch.size * int(counts.max()) * system.dimension
    require_memory(size * (5 * (period or 1) + 3), "Narrow the bounds, or sweep fewer values.")

    def padded(values: np.ndarray, fill: float = np.nan) -> np.ndarray:
        table = np.full((batch.size, counts.max(), *values.shape[1:]), fill)
        table[cycles.points, places] = values
        return table

    values, each = cycles.multipliers, (dim, "index")
    attracting = np.where(np.isnan(values[:, 0]), np.nan, attract(values))
    fields = {
        "multiplier": Field(padded(values.real), "real part of the multiplier", each),
        "multiplier_imag": Field(padded(values.imag), "imaginary part of the multiplier", each),
        "multiplier_modulus": Field(padded(abs(values)), "modulus of the multiplier", each),
        "is_attracting": Field(padded(attracting), "1 if every modulus is below 1, else 0", (dim,)),
        f"{dim}_count": Field(np.where(searched, counts, np.nan), f"number of {dim}s found"),
        "search_incomplete": Field(
            cycles.warnings.any(axis=0) | ~searched, f"whether {dim}s may have been missed"
        ),
    }
    for name in batch.variables.names:
        for side, end in zip(("lower", "upper"), bounds[name], strict=True):
            label, long_name = f"{name}_{side}_bound", f"{side} bound of {name}"
            fields |= number_fields(label, end, is_wide, long_name)
    coords = numbered(dim, counts.max(), dim)
    coords |= numbered("index", system.dimension, "index of the multiplier", 1)
    parts = [padded(cycles.states.mantissa), padded(cycles.states.exponent, 0)]
    if period is None:
        points = Wide(*(array[:, :, 0] for array in parts))
        return with_states(system, points, (dim,), fields, is_wide), coords
    coords |= numbered("point", period, "steps along the orbit")
    return with_states(system, Wide(*parts), (dim, "point"), fields, is_wide), coords
