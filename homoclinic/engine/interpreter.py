"""Runs a rule that cannot be compiled, one call a step.

Its results pass through a small kernel, so that escapes, repeats, strides and tangent vectors are
handled by the same code as for any other rule.
"""

import math
import numbers
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from homoclinic.arithmetic.domain import is_undefined
from homoclinic.arithmetic.values import Probe, Value, Values, value_count
from homoclinic.arithmetic.wide import Wide
from homoclinic.engine import frame as rows
from homoclinic.engine import noise
from homoclinic.engine.codegen.machine import Kernel
from homoclinic.engine.stops import NO_STOPS, Stops
from homoclinic.engine.system import System
from homoclinic.execution.crew import ALONE, Crew

_DIFFERENCE = 1e-6  # the relative step of finite differences


@dataclass(frozen=True)
class Interpreter:
    """Is called like a kernel. A wide-range system computes with ``Wide`` numbers."""

    system: System
    probes: Sequence[Probe]
    layout: rows.Layout
    varying: Sequence[int]
    replay: Kernel
    #: What is differentiated by, as places among the state and then the parameters.
    columns: Sequence[int]
    still: bool

    @property
    def group(self) -> int:
        """The number of lanes of which a frame must hold a multiple."""
        return self.replay.group

    def __call__(
        self,
        frame: np.ndarray,
        drivers: np.ndarray,
        outputs: np.ndarray,
        steps: int,
        stride: int,
        first: int,
        span: range,
        stops: Stops = NO_STOPS,
        crew: Crew = ALONE,
    ) -> None:
        """Advance the lanes in ``span``. Others in their groups are left as rubbish."""
        dimension = self.system.dimension
        count = dimension + value_count(self.probes) + dimension * len(self.columns)
        results = np.full((steps, count, 2, frame.shape[1]), np.nan)
        results[:, :, 1] = 0
        drivers = np.broadcast_to(drivers, (steps, *drivers.shape[1:]))
        due = range(first - 1, steps, stride)
        with np.errstate(all="ignore"):
            for lane in span:
                if frame[rows.ESCAPED, lane] == math.inf:
                    self._run(frame[:, lane], drivers[..., lane], results[..., lane], due)
        self.replay(frame, results, outputs, steps, stride, first, span, stops)

    def _run(
        self, column: np.ndarray, drivers: np.ndarray, results: np.ndarray, due: range
    ) -> None:
        system, dimension = self.system, self.system.dimension
        mantissas, exponents = column[self.layout.state].reshape(2, dimension)
        state: list[Value] = list(map(Wide, mantissas, exponents) if system.wide else mantissas)
        parameters = list(column[self.layout.parameters])
        ages, key = column[rows.AGE] + np.arange(len(results)), column[list(rows.KEY)]
        draws = [
            values
            for channel in range(system.channels)
            for values in noise.uniforms(ages, column[rows.MEMBER], channel, list(key))
        ]
        for step, result in enumerate(results):
            for number, value in zip(self.varying, drivers[step], strict=True):
                parameters[number] = value
            inputs = [values[step] for values in draws]
            new = state if self.still else self._step(state, parameters, inputs)
            values = new + [math.nan] * value_count(self.probes)
            finite = all(np.isfinite(value) for value in new)
            if finite and step in due:
                values[dimension:] = [
                    x for probe in self.probes for x in self._look(probe, new, parameters)
                ]
            if finite and self.columns:
                values += self._jacobian(state, parameters, inputs, new)
            result[: len(values)] = [
                (x.mantissa, x.exponent) if isinstance(x, Wide) else (x, 0) for x in values
            ]
            if not finite:
                return
            state = list(map(Wide, new)) if system.wide else new

    def _look(self, probe: Probe, state: Values, parameters: Values) -> Values:
        values = self._guarded(lambda: self.system.observe(probe, state, parameters), probe.size)
        return list(map(probe.show, values))

    def _step(self, state: Values, parameters: Values, inputs: Values) -> list[Value]:
        system, angle = self.system, self.system.angle

        def rule(inputs: Values) -> list[Value]:
            return self._guarded(lambda: system.rule(state, parameters, inputs), len(state))

        if angle is None:
            return rule(inputs)
        (value,) = self._guarded(lambda: [angle(state, parameters)], 1)
        if not np.isinf(value):
            return rule([value])
        # The rule has a limit here only if the angle makes no difference.
        pairs = zip(rule([np.float64(1)]), rule([np.float64(2)]), strict=True)
        return [one if one == other else math.nan for one, other in pairs]

    def _guarded(self, function: Callable[[], Values], count: int) -> list[Value]:
        """Call the user's code, with NaN where Python raises and a kernel would not."""
        try:
            values = function()
        except (OverflowError, ZeroDivisionError, ValueError) as error:
            if not is_undefined(error):
                raise
            values = [math.nan] * count
        return [self._number(value) for value in values]

    def _number(self, value: object) -> Value:
        if isinstance(value, np.ndarray) and value.size == 1:
            value = value.item()
        if isinstance(value, Wide):
            return value if self.system.wide else np.float64(value)
        if not isinstance(value, float | numbers.Real | np.bool_):
            raise TypeError(
                f"The rule or an observable of {self.system.name} returned {value!r:.60}, "
                "where one real number is needed."
            )
        return np.float64(value)

    def _jacobian(
        self, state: Values, parameters: Values, inputs: Values, new: Values
    ) -> list[Value]:
        """Estimate the Jacobian, row by row, by central differences."""
        columns, dimension = [], len(state)
        arguments, scales = [*state, *parameters], [*self.system.scales, *[1.0] * len(parameters)]
        for number in self.columns:
            value, scale = arguments[number], scales[number]
            is_wide = self.system.wide and number < dimension
            relative = is_wide and value != 0
            size = _DIFFERENCE * (abs(value) if relative else max(abs(value), 0.01 * (scale or 1)))
            sides = []
            for moved in (value + size, value - size):
                shifted = list(arguments)
                shifted[number] = Wide(moved) if is_wide else moved
                image = self._step(shifted[:dimension], shifted[dimension:], inputs)
                pairs = zip(image, new, strict=True)
                sides.append([(there - here) / (moved - value) for there, here in pairs])
            columns.append(list(map(_slope, *sides)))
        return [entry for row in zip(*columns, strict=True) for entry in row]


def _slope(right: Value, left: Value) -> Value:
    """Average two one-sided slopes, unless one of them crossed a jump or left the domain."""
    if np.isnan(left) or abs(left) > 1000 * abs(right):
        return right
    if np.isnan(right) or abs(right) > 1000 * abs(left):
        return left
    return (left + right) / 2
