"""Tells whether a step has passed a jump of the drift or of an amplitude.

The derivative of a path then has a term in the local time at the jump, which that of the scheme
lacks. So tangent vectors become NaN. A kink, as of ``abs`` or ``maximum``, does no harm.
"""

from collections.abc import Callable

import numpy as np

from homoclinic.arithmetic.values import Value, Values

#: The halvings of a step's chord that bring two points to either side of a jump.
BISECTIONS = 40
_WIDER = 1e-6  # a share of the chord that is far more than is left of it then


def is_jump(function: Callable[[Value], Values], low: Value, high: Value) -> list[Value]:
    """Tell for each value of a function of the share whether it jumps between two close shares.

    Unlike a smooth change, a jump is no larger over a wider stretch. Unlike rounding, it is large.
    """
    values = zip(*map(function, (low, high, low - _WIDER, high + _WIDER)), strict=True)
    return [
        abs(last - first) > 0.5 * abs(later - earlier) + 1e-8 * (abs(first) + abs(last))
        for first, last, earlier, later in values
    ]


def has_hidden_jump(function: Callable[[Value], Values]) -> bool:
    """Look for one on numbers, with no known switch, by following a change that stays whole."""
    low, high = 0.0, 1.0
    first, last = np.array(function(low)), np.array(function(high))
    is_suspect = first != last
    for _ in range(BISECTIONS):
        middle, whole = np.array(function(share := (low + high) / 2)), abs(last - first)
        if (is_earlier := is_suspect & (abs(middle - first) > 0.7 * whole)).any():
            high, last, is_suspect = share, middle, is_earlier
        elif (is_later := is_suspect & (abs(last - middle) > 0.7 * whole)).any():
            low, first, is_suspect = share, middle, is_later
        else:
            return False
    return any(is_jump(function, low, high))
