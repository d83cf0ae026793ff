"""A map as the engine sees it: plain functions that work on numbers and on symbols alike."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from homoclinic.arithmetic.values import Value, Values


@dataclass(frozen=True)
class System:
    """The functions that define a map.

    Attributes
    ----------
    rule
        ``rule(state, parameters, inputs)`` gives the new state. The inputs are the angle, or
        else two uniform values for each channel of noise.
    angle
        ``angle(state, parameters)`` may be infinite, at a point where the rule has a limit.
    channels
        How many independent draws a step takes.
    observers
        ``observer(state, parameters)``, by name.
    scales
        The usual size of each state variable, which sets the step of finite differences.
    sources
        The user's own functions behind all these.
    """

    name: str
    wide: bool
    parameter_count: int
    rule: Callable[[Values, Values, Values], Values]
    angle: Callable[[Values, Values], Value] | None
    channels: int
    observers: Mapping[str, Callable[[Values, Values], Value]]
    scales: Sequence[float]
    sources: Sequence[object]

    @property
    def dimension(self) -> int:
        """The number of state variables."""
        return len(self.scales)
