"""Vectors of lanes that write LLVM instructions as they are computed with.

No instruction carries a fast-math flag, so results are the same bits at every vector width.
"""

from __future__ import annotations

import hashlib
import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

FLOAT, INTEGER, MASK = "double", "i64", "i1"
ATTRIBUTES = 'nounwind "min-legal-vector-width"="512" "prefer-vector-width"="512"'


@dataclass
class Stream:
    """A run of basic blocks."""

    label: str
    lines: list[str] = field(default_factory=list)
    in_branch: bool = False

    def begin(self, label: str) -> None:
        """Start the next block."""
        self.lines.append(f"{label}:")
        self.label = label


class Emitter:
    """Collects a loop's instructions, shares equal ones, and lifts out those that never change.

    A vector spans ``registers`` machine registers of ``width`` lanes. Their instructions are
    interleaved, which hides the latency of each.
    """

    def __init__(self, width: int, registers: int) -> None:
        self.width = width
        self.registers = registers
        self.setup = Stream("entry")
        self.loop = Stream("body")
        self.declarations: dict[str, str] = {}
        self._known: dict[str, str] = {}
        self._count = 0

    def sibling(self) -> Emitter:
        """Return an emitter of the same vectors, for another function."""
        return type(self)(self.width, self.registers)

    def type_of(self, kind: str) -> str:
        """Return the LLVM type of one register."""
        return f"<{self.width} x {kind}>"

    def fresh(self) -> str:
        """Return an unused name."""
        self._count += 1
        return f"v{self._count}"

    def constant(self, value: float, kind: str = FLOAT) -> Vector:
        """Return the same number in every lane."""
        text = f"0x{struct.pack('>d', value).hex()}" if kind == FLOAT else str(int(value))
        return Vector(self, kind, (f"splat ({kind} {text})",) * self.registers, varies=False)

    def spread(self, number: str) -> Vector:
        """Return a double of the loop in every lane."""
        type_, places = self.type_of(FLOAT), self.type_of("i32")
        first = self.write(f"insertelement {type_} poison, double {number}, i32 0", True)
        every = f"shufflevector {type_} {first}, {type_} poison, {places} zeroinitializer"
        return Vector(self, FLOAT, (self.write(every, True),) * self.registers, varies=True)

    def write(self, instruction: str, varies: bool) -> str:
        """Add an instruction that has no side effect, and return the name of its result."""
        if instruction in self._known:
            return self._known[instruction]
        stream = self.loop if varies else self.setup
        name = f"%{self.fresh()}"
        stream.lines.append(f"{name} = {instruction}")
        if not stream.in_branch:
            self._known[instruction] = name
        return name

    def apply(self, kind: str, template: str, *operands: Vector) -> Vector:
        """Write ``template`` once for each register, with the operands' names filled in."""
        varies = any(operand.varies for operand in operands)
        rows = zip(*(operand.names for operand in operands), strict=True)
        names = tuple(self.write(template.format(*row), varies) for row in rows)
        return Vector(self, kind, names, varies)

    def intrinsic(self, name: str, *operands: Vector) -> Vector:
        """Call one of LLVM's floating-point intrinsics."""
        type_ = self.type_of(FLOAT)
        function = f"@llvm.{name}.v{self.width}f64"
        types = ", ".join([type_] * len(operands))
        self.declarations[function] = f"declare {type_} {function}({types})"
        slots = ", ".join([f"{type_} {{}}"] * len(operands))
        return self.apply(FLOAT, f"call {type_} {function}({slots})", *operands)

    def library(self, name: str, *operands: Vector) -> Vector:
        """Call a function of the C library on each lane in turn."""
        type_ = self.type_of(FLOAT)
        numbers = range(len(operands))
        takes = "".join(f"%s{k} = extractelement {type_} %x{k}, i32 %lane\n" for k in numbers)
        self.declarations[name] = f"""
            declare double @{name}({", ".join("double" for _ in numbers)})
            define internal {type_} @each.{name}({", ".join(f"{type_} %x{k}" for k in numbers)})
                noinline nounwind "min-legal-vector-width"="512" {{
            entry:
              br label %next
            next:
              %lane = phi i32 [0, %entry], [%following, %next]
              %before = phi {type_} [%x0, %entry], [%after, %next]
              {takes}
              %y = call double @{name}({", ".join(f"double %s{k}" for k in numbers)})
              %after = insertelement {type_} %before, double %y, i32 %lane
              %following = add i32 %lane, 1
              %more = icmp ult i32 %following, {self.width}
              br i1 %more, label %next, label %done
            done:
              ret {type_} %after
            }}"""
        slots = ", ".join([f"{type_} {{}}"] * len(operands))
        return self.apply(FLOAT, f"call {type_} @each.{name}({slots})", *operands)

    def lookup(self, table: Sequence[float], index: Vector) -> Vector:
        """Read an entry of a table in each lane. Any index is brought within it."""
        entries = ", ".join(f"double 0x{struct.pack('>d', x).hex()}" for x in table)
        name = f"@table.{hashlib.sha256(entries.encode()).hexdigest()[:32]}"
        self.declarations[name] = f"{name} = private constant [{len(table)} x double] [{entries}]"
        floats, pointers, masks = map(self.type_of, (FLOAT, "ptr", MASK))
        gather = f"@llvm.masked.gather.v{self.width}f64.v{self.width}p0"
        self.declarations[gather] = f"declare {floats} {gather}({pointers}, i32, {masks}, {floats})"
        inside = (index > 0.0).choose(index, 0.0).at_most(len(table) - 1.0)
        place = (inside + 2.0**52).view(INTEGER) & 2**52 - 1
        addresses = self.apply("ptr", f"getelementptr double, ptr {name}, {place.type} {{}}", place)
        rest = f"i32 8, {masks} splat (i1 true), {floats} poison"
        return self.apply(FLOAT, f"call {floats} {gather}({pointers} {{}}, {rest})", addresses)

    def subroutine(
        self, function: Callable[..., Sequence[Vector]], *operands: Vector
    ) -> list[Vector]:
        """Call ``function`` out of line, where it takes no registers from the caller's loop."""
        type_, name = self.type_of(FLOAT), f"@{function.__name__}"
        inner = Emitter(self.width, 1)
        inputs = [f"%x{k}" for k in range(len(operands))]
        inner.loop = inner.setup
        results = function(*(Vector(inner, FLOAT, (x,), varies=True) for x in inputs))
        array, packed = f"[{len(results)} x {type_}]", "poison"
        for k, result in enumerate(results):
            packed = inner.write(
                f"insertvalue {array} {packed}, {type_} {result.names[0]}, {k}", True
            )
        body = "\n".join(inner.loop.lines)
        self.declarations |= inner.declarations
        self.declarations[name] = f"""
            define internal {array} {name}({", ".join(f"{type_} {x}" for x in inputs)})
                noinline nounwind "min-legal-vector-width"="512" {{
            {inner.setup.label}:
              {body}
              ret {array} {packed}
            }}"""
        slots = ", ".join([f"{type_} {{}}"] * len(operands))
        both = self.apply(FLOAT, f"call {array} {name}({slots})", *operands)
        return [
            self.apply(FLOAT, f"extractvalue {array} {{}}, {k}", both) for k in range(len(results))
        ]

    def anywhere(self, mask: Vector, varies: bool) -> str:
        """Return the name of one truth value: whether the mask holds in any lane."""
        type_, bits = self.type_of(MASK), f"i{self.width}"
        merged = mask.names[0]
        for name in mask.names[1:]:
            merged = self.write(f"or {type_} {merged}, {name}", varies)
        packed = self.write(f"bitcast {type_} {merged} to {bits}", varies)
        return self.write(f"icmp ne {bits} {packed}, 0", varies)

    def in_any_thread(self, truth: str, varies: bool) -> str:
        """Widen a verdict of `anywhere` to the threads that a GPU runs in step, one for each lane.

        Only that target replaces the function which this calls.
        """
        if self.width > 1:
            return truth
        self.declarations["@any.thread"] = "define weak i1 @any.thread(i1 %x) {\nret i1 %x\n}"
        return self.write(f"call i1 @any.thread(i1 {truth})", varies)

    def rarely(
        self, mask: Vector, usual: Sequence[Vector], compute: Callable[[], Sequence[Vector]]
    ) -> list[Vector]:
        """Return ``compute()`` in the lanes of ``mask`` and ``usual`` elsewhere.

        ``compute`` costs nothing while no lane needs it. It may use only what ``usual`` does.
        """
        varies = mask.varies or any(value.varies for value in usual)
        stream = self.loop if varies else self.setup
        needed = self.anywhere(mask, varies)
        before, rare, after = stream.label, self.fresh(), self.fresh()
        stream.lines.append(f"br i1 {needed}, label %{rare}, label %{after}, !prof !0")
        stream.begin(rare)
        nested, stream.in_branch = stream.in_branch, True
        mended = [mask.choose(new, old) for new, old in zip(compute(), usual, strict=True)]
        stream.in_branch = nested
        rare = stream.label
        stream.lines.append(f"br label %{after}")
        stream.begin(after)
        template = f"phi {self.type_of(FLOAT)} [{{}}, %{before}], [{{}}, %{rare}]"
        return [
            self.apply(FLOAT, template, Vector(self, FLOAT, old.names, varies), new)
            for old, new in zip(usual, mended, strict=True)
        ]


