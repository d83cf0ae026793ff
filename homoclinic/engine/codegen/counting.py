"""Adds a weight to one bin of each lane's table.

It visits the lanes that count in turn, by the set bits of their mask. That takes a third of the
time of a vector gather and scatter, and next to none while no lane counts.
"""

from homoclinic.engine.codegen import elementary
from homoclinic.engine.codegen.vector import MASK, Vector

_EACH_LANE = """%{name}.any = icmp ne i64 {bits}, 0
  br i1 %{name}.any, label %{name}.store, label %{name}.done
{name}.store:
  {stores}
  br label %{name}.lane
{name}.lane:
  %{name}.left = phi i64 [{bits}, %{name}.store], [%{name}.rest, %{name}.lane]
  %{name}.number = call i64 @llvm.cttz.i64(i64 %{name}.left, i1 true)
  %{name}.row.address = getelementptr i64, ptr %{name}.rows, i64 %{name}.number
  %{name}.row = load i64, ptr %{name}.row.address
  %{name}.weight.address = getelementptr double, ptr %{name}.weights, i64 %{name}.number
  %{name}.weight = load double, ptr %{name}.weight.address
  %{name}.offset = add i64 %{name}.row, %{name}.number
  %{name}.cell = getelementptr double, ptr %outputs, i64 %{name}.offset
  %{name}.before = load double, ptr %{name}.cell
  %{name}.after = fadd double %{name}.before, %{name}.weight
  store double %{name}.after, ptr %{name}.cell
  %{name}.lower = sub i64 %{name}.left, 1
  %{name}.rest = and i64 %{name}.left, %{name}.lower
  %{name}.more = icmp ne i64 %{name}.rest, 0
  br i1 %{name}.more, label %{name}.lane, label %{name}.done"""


def add_to_bin(place: Vector, weight: Vector) -> None:
    """Add to the outputs, which are [bin, batch, lane], in the lanes whose weight is not 0.

    The caller's expressions must keep ``place`` within the table in those lanes.
    """
    emitter, name = place.emitter, place.emitter.fresh()
    width, write = emitter.width, emitter.write
    pitch = emitter.spread(write("sitofp i64 %output.pitch to double", False))
    rows = elementary.to_integer(place * pitch)

    bits = "0"
    for register, mask in enumerate((~weight.equals(0.0)).names):
        packed = write(f"bitcast {emitter.type_of(MASK)} {mask} to i{width}", True)
        widened = write(f"zext i{width} {packed} to i64", True)
        shifted = write(f"shl i64 {widened}, {register * width}", True)
        bits = write(f"or i64 {bits}, {shifted}", True)

    stores = []
    for kind, vector in (("rows", rows), ("weights", weight)):
        buffer = f"%{name}.{kind}"
        emitter.setup.lines.insert(0, f"{buffer} = alloca {vector.type}, i32 {emitter.registers}")
        for register, value in enumerate(vector.names):
            address = write(f"getelementptr {vector.type}, ptr {buffer}, i64 {register}", False)
            stores.append(f"store {vector.type} {value}, ptr {address}")

    emitter.declarations["@llvm.cttz.i64"] = "declare i64 @llvm.cttz.i64(i64, i1)"
    emitter.loop.lines.append(_EACH_LANE.format(name=name, bits=bits, stores="\n  ".join(stores)))
    emitter.loop.begin(f"{name}.done")
