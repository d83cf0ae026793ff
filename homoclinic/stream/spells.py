"""Tallies exceedances and the spells that they form, with allowance for censoring.

A *stretch* is a run of observed steps, between gaps or ends. A spell that is cut at either end of a
stretch has no known length, and long spells are cut more often than short ones. So each complete
spell is weighted by the inverse of the number of places at which it would fit into a stretch: the
Horvitz-Thompson estimator, which is the Miles-Lantuéjoul correction of stereology.

No weight can stand for a spell that is longer than every stretch. The mean lengths are therefore
also tallied from short windows alone, by Kac's lemma: the time in spells over their number.
"""

import numpy as np

from homoclinic.execution.loops import compiled

# The totals of a batch. The recorded values, their exceedances, and the events of those:
VALUES, EXCEEDANCES, EVENTS = range(3)
# The steps whose `run` predecessors were observed; those of them that exceed; those that begin an
# event; and those that are quiet, as all `run` predecessors were:
WINDOWS, HITS, ONSETS, CALM = range(3, 7)
# The number of complete spells, and the sums of their weights, lengths and squared lengths:
COUNT, WEIGHT, LENGTHS, SQUARES = range(7, 11)
# The steps that were imputed, and the times that one of the longest stretches was all quiet:
IMPUTED, SPANNED = 11, 12
COLUMNS = 13

# The kinds of spell: all intervals, the intervals between events, the events, or none.
INTERVALS, LULLS, BURSTS, NO_SPELLS = range(4)

_NEARLY = 0.95  # of the longest stretch, as seasons differ by a day or two
_WORD = 62  # steps whose bits fit in an integer, with room for a carry
_AT_ONCE = 4  # steps that are packed before the bits go back to memory
_FEW_LANES = 8  # too few for a loop across them to pay

#: Of a series: the quiet steps since its last exceedance, whether its stretch has had one, the
#: steps of the present event (0 unless its onset was seen), and the steps of the stretch so far.
State = tuple[int, int, int, int]


def stretch_table(lengths: np.ndarray, members: int = 1) -> np.ndarray:
    """Return the sorted lengths of a series' stretches, over the sum of each and all longer ones.

    One unbroken series gets an empty table, and so no weights: they would move its mean by far less
    than its error.
    """
    ordered = np.sort(lengths).astype(np.int64)[: len(lengths) * (len(lengths) * members > 1)]
    return np.array([ordered, ordered[::-1].cumsum()[::-1]])


def _places(stretches: np.ndarray, steps: int) -> int:
    """Count the places at which so many consecutive steps fit into a stretch."""
    first, last = 0, stretches.shape[1] - 1
    while first < last:
        middle = (first + last) // 2
        first, last = (first, middle) if stretches[0, middle] >= steps else (middle + 1, last)
    return int(stretches[1, first] - (stretches.shape[1] - first) * (steps - 1))


def _weight(stretches: np.ndarray, window: int, steps: int) -> float:
    """Return how many spells a complete one stands for, if it takes so many steps to see it."""
    if stretches.shape[1] == 0:
        return 1.0
    # With few bits, sums of weights are exact, and so do not depend on where blocks end.
    return float(np.rint(2.0**16 * _places(stretches, window) / _places(stretches, steps))) / 2**16


def _advance(
    state: State,
    calm: int,
    burst: int,
    run: int,
    kind: int,
    stretches: np.ndarray,
    totals: np.ndarray,
    lengths: np.ndarray,
    batch: int,
) -> State:
    """Tally so many quiet steps, and then so many exceedances. Either number may be 0."""
    quiet, has_begun, span, seen = state
    shortest = 0 if kind == INTERVALS else run
    judged = min(calm + burst, max(seen + calm + burst - shortest, 0))
    quiet, seen, length, margin = quiet + calm, seen + calm + burst, -1, 2
    totals[batch, VALUES] += calm + burst
    totals[batch, WINDOWS] += judged
    totals[batch, CALM] += min(calm, max(quiet - shortest, 0))
    if kind == BURSTS:
        if quiet >= run:
            length, span, margin = span if span else -1, burst, 2 * run
        elif span and burst:
            span += quiet + burst
    elif kind != NO_SPELLS and burst and has_begun and quiet >= shortest:
        length = quiet
    if length >= 0:
        weight = _weight(stretches, shortest + 1, length + margin)
        totals[batch, COUNT] += 1
        totals[batch, WEIGHT] += weight
        totals[batch, LENGTHS] += weight * length
        totals[batch, SQUARES] += weight * float(length) ** 2
        lengths[batch, min(length, lengths.shape[1] - 1)] += weight
    if kind < BURSTS and stretches.shape[1]:
        totals[batch, SPANNED] += quiet - calm < _NEARLY * stretches[0, -1] <= quiet
    if not burst:
        return quiet, has_begun, span, seen
    totals[batch, EXCEEDANCES] += burst
    totals[batch, EVENTS] += quiet >= run or not has_begun
    totals[batch, HITS] += min(burst, judged)
    totals[batch, ONSETS] += burst if kind == INTERVALS else quiet >= run
    if kind == INTERVALS and burst > 1:  # neighbouring exceedances make intervals of 0
        weight = (burst - 1) * _weight(stretches, 1, 2)
        totals[batch, COUNT] += burst - 1
        totals[batch, WEIGHT] += weight
        lengths[batch, 0] += weight
    return 0, 1, span, seen


