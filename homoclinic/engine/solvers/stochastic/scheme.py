"""One step of dx = a dt + b dW, with a Wiener process for each variable, to weak order 2.

The step is Strang's splitting: half of the drift, all of the noise, and the other half. The noise
is taken by Platen's explicit scheme of weak order 2 (Kloeden and Platen, Numerical Solution of
Stochastic Differential Equations, 1992, section 15.1), and the drift by the classical Runge-Kutta
method. Platen's scheme for the whole equation would take the drift by Heun's method, which pumps
energy into a lightly damped oscillator.

The strong order is 1 if each amplitude depends on no variable but its own, and otherwise 1/2, as
random signs then stand for the Lévy areas. Everything here works on symbols and on numbers alike.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from homoclinic.arithmetic.values import Value, Values

#: A function of the time and the state.
Coefficients = Callable[[Value, Values], Values]


class ItoEquation(NamedTuple):
    """The drift a and the amplitudes b.

    Attributes
    ----------
    dependents
        For each variable that has noise, the variables whose amplitudes depend on it.
    """

    drift: Coefficients
    amplitudes: Coefficients
    dependents: Mapping[int, Sequence[int]]

    @property
    def needs_areas(self) -> bool:
        """Whether the noise of one variable changes the amplitude of another."""
        return any(j != r for r, dependents in self.dependents.items() for j in dependents)


class Noise(NamedTuple):
    """The random values of a step, each with an entry for each variable.

    Attributes
    ----------
    increments
        Those of the Wiener processes.
    first_signs, second_signs
        Independent values of ±1. For r < j, the product of the first at r and the second at j is
        the sign of the Lévy area. Such products are uncorrelated, which is all that is needed.
    """

    increments: Values
    first_signs: Values
    second_signs: Values


class Stages(NamedTuple):
    """The states within a step: just before its noise, and at its end."""

    before_noise: Values
    end: Values


def moved(state: Values, direction: Values, distance: Value = 1.0) -> list[Value]:
    """Return the state plus a multiple of a direction."""
    return [x + distance * y for x, y in zip(state, direction, strict=True)]


def runge_kutta(drift: Coefficients, time: Value, state: Values, length: Value) -> list[Value]:
    """Follow the drift alone."""
    half = 0.5 * length
    first = drift(time, state)
    second = drift(time + half, moved(state, first, half))
    third = drift(time + half, moved(state, second, half))
    fourth = drift(time + length, moved(state, third, length))
    slopes = [a + d + 2 * (b + c) for a, b, c, d in zip(first, second, third, fourth, strict=True)]
    return moved(state, slopes, length * (1 / 6))


def platen(
    equation: ItoEquation, time: Value, state: Values, length: Value, noise: Noise
) -> Values:
    """Follow the noise alone, while the clock stands still."""
    amplitudes, increments = equation.amplitudes(time, state), noise.increments
    changes = [b * w for b, w in zip(amplitudes, increments, strict=True)]
    root = np.sqrt(length)
    for r, dependents in equation.dependents.items():
        above, below = (
            equation.amplitudes(time, [*state[:r], state[r] + shift, *state[r + 1 :]])
            for shift in (amplitudes[r] * root, -(amplitudes[r] * root))
        )
        for j in dependents:
            # Twice the iterated integral of dW_r dW_j is their product, plus this times the length.
            area = -1.0 if r == j else noise.first_signs[min(r, j)] * noise.second_signs[max(r, j)]
            iterated = increments[r] * increments[j] + (-area if r > j else area) * length
            bend = (above[j] - amplitudes[j]) + (below[j] - amplitudes[j])
            slope = (above[j] - below[j]) * (1 / root)
            changes[j] = changes[j] + 0.25 * (bend * increments[j] + slope * iterated)
    return moved(state, changes)


def take_step(
    equation: ItoEquation, time: Value, state: Values, length: Value, noise: Noise
) -> Stages:
    """Take one step."""
    half = 0.5 * length
    before_noise = runge_kutta(equation.drift, time, state, half)
    after_noise = platen(equation, time + half, before_noise, length, noise)
    end = runge_kutta(equation.drift, time + half, after_noise, half)
    return Stages(before_noise, end)
