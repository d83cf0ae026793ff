"""Writes a kernel: for each group of lanes, so many steps, by whichever loop can take them.

The quick loop runs until a guard fails, and the careful loop then takes over for some steps. Both
give the same bits, so no result shows where one handed over to the other.
"""

from homoclinic.engine.codegen import normalisation
from homoclinic.engine.codegen.array_loop import ArrayLoop, step_of
from homoclinic.engine.codegen.careful_loop import CarefulLoop
from homoclinic.engine.codegen.chunks import AlongEmitter
from homoclinic.engine.codegen.guarded import can_guard
from homoclinic.engine.codegen.loop import WEIGHTS, Loop
from homoclinic.engine.codegen.quick_loop import QuickLoop
from homoclinic.engine.codegen.routines import routines_of
from homoclinic.engine.codegen.sectioned_loop import SectionedLoop
from homoclinic.engine.codegen.vector import ATTRIBUTES, Emitter
from homoclinic.engine.frame import Plan

# A careful run doubles for as long as the quick loop takes fewer steps than the run before.
_SHORTEST_RUN, _LONGEST_RUN = 2, 1024

_ARGUMENTS = """ptr %frame.here, ptr %drivers.here, ptr %outputs.here, ptr %scratch,
    i64 %lanes, i64 %driver.pitch, i64 %output.pitch, i64 %stride, i64 %lead"""

# A row of outputs is written after `first` steps, and then after every `stride`.
_TEMPLATE = """
{functions}
define void @kernel(ptr %frame, ptr %drivers, ptr %outputs, ptr %scratch, i64 %lanes,
    i64 %driver.pitch, i64 %output.pitch, i64 %steps, i64 %stride, i64 %first, i64 %lane.begin,
    i64 %lane.end) {attributes} {{
entry:
  %lead = sub i64 %stride, %first
  br label %group
group:
  %lane = phi i64 [%lane.begin, %entry], [%lane.next, %leave]
  %frame.here = getelementptr double, ptr %frame, i64 %lane
  %drivers.here = getelementptr double, ptr %drivers, i64 %lane
  %outputs.here = getelementptr double, ptr %outputs, i64 %lane
  br label %try
try:
  %begin = phi i64 [0, %group], [%reached, %halted], [%end, %fallback]
  %length = phi i64 [{shortest}, %group], [{shortest}, %halted], [%length.next, %fallback]
  %reached = call i64 @{first_choice}({arguments}, i64 %begin, i64 %steps)
  %stopped = icmp slt i64 %reached, %steps
  br i1 %stopped, label %halted, label %leave
halted:
  %taken = sub i64 %reached, %begin
  %again = icmp sge i64 %taken, {worth_retrying}
  br i1 %again, label %try, label %fallback
fallback:
  %futile = icmp slt i64 %taken, %length
  %doubled = shl i64 %length, 1
  %longer = call i64 @llvm.smin.i64(i64 %doubled, i64 {longest})
  %length.next = select i1 %futile, i64 %longer, i64 {shortest}
  %wanted = add i64 %reached, %length.next
  %limit = call i64 @llvm.smin.i64(i64 %wanted, i64 %steps)
  %end = call i64 @careful({arguments}, i64 %reached, i64 %limit)
  %more = icmp slt i64 %end, %steps
  br i1 %more, label %try, label %leave
leave:
  %lane.next = add i64 %lane, {group}
  %further = icmp slt i64 %lane.next, %lane.end
  br i1 %further, label %group, label %done
done:
  ret void
}}
declare i64 @llvm.smin.i64(i64, i64)
{weights}
"""


# What the C compiler's own library gives a program on Windows. A function with a large frame calls
# __chkstk, which must touch each page of it in turn, and keep all registers but r10 and r11.
WINDOWS = r"""
@_fltused = global i32 0
define void @__chkstk() naked nounwind {
  call void asm sideeffect "lea 8(%rsp), %r10; mov %rax, %r11;
    1: cmp $$4096, %r11; jb 2f; sub $$4096, %r10; test %r10, (%r10); sub $$4096, %r11; jmp 1b;
    2: sub %r11, %r10; test %r10, (%r10); ret", ""()
  unreachable
}
"""


def _array_emitter(width: int, registers: int) -> Emitter:
    return AlongEmitter() if width * registers == 1 else Emitter(width, registers)


def scratch_rows(plan: Plan, width: int, registers: int) -> int:
    """Return the height of a kernel's scratch."""
    if plan.has_arrays:
        return step_of(plan, _array_emitter(width, registers)).code.rows
    return routines_of(plan, Emitter(width, registers)).rows


def module(plan: Plan, width: int, registers: int) -> str:
    """Return the text of the LLVM module. For one lane, vectors run along any arrays."""
    loops: dict[str, Loop] = {}
    if plan.has_arrays:
        loops["careful"] = ArrayLoop(plan, _array_emitter(width, registers))
    else:
        loops["careful"] = (SectionedLoop if plan.is_large else CarefulLoop)(plan, width, registers)
    if plan.updates and not plan.is_large and can_guard(plan):
        loops["quick"] = QuickLoop(plan, width, registers)
    functions = {name: loop.function(name) for name, loop in loops.items()}
    for loop in loops.values():
        functions |= loop.emitter.declarations | loop.routines.functions
    if plan.layout.vectors:
        functions |= normalisation.functions(plan.layout, width)
    return _TEMPLATE.format(
        functions="\n".join(functions.values()),
        attributes=ATTRIBUTES,
        weights=WEIGHTS,
        arguments=_ARGUMENTS,
        first_choice=list(loops)[-1],
        shortest=_SHORTEST_RUN,
        longest=_LONGEST_RUN,
        # A tangent vector that has only drifted out of its window needs no careful step.
        worth_retrying=4 if plan.layout.tangents and not plan.wide else 2**62,
        group=width * registers,
    )
