"""Tells the errors that stand for NaN from faults in a user's code.

Where numpy gives NaN or an infinity, `math` and Python's own floats raise. A domain error of `math`
is a plain ValueError, whose words differ by function and by version of Python. So they are learnt
from the running Python, by calling its functions outside their domains.
"""

import cmath
import functools
import itertools
import math
from collections.abc import Callable

_PARTIAL: list[Callable[[float], object]] = [
    *(math.sqrt, math.log, math.log2, math.log10, math.log1p, math.gamma, math.lgamma),
    *(math.sin, math.cos, math.tan, math.asin, math.acos, math.acosh, math.atanh),
    *(cmath.log, functools.partial(math.pow, 0.0), functools.partial(math.fmod, 1.0)),
]
_OUTSIDE = (-2.0, -2, 0.0, math.inf)


def is_undefined(error: Exception) -> bool:
    """Tell whether an error says that an operation has no finite value."""
    if type(error) is ValueError:
        return _without_numbers(error) in _domain_errors()
    return isinstance(error, OverflowError | ZeroDivisionError)


def _without_numbers(error: Exception) -> tuple[str, ...]:
    """Return the words of a message, but for those that quote an argument."""
    words = []
    for word in str(error).split():
        try:
            float(word)
        except ValueError:
            words.append(word)
    return tuple(words)


@functools.cache
def _domain_errors() -> set[tuple[str, ...]]:
    messages = set()
    for function, argument in itertools.product(_PARTIAL, _OUTSIDE):
        try:
            function(argument)
        except ValueError as error:
            messages.add(_without_numbers(error))
    return messages
