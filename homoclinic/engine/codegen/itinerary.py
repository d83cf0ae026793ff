"""Writes the functions around a kernel: one makes its `Stops`, and one shares out its lanes."""

from homoclinic.engine import stops

_ARGUMENTS = """ptr %frame, ptr %drivers, ptr %outputs, ptr %scratch, i64 %lanes, i64 %driver.pitch,
    i64 %output.pitch, i64 %steps, i64 %stride, i64 %first, ptr %stops, ptr %targets, i64 %time"""

# Takes the group of lanes from `lane` on from one stop to the next, each by a call of the kernel.
# `targets` holds the address of the frame, and then that of each record.
_LEGS = """
define internal void @legs({arguments}, i64 %lane) nounwind {{
entry:
  %lead = sub i64 %stride, %first
  %lane.end = add i64 %lane, 1
  br label %leg
leg:
  %done = phi i64 [0, %entry], [%end, %copied]
  %stop = phi ptr [%stops, %entry], [%stop.next, %copied]
  {fields}
  %until = sub i64 %stop.time, %time
  %is.reached = icmp sle i64 %until, %steps
  %end = select i1 %is.reached, i64 %until, i64 %steps
  %length = sub i64 %end, %done
  %has.steps = icmp sgt i64 %length, 0
  br i1 %has.steps, label %advance, label %arrive
advance:
  %past = add i64 %lead, %done
  %written = udiv i64 %past, %stride
  %spent = urem i64 %past, %stride
  %first.here = sub i64 %stride, %spent
  %outputs.offset = mul i64 {output_row}, %lanes
  %outputs.here = getelementptr double, ptr %outputs, i64 %outputs.offset
  %drivers.offset = mul i64 %done, %driver.pitch
  %drivers.here = getelementptr double, ptr %drivers, i64 %drivers.offset
  call void @kernel(ptr %frame, ptr %drivers.here, ptr %outputs.here, ptr %scratch, i64 %lanes,
    i64 %driver.pitch, i64 %output.pitch, i64 %length, i64 %stride, i64 %first.here, i64 %lane,
    i64 %lane.end)
  br label %arrive
arrive:
  br i1 %is.reached, label %prepare, label %leave
prepare:
  %target.address = getelementptr ptr, ptr %targets, i64 %stop.target
  %target = load ptr, ptr %target.address
  %is.cleared = icmp ne i64 %stop.ends_batch, 0
  br label %copy
copy:
  %row = phi i64 [0, %prepare], [%row.next, %copy.row]
  %more = icmp slt i64 %row, %stop.rows
  br i1 %more, label %copy.row, label %copied
copy.row:
  %from.row = add i64 %stop.source, %row
  %from.start = mul i64 %from.row, %lanes
  %from.offset = add i64 %from.start, %lane
  %from = getelementptr double, ptr %frame, i64 %from.offset
  %to.row = add i64 %stop.first, %row
  %to.start = mul i64 %to.row, %lanes
  %to.offset = add i64 %to.start, %lane
  %to = getelementptr double, ptr %target, i64 %to.offset
  %values = load {row}, ptr %from, align 8
  store {row} %values, ptr %to, align 8
  %left = select i1 %is.cleared, {row} zeroinitializer, {row} %values
  store {row} %left, ptr %from, align 8
  %row.next = add i64 %row, 1
  br label %copy
copied:
  %stop.next = getelementptr i64, ptr %stop, i64 {columns}
  br label %leg
leave:
  ret void
}}
"""

# Any number of threads may call this at once. Each claims the next group from `claimed`, which
# holds its first lane, until none is left.
_RUN = """
define void @run({arguments}, ptr %claimed, i64 %lane.end) nounwind {{
entry:
  br label %claim
claim:
  %lane = atomicrmw add ptr %claimed, i64 {group} monotonic
  %is.left = icmp slt i64 %lane, %lane.end
  br i1 %is.left, label %group, label %done
group:
  call void @legs({arguments}, i64 %lane)
  br label %claim
done:
  ret void
}}
"""

_FIELDS = {
    "time": stops.TIME,
    "source": stops.SOURCE,
    "rows": stops.ROWS,
    "target": stops.TARGET,
    "first": stops.FIRST,
    "ends_batch": stops.ENDS_BATCH,
    "batch": stops.BATCH,
}


def legs(group: int, has_totals: bool) -> str:
    """Return the text of ``@legs``. With totals, the outputs have a row for each batch."""
    fields = [
        f"%stop.{name}.address = getelementptr i64, ptr %stop, i64 {column}\n"
        f"  %stop.{name} = load i64, ptr %stop.{name}.address"
        for name, column in _FIELDS.items()
    ]
    return _LEGS.format(
        arguments=_ARGUMENTS,
        fields="\n  ".join(fields),
        output_row="%stop.batch" if has_totals else "%written",
        row=f"<{group} x double>",
        columns=stops.COLUMNS,
    )


def run(group: int) -> str:
    """Return the text of ``@run``, by which the processor's threads enter."""
    return _RUN.format(arguments=_ARGUMENTS, group=group)
