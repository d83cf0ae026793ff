"""Calls of routines in a graph: their derivatives, and the removal of work that is done twice."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from homoclinic.engine.tracing.graph import Symbol, ordered
from homoclinic.engine.tracing.rewrite import substitute

#: The derivatives of one symbol that are not zero, by the number of the direction.
Row = dict[int, Symbol]


class Linearised(NamedTuple):
    """Tangent vectors after a call.

    Attributes
    ----------
    results
        The derivatives of the wanted results, by their numbers.
    passengers
        Those of the values that bypass the call.
    logs
        For each direction, the logarithm of the factor that was taken out of the vector.
    """

    results: dict[int, Row]
    passengers: list[Row]
    logs: list[Symbol]


def calls_in(roots: Iterable[Symbol]) -> list[Symbol]:
    """List the calls that some expressions need, each after those that it depends on."""
    return [symbol for symbol in ordered(roots) if symbol.operation == "call"]


def results_of(call: Symbol, symbols: Iterable[Symbol]) -> dict[int, Symbol]:
    """Return the results of a call that are among some symbols, by their numbers."""
    return {int(x.value): x for x in symbols if x.operation == "result" and x.arguments[0] is call}


def linearise(
    call: Symbol, arguments: Sequence[Row], wanted: Iterable[int], passengers: Sequence[Row] | None
) -> Linearised:
    """Carry tangent vectors through a call, given the derivatives of its arguments.

    With ``passengers``, the routine may orthonormalise the vectors, as `Routine.linearised` says.
    """
    graph, routine, riders = call.graph, call.routine, list(passengers or ())
    directions = sorted(set().union(*arguments, *riders))
    moving = tuple(number for number, row in enumerate(arguments) if row)
    count, wanted = None if passengers is None else len(riders), frozenset(wanted)
    linear, sources, images = routine.linearised(moving, wanted, len(directions), count)
    components = [*(arguments[number] for number in sources), *riders]
    vectors = [row.get(direction, 0.0) for direction in directions for row in components]
    results = graph.call(linear, [*call.arguments, *vectors]).results()[routine.result_count :]
    size = len(components)
    moved = [
        {direction: results[k * size + place] for k, direction in enumerate(directions)}
        for place in range(size)
    ]

    def image(weights: dict[int, float] | None, direction: int) -> Symbol:
        if weights is None:
            return graph.lift(math.nan)
        terms = [weight * moved[place][direction] for place, weight in weights.items()]
        return graph.lift(sum(terms[1:], terms[0]) if terms else 0.0)

    return Linearised(
        {number: {k: image(images.get(number), k) for k in directions} for number in wanted},
        moved[len(sources) :],
        results[len(vectors) :],
    )


def without_waste(roots: Sequence[Symbol]) -> list[Symbol]:
    """Drop each call that another extends, and have no routine compute what nobody reads."""
    roots = list(roots)
    while pair := _extended_call(roots):
        roots = substitute(roots, [pair])
    wanted: dict[str, set[int]] = {}
    for symbol in ordered(roots):
        if symbol.operation == "result":
            wanted.setdefault(symbol.arguments[0].routine.digest, set()).add(int(symbol.value))

    def lighten(symbol: Symbol, arguments: list[Symbol]) -> Symbol | None:
        if symbol.operation != "call":
            return None
        routine = symbol.routine.for_results(frozenset(wanted[symbol.routine.digest]))
        return symbol.graph.call(routine, arguments)

    return substitute(roots, [], lighten) if wanted else roots


def _extended_call(roots: Sequence[Symbol]) -> tuple[Symbol, Symbol] | None:
    """Return a call and another that gives its results too, if there is such a pair."""
    earlier: dict[tuple[object, ...], Symbol] = {}
    calls = calls_in(roots)
    for call in calls:
        earlier[call.routine.digest, *(x.index for x in call.arguments)] = call
    for call in calls:
        if base := call.routine.extends:
            first = call.arguments[: base.argument_count]
            if (shorter := earlier.get((base.digest, *(x.index for x in first)))) is not None:
                return shorter, call
    return None
