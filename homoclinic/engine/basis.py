"""Tangent dynamics by the QR method (Benettin, Galgani, Giorgilli and Strelcyn, 1980).

A kernel carries only the vectors that are asked for, and orthonormalises them after each step. A
routine within the step, such as a flow's solver, does so on its way too. So no contraction is lost
to rounding, however long the flow runs, and whatever the rule does before and after it.
"""

import math
from dataclasses import dataclass

import numpy as np

from homoclinic.arithmetic.bases import generic_basis
from homoclinic.engine.codegen.gram_schmidt import GramSchmidt
from homoclinic.engine.tracing import calls
from homoclinic.engine.tracing.derivative import pushforward
from homoclinic.engine.tracing.graph import Symbol, ordered


@dataclass(frozen=True)
class Basis:
    """``count`` vectors. The auxiliaries hold them, and then the logarithm of each one's growth."""

    dimension: int
    count: int

    @property
    def auxiliary_count(self) -> int:
        """The number of auxiliaries."""
        return (self.dimension + 1) * self.count

    @property
    def initial(self) -> np.ndarray:
        """The first vectors, as [vector, component]."""
        return generic_basis(self.dimension).T[: self.count]

    def advance(self, new: list[Symbol], state: list[Symbol]) -> list[Symbol]:
        """Return the auxiliaries after a step from ``state`` to ``new``."""
        graph, size, numbers = state[0].graph, self.dimension, range(self.count)
        leaves = [graph.leaf("auxiliary", k) for k in range(self.auxiliary_count)]
        seeds = {x.index: {k: leaves[k * size + i] for k in numbers} for i, x in enumerate(state)}
        logs = leaves[-self.count :]
        for call in calls.calls_in(new):
            arguments = pushforward(call.arguments, seeds)
            if any(arguments):
                seeds, growth = _through(call, arguments, seeds, new)
                logs = [total + part for total, part in zip(logs, growth, strict=True)]
        rows = pushforward(new, seeds)
        images = [row.get(k, 0.0) for k in numbers for row in rows]
        results = graph.call(GramSchmidt(size, self.count), images).results()
        lengths = results[-self.count :]
        # A vector that is wiped out begins again.
        vectors = [
            graph.apply(
                "where", abs(lengths[k]) < math.inf, results[k * size + i], self.initial[k, i]
            )
            for k in numbers
            for i in range(size)
        ]
        rank = sum(map(bool, rows))  # at most
        totals = [logs[k] + lengths[k] if k < rank else -math.inf for k in numbers]
        return [*vectors, *map(graph.lift, totals)]


def _through(
    call: Symbol, arguments: list[calls.Row], seeds: dict[int, calls.Row], new: list[Symbol]
) -> tuple[dict[int, calls.Row], list[Symbol]]:
    """Return the derivatives of all that the step needs after a call, and the growth within it."""
    later = ordered(new, without={call.index, *seeds})
    needed = {x.index for x in new} | {x.index for symbol in later for x in symbol.arguments}
    bypassing = [index for index in seeds if index in needed]
    results = calls.results_of(call, later)
    moved = calls.linearise(call, arguments, results, [seeds[index] for index in bypassing])
    rows = {result.index: moved.results[number] for number, result in results.items()}
    return rows | dict(zip(bypassing, moved.passengers, strict=True)), moved.logs
