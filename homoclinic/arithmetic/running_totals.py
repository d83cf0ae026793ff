"""What a statistic is made of: its update, its tables, and the flags of its errors."""

from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from homoclinic.arithmetic.values import Value, Values

#: A table of totals. It acts as a numpy array, though on a GPU it is the engine's `DeviceArray`.
Array: TypeAlias = np.ndarray | Any

#: The flags of an error that is plainly too small.
TOO_SHORT, UNSETTLED = 1, 2


class Update(NamedTuple):
    """What one step does to the totals.

    Attributes
    ----------
    terms
        What it adds to each sum. Each batch of steps has sums of its own.
    carried
        The next value of all that passes from step to step, such as a lagged value. One that
        stays as it is serves as a setting of its lane, such as a level.
    counts
        Pairs of a bin and a weight, which it adds to that bin in the batch's table.
    """

    terms: Values = ()
    carried: Values = ()
    counts: Sequence[tuple[Value, Value]] = ()
