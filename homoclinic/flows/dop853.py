"""The compiled integrator: its control of the steps, the crossings, and the tangent vectors.

It works on one table. Its rows are the slopes of the stages, the present values and a trial point.
Its columns are the state, then one integral or else the tangent vectors, and then what only the
compiled right-hand side reads or writes (see `equations`).
"""

import math
from typing import Any

import numpy as np

from homoclinic.execution.loops import compiled
from homoclinic.flows import stages
from homoclinic.flows.stages import AFTER, BEFORE, DENSE, END, NOW, TRIAL

#: Why a passage failed.
NOT_FINITE, TOO_LATE, TOO_MANY_STEPS = 1, 2, 3
#: What ends a passage.
DURATION, PLANE, SURFACE = range(3)

_FIRST_STEP = 0.1  # of the time in which the state changes by its own size
_STEPS_TO_QR = 8
_LOOKS = 16  # at a step's polynomial, between which it has at most one extreme
_EPSILON = 2.0**-52


def _error(w: np.ndarray, width: int, n: int, mode: Any, h: float, rtol: float, atol: float) -> Any:
    """Return the step's error over what is allowed: the worse of the state's and the rest's."""
    goal, tangents = mode[0], mode[2]
    high, low, other_high, other_low = 0.0, 0.0, 0.0, 0.0
    others = n * n if tangents else int(goal == SURFACE)
    for column in range(0, width, 4):
        found = stages.errors(w, column)
        for k in range(4):
            place = np.uint64(column + k)
            size = max(abs(w[NOW, place]), abs(w[TRIAL, place]))
            if column + k < n:
                scale = 1 / (atol + rtol * size)
                high, low = high + (found[k] * scale) ** 2, low + (found[4 + k] * scale) ** 2
            elif column + k < n + others:
                scale = 0.1 / rtol if tangents else 0.1 / (atol + rtol * size)
                other_high += (found[k] * scale) ** 2
                other_low += (found[4 + k] * scale) ** 2
    own = 0.0 if high == 0 else high / math.sqrt((high + 0.01 * low) * n)
    rest = 0.0
    if other_high != 0:
        rest = other_high / math.sqrt((other_high + 0.01 * other_low) * others)
    return h * max(own, rest) + 0 * (own + rest)


def _polynomial(terms: np.ndarray, x: float) -> tuple[float, float]:
    """Return the change along a step up to the share x, and its slope."""
    value = slope = 0.0
    for k in range(6, -1, -1):
        value += terms[k]
        factor, sign = (1 - x, -1.0) if k % 2 else (x, 1.0)
        value, slope = value * factor, slope * factor + sign * value
    return value, slope


def _bisect(terms: np.ndarray, level: float, low: float, high: float, part: int) -> float:
    """Return where the polynomial, or its slope, passes a level."""
    is_below = _polynomial(terms, low)[part] < level
    for _ in range(44):
        middle = (low + high) / 2
        if (_polynomial(terms, middle)[part] < level) == is_below:
            low = middle
        else:
            high = middle
    return high


def _first_root(terms: np.ndarray, start: float, end: float, least: float) -> float:
    """Return the first share of a step at which the height rises through zero, or NaN."""
    low, before, rate = 0.0, start, _polynomial(terms, 0.0)[1]
    for look in range(1, _LOOKS + 1):
        high = look / _LOOKS
        change, slope = _polynomial(terms, high)
        after = end if look == _LOOKS else start + change
        turn, extreme = high, after
        if rate * slope < 0:
            turn = _bisect(terms, 0.0, low, high, 1)
            extreme = start + _polynomial(terms, turn)[0]
        root = _bisect(terms, -start, low, turn, 0) if before < 0 <= extreme else -math.inf
        root = _bisect(terms, -start, turn, high, 0) if extreme < 0 <= after else root
        if root > least:
            return root
        low, before, rate = high, after, slope
    return math.nan


def _orthonormalise(w: np.ndarray, n: int, upper: np.ndarray, logs: np.ndarray) -> None:
    """Make the tangent vectors orthonormal, and keep what that took as diag(exp(logs)) @ upper."""
    for i in range(n):
        own, square = n + i * n, 0.0
        for k in range(n):
            square += w[NOW, own + k] ** 2
        length = math.sqrt(square)
        for k in range(n):
            w[NOW, own + k] /= length
        for j in range(i + 1, n):
            overlap = 0.0
            for k in range(n):
                overlap += w[NOW, own + k] * w[NOW, n + j * n + k]
            for k in range(n):
                w[NOW, n + j * n + k] -= overlap * w[NOW, own + k]
            share = overlap / length * math.exp(min(logs[j] - logs[i], 600.0))
            for k in range(j, n):
                upper[i, k] += share * upper[j, k]
        logs[i] += math.log(length)


