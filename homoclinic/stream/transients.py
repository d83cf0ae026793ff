"""The steps that each orbit takes before time 0."""

import numpy as np

from homoclinic.core import Batch, DiscreteMap, Orbits
from homoclinic.limits import require_steps

_SAMPLES = 100  # in each window
_DOUBLINGS = 12
_DOUBLINGS_IN_PYTHON = 6


def planned(batch: Batch, given: int | None) -> tuple[np.ndarray, bool]:
    """Return each lane's transient, and whether it is only the least, for `steps_to_settle`."""
    if given is not None:
        require_steps(given, batch.size, "Take a shorter transient.")
        return np.full(batch.size, given), False
    if type(batch.map).settling_time is DiscreteMap.settling_time:
        return np.full(batch.size, batch.map.settling_time()), batch.map.wide_range
    wanted = np.asarray(batch.at_each_point(lambda system: [system.settling_time()]))[0]
    if not (np.isfinite(wanted) & (wanted >= 0)).all():
        raise ValueError(f"{batch.name}.settling_time() must give a number of steps.")
    advice = f"That is the time which {batch.name} takes to settle. Pass a shorter transient."
    require_steps(wanted.max(), batch.size, advice)
    return np.ceil(wanted).astype(np.int64).repeat(batch.members), False


def steps_to_settle(orbits: Orbits, least: int) -> tuple[np.ndarray, np.ndarray]:
    """Run ``orbits``, whose outputs are logarithms, and judge the latter half of the time so far.

    The time doubles from ``least`` on. Return when each lane settled, and which never did.
    """
    steps = np.zeros(orbits.count, np.int64)
    total = least
    orbits.skip(total // 2)
    for _ in range(1 + (_DOUBLINGS_IN_PYTHON if orbits.program.obstacle else _DOUBLINGS)):
        blocks = orbits.run(total // 2, total // 2 // _SAMPLES, transient=True)
        logs = np.concatenate([block[..., : orbits.count].copy() for block in blocks], axis=1)
        steps[(steps == 0) & ~_drifting(logs)] = total
        if steps.all():
            break
        total *= 2
    return np.where(steps == 0, total // 2, steps), steps == 0


def _drifting(logs: np.ndarray) -> np.ndarray:
    """Tell in which lanes the quarters of a window differ by more than they fluctuate within."""
    quarters = np.ascontiguousarray(logs.transpose(0, 2, 1)).reshape(
        len(logs), -1, 4, _SAMPLES // 4
    )
    with np.errstate(invalid="ignore"):  # a variable that is exactly zero, or has escaped
        means = quarters.mean(axis=3)
        allowed = 1.5 * quarters.std(axis=3).mean(axis=2) + 1e-9 * (1 + abs(means[..., 0]))
        drifting: np.ndarray = (np.ptp(means, axis=2) > allowed).any(axis=0)
    return drifting
