"""Tells whether a flow is forced, and whether its forcing has a given period.

The right-hand side is traced. It has the period if time enters it only through periodic functions
whose values repeat, which is tried at a few unrelated times. So a single kick, however brief or
late, is never missed. A right-hand side that cannot be traced is only sampled.
"""

import contextlib
import itertools
from collections.abc import Callable

import numpy as np

from homoclinic.arithmetic.values import Value, Values
from homoclinic.core import calls, passages
from homoclinic.core.declaration import declaration_of
from homoclinic.core.definition import MapDefinition
from homoclinic.engine.solvers.field import Equations
from homoclinic.engine.tracing.evaluation import evaluate
from homoclinic.engine.tracing.graph import Graph, Symbol, UntraceableError, ordered
from homoclinic.engine.tracing.trace import trace

_ALGEBRAIC = ("add", "subtract", "multiply", "divide", "negative", "absolute")
_PERIODIC = ("sin", "cos", "tan", "remainder")
_TOLERANCE = 1e-9  # relative: far above the rounding of a phase at the times that are tried
_TRIED_PERIODS = np.sqrt(np.arange(2, 18))[:, None] ** 5 / 7
_SAMPLED_TIMES, _SAMPLED_POINTS = 1000, 8
_NO_PERIOD = 0.37  # an unrelated shift in time, under which only a constant should repeat


def repeats(flow: MapDefinition, period: Value = None) -> bool:
    """Tell whether a flow has this period in time or, with none, whether it is autonomous.

    Its parameters and the period may be symbols, or arrays over the points of a sweep.
    """
    methods = ["rhs"] if flow.is_deterministic else ["rhs", "diffusion"]
    if not (flow._schedules or any(calls.takes(flow, name, "time") for name in methods)):
        return True
    equations, parameters = passages.equations_of(flow)
    given = [*parameters, 0.0 if period is None else period]
    graph = next((x.graph for x in given if isinstance(x, Symbol)), Graph())
    start = [float(x) for x in declaration_of(flow).variables.usual.values()]
    state = [graph.leaf("state", k) for k in range(len(start))]
    # If the whole cannot be traced, its use of time often can, at one state and one point.
    first_point = [x if isinstance(x, Symbol) else float(np.ravel(x)[0]) for x in parameters]
    with contextlib.suppress(UntraceableError):
        return _repeats_as_traced(graph, equations, state, parameters, period)
    with contextlib.suppress(UntraceableError):
        if not _repeats_as_traced(graph, equations, start, first_point, None, is_open=False):
            return period is not None and _repeats_as_sampled(equations, start, given, True)
    return _repeats_as_sampled(
        equations, start, given if period is not None else [*parameters, _NO_PERIOD], False
    )


def _field(equations: Equations, time: Value, state: Values, parameters: Values) -> Values:
    functions = [equations.rhs, getattr(equations, "diffusion", None)]
    return [x for function in functions if function for x in function(time, state, parameters)]


def _repeats_as_traced(
    graph: Graph,
    equations: Equations,
    state: Values,
    parameters: Values,
    period: Value,
    is_open: bool = True,
) -> bool:
    time, known = graph.leaf("time", 0), {}

    def as_symbol(number: int, value: Value) -> Value:
        if isinstance(value, Symbol) or not is_open:
            return value
        leaf = graph.leaf("argument", number)
        known[leaf.index] = value
        return leaf

    def values_of(symbol: Symbol, times: Value) -> np.ndarray:
        def leaf(x: Symbol) -> Value:
            # Any other leaf gets a number that has no relation to the rest.
            return times if x is time else known.get(x.index, np.sqrt(x.index + 0.3))

        return evaluate([symbol], leaf)[0]

    symbols = list(itertools.starmap(as_symbol, enumerate(parameters)))
    roots = trace(graph, lambda: _field(equations, time, state, symbols))
    if period is None:
        return all(symbol is not time for symbol in ordered(roots))
    shift = values_of(period, 0.0) if isinstance(period, Symbol) else period

    def has_period(symbol: Symbol) -> bool:
        times = _TRIED_PERIODS * shift
        return _agree(values_of(symbol, times), values_of(symbol, times + shift))

    return _time_drops_out(roots, time, has_period)


def _time_drops_out(
    roots: list[Symbol], time: Symbol, has_period: Callable[[Symbol], bool]
) -> bool:
    """Follow time through the expressions, until each path has met one that has the period."""
    aperiodic = {time.index}
    oscillating = set()  # these have another period, which a product may halve, as in sin²
    for symbol in ordered(roots):
        if not any(x.index in aperiodic for x in symbol.arguments):
            continue
        if symbol.operation not in (*_ALGEBRAIC, *_PERIODIC):
            return False
        if symbol.operation in _PERIODIC or any(x.index in oscillating for x in symbol.arguments):
            if has_period(symbol):
                continue
            oscillating.add(symbol.index)
        aperiodic.add(symbol.index)
    return not any(x.index in aperiodic for x in roots)


def _repeats_as_sampled(
    equations: Equations, start: list[float], given: Values, must_vary: bool
) -> bool:
    """Compare the field at many pairs of times. ``given`` are the parameters and then the period.

    If it ``must_vary`` and does not, the samples have missed the forcing, and show nothing.
    """
    if any(isinstance(x, Symbol) for x in given):
        return False
    columns = np.array(np.broadcast_arrays(*given), float).reshape(len(given), -1)
    points = np.unique(np.linspace(0, columns.shape[1] - 1, _SAMPLED_POINTS).astype(int))
    counts = np.arange(1, _SAMPLED_TIMES + 1)
    shares, turns = counts * np.sqrt(2) % 1, np.where(counts % 2, counts % 37, counts)
    state = [x + 0.01 for x in start]  # as a forcing may multiply a variable that starts at 0
    for *parameters, period in columns[:, points].T.tolist():
        with np.errstate(all="ignore"):
            first, later = (
                np.array([_field(equations, t, state, parameters) for t in period * times], float)
                for times in (shares, shares + turns)
            )
        if not _agree(first, later) or (must_vary and not np.ptp(first, axis=0).any()):
            return False
    return True


def _agree(now: np.ndarray, later: np.ndarray) -> bool:
    return bool((abs(later - now) <= _TOLERANCE * abs(now).max(axis=0)).all())
