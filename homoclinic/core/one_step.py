"""Takes one step of a map from any states, with its phase or its noise set by the caller."""

import functools
from dataclasses import replace

import numpy as np

from homoclinic.arithmetic.values import Probe, Value
from homoclinic.arithmetic.wide import Wide, part
from homoclinic.core import calls
from homoclinic.core.base import DiscreteMap
from homoclinic.core.batch import Batch
from homoclinic.core.declaration import declaration_of, observable
from homoclinic.core.definition import MapDefinition
from homoclinic.core.dynamics import USUAL_LANES
from homoclinic.core.noise import noise_of
from homoclinic.engine.orbits import Orbits
from homoclinic.engine.program import Program, Request

_TILE = 2**13
_ANY_SIZE = 1e300  # a parameter of this size keeps a kernel from assuming anything of its values
_SEEN = Probe("w"), Probe("angle"), Probe("angle", "log_abs")


class OneStep:
    """Computes in wide range. States are [variable, lane], and inputs [input, lane].

    ``points`` [lane] index the batch's grid. What is seen of a state is its w, its phase and
    log|phase|. The phase is not wrapped, and is 0 if the map has none.
    """

    def __init__(self, batch: Batch) -> None:
        self._batch = batch
        zeros = Wide(np.zeros((batch.map.dimension, batch.size)))
        self._parameters = batch.lanes(np.arange(batch.size), zeros).parameters
        has_phase = declaration_of(batch.map).has_phase
        #: The names of the inputs.
        self.inputs = ["phase"] if has_phase else list(noise_of(batch.at(0)))

    def _driven(self, request: Request, adds_phase: bool = False) -> tuple[Batch, Program]:
        """Trace a map whose parameters are those of the batch, and then the inputs."""
        batch, count = self._batch, len(self._parameters)
        names = [f"p{k}" for k in range(count + len(self.inputs) + adds_phase)]
        has_phase = declaration_of(batch.map).has_phase

        def original(driven: DiscreteMap) -> MapDefinition:
            return batch.form.stand_in([getattr(driven, name) for name in names[:count]])

        def angle(driven: DiscreteMap, *state: Value) -> Value:
            return calls.evaluate("phase", original(driven), state) if has_phase else 0.0

        def w(driven: DiscreteMap, *state: Value) -> Value:
            return batch.observers["w"](original(driven), state)

        def rule(driven: DiscreteMap, *state: Value) -> Value:
            inputs = [getattr(driven, name) for name in names[count:]]
            damping = inputs.pop() if adds_phase else 0.0
            if adds_phase and has_phase:
                # The whole part has no slope, and beside a phase of 1e20 the input would be lost.
                turned = angle(driven, *state)
                inputs[0] = inputs[0] + np.exp(-damping) * (turned - np.rint(turned))
            return calls.rule(original(driven), state, dict(zip(self.inputs, inputs, strict=True)))

        body = {
            "__annotations__": dict.fromkeys(names, float),
            **dict.fromkeys(names, _ANY_SIZE),
            "state": {f"x{k}": x for k, x in enumerate(batch.variables.usual.values())},
            "wide_range": True,
            "rule": rule,
            "angle": observable(angle),
            "w": observable(w),
        }
        driven = Batch(type(batch.name, (DiscreteMap,), body)(), None, 0)
        driven.has_warned = True  # a few thousand steps in Python need no warning
        return driven, driven.program(request)

    @functools.cached_property
    def _stepping(self) -> tuple[Batch, Program]:
        return self._driven(Request(_SEEN))

    @functools.cached_property
    def _looking(self) -> tuple[Batch, Program]:
        return self._driven(Request(_SEEN, still=True))

    @functools.cached_property
    def _linearised(self) -> tuple[Batch, Program]:
        orders = 2 if self._batch.map.dimension == 2 else 0
        return self._driven(Request(jacobian=True, orders=orders), adds_phase=True)

    def _run(
        self, traced: tuple[Batch, Program], points: np.ndarray, state: Wide, inputs: np.ndarray
    ) -> tuple[Wide, np.ndarray, np.ndarray]:
        """Return the images, the outputs, and the growth of the tangents."""
        (driven, program), parts = traced, []
        for first in range(0, len(points), _TILE):
            tile = slice(first, first + _TILE)
            lanes = driven.lanes(0 * points[tile], part(state, np.s_[:, tile]))
            values = np.concatenate([self._parameters[:, points[tile]], inputs[:, tile]])
            orbits = Orbits(program, replace(lanes, parameters=values), usual_count=USUAL_LANES)
            outputs, image = orbits.advance(1), orbits.state
            parts.append((image.mantissa, image.exponent, outputs, orbits.growth()))
        mantissa, exponent, outputs, growth = map(np.hstack, zip(*parts, strict=True))
        return Wide(mantissa, exponent), outputs, growth

    def step(self, points: np.ndarray, state: Wide, inputs: np.ndarray) -> tuple[Wide, np.ndarray]:
        """Return the images, and what is seen of them."""
        return self._run(self._stepping, points, state, inputs)[:2]

    def look(self, points: np.ndarray, state: Wide) -> np.ndarray:
        """Return what is seen of the states themselves."""
        return self._run(self._looking, points, state, np.zeros((len(self.inputs), len(points))))[1]

    @property
    def is_compiled(self) -> bool:
        """Whether the Jacobians are exact, and no finite differences."""
        return self._linearised[1].obstacle is None

    def linearise(
        self, points: np.ndarray, state: Wide, inputs: np.ndarray, damping: np.ndarray
    ) -> tuple[Wide, np.ndarray, np.ndarray]:
        """Return the images, the Jacobians as [row, column, lane] and, in two dimensions, log|det|.

        A phase is here the input, shifted so that it turns with the state: as the map's own does,
        but more slowly by the factor exp(damping).
        """
        image, entries, growth = self._run(
            self._linearised, points, state, np.vstack([inputs, damping])
        )
        determinant = growth[-1] if len(growth) else np.full(len(points), np.nan)
        return image, self._linearised[1].jacobians(entries), determinant
