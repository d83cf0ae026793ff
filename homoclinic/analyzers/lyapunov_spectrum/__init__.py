"""Lyapunov exponents, from the exact Jacobian."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from homoclinic.core import DiscreteMap, Job, Orbits, Probe, tangent
from homoclinic.errors import require_memory, whole_number
from homoclinic.labels import Coords, Field, coordinate
from homoclinic.stream.base import TABLE_BATCHES, batch_edges
from homoclinic.stream.lazy import lazily
from homoclinic.stream.loops import compiled
from homoclinic.stream.orbits import MapSource
from homoclinic.stream.uncertainty import doubts, left_out_means, standard_error

#: Takes each number of steps, and gives the logarithmic growth as [piece, direction, lane].
Grower = Callable[[list[int]], np.ndarray]

_UNSCALED = 2**20  # the most steps for which tangent vectors grow unchecked, which saves time
_RUNNING_TIMES = 200
_EXACT = "log_determinant"  # the observable that spares a rule in Python its finite differences


@lazily()
def lyapunov_spectrum(
    map: DiscreteMap,
    n: int,
    k: int | None = None,
    *,
    running: bool = False,
    u0: Any = None,
    transient: int | None = None,
    ensemble: int | None = None,
    seed: int | None = None,
    nudge: bool = True,
    progress: bool | None = None,
) -> xr.Dataset:
    """Measure the Lyapunov exponents, in nats per step.

    Up to four dimensions, the sum of the largest exponents is the growth rate of an exterior power
    of the Jacobian, in wide range. That resolves any gap between them, and a Jacobian of lower
    rank gives -inf. In more dimensions it is the QR method (Benettin et al., 1980), with a warning
    if an exponent is lost to rounding. Tangent vectors align during the transient.

    A rule that runs in Python has only finite differences, which lose a strong contraction. If its
    map has an observable ``log_determinant``, log|det J|, the last exponent comes from that.

    Parameters
    ----------
    map : DiscreteMap
    n : int
        The steps in each orbit.
    k : int, optional
        Measure only the k largest.
    running : bool
        Also return ``lyapunov_running``, the estimates so far at up to 200 values of ``time``.
    u0, transient, ensemble, seed, nudge, progress
        As in `moments`.

    Returns
    -------
    Dataset
        ``lyapunov_exponent`` and its ``_stderr`` over ``index``: 1, 2, …, largest first.

    Examples
    --------
    >>> hc.lyapunov_spectrum(hc.PRVMap(a=0.9), 1_000_000).lyapunov_exponent.round(1).values
    array([  4.6, -11.8])
    """
    source = MapSource(
        map,
        n,
        u0=u0,
        transient=transient,
        ensemble=ensemble,
        seed=seed,
        nudge=nudge,
        progress=progress,
    )
    count = map.dimension if k is None else whole_number("k", k, 1)
    if count > map.dimension:
        raise ValueError(f"k = {count}, but {source.name} has only {map.dimension} exponents.")
    edges = np.array(batch_edges(source.n, source.batch_count(TABLE_BATCHES)))
    times = np.unique(np.geomspace(1, source.n, _RUNNING_TIMES).round().astype(np.int64))
    stops = np.union1d(edges, times) if running else edges
    require_memory(4 * source.batch.size * len(stops) * count, "Take fewer orbits.")
    growth = _growth(source, count, stops)

    with np.errstate(all="ignore"):
        sums = np.add.reduceat(growth, np.searchsorted(stops, edges[:-1]), axis=2)
        lengths = np.broadcast_to(np.diff(edges)[:, None], sums.shape)
        exponents = sums.sum(axis=(1, 2)) / (source.n * source.members)
        left_out = left_out_means(sums, lengths)
        errors, source.doubts = standard_error(left_out), doubts(left_out)
    order = np.argsort(-exponents, axis=1, kind="stable")
    fields = {
        name: Field(np.take_along_axis(values, order, axis=1), long_name, ("index",))
        for name, values, long_name in (
            ("lyapunov_exponent", exponents, "Lyapunov exponent"),
            ("lyapunov_exponent_stderr", errors, "standard error of the Lyapunov exponent"),
        )
    }
    coords: Coords = {
        "index": coordinate("index", np.arange(1, count + 1), "index of the exponent")
    }
    if running:
        so_far = growth.mean(axis=1).cumsum(axis=1)[:, np.searchsorted(stops, times) - 1]
        so_far = np.take_along_axis(so_far.swapaxes(1, 2) / times, order[..., None], axis=1)
        fields["lyapunov_running"] = Field(so_far, "Lyapunov exponent so far", ("index", "time"))
        coords["time"] = coordinate("time", times, "time")
    source.caution(
        ~(exponents < np.inf).all(axis=1),
        f"An exponent of {source.name} is undefined",
        ": the orbit met a point where the Jacobian is not finite or, with finite differences or "
        "in more than four dimensions, contracts beyond rounding.",
    )
    return source.result("lyapunov_spectrum", fields, {"k": k, "running": running}, coords)


def _growth(source: MapSource, count: int, stops: np.ndarray) -> np.ndarray:
    """Return the growth between consecutive stops, as [point, member, piece, direction]."""
    exterior = source.batch.map.dimension <= tangent.MAX_DIMENSION
    program = source.program(orders=count) if exterior else source.program(jacobian=True)
    method = by_exterior_powers if exterior else by_qr
    is_whole = count == source.batch.map.dimension
    if exterior and is_whole and program.obstacle and _EXACT in source.names:
        program = source.program(Probe(_EXACT), orders=count)
    growth = np.empty((source.batch.size, len(stops) - 1, count))

    def work(orbits: Orbits, lanes: np.ndarray) -> np.ndarray:
        grow = method(orbits, source.transients()[lanes], count)
        pieces = np.diff(stops).tolist()
        groups = [pieces] if source.n <= _UNSCALED else [[steps] for steps in pieces]
        return np.concatenate([grow(group) for group in groups])

    with Job(source.batch.size * source.n, source.progress) as job:
        for lanes, found in source.run(program, range(source.batch.size), job, work, pooling=True):
            growth[lanes] = found.transpose(2, 0, 1)
    return growth.reshape(source.grid.size, source.members, -1, count)


def by_exterior_powers(orbits: Orbits, transients: np.ndarray, count: int) -> Grower:
    """Take the transient, and then grow the volumes that the kernel carries along."""
    # In two parts, since a critical point on the way wipes out a tangent vector.
    for steps in (transients // 2, transients - transients // 2):
        orbits.skip(steps)
        orbits.growth()

    def with_determinant(steps: int) -> np.ndarray:
        logs = np.sum([block[0].sum(axis=0) for block in orbits.run(steps)], axis=0)
        return np.vstack([orbits.growth()[:-1], logs[: orbits.count]])

    def grow(pieces: list[int]) -> np.ndarray:
        if orbits.program.request.probes:
            volumes = np.array([with_determinant(steps) for steps in pieces])
        else:
            volumes = orbits.grow(pieces)
        with np.errstate(invalid="ignore"):
            return np.where(volumes == -np.inf, -np.inf, np.diff(volumes, axis=1, prepend=0))

    return grow


def by_qr(orbits: Orbits, transients: np.ndarray, count: int) -> Grower:
    """Take the transient, and then grow a basis by the Jacobians that the kernel puts out."""
    dimension = orbits.program.system.dimension
    basis = np.tile(tangent.generic_basis(dimension).T[:count].copy(), (orbits.count, 1, 1))

    def grow(steps: int, transient: bool = False) -> np.ndarray:
        logs = np.zeros((count, orbits.count))
        for block in orbits.run(steps, transient=transient):
            _orthonormalise(block, basis, logs)
        return logs

    aligning = np.minimum(transients, 1000)
    orbits.skip(transients - aligning)
    for steps in np.unique(aligning).tolist():
        others, saved, kept = aligning != steps, orbits.save(), basis.copy()
        grow(steps, transient=True)
        orbits.restore(saved, others)
        basis[others] = kept[others]
    return lambda pieces: np.array([grow(steps) for steps in pieces])


@compiled("void(f8[:, :, :], f8[:, :, ::1], f8[:, ::1])")
def _orthonormalise(jacobians: np.ndarray, basis: np.ndarray, logs: np.ndarray) -> None:
    """Carry each lane's vectors through a block of Jacobians, given as [entry, time, lane]."""
    lanes, count, dimension = basis.shape
    vector = np.empty(dimension)
    for lane in range(lanes):
        for time in range(jacobians.shape[1]):
            for k in range(count):
                before = after = 0.0
                for i in range(dimension):
                    total = 0.0
                    for j in range(dimension):
                        total += jacobians[i * dimension + j, time, lane] * basis[lane, k, j]
                    vector[i], before = total, before + total * total
                for turn in range(2 * k):  # a second round removes the first one's rounding
                    overlap = 0.0
                    for i in range(dimension):
                        overlap += vector[i] * basis[lane, turn % k, i]
                    for i in range(dimension):
                        vector[i] -= overlap * basis[lane, turn % k, i]
                for i in range(dimension):
                    after += vector[i] * vector[i]
                logs[k, lane] += 0.5 * np.log(after) if after > 1e-28 * before else np.nan
                if 0 < after < np.inf:
                    for i in range(dimension):
                        basis[lane, k, i] = vector[i] / np.sqrt(after)
