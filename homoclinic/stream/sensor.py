"""What a sensor did to a series, as far as the values show it: rounding, clipping and dead spells.

Fits and estimators allow for these. Descriptive statistics take the values as they were recorded.
Each function takes one series, in which NaN is a gap.
"""

import numpy as np
import scipy

#: Fewer equal values in a row are never a dead spell.
SHORTEST_DEAD = 10

_OFF_LATTICE = 0.02  # of a step, which leaves room for float32 and for a change of units
_FEWEST_STEPS = 5  # so that continuous values pass for a lattice once in (2 * 0.02)^-4 records
_FALSE_ALARM = 0.01  # the level of the test for clipping
_NEIGHBOURS = 20  # distinct values next to an end, which show whether ties are usual there
_JUMP = 5  # the crest of a rounded parabola lasts up to 2 / (√2 - 1) = 4.83 times the next level
_MOST_AT_REST = 3  # more long spells at an end of the range are how the signal rests


def resolution(values: np.ndarray) -> float:
    """Return the step of the lattice to which the values were rounded, or 0 if there is none."""
    levels = np.unique(values[np.isfinite(values)])
    # A clipped sensor's limits need not lie on its lattice.
    steps = np.diff(levels[1:-1] if len(levels) > _FEWEST_STEPS + 2 else levels)
    is_tied = 2 * len(levels) <= np.count_nonzero(np.isfinite(values))
    if not steps.size or (steps.size < _FEWEST_STEPS and not is_tied):
        return 0.0
    step = steps[steps < 1.5 * steps.min()].mean()
    multiples = steps / step
    is_lattice = (abs(multiples - multiples.round()) < _OFF_LATTICE).all()
    return float(steps.sum() / multiples.round().sum()) if is_lattice else 0.0


def ceiling(values: np.ndarray) -> float:
    """Return the level at which the sensor was clipped from above, or infinity.

    It is the largest value, if more values are tied there than at the levels below can explain.
    For the level from below, take ``-ceiling(-values)``.
    """
    levels, counts = np.unique(values[np.isfinite(values)], return_counts=True)
    if len(levels) < 3 or counts[-1] < 2:
        return np.inf
    below = counts[-1 - _NEIGHBOURS : -1]
    if len(below) == _NEIGHBOURS and below.max() == 1:
        return float(levels[-1])
    # A tail that thins out holds no more in its last cell than in the one before: a sign test.
    chance = scipy.special.bdtr(below[-1], below[-1] + counts[-1], 0.5)
    return float(levels[-1]) if chance < _FALSE_ALARM else np.inf


def dead_spells(lengths: np.ndarray, is_at_an_end: np.ndarray, usual: int = 1) -> np.ndarray:
    """Tell which runs of equal values are a dead sensor: those that dwarf all the others.

    Parameters
    ----------
    lengths
        Of the runs.
    is_at_an_end
        Whether each lies at the least or the greatest value, as a dry season does.
    usual
        The length of the longest run that was too short to be listed.
    """
    distinct = np.unique(np.append(lengths, usual))
    jumps = np.flatnonzero(distinct[1:] > _JUMP * distinct[:-1])
    if not jumps.size:
        return np.zeros(len(lengths), bool)
    is_dead = lengths >= max(distinct[jumps[0] + 1], SHORTEST_DEAD)
    if np.count_nonzero(is_dead & is_at_an_end) > _MOST_AT_REST:
        is_dead &= ~is_at_an_end
    return np.asarray(is_dead)


def is_dead(values: np.ndarray) -> np.ndarray:
    """Tell at which samples the sensor was dead, and repeated one value. See `dead_spells`."""
    dead, recorded = np.zeros(len(values), bool), ~np.isnan(values)
    if (known := values[recorded]).size:
        starts = np.flatnonzero(np.append(True, known[1:] != known[:-1]))
        lengths = np.diff(starts, append=len(known))
        is_at_an_end = np.isin(known[starts], [known.min(), known.max()])
        if len(starts) > 1:
            dead[recorded] = dead_spells(lengths, is_at_an_end, lengths.min()).repeat(lengths)
    return dead