def _switch(w: np.ndarray, code: Any, n: int, mode: Any, t: float, width: int) -> None:
    """Allow for a jump of the right-hand side within a very short step, which ends at `TRIAL`.

    A nearby orbit meets the jump earlier or later, which shifts it by the change of speed.
    """
    goal, _, tangents, switches = mode
    w[NOW, width] = t
    for k in range(width + 1, w.shape[1]):
        w[NOW, k] = w[TRIAL, k]
    stages.switches(w, code)
    size = 2 + n * tangents
    for first in range(0, switches * size, size):
        speed = w[BEFORE, first + 1]
        if w[BEFORE, first] == w[AFTER, first] or speed == 0:
            continue
        for j in range(n * tangents):
            for k in range(n):
                w[TRIAL, n + j * n + k] += (w[END, k] - w[0, k]) * w[BEFORE, first + 2 + j] / speed
        if not tangents and goal != SURFACE:
            w[TRIAL, n] += math.log(abs(w[AFTER, first + 1] / speed))
        return


def _crossing(
    w: np.ndarray, code: Any, width: int, row: int, heights: Any, t: float, h: float, least: float
) -> float:
    """Return the share of this step at which the section is first crossed, or NaN."""
    start, end, sign = heights
    rising = falling = 0.0
    for stage in range(END + 1):
        rising, falling = max(rising, sign * w[stage, row]), max(falling, -sign * w[stage, row])
    is_far = start + 2 * h * rising < 0 or start - 2 * h * falling > 0
    if is_far and not (start < 0 <= end <= start + 2 * h * rising + 1e-12):  # no jump or pole
        return math.nan
    change = w[TRIAL, row] - w[NOW, row]
    for k in range(width + 1):
        w[AFTER, k] = w[TRIAL, k]
    stages.dense_stages(w, code, width, t, h)
    for k in range(width + 1):
        w[TRIAL, k] = w[AFTER, k]
    terms = w[BEFORE]
    terms[0], terms[1] = change, h * w[0, row] - change
    terms[2] = 2 * change - h * (w[0, row] + w[END, row])
    for k in range(4):
        terms[3 + k] = 0.0
        for stage in range(16):
            terms[3 + k] += h * DENSE[k, stage] * w[stage, row]
    for k in range(7):
        terms[k] *= sign
    is_smooth = abs(end - start - sign * change) <= 2 * h * (rising + falling) + 1e-12
    return _first_root(terms, start, end if is_smooth else start + sign * change, least)


def _passage(
    w: np.ndarray,
    code: Any,
    shape: Any,
    mode: Any,
    settings: Any,
    begin: float,
    upper: np.ndarray,
    logs: np.ndarray,
) -> tuple[int, float]:
    """Take the row `NOW` to the goal. Return why that failed, or 0, and the time that it took."""
    (n, width), (goal, axis, tangents, _) = shape, mode
    span, level, sign, rtol, atol, max_step, most_steps = settings
    height, signature = (width if goal == SURFACE else axis), width + 1
    row, spent, size, speed = (n if goal == SURFACE else axis), 0.0, 0.0, 0.0
    for k in range(n):
        size, speed = size + w[NOW, k] ** 2, speed + w[0, k] ** 2
    wanted = _FIRST_STEP * math.sqrt(size / speed)
    wanted = wanted if 1e-9 * span < wanted < math.inf else 1e-4 * span
    # By `switched` the right-hand side has taken another branch. Steps close in on that time.
    switched, taken, growth = math.inf, 0, 6.0
    for _ in range(int(most_steps)):
        t, shortest = begin + spent, 8 * _EPSILON * abs(begin + spent) + 1e-300
        h = max(min(wanted, max_step), shortest)
        is_leap = switched - spent <= max(2 * shortest, rtol * h / 16)
        h = max(switched - spent, shortest) if is_leap else min(h, (switched - spent) / 2)
        is_last = goal == DURATION and spent + h >= span
        if is_last:
            h = span - spent
        if goal == SURFACE:
            w[NOW, n] = w[0, height]
        stages.step(w, code, width, t, h)
        error = _error(w, width, n, mode, h, rtol, atol)
        has_switched = w[END, signature] != w[0, signature]
        if not error < math.inf and h <= shortest:
            return NOT_FINITE, spent
        if has_switched and error < math.inf and not is_leap:
            switched = spent + h
            continue
        if not error <= 1 and h > shortest and not (is_leap and error < math.inf):
            wanted, growth = h * (max(0.2, 0.9 * error**-0.125) if error > 1 else 0.2), 1.0
            continue
        if switched == math.inf:
            wanted = h * min(growth, 0.9 / math.sqrt(math.sqrt(math.sqrt(error))))
        switched, growth = math.inf if is_leap else switched, 6.0
        # Only at a pole of the surface's function is a step taken whatever its error.
        if goal == PLANE or (goal == SURFACE and (error <= 1 or is_leap)):
            start, end = w[0, height], w[END, height]
            if goal == PLANE:
                start, end = w[NOW, axis] - level, w[TRIAL, axis] - level
            # A start on a curved surface may lie a rounding error before it.
            heights, least = (sign * start, sign * end, sign), -1.0 if taken else 1e-9
            share = _crossing(w, code, width, row, heights, t, h, least)
            is_last = share >= 0
            if is_last and not has_switched:
                h *= share
                stages.step(w, code, width, t, h)
                miss = w[END, height] if goal == SURFACE else w[TRIAL, axis] - level
                delay = -miss / w[END, row]
                if abs(delay) < 1e-5 * h / share:
                    h += delay
                    for k in range(width):
                        w[TRIAL, k] += delay * w[END, k]
        if has_switched:
            _switch(w, code, n, mode, t, width)
        spent, taken = spent + h, taken + 1
        for k in range(width):
            w[NOW, k] = w[TRIAL, k]
        for k in range(width + 2):
            w[0, k] = w[END, k]
        is_due = tangents and (is_last or taken % _STEPS_TO_QR == 0)
        if is_due:
            _orthonormalise(w, n, upper, logs)
        if is_due or has_switched or is_last:
            stages.first_stage(w, code, width, begin + spent, 0.0)
        if goal != DURATION and spent > span:
            return TOO_LATE, spent
        if is_last:
            return 0, spent
    return TOO_MANY_STEPS, spent


