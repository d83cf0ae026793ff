"""Complex numbers whose two parts are symbols, so that kernels stay real."""

from __future__ import annotations

import functools
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from homoclinic.arithmetic.values import Value
from homoclinic.engine.tracing.arrays import Scalar, WholeArray

_HIGHEST_PRODUCT = 64  # a whole power up to this is multiplied out


class Complex(Scalar):
    """Behaves like a complex number. A part that is a plain zero costs nothing."""

    __slots__ = ("imag", "real")

    def __init__(self, real: Any, imag: Any) -> None:
        self.real, self.imag = real, imag
        for part in (real, imag):
            if graph := getattr(part, "graph", None):
                graph.has_complex = True

    def call(self, name: str, *inputs: Value) -> Value:
        """Apply the operation of that name."""
        return apply(name, *inputs)

    def refuse(self, reason: str) -> Value:
        """Give up the trace."""
        return (self.real if isinstance(self.real, Scalar) else self.imag).refuse(reason)

    def as_array(self) -> WholeArray | None:
        """Return it as an array of no dimensions, if arrays stay arrays."""
        part: Any = self.real if isinstance(self.real, Scalar) else self.imag
        graph = part.graph
        return graph.as_array(self) if graph.as_array else None

    def __complex__(self) -> complex:
        return complex(float(self.real), float(self.imag))

    def __bool__(self) -> bool:
        return bool(self != 0)

    def __repr__(self) -> str:
        return f"({self.real!r} + {self.imag!r} j)"


numbers.Complex.register(Complex)


def is_complex(value: object) -> bool:
    """Tell whether a single value is complex."""
    return isinstance(value, Complex | complex | np.complexfloating)


def as_complex(value: Any) -> Complex:
    """Give any number two parts."""
    if isinstance(value, Complex):
        return value
    return Complex(float(value.real), float(value.imag)) if is_complex(value) else Complex(value, 0)


def apply(name: str, *inputs: Value) -> Value:
    """Apply an operation to numbers of which one at least is complex."""
    if name == "where":
        condition, yes, no = inputs[0] != 0 if is_complex(inputs[0]) else inputs[0], *inputs[1:]
        pairs = zip(_parts(yes), _parts(no), strict=True)
        return Complex(*(np.where(condition, *pair) for pair in pairs))
    if name not in _OPERATIONS:
        for value in inputs:
            if isinstance(value, Scalar):
                value.refuse(f"{name} has no compiled form for complex numbers")
    return _OPERATIONS[name](*map(as_complex, inputs))


def _parts(value: Value) -> tuple[Value, Value]:
    return as_complex(value).real, as_complex(value).imag


def _is_zero(part: Value) -> bool:
    return isinstance(part, int | float) and part == 0


def _plus(x: Value, y: Value) -> Value:
    return y if _is_zero(x) else x if _is_zero(y) else x + y


def _minus(x: Value, y: Value) -> Value:
    return x if _is_zero(y) else -y if _is_zero(x) else x - y


def _times(x: Value, y: Value) -> Value:
    return 0 if _is_zero(x) or _is_zero(y) else x * y


def _multiply(z: Complex, w: Complex) -> Complex:
    return Complex(
        _minus(_times(z.real, w.real), _times(z.imag, w.imag)),
        _plus(_times(z.real, w.imag), _times(z.imag, w.real)),
    )


def _divide(z: Complex, w: Complex) -> Complex:
    if _is_zero(w.imag):
        return Complex(*(x if _is_zero(x) else x / w.real for x in (z.real, z.imag)))
    # Scaled first, since |w|² may overflow where the quotient does not.
    size = abs(w.real) + abs(w.imag)
    unit = Complex(w.real / size, -w.imag / size)
    return _divide(_multiply(z, unit), Complex(_minus(w.real * unit.real, w.imag * unit.imag), 0))


def _exp(z: Complex) -> Complex:
    size = np.exp(z.real)
    return Complex(size * np.cos(z.imag), size * np.sin(z.imag))


def _log(z: Complex) -> Complex:
    return Complex(np.log(abs(z)), np.arctan2(z.imag, z.real))


def _sqrt(z: Complex) -> Complex:
    large = np.sqrt((abs(z) + abs(z.real)) / 2)
    small = np.where(large == 0, 0.0, abs(z.imag) / (2 * large))
    is_right = z.real >= 0
    return Complex(
        np.where(is_right, large, small), np.copysign(np.where(is_right, small, large), z.imag)
    )


def _power(z: Complex, w: Complex) -> Value:
    exponent = w.real.value if getattr(w.real, "operation", "") == "constant" else w.real
    is_plain = _is_zero(w.imag) and not isinstance(exponent, Scalar)
    if is_plain and exponent % 1 == 0 and abs(exponent) <= _HIGHEST_PRODUCT:
        product = functools.reduce(_multiply, [z] * abs(int(exponent)) or [Complex(1.0, 0)])
        return product if exponent >= 0 else 1 / product
    return apply("where", (z == 0) & (w.real > 0), 0, _exp(_multiply(w, _log(z))))


def _turned(z: Complex, sign: int) -> Complex:
    return _multiply(z, Complex(0, sign))


def _sinh(z: Complex) -> Complex:
    return Complex(np.sinh(z.real) * np.cos(z.imag), np.cosh(z.real) * np.sin(z.imag))


def _cosh(z: Complex) -> Complex:
    return Complex(np.cosh(z.real) * np.cos(z.imag), np.sinh(z.real) * np.sin(z.imag))


def _tanh(z: Complex) -> Complex:
    real, imag = np.tanh(z.real), np.tan(z.imag)
    return _divide(Complex(real, imag), Complex(1.0, real * imag))


_OPERATIONS: dict[str, Callable[..., Value]] = {
    "add": lambda z, w: Complex(_plus(z.real, w.real), _plus(z.imag, w.imag)),
    "subtract": lambda z, w: Complex(_minus(z.real, w.real), _minus(z.imag, w.imag)),
    "multiply": _multiply,
    "divide": _divide,
    "power": _power,
    "positive": lambda z: z,
    "negative": lambda z: Complex(-z.real, -z.imag),
    "conjugate": lambda z: Complex(z.real, -z.imag),
    "absolute": lambda z: np.hypot(z.real, z.imag),
    "sign": lambda z: apply("where", z, z / abs(z), 0),
    "square": lambda z: z * z,
    "reciprocal": lambda z: 1 / z,
    "sqrt": _sqrt,
    "exp": _exp,
    "log": _log,
    "sinh": _sinh,
    "cosh": _cosh,
    "tanh": _tanh,
    "sin": lambda z: _turned(_sinh(_turned(z, 1)), -1),
    "cos": lambda z: _cosh(_turned(z, 1)),
    "tan": lambda z: _turned(_tanh(_turned(z, 1)), -1),
    "equal": lambda z, w: (z.real == w.real) & (z.imag == w.imag),
    "not_equal": lambda z, w: (z.real != w.real) | (z.imag != w.imag),
    "isnan": lambda z: np.isnan(z.real) | np.isnan(z.imag),
    "isfinite": lambda z: np.isfinite(z.real) & np.isfinite(z.imag),
}
