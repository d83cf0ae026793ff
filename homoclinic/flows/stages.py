"""The stages of Dormand and Prince's method of order 8, written out for numba as vector code.

The coefficients are scipy's. All arguments that stand for a table or a kernel are addresses.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from scipy.integrate import DOP853

intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = extending.intrinsic

#: Rows of the table. The first sixteen are the slopes of the stages.
END, NOW, TRIAL, BEFORE, AFTER = 12, 16, 17, 18, 19
ROWS = 20
#: Gives the last four terms of a step's polynomial.
DENSE = np.array(DOP853.D)

_WEIGHTS = np.zeros((16, 16))
_WEIGHTS[:END, :END], _WEIGHTS[END, :END], _WEIGHTS[END + 1 :] = DOP853.A, DOP853.B, DOP853.A_EXTRA
_NODES = np.r_[DOP853.C, 1.0, DOP853.C_EXTRA]
_NUMBER, _FLOAT = ir.IntType(64), ir.DoubleType()
_FOUR = ir.VectorType(_FLOAT, 4)


class _Table:
    """Writes the instructions that work on the table, four columns at a time."""

    def __init__(self, context: Any, builder: Any, kind: Any, array: Any) -> None:
        self.builder, parts = builder, context.make_array(kind)(context, builder, array)
        self._data, self._pitch = parts.data, builder.extract_value(parts.shape, 1)

    def at(self, row: int, column: Any, kind: Any = _FOUR) -> Any:
        builder = self.builder
        place = builder.add(builder.mul(self._pitch, _NUMBER(row)), column)
        return builder.bitcast(builder.gep(self._data, [place]), kind.as_pointer())

    def mix(self, weights: np.ndarray, column: Any) -> Any:
        builder, total = self.builder, None
        for row in np.flatnonzero(weights).tolist():
            slopes = builder.load(self.at(row, column), align=8)
            term = builder.fmul(_FOUR([float(weights[row])] * 4), slopes)
            total = term if total is None else builder.fadd(total, term)
        return total or _FOUR([0.0] * 4)

    def call(self, code: Any, which: int, source: int, target: int) -> None:
        """Take one step of a scalar kernel. ``code`` is two kernels, a frame and a scratch."""
        builder, pointer = self.builder, _FLOAT.as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [pointer] * 4 + [_NUMBER] * 8)
        function = builder.inttoptr(builder.extract_value(code, which), kind.as_pointer())
        frame, scratch = (builder.inttoptr(builder.extract_value(code, k), pointer) for k in (2, 3))
        rows = [self.at(row, _NUMBER(0), _FLOAT) for row in (source, target)]
        builder.call(function, [frame, *rows, scratch, *map(_NUMBER, (1, 0, 1, 1, 1, 1, 0, 1))])


def _stages(numbers: range) -> Callable[..., Any]:
    @intrinsic
    def run(typing: Any, w: Any, code: Any, width: Any, t: Any, h: Any) -> Any:
        def write(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
            array, code, width, t, h = arguments
            table, spread = _Table(context, builder, w, array), _FOUR(None)
            for lane in range(4):
                spread = builder.insert_element(spread, h, _NUMBER(lane))
            for stage in numbers:
                with cgutils.for_range_slice(builder, _NUMBER(0), width, _NUMBER(4)) as (column, _):
                    change = builder.fmul(spread, table.mix(_WEIGHTS[stage], column))
                    point = builder.fadd(builder.load(table.at(NOW, column), align=8), change)
                    builder.store(point, table.at(TRIAL, column), align=8)
                time = builder.fadd(t, builder.fmul(h, _FLOAT(float(_NODES[stage]))))
                builder.store(time, table.at(TRIAL, width, _FLOAT))
                table.call(code, 0, TRIAL, stage)

        return types.void(w, code, types.int64, types.float64, types.float64), write

    return run


#: Each takes ``(w, code, width, t, h)``, and leaves its last point in the row `TRIAL`.
first_stage, step, dense_stages = map(_stages, (range(1), range(1, END + 1), range(END + 1, 16)))


@intrinsic
def switches(typing: Any, w: Any, code: Any) -> Any:
    """Put what the second kernel makes of `NOW` and `TRIAL` in the rows `BEFORE` and `AFTER`."""

    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        table = _Table(context, builder, w, arguments[0])
        table.call(arguments[1], 1, NOW, BEFORE)
        table.call(arguments[1], 1, TRIAL, AFTER)

    return types.void(w, code), write


@intrinsic
def errors(typing: Any, w: Any, column: Any) -> Any:
    """Return the estimates of order five in four columns, and then those of order three."""

    def write(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        table = _Table(context, builder, w, arguments[0])
        both = [table.mix(weights, arguments[1]) for weights in (DOP853.E5, DOP853.E3)]
        parts = [builder.extract_element(x, _NUMBER(k)) for x in both for k in range(4)]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(types.float64, 8)(w, types.int64), write
