"""Adds a weight to one bin of each lane's table."""

from homoclinic.engine.codegen import elementary
from homoclinic.engine.codegen.vector import FLOAT, INTEGER, MASK, Vector


def add_to_bin(place: Vector, weight: Vector) -> None:
    """Add to the outputs, which are [bin, batch, lane], in the lanes whose weight is not 0.

    The caller's expressions must keep ``place`` within the table in those lanes.
    """
    emitter, width = place.emitter, place.emitter.width
    floats, pointers, masks = map(emitter.type_of, (FLOAT, "ptr", MASK))
    suffix = f"v{width}f64.v{width}p0"
    gather, scatter = f"@llvm.masked.gather.{suffix}", f"@llvm.masked.scatter.{suffix}"
    emitter.declarations[gather] = f"declare {floats} {gather}({pointers}, i32, {masks}, {floats})"
    emitter.declarations[scatter] = f"declare void {scatter}({floats}, {pointers}, i32, {masks})"

    pitch = emitter.spread(emitter.write("sitofp i64 %output.pitch to double", False))
    rows, is_counted = elementary.to_integer(place * pitch), ~weight.equals(0.0)
    for register, (row, amount, mask) in enumerate(
        zip(rows.names, weight.names, is_counted.names, strict=True)
    ):
        lanes = ", ".join(f"{INTEGER} {register * width + k}" for k in range(width))
        offsets = emitter.write(f"add {rows.type} {row}, <{lanes}>", True)
        cells = emitter.write(f"getelementptr double, ptr %outputs, {rows.type} {offsets}", True)
        where = f"{pointers} {cells}, i32 8, {masks} {mask}"
        before, after = f"%{emitter.fresh()}", f"%{emitter.fresh()}"
        emitter.loop.lines += [
            f"{before} = call {floats} {gather}({where}, {floats} zeroinitializer)",
            f"{after} = fadd {floats} {before}, {amount}",
            f"call void {scatter}({floats} {after}, {where})",
        ]
