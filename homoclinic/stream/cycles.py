"""Tells the cycles that rounding makes from true ones, and keeps long orbits out of them."""

import numpy as np

from homoclinic.core import Batch
from homoclinic.engine import tangent
from homoclinic.engine.orbits import Orbits
from homoclinic.engine.program import Request
from homoclinic.engine.wide import Wide, part

_SHORTEST, _SHORTEST_IN_PYTHON, _LONGEST = 256, 16, 2**14
#: Runs of up to a million steps are left as they are, and so equal their trajectories.
FIRST_NUDGE, NUDGE_INTERVAL = 2**20, 2**16


def nudge(orbits: Orbits) -> int:
    """Visit orbits to shift their last bits, long before they could come round to any state."""
    if orbits.time >= FIRST_NUDGE and orbits.time % NUDGE_INTERVAL == 0:
        orbits.nudge()
    return max(FIRST_NUDGE, (orbits.time // NUDGE_INTERVAL + 1) * NUDGE_INTERVAL)


def stability(
    batch: Batch, lanes: np.ndarray, state: Wide, periods: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Tell which of these exactly repeating orbits repel their neighbours, and which attract them.

    An exact orbit cannot fall onto a cycle that repels, so only rounding, or a start placed
    right on it, keeps it there.
    """
    dimension = batch.map.dimension
    if dimension > tangent.MAX_DIMENSION:
        return _separate(batch, lanes, state)
    program = batch.program(Request(orders=1))
    least = _SHORTEST_IN_PYTHON if program.obstacle else _SHORTEST
    steps = np.minimum(periods * -(-least // periods), _LONGEST)
    order, growth = np.argsort(steps), np.empty(len(steps))  # so that the longest run together
    orbits = Orbits(program, batch.lanes(lanes[order], part(state, np.s_[:, order])))
    for _ in range(1 + (dimension > 1)):  # a first turn aligns the tangent vector
        orbits.skip(steps[order])
        growth[order] = orbits.growth()[0]
    # A neutral cycle grows like a power of time, by less than this when the time doubles.
    return growth > dimension, growth < -dimension


def _separate(batch: Batch, lanes: np.ndarray, state: Wide) -> tuple[np.ndarray, np.ndarray]:
    """Judge by a neighbouring orbit, where a tangent vector would need too large a kernel."""
    program = batch.program(Request())
    shift = 1e-10 * tangent.generic_basis(batch.map.dimension)[:, :1]
    pair = [Orbits(program, batch.lanes(lanes, start)) for start in (state, state + shift)]
    distance = np.zeros(len(lanes))
    for _ in range(_SHORTEST // 16):
        for orbits in pair:
            orbits.skip(16)
        last = abs(np.asarray(pair[0].state - pair[1].state)).max(axis=0)
        distance = np.fmax(distance, last)
    return distance > 1e-4, (last < 1e-12) & (distance <= 1e-4)