@dataclass(frozen=True)
class Vector:
    """Floats, 64-bit integers or truth values: one for each lane."""

    emitter: Emitter
    kind: str
    names: tuple[str, ...]
    varies: bool

    @property
    def type(self) -> str:
        """The LLVM type of each register."""
        return self.emitter.type_of(self.kind)

    def like(self, value: Vector | float) -> Vector:
        """Turn a plain number into a vector of this kind."""
        return value if isinstance(value, Vector) else self.emitter.constant(value, self.kind)

    def _binary(self, operation: str, other: Vector | float, kind: str | None = None) -> Vector:
        template = f"{operation} {self.type} {{}}, {{}}"
        return self.emitter.apply(kind or self.kind, template, self, self.like(other))

    def _arithmetic(self, operation: str, other: Vector | float) -> Vector:
        return self._binary(("f" if self.kind == FLOAT else "") + operation, other)

    def __add__(self, other: Vector | float) -> Vector:
        return self._arithmetic("add", other)

    def __sub__(self, other: Vector | float) -> Vector:
        return self._arithmetic("sub", other)

    def __mul__(self, other: Vector | float) -> Vector:
        return self._arithmetic("mul", other)

    def __truediv__(self, other: Vector | float) -> Vector:
        return self._binary("fdiv", other)

    def __rsub__(self, other: float) -> Vector:
        return self.like(other) - self

    def __neg__(self) -> Vector:
        return self.emitter.apply(FLOAT, f"fneg {self.type} {{}}", self)

    def __abs__(self) -> Vector:
        return self.emitter.intrinsic("fabs", self)

    def __and__(self, other: Vector | int) -> Vector:
        return self._binary("and", other)

    def __or__(self, other: Vector | int) -> Vector:
        return self._binary("or", other)

    def __xor__(self, other: Vector | int) -> Vector:
        return self._binary("xor", other)

    def __invert__(self) -> Vector:
        return self ^ -1

    def __lshift__(self, bits: int) -> Vector:
        return self._binary("shl", bits)

    def __rshift__(self, bits: int) -> Vector:
        return self._binary("lshr", bits)

    def __lt__(self, other: Vector | float) -> Vector:
        return self._binary("fcmp olt", other, MASK)

    def __le__(self, other: Vector | float) -> Vector:
        return self._binary("fcmp ole", other, MASK)

    def __gt__(self, other: Vector | float) -> Vector:
        return self._binary("fcmp ogt", other, MASK)

    def __ge__(self, other: Vector | float) -> Vector:
        return self._binary("fcmp oge", other, MASK)

    def equals(self, other: Vector | float) -> Vector:
        """Compare lane by lane."""
        return self._binary("fcmp oeq" if self.kind == FLOAT else "icmp eq", other, MASK)

    def choose(self, yes: Vector | float, no: Vector | float) -> Vector:
        """Take ``yes`` in the lanes where this mask holds, and ``no`` in the others."""
        picks = [x if isinstance(x, Vector) else self.emitter.constant(x) for x in (yes, no)]
        template = f"select {self.type} {{}}, {picks[0].type} {{}}, {picks[0].type} {{}}"
        return self.emitter.apply(picks[0].kind, template, self, *picks)

    def at_least(self, bound: Vector | float) -> Vector:
        """Return the larger value. NaN stays NaN."""
        return (self < bound).choose(bound, self)

    def at_most(self, bound: Vector | float) -> Vector:
        """Return the smaller value. NaN stays NaN."""
        return (self > bound).choose(bound, self)

    def fma(self, factor: Vector | float, term: Vector | float) -> Vector:
        """Return ``self * factor + term``, rounded once."""
        return self.call("fma", factor, term)

    def call(self, intrinsic: str, *others: Vector | float) -> Vector:
        """Apply ``sqrt``, ``floor``, ``rint``, ``copysign`` or the like."""
        return self.emitter.intrinsic(intrinsic, self, *map(self.like, others))

    def view(self, kind: str) -> Vector:
        """Read the same bits as another kind."""
        template = f"bitcast {self.type} {{}} to {self.emitter.type_of(kind)}"
        return self.emitter.apply(kind, template, self)
