"""Checks, at run time, that float64 has room for a value.

A check leaves its verdict in the top bits of an integer. Those of a whole step are joined and
tested once, so a check costs two or three cheap instructions and lies on no critical path.
"""

import functools
from dataclasses import dataclass

from homoclinic.engine.codegen.elementary import bits_of
from homoclinic.engine.codegen.pairs import SAFE, UNKNOWN
from homoclinic.engine.codegen.vector import FLOAT, INTEGER, MASK, Emitter, Vector

#: The bound of a value that has passed the usual check. A product of three such is still safe.
WINDOW = 256


@dataclass
class Size:
    """What is known of a float's magnitude. ``x``, ``-x`` and ``|x|`` share one.

    A ``log_bound`` of at most `SAFE` says that it is finite, and zero or within ``2**±log_bound``.
    """

    log_bound: int = UNKNOWN
    nonzero: bool = False

    @property
    def is_finite(self) -> bool:
        """Whether the bound holds."""
        return self.log_bound <= SAFE


class Guards:
    """The checks that have been written and not yet tested."""

    def __init__(self, emitter: Emitter) -> None:
        self._emitter = emitter
        # A check has failed where bit 63 of a sign, or bit 61 or 62 of a window, is set.
        self._signs: list[Vector] = []
        self._windows: list[Vector] = []
        self._masks: list[Vector] = []
        self._floats: list[Vector] = []

    def never(self, mask: Vector) -> None:
        """Require that a mask holds in no lane."""
        self._masks.append(mask)

    def finite(self, x: Vector) -> None:
        """Require anything but an infinity or NaN."""
        self._floats.append(x)

    def unsigned(self, x: Vector) -> None:
        """Require a clear sign bit."""
        self._signs.append(x.view(INTEGER))

    def nonzero(self, x: Vector) -> None:
        """Require anything but zero."""
        self._signs.append(abs(x).view(INTEGER) - 1)

    def at_most(self, x: Vector, bound: float) -> None:
        """Require ``|x| <= bound``, which NaN fails."""
        self._signs.append(bits_of(bound) - abs(x).view(INTEGER))

    def window(self, x: Vector, top: int = WINDOW, unless: Vector | None = None) -> None:
        """Require ``2**(top - 512) <= |x| < 2**top``, outside the lanes of ``unless``."""
        offset = x.view(INTEGER) - bits_of(2.0 ** (top - 2 * WINDOW))
        self._windows.append(offset if unless is None else unless.choose(offset.like(0), offset))

    def failed(self, varies: bool) -> str:
        """Test the checks of the loop, or those of its setup. Return the name of the verdict."""
        write, type_ = self._emitter.write, self._emitter.type_of(INTEGER)

        def joined(names: list[str], type_: str = type_) -> str:
            return functools.reduce(lambda x, y: write(f"or {type_} {x}, {y}", varies), names)

        signs, windows, masks, floats = (
            _take(x, varies) for x in (self._signs, self._windows, self._masks, self._floats)
        )
        if floats:
            zero = self._emitter.constant(0.0)
            for name in floats:  # it turns NaN at the first that is not finite
                zero = Vector(self._emitter, FLOAT, (name,) * len(zero.names), varies).fma(0, zero)
            masks.append((~zero.equals(0.0)).names[0])
        if windows:
            both = f"splat (i64 {3 << 61})"
            left = write(f"and {type_} {joined(windows)}, {both}", varies)
            signs.append(write(f"add {type_} {left}, {both}", varies))  # either carries to the sign
        if signs:
            masks.append(write(f"icmp slt {type_} {joined(signs)}, zeroinitializer", varies))
        if not masks:
            return "false"
        mask = joined(masks, self._emitter.type_of(MASK))
        verdict = self._emitter.anywhere(Vector(self._emitter, MASK, (mask,), varies), varies)
        return self._emitter.in_any_thread(verdict, varies)


def _take(checks: list[Vector], varies: bool) -> list[str]:
    """Remove the checks of one stream, and return the names of their registers."""
    taken = [name for check in checks if check.varies == varies for name in check.names]
    checks[:] = [check for check in checks if check.varies != varies]
    return list(dict.fromkeys(taken))