def _trailing_ones(bits: int) -> int:
    """Read the place of the lowest clear bit off a float's exponent."""
    return int(np.float64(~bits & (bits + 1)).view(np.int64) >> 52) - 1023


def _pack(
    values: np.ndarray, levels: np.ndarray, direction: float, above: np.ndarray, below: np.ndarray
) -> None:
    """Set a bit for each step that passes its lane's level, or does not. A gap sets neither."""
    if len(levels) < _FEW_LANES:
        for lane in range(len(levels)):
            level, high, low = direction * levels[lane], 0, 0
            for time in range(len(values)):
                high |= (direction * values[time, lane] > level) << time
                low |= (direction * values[time, lane] <= level) << time
            above[lane], below[lane] = high, low
        return
    last = len(values) - 1
    for first in range(0, len(values), _AT_ONCE):
        for lane in range(len(levels)):
            level = direction * levels[lane]
            high, low = above[lane] if first else 0, below[lane] if first else 0
            for offset in range(_AT_ONCE):
                step = min(first + offset, last)
                value = direction * values[np.uint64(step), lane]
                high |= 1 << step if value > level else 0
                low |= 1 << step if value <= level else 0
            above[lane], below[lane] = high, low


@compiled(
    "void(f8[:, ::1], f8[::1], f8, i8, i8, i8[:, ::1], i8, i8[:, ::1], i8[:, ::1], f8[:, :, ::1],"
    " f8[:, :, ::1])",
    *(_pack, _trailing_ones, _advance, _weight, _places),
    allocates=False,
)
def add_block(
    values: np.ndarray,
    levels: np.ndarray,
    direction: float,
    run: int,
    kind: int,
    stretches: np.ndarray,
    batch: int,
    states: np.ndarray,
    bits: np.ndarray,
    totals: np.ndarray,
    lengths: np.ndarray,
) -> None:
    """Tally [time, lane]. Steps are packed into ``bits``, so that like steps count at once."""
    above, below = bits[0], bits[1]
    for first in range(0, len(values), _WORD):
        steps = min(_WORD, len(values) - first)
        _pack(values[first : first + steps], levels, direction, above, below)
        for lane in range(len(levels)):
            state, time = (states[lane, 0], states[lane, 1], states[lane, 2], states[lane, 3]), 0
            while time < steps:
                calm = _trailing_ones(below[lane] >> time)
                burst = _trailing_ones(above[lane] >> (time + calm))
                if calm + burst:
                    state = _advance(
                        state, calm, burst, run, kind, stretches, totals[lane], lengths[lane], batch
                    )
                    time += calm + burst
                else:
                    state, time = (0, 0, 0, 0), time + 1
            states[lane, 0], states[lane, 1], states[lane, 2], states[lane, 3] = state


@compiled(
    "void(i8[::1], i8[:, ::1], i8[::1], i8, i8, i8[:, ::1], f8[:, ::1], f8[:, ::1])",
    *(_advance, _weight, _places),
    allocates=False,
)
def add_series(
    exceedances: np.ndarray,
    observed: np.ndarray,
    edges: np.ndarray,
    run: int,
    kind: int,
    stretches: np.ndarray,
    totals: np.ndarray,
    lengths: np.ndarray,
) -> None:
    """Tally one series from the steps that exceed, and the [start, stop) of each stretch."""
    batch = place = 0
    for stretch in range(len(observed)):
        state, time, stop = (0, 0, 0, 0), observed[stretch, 0], observed[stretch, 1]
        while time < stop:
            while edges[batch + 1] <= time:
                batch += 1
            end = min(stop, edges[batch + 1])
            burst = int(place < len(exceedances) and exceedances[place] < end)
            calm = (exceedances[place] if burst else end) - time
            state = _advance(state, calm, burst, run, kind, stretches, totals, lengths, batch)
            time, place = time + calm + burst, place + burst
