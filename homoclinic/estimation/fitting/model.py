"""Evaluates a map's rule on many states at once, for trial values of its parameters."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from homoclinic.arithmetic.domain import is_undefined
from homoclinic.core import DiscreteMap, Distribution, calls, declaration_of, noise_of
from homoclinic.estimation.fitting.pairs import Pairs, pick, stack

Values = dict[str, Any]


class Model:
    """A class of maps. Trial parameters are not checked, so a search may cross their limits."""

    def __init__(self, cls: type[DiscreteMap]) -> None:
        self.cls, self._declared = cls, declaration_of(cls)
        self.dimension = len(self._declared.variables.names)
        self.limits = {name: one.limits for name, one in declaration_of(cls).parameters.items()}
        #: The parameters that are positive and otherwise unbounded, and so move by factors.
        self.positive = {name for name, limits in self.limits.items() if limits == (0, np.inf)}
        self._takes_arrays = dict.fromkeys(
            ["rule", "phase"] if self._declared.variables.arrays else [], False
        )

    def allows(self, name: str, value: float) -> bool:
        """Tell whether a value lies within the limits of a parameter."""
        return bool(self.limits[name][0] < value < self.limits[name][1])

    def noise(self, values: Values) -> dict[str, Distribution]:
        """Return the laws of the noise. Values that they do not allow raise a ValueError."""
        return noise_of(calls.stand_in(self.cls, values))

    def step(
        self,
        values: Values,
        pairs: Pairs,
        inputs: Sequence[Any] = (),
        names: Iterable[str] = ("phase",),
    ) -> Any:
        """Return the next states as [variable, pair]. ``inputs`` are the noise or the phase."""
        keys, times = [*names][: len(inputs)], [pairs.time] * self._declared.takes_time

        def rule(system: Any, state: Sequence[Any], given: Sequence[Any]) -> list[Any]:
            return calls.rule(system, state, dict(zip([*keys, "time"], given, strict=False)))

        return self._apply("rule", rule, values, pairs, [*inputs, *times], self.dimension)

    def phase(self, values: Values, pairs: Pairs) -> np.ndarray:
        """Return the phase of each state, not reduced to one turn."""

        def phase(system: Any, state: Sequence[Any], inputs: Sequence[Any]) -> list[Any]:
            return [calls.evaluate("phase", system, state)]

        return np.asarray(np.asarray(self._apply("phase", phase, values, pairs, (), 1))[0])

    def _apply(
        self,
        label: str,
        function: Callable[..., list[Any]],
        values: Mapping[str, Any],
        pairs: Pairs,
        inputs: Sequence[Any],
        count: int,
    ) -> Any:
        system, ones = calls.stand_in(self.cls, values), np.ones(len(pairs))
        state = [pick(pairs.before, row) for row in range(self.dimension)]
        inputs = [value * ones for value in inputs]

        def at_once() -> Any:
            # Copies, as a rule may say `x += y`. A lone row keeps an axis for the variable, or
            # the array that the rule returns would be taken for many variables.
            rows = [x.copy() if isinstance(x, np.ndarray) else x for x in state]
            is_lone = len(rows) == 1 and isinstance(rows[0], np.ndarray)
            found = function(system, [rows[0][None]] if is_lone else rows, [x * 1 for x in inputs])
            return stack([_filled(value, ones) for value in found])

        def one(k: int) -> Any:
            try:
                found = function(system, [pick(x, k) for x in state], [x[k] for x in inputs])
            except (OverflowError, ZeroDivisionError, ValueError) as error:
                # `math` raises where numpy gives NaN. Any other error is a fault in the rule.
                if not is_undefined(error):
                    raise
                found = [np.nan] * count
            return stack(found)

        if label not in self._takes_arrays and len(pairs) > 1:
            # A rule written for numbers may run on arrays too, and mix their elements.
            try:
                together = at_once()
                self._takes_arrays[label] = not any(
                    np.any(abs(pick(together, np.s_[:, k]) - one(k)) > 1e-5 * abs(one(k)))
                    for k in (0, len(pairs) // 2, -1)
                )
            except (TypeError, ValueError, AttributeError, IndexError):
                self._takes_arrays[label] = False
        if self._takes_arrays.get(label):
            return at_once()
        columns = stack([one(k) for k in range(len(pairs))])
        return stack([pick(columns, np.s_[:, row]) for row in range(count)])


def _filled(value: Any, ones: np.ndarray) -> Any:
    """Return one value for each pair, though the rule gave a constant or a lone row."""
    if isinstance(value, np.ndarray):
        return np.squeeze(value) * ones
    return value if np.shape(getattr(value, "mantissa", value)) else value * ones
