"""Lyapunov exponents over short stretches of an orbit."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from homoclinic.analyzers.lyapunov_spectrum import by_exterior_powers, by_qr
from homoclinic.core import DiscreteMap, Job, Orbits, Wide, part, tangent
from homoclinic.errors import require_memory, whole_number
from homoclinic.labels import Field, coordinate
from homoclinic.stream.lazy import lazily
from homoclinic.stream.orbits import MapSource
from homoclinic.stream.states import with_states

_BULK = 64  # windows


@lazily()
def local_growth_rates(
    map: DiscreteMap,
    n: int,
    window: int = 1,
    *,
    k: int | None = None,
    u0: Any = None,
    transient: int | None = None,
    ensemble: int | None = None,
    seed: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Measure the rates at which perturbations grow in each window of an orbit, in nats per step.

    These are the finite-time exponents of the tangent vectors of `lyapunov_spectrum`, which align
    during the transient and carry on from one window to the next. Their mean is the spectrum.

    Parameters
    ----------
    map : DiscreteMap
    n : int
        The steps in each orbit. A last window that is not full is left out.
    window : int
        The steps in each window. Windows do not overlap.
    k : int, optional
        Measure only the first k directions.
    u0, transient, ensemble, seed, progress
        As in `trajectory`, but the transient is the map's settling time by default.

    Returns
    -------
    Dataset
        ``local_growth_rate`` over ``time``, at which a window begins, and ``index``: 1 for the
        direction that grows fastest in the long run. The state variables are those at ``time``.

    Examples
    --------
    >>> rates = hc.local_growth_rates(hc.LogisticMap(), 3, u0=0.125, transient=0)
    >>> rates.x.values, np.exp(rates.local_growth_rate.sel(index=1).values).round(9)
    (array([0.125   , 0.4375  , 0.984375]), array([3.   , 0.5  , 3.875]))
    """
    source = MapSource(
        map, n, u0=u0, transient=transient, ensemble=ensemble, seed=seed, progress=progress
    )
    window = whole_number("window", window, 1)
    if window > source.n:
        raise ValueError(f"A window of {window} steps does not fit into n = {source.n}.")
    count = map.dimension if k is None else whole_number("k", k, 1)
    if count > map.dimension:
        raise ValueError(f"k = {count}, but {source.name} has only {map.dimension} directions.")
    rates, states = _measure(source, window, count)
    source.caution(
        np.asarray(~(rates < np.inf).all(axis=(1, 2, 3))),
        f"A growth rate of {source.name} is undefined",
        ": the Jacobian is not finite there or, in more than four dimensions, it contracts "
        "beyond rounding.",
    )

    coords = source.time_coordinates(window * np.arange(rates.shape[2]))
    coords["index"] = coordinate("index", np.arange(1, count + 1), "index of the direction")
    escaped_at = source.escaped_at.reshape(-1, source.members)
    dims: tuple[str, ...] = ("member", "time")
    if source.ensemble is None:
        rates, states, escaped_at, dims = rates[:, 0], states[:, :, 0], escaped_at[:, 0], dims[1:]
    else:
        coords["member"] = coordinate("member", np.arange(source.members), "ensemble member")
    fields = {"local_growth_rate": Field(rates, "local growth rate", (*dims, "index"))}
    fields = with_states(map, Wide(*states), dims, fields)
    return source.label(
        "local_growth_rates", fields, {"window": window, "k": k}, coords, escaped_at
    )


def _measure(source: MapSource, window: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Return rates as [point, member, time, direction], and both parts of the states likewise."""
    size, dimension, length = source.batch.size, source.batch.map.dimension, source.n // window
    require_memory(size * length * (count + 6 * dimension), "Take a longer window.")
    rates, states = np.empty((size, length, count)), np.zeros((2, size, length, dimension))
    exterior = dimension <= tangent.MAX_DIMENSION
    program = source.program(orders=count) if exterior else source.program(jacobian=True)

    def work(orbits: Orbits, lanes: np.ndarray) -> None:
        transients, own = source.transients()[lanes], slice(lanes[0], lanes[-1] + 1)
        grow = (by_exterior_powers if exterior else by_qr)(orbits, transients, count)
        pieces = _in_bulk(source, orbits, lanes, window) if exterior else None
        time = 0
        while time < length:
            state, growth = next(pieces) if pieces else (orbits.state, grow([window])[0])
            stop = time + growth.shape[1] // len(lanes)
            found = state.mantissa, state.exponent, growth / window
            for target, rows in zip((*states, rates), found, strict=True):
                target[own, time:stop] = rows.reshape(len(rows), -1, len(lanes)).T
            time = stop
        ends = transients[:, None] + window * np.arange(1, length + 1)
        rates[own][ends >= orbits.escaped_at[:, None]] = np.nan

    with Job(size * length * window, source.progress) as job:
        for _ in source.run(program, range(size), job, work):
            pass
    shape = source.grid.size, source.members, length
    return rates.reshape(*shape, count), states.reshape(2, *shape, dimension)


def _in_bulk(
    source: MapSource, orbits: Orbits, lanes: np.ndarray, window: int
) -> Iterator[tuple[Wide, np.ndarray]]:
    """Yield the starts of several windows and their growth, as [row, window and lane].

    To read the tangent vectors costs far more than a short window, so copies are read together.
    """
    layout, left = orbits.program.layout, source.n // window
    tangents = list(layout.mantissas[layout.dimension :])

    @functools.cache
    def reader(copies: int) -> Orbits:
        every = source.batch.lanes(np.tile(lanes, copies))
        return Orbits(orbits.program, every, usual_count=orbits.count)

    while left:
        frames = [orbits.save()[:, : orbits.count]]
        for _ in range(min(left, _BULK)):
            orbits.advance(window)
            frames.append(orbits.save()[:, : orbits.count])
            vectors, left = frames[-1][tangents], left - 1
            if not (vectors.all() and np.isfinite(vectors).all()):
                break  # a vector that was wiped out must be renewed at once
        orbits.growth()
        copies = reader(len(frames))
        copies.restore(np.concatenate(frames, axis=1), np.ones(copies.count, bool))
        starts = part(copies.state, np.s_[:, : -orbits.count])
        volumes = copies.growth()
        volumes[:, : orbits.count] = 0
        with np.errstate(invalid="ignore"):
            volumes = volumes[:, orbits.count :] - volumes[:, : -orbits.count]
            growth = np.where(volumes == -np.inf, -np.inf, np.diff(volumes, axis=0, prepend=0))
        yield starts, growth
