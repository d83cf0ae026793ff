"""Grows tangent vectors along orbits: by exterior powers, or in many dimensions by QR."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from homoclinic.arithmetic.bases import generic_basis
from homoclinic.arithmetic.values import Probe
from homoclinic.core import Orbits, Program, Request, tangent
from homoclinic.errors import whole_number
from homoclinic.execution.loops import compiled
from homoclinic.phase_space.lyapunov_spectrum import graded
from homoclinic.stream import Array, MapStream, Runner, whole_of

#: Takes each number of steps, and gives the logarithmic growth as [piece, direction, lane].
Grower = Callable[[list[int]], Array]

_EXACT = "log_determinant"  # the observable that spares a rule in Python its finite differences
_TRIAL = 64  # steps, in which wide range must be seen to help
#: Steps in which a basis aligns: fewer in wide range, which is slow, if only their mean counts.
_ALIGNING, _ALIGNING_IF_SLOW = 1000, 128


def direction_count(stream: MapStream, k: int | None, noun: str) -> int:
    """Return how many tangent vectors to follow."""
    dimension = stream.map.dimension - stream.map._codimension
    if (count := dimension if k is None else whole_number("k", k, 1)) > dimension:
        raise ValueError(f"k = {count}, but {stream.name} has only {dimension} {noun}.")
    return count


def tangent_program(stream: MapStream, count: int, may_observe: bool) -> Program:
    """Trace the map with its tangents, and any exact determinant that it ``may_observe``."""
    if stream.map.dimension > tangent.MAX_DIMENSION and not stream.batch.program(Request()).call:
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


def measure(
    stream: MapStream,
    program: Program,
    run: Callable[[Runner, Program, np.ndarray], Array],
    shortest: int = 1,
) -> Array:
    """Return the growth of every lane, in wide range where float64 has lost a slope.

    ``run`` gives it for some lanes as [lane, time, direction], in at least the ``shortest`` steps.
    """

    def losses(rates: np.ndarray) -> np.ndarray:
        return np.asarray((~np.isfinite(rates)).mean(axis=(1, 2)))

    growth = run(stream.runner, program, np.arange(stream.batch.size))
    is_whole = program.system.wide and not program.request.jacobian
    if is_whole or program.obstacle or program.call:
        return growth
    if np.isfinite(whole_of(growth[:, None])).all():
        return growth
    growth = np.asarray(growth)
    lanes = np.flatnonzero((losses(growth) > 0) & ~stream.lost().repeat(stream.members))
    request = replace(program.request, wide=not stream.map.wide_range)
    if request.jacobian:
        logs = tuple(Probe(name, "log_abs") for name in stream.batch.variables.names)
        request = replace(request, probes=logs, log_slopes=True)
    # A slope may truly be 0, as on a superstable cycle, which a short trial shows.
    for n in sorted({min(max(_TRIAL, shortest), stream.n), stream.n}):
        if lanes.size:
            again = np.asarray(run(stream.runner.head(n), stream.batch.program(request), lanes))
            is_better = losses(again) < losses(growth[lanes])
            lanes, again = lanes[is_better], again[is_better]
    if lanes.size:
        growth[lanes] = again
    return growth


def after_transient(orbits: Orbits, transients: np.ndarray, count: int, is_local: bool) -> Grower:
    """Take the transient, in which the vectors align, and return what grows them from there.

    Unless the growth ``is_local``, it need not be in the Euclidean norm: exponents hold in any.
    """
    if orbits.program.request.jacobian:
        return _by_qr(orbits, transients, count, is_local)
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

    def grow(pieces: list[int]) -> Array:
        if orbits.program.request.probes:
            return tangent.increments(np.array([with_determinant(steps) for steps in pieces]))
        return orbits.grow(pieces)

    return grow


def _by_qr(orbits: Orbits, transients: np.ndarray, count: int, is_local: bool) -> Grower:
    """Grow a basis by the Jacobians that the kernel puts out."""
    dimension = orbits.program.system.dimension
    basis = np.tile(generic_basis(dimension).T[:count].copy(), (orbits.count, 1, 1))
    if is_graded := orbits.program.request.log_slopes:
        basis = np.array([np.log(abs(basis)), np.sign(basis)])
    carry = graded.eliminate if is_graded else _orthonormalise

    def grow(steps: int, transient: bool = False) -> np.ndarray:
        logs = np.zeros((count, orbits.count))
        if is_graded and is_local:
            logs -= graded.lengths(basis)
        for block in orbits.run(steps, transient=transient):
            carry(block, orbits.program.entries, basis, logs)
        return logs + graded.lengths(basis) if is_graded and is_local else logs

    aligning = np.minimum(
        transients, _ALIGNING_IF_SLOW if is_graded and not is_local else _ALIGNING
    )
    orbits.skip(transients - aligning)
    for steps in np.unique(aligning).tolist():
        others, saved, kept = aligning != steps, orbits.save(), basis.copy()
        grow(steps, transient=True)
        orbits.restore(saved, others)
        basis[..., others, :, :] = kept[..., others, :, :]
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
                    term = jacobians[entries[2, e], time, lane] * basis[lane, k, entries[1, e]]
                    vector[entries[0, e]] += term
                    before += term * term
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