@compiled(
    "void(UniTuple(i8, 4), UniTuple(i8, 2), UniTuple(i8, 4), UniTuple(f8, 7), f8[:, ::1], "
    "f8[:, :], f8[:, :, :], f8[:, ::1], f8[:, :, ::1], f8[:, :, :, :, ::1])",
    *(_error, _polynomial, _bisect, _first_root),
    *(_orthonormalise, _switch, _crossing, _passage),
    allocates=False,
)
def follow(
    code: Any,
    shape: Any,
    mode: Any,
    settings: Any,
    w: np.ndarray,
    starts: np.ndarray,
    inputs: np.ndarray,
    basis: np.ndarray,
    out: np.ndarray,
    frames: np.ndarray,
) -> None:
    """Take passages one after another from each start, until one fails.

    ``inputs`` [passage, lane] are the time at its beginning, or NaN to run on, and the parameters.
    ``out`` gets the failure, the time taken, the integral, the state, the slopes at the beginning
    and the end, and the logarithms of the growth. ``frames`` gets the tangent vectors at the
    beginning and at the end, and the triangle between them.
    """
    (n, width), (goal, axis, tangents, _) = shape, mode
    for lane in range(len(starts)):
        t = 0.0
        for k in range(width):
            w[NOW, k] = starts[lane, k] if k < n else 0.0
        for step in range(len(inputs)):
            own, frame = out[step, lane], frames[step * tangents, lane * tangents]
            upper, logs = frame[2], own[3 + 3 * n :]
            t = t if math.isnan(inputs[step, lane, 0]) else inputs[step, lane, 0]
            for k in range(1, inputs.shape[2]):
                w[TRIAL, width + k] = inputs[step, lane, k]
            w[NOW, n], total = 0.0, 0.0
            stages.first_stage(w, code, width, t, 0.0)
            for k in range(n):
                own[3 + n + k], total = w[0, k], total + w[0, k] + w[NOW, k]
            if tangents:
                for k in range(n * n):
                    w[NOW, n + k] = w[0, k] if k < n and goal == PLANE else basis[k // n, k % n]
                for turn in range(2):  # the second removes the first one's rounding
                    _orthonormalise(w, n, upper, logs)
                    for k in range(n * n * turn):
                        frame[0, k // n, k % n], logs[k % n] = w[NOW, n + k], 0.0
                        upper[k // n, k % n] = k // n == k % n
                stages.first_stage(w, code, width, t, 0.0)
            own[0], spent = NOT_FINITE, 0.0
            if math.isfinite(total):
                own[0], spent = _passage(w, code, shape, mode, settings, t, upper, logs)
            if own[0]:
                break
            if goal == PLANE:
                w[NOW, axis] = settings[1]
            own[1], own[2], t = spent, w[NOW, n], t + spent
            for k in range(n):
                own[3 + k], own[3 + 2 * n + k] = w[NOW, k], w[0, k]
            for k in range(n * n * tangents):
                frame[1, k // n, k % n] = w[NOW, n + k]
