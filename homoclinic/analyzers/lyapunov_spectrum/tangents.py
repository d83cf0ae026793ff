"""Grows tangent vectors along orbits: by exterior powers, or in many dimensions by QR."""

from collections.abc import Callable

import numpy as np

from homoclinic.core import Orbits, Probe, Program, tangent
from homoclinic.errors import whole_number
from homoclinic.stream import MapStream, compiled

#: Takes each number of steps, and gives the logarithmic growth as [piece, direction, lane].
Grower = Callable[[list[int]], np.ndarray]

_EXACT = "log_determinant"  # the observable that spares a rule in Python its finite differences


def direction_count(stream: MapStream, k: int | None, noun: str) -> int:
    """Return how many tangent vectors to follow."""
    dimension = stream.map.dimension
    if (count := dimension if k is None else whole_number("k", k, 1)) > dimension:
        raise ValueError(f"k = {count}, but {stream.name} has only {dimension} {noun}.")
    return count


def tangent_program(stream: MapStream, count: int, may_observe: bool) -> Program:
    """Trace the map with its tangents, and any exact determinant that it ``may_observe``."""
    if stream.map.dimension > tangent.MAX_DIMENSION:
        program = stream.runner.program(jacobian=True)
    else:
        program = stream.runner.program(orders=count)
    if program.is_flat:
        stream.grid.warn_where(
            np.ones(stream.grid.size, bool),
            f"The Jacobian of {stream.name} is zero",
            ", as its rule follows the state only in jumps. If those stand for a smooth function, "
            "interpolate it, or solve for it more finely.",
        )
    is_whole = count == stream.map.dimension <= tangent.MAX_DIMENSION
    if may_observe and is_whole and program.obstacle and _EXACT in stream.names:
        return stream.runner.program(Probe(_EXACT), orders=count)
    return program


def after_transient(orbits: Orbits, transients: np.ndarray, count: int) -> Grower:
    """Take the transient, in which the vectors align, and return what grows them from there."""
    if orbits.program.request.jacobian:
        return _by_qr(orbits, transients, count)
    return _by_exterior_powers(orbits, transients)


def _by_exterior_powers(orbits: Orbits, transients: np.ndarray) -> Grower:
    """Grow the volumes that the kernel carries along."""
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
        return tangent.increments(volumes)

    return grow


def _by_qr(orbits: Orbits, transients: np.ndarray, count: int) -> Grower:
    """Grow a basis by the Jacobians that the kernel puts out."""
    dimension = orbits.program.system.dimension
    basis = np.tile(tangent.generic_basis(dimension).T[:count].copy(), (orbits.count, 1, 1))

    def grow(steps: int, transient: bool = False) -> np.ndarray:
        logs = np.zeros((count, orbits.count))
        for block in orbits.run(steps, transient=transient):
            _orthonormalise(block, orbits.program.entries, basis, logs)
        return logs

    aligning = np.minimum(transients, 1000)
    orbits.skip(transients - aligning)
    for steps in np.unique(aligning).tolist():
        others, saved, kept = aligning != steps, orbits.save(), basis.copy()
        grow(steps, transient=True)
        orbits.restore(saved, others)
        basis[others] = kept[others]
    return lambda pieces: np.array([grow(steps) for steps in pieces])


@compiled("void(f8[:, :, :], i8[:, ::1], f8[:, :, ::1], f8[:, ::1])")
def _orthonormalise(
    jacobians: np.ndarray, entries: np.ndarray, basis: np.ndarray, logs: np.ndarray
) -> None:
    """Carry each lane's vectors through a block of Jacobians, given as [output, time, lane]."""
    lanes, count, dimension = basis.shape
    vector = np.empty(dimension)
    for lane in range(lanes):
        for time in range(jacobians.shape[1]):
            for k in range(count):
                before = after = 0.0
                vector[:] = 0
                for e in range(entries.shape[1]):
                    slope = jacobians[entries[2, e], time, lane]
                    vector[entries[0, e]] += slope * basis[lane, k, entries[1, e]]
                for i in range(dimension):
                    before += vector[i] * vector[i]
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
