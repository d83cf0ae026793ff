"""Lyapunov exponents over short stretches of an orbit."""

import functools
from collections.abc import Iterator

import numpy as np
import xarray as xr

from homoclinic.arithmetic.wide import Wide, part
from homoclinic.core import DiscreteMap, Orbits, Program, Start
from homoclinic.errors import whole_number
from homoclinic.execution.threads import Job
from homoclinic.limits import require_memory
from homoclinic.phase_space.lyapunov_spectrum import tangents
from homoclinic.results.labels import Field, numbered
from homoclinic.stream import Device, MapStream, Runner, RunOptions, on_orbits
from homoclinic.stream.states import with_states

_BULK = 64  # windows


def local_growth_rates(
    map: DiscreteMap,
    n: int,
    window: int = 1,
    *,
    k: int | None = None,
    u0: Start = None,
    transient: int | None = None,
    ensemble: int | None = None,
    seed: int | None = None,
    progress: bool | None = None,
    device: Device = None,
) -> xr.Dataset:
    """Measure the rates at which perturbations grow in each window of an orbit.

    They are in nats per step of a map, or per unit of a flow's time.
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
    u0, transient, ensemble, seed, progress, device
        As in `trajectory`, but the transient is the map's settling time by default, and an orbit
        that rounding catches is restarted, as in `moments`.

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
    run = RunOptions(n, "time", u0, transient, ensemble, seed, progress=progress, device=device)
    return on_orbits(_growth_rates, map, run, whole_number("window", window, 1), k)


def _growth_rates(source: MapStream, window: int, k: int | None) -> xr.Dataset:
    if window > source.n:
        raise ValueError(f"A window of {window} steps does not fit into n = {source.n}.")
    count = tangents.direction_count(source, k, "directions")
    rates, states = _measure(source, window, count)
    source.warn_where(
        ~(rates < np.inf),
        f"A growth rate of {source.name} is undefined",
        ": the Jacobian is not finite there or, in more than four dimensions, it contracts "
        "beyond rounding. A smaller k leaves out the strongest contractions.",
    )

    coords = source.time_coordinates(window * np.arange(rates.shape[2]))
    coords |= numbered("index", count, "index of the direction", 1)
    axis = source.time_axis
    fields = {
        "local_growth_rate": Field(
            axis.rates(rates), "local growth rate", ("time", "index"), axis.rate_unit
        )
    }
    fields = with_states(source.map, states, ("time",), fields)
    return source.label_members("local_growth_rates", fields, {"window": window, "k": k}, coords)


def _measure(source: MapStream, window: int, count: int) -> tuple[np.ndarray, Wide]:
    """Return rates as [point, member, time, direction], and the states likewise."""
    size, dimension, length = source.batch.size, source.batch.map.dimension, source.n // window
    require_memory(size * length * (count + 6 * dimension), "Take a longer window.")

    def run(runner: Runner, program: Program, chosen: np.ndarray) -> np.ndarray:
        """Return the rates, and after them the mantissas and exponents of the state."""
        windows = runner.n // window
        table = np.zeros((len(chosen), windows, count + 2 * dimension))

        def work(orbits: Orbits, lanes: np.ndarray) -> None:
            transients, places = runner.transients()[lanes], chosen.searchsorted(lanes)
            grow = tangents.after_transient(orbits, transients, count, is_local=True)
            in_bulk = _in_bulk(source, orbits, lanes, window, windows)
            pieces, time = None if program.request.jacobian else in_bulk, 0
            while time < windows:
                state, growth = (
                    next(pieces) if pieces else (orbits.state, np.asarray(grow([window])[0]))
                )
                stop = time + growth.shape[1] // len(lanes)
                rows = np.concatenate([growth / window, state.mantissa, state.exponent])
                table[places, time:stop] = rows.reshape(len(rows), -1, len(lanes)).T
                time = stop
            ends = transients[:, None] + window * np.arange(1, windows + 1)
            escaped, late = np.nonzero(ends >= orbits.escaped_at[:, None])
            table[places[escaped], late, :count] = np.nan

        with Job(len(chosen) * runner.n, source.progress) as job:
            list(runner.run(program, chosen, job, work, sampling=True))
        return table

    program = tangents.tangent_program(source, count, may_observe=False)
    table = tangents.measure(source, program, run, window)
    table = table.reshape(source.grid.size, source.members, length, -1)
    rates, *states = np.split(table, [count, count + dimension], axis=-1)
    rates[source.outcomes.is_withheld()] = np.nan
    return rates, Wide(*states)


def _in_bulk(
    source: MapStream, orbits: Orbits, lanes: np.ndarray, window: int, windows: int
) -> Iterator[tuple[Wide, np.ndarray]]:
    """Yield the starts of several windows and their growth, as [row, window and lane].

    To read the tangent vectors costs far more than a short window, so copies are read together.
    """
    layout, left = orbits.program.layout, windows
    rows = list(layout.mantissas[layout.dimension :])

    @functools.cache
    def reader(copies: int) -> Orbits:
        every = source.batch.lanes(np.tile(lanes, copies))
        return Orbits(orbits.program, every, usual_count=orbits.count)

    while left:
        frames = [orbits.save()[:, : orbits.count]]
        for _ in range(min(left, _BULK)):
            orbits.advance(window)
            frames.append(orbits.save()[:, : orbits.count])
            vectors, left = frames[-1][rows], left - 1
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
