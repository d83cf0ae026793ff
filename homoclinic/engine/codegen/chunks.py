"""Vectors that run along an array, where a kernel takes one lane at a time.

Such a vector holds a chunk of consecutive elements. A scalar is a vector of equal elements, so the
same instructions serve both, and give the bits that they give across lanes.
"""

from collections.abc import Callable
from typing import NamedTuple

from homoclinic.engine.codegen.vector import FLOAT, MASK, Emitter, Vector
from homoclinic.engine.tracing.constants import CHUNK


class AlongEmitter(Emitter):
    """An emitter of chunks. LLVM splits them where registers are narrower."""

    def __init__(self, width: int = CHUNK, registers: int = 1) -> None:
        super().__init__(width, registers)


class Chunk(NamedTuple):
    """The elements from ``first`` on, of which so many exist. Each number may be a name."""

    number: int | str
    first: int | str
    size: int

    @property
    def mask(self) -> str:
        """The text of a mask that holds for the elements that exist."""
        return "<" + ", ".join(f"i1 {int(k < self.size)}" for k in range(CHUNK)) + ">"


_FLOATS, _MASKS = f"<{CHUNK} x {FLOAT}>", f"<{CHUNK} x {MASK}>"
_LOAD, _STORE = (f"@llvm.masked.{action}.v{CHUNK}f64.p0" for action in ("load", "store"))


def load(emitter: Emitter, address: str, chunk: Chunk) -> str:
    """Return the instruction that reads a chunk. Elements that do not exist are 1."""
    if chunk.size == CHUNK:
        return f"load {_FLOATS}, ptr {address}, align 8"
    emitter.declarations[_LOAD] = f"declare {_FLOATS} {_LOAD}(ptr, i32, {_MASKS}, {_FLOATS})"
    rest = f"{_MASKS} {chunk.mask}, {_FLOATS} splat (double 1.0)"
    return f"call {_FLOATS} {_LOAD}(ptr {address}, i32 8, {rest})"


def store(value: Vector, address: str, chunk: Chunk) -> str:
    """Return the instruction that writes a chunk."""
    if chunk.size == CHUNK:
        return f"store {_FLOATS} {value.names[0]}, ptr {address}, align 8"
    value.emitter.declarations[_STORE] = f"declare void {_STORE}({_FLOATS}, ptr, i32, {_MASKS})"
    rest = f"ptr {address}, i32 8, {_MASKS} {chunk.mask}"
    return f"call void {_STORE}({_FLOATS} {value.names[0]}, {rest})"


def where_present(chunk: Chunk, new: Vector, old: Vector) -> Vector:
    """Return ``new`` in the elements that exist, and ``old`` in the others."""
    if chunk.size == CHUNK:
        return new
    return Vector(new.emitter, MASK, (chunk.mask,), varies=True).choose(new, old)


def offsets(emitter: Emitter) -> Vector:
    """Return the place of each element within a chunk."""
    numbers = ", ".join(f"double {k}.0" for k in range(CHUNK))
    return Vector(emitter, FLOAT, (f"<{numbers}>",), varies=False)


def combined(value: Vector, combine: Callable[[Vector, Vector], Vector]) -> Vector:
    """Combine the first half of a chunk with the second, and so on, down to a scalar."""
    half = CHUNK
    while half := half // 2:
        value = combine(
            *(_picked(value, [start + k % half for k in range(CHUNK)]) for start in (0, half))
        )
    return value


def _picked(value: Vector, places: list[int]) -> Vector:
    listed = ", ".join(f"i32 {place}" for place in places)
    template = f"shufflevector {value.type} {{}}, {value.type} poison, <{CHUNK} x i32> <{listed}>"
    return value.emitter.apply(value.kind, template, value)


def element(chunk: Vector, place: int) -> Vector:
    """Return one element as a scalar."""
    return _picked(chunk, [place] * CHUNK)
