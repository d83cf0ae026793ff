"""Integrates a flow, as one operation that works on symbols and on numbers alike."""

from typing import NamedTuple

import numpy as np

from homoclinic.arithmetic.values import Value, Values
from homoclinic.engine.host import evaluate_once
from homoclinic.engine.solvers.dop853 import Dop853
from homoclinic.engine.solvers.field import Equations, traced_field
from homoclinic.engine.solvers.settings import SolverSettings
from homoclinic.engine.solvers.solver import Solver
from homoclinic.engine.solvers.through_scipy.solver import ScipySolver
from homoclinic.engine.solvers.untraced import untraced_field
from homoclinic.engine.tracing.graph import Graph, Symbol, UntraceableError

#: Any other method is scipy's.
_COMPILED: dict[str, type[Solver]] = {"DOP853": Dop853}


class Passage(NamedTuple):
    """The end of a passage. All but its status is NaN unless that is `Status.ARRIVED`.

    Attributes
    ----------
    end
        The time there. Its derivative is better conditioned than that of the ``duration``.
    log_determinant
        log|det J| by Liouville's formula, within the section if there is one. It has no derivative.
    """

    state: list[Value]
    duration: Value
    end: Value
    log_determinant: Value
    status: Value


def integrate(
    equations: Equations,
    settings: SolverSettings,
    state: Values,
    parameters: Values,
    begin: Value,
    span: Value,
) -> Passage:
    """Follow a flow from the time ``begin``, for the time ``span`` or to its section.

    With a section, ``span`` is the longest time to wait. The equations get the ``parameters``.
    If no argument is a symbol, they may be arrays, which broadcast.
    """
    given = [*state, begin, span, *parameters]
    graph = next((x.graph for x in given if isinstance(x, Symbol)), None)
    if graph is None:
        results = _on_numbers(equations, settings, len(state), given)
    else:
        results = _call(graph, equations, settings, len(state), given)
    return Passage(list(results[: len(state)]), *results[len(state) :])


def _call(
    graph: Graph, equations: Equations, settings: SolverSettings, dimension: int, given: Values
) -> list[Symbol]:
    first, parameters = given[: dimension + 2], given[dimension + 2 :]
    kind = _COMPILED.get(settings.method, ScipySolver)
    arguments: Values
    try:
        field, arguments = traced_field(graph, equations, dimension, parameters)
    except UntraceableError as error:
        field = untraced_field(graph, equations, dimension, len(parameters), error)
        if kind is not ScipySolver:
            graph.untraced_reason = f"{equations.name} cannot be compiled: {error}"
        kind, arguments = ScipySolver, parameters
    solver = kind(field, settings)
    return graph.call(solver, [*first, *arguments]).results()


def _on_numbers(
    equations: Equations, settings: SolverSettings, dimension: int, given: Values
) -> Values:
    graph, values = Graph(), np.array(np.broadcast_arrays(*given), np.float64)
    leaves = [graph.leaf("extreme", k) for k in range(len(given))]
    roots = _call(graph, equations, settings, dimension, leaves)
    results = evaluate_once(roots, values.reshape(len(given), -1))
    return list(results.reshape(len(roots), *values.shape[1:]))
