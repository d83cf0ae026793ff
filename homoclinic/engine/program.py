"""Joins a system and what is wanted of it into something that runs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from homoclinic.engine import tangent
from homoclinic.engine.codegen import machine
from homoclinic.engine.codegen.pairs import MODERATE
from homoclinic.engine.frame import Layout, Plan
from homoclinic.engine.interpreter import Interpreter
from homoclinic.engine.system import Probe, System, Value
from homoclinic.engine.tracing import derivative, rewrite
from homoclinic.engine.tracing.graph import Graph, Symbol, UntraceableError
from homoclinic.engine.tracing.trace import trace


@dataclass(frozen=True)
class Request:
    """What a program does beside stepping.

    Attributes
    ----------
    probes
        What it puts out.
    jacobian
        Whether the entries of each step's Jacobian follow, row by row.
    orders
        How many exterior powers of the tangent space it carries along.
    watch
        Whether it looks out for exact repeats.
    still
        If true, a step leaves the state as it is, so that the probes show that state.
    """

    probes: tuple[Probe, ...] = ()
    jacobian: bool = False
    orders: int = 0
    watch: bool = False
    still: bool = False


class Program:
    """A system, traced afresh so that no change to its functions or constants goes unseen.

    Parameters
    ----------
    parameters
        Their values at time 0, as [parameter, lane]. Only their kinds enter the kernel.
    varying
        The numbers of the parameters that change at each step.

    Attributes
    ----------
    obstacle
        Why the rule runs in Python, or None if it is compiled.
    """

    def __init__(
        self, system: System, request: Request, parameters: np.ndarray, varying: Sequence[int]
    ) -> None:
        self.system = system
        self.request = request
        self.varying = list(varying)
        tangents = tuple(tangent.sizes(system.dimension, request.orders))
        self.layout = Layout(system.dimension, tangents, system.parameter_count)
        self.obstacle: str | None = None
        try:
            self.plan = self._trace(Graph(), [self._kind(values) for values in parameters])
        except UntraceableError as error:
            self.obstacle = str(error)
            self.plan = self._replay(Graph())

    def load(self, lanes: int) -> machine.Kernel | Interpreter:
        """Return a kernel for about this many lanes, or the stand-in for one."""
        if self.obstacle is None:
            return machine.load(self.plan, lanes)
        request = self.request
        return Interpreter(
            self.system,
            request.probes,
            self.layout,
            self.varying,
            machine.load(self.plan, 1),
            differentiate=request.jacobian or request.orders > 0,
            still=request.still,
        )

    def _kind(self, values: np.ndarray) -> str:
        """Name what a wide-range kernel may assume of a parameter. It changes no result's bits."""
        if not self.system.wide:
            return "extreme"
        if (values == 1).all():
            return "one"
        if not (values.any() or np.signbit(values).any()):
            return "zero"
        moderate = abs(np.frexp(values)[1]) < MODERATE
        return "parameter" if moderate.all() else "extreme"

    def _trace(self, graph: Graph, kinds: Sequence[str]) -> Plan:
        system, request = self.system, self.request
        state = [graph.leaf("variable", number) for number in range(system.dimension)]
        parameters = [
            graph.leaf("driver", self.varying.index(number))
            if number in self.varying
            else graph.leaf(kinds[number], number)
            for number in range(system.parameter_count)
        ]

        def run(function: Callable[..., Sequence[Value]], *inputs: Value) -> list[Symbol]:
            return trace(graph, lambda: function(state, parameters, *inputs), system.sources)

        def run_one(function: Callable[..., Value]) -> Symbol:
            return run(lambda *arguments: [function(*arguments)])[0]

        if request.still:
            new = smooth = state
        elif system.angle is None:
            draws = [
                draw(graph.leaf("uniform", 2 * number), graph.leaf("uniform", 2 * number + 1))
                for number, draw in enumerate(system.noise)
            ]
            new = smooth = run(system.rule, draws)
        else:
            placeholder, angle = graph.leaf("angle", 0), run_one(system.angle)
            formula = run(system.rule, [placeholder])
            new = rewrite.with_limit(formula, placeholder, angle)
            smooth = rewrite.substitute(formula, [(placeholder, angle)])

        seen = [graph.lift(x.show(run_one(system.observers[x.name]))) for x in request.probes]
        seen = rewrite.observe(seen, list(zip(state, new, strict=True)))
        wanted = request.jacobian or request.orders
        return self._plan(graph, new, seen, derivative.jacobian(smooth, state) if wanted else [])

    def _replay(self, graph: Graph) -> Plan:
        """Plan a kernel that is handed each step's results, and does only the bookkeeping."""
        dimension, request = self.system.dimension, self.request
        entries = dimension**2 if request.jacobian or request.orders else 0
        given = [
            graph.apply("scale", graph.leaf("driver", 2 * k), graph.leaf("driver", 2 * k + 1))
            for k in range(dimension + len(request.probes) + entries)
        ]
        split = dimension + len(request.probes)
        rows = [given[start : start + dimension] for start in range(split, len(given), dimension)]
        return self._plan(graph, given[:dimension], given[dimension:split], rows)

    def _plan(
        self,
        graph: Graph,
        new: list[Symbol],
        seen: list[Symbol],
        jacobian: Sequence[Sequence[Value]],
    ) -> Plan:
        layout, request = self.layout, self.request
        components = [graph.leaf("variable", layout.dimension + k) for k in range(layout.tangents)]
        estimated = self.obstacle is not None
        moved = map(graph.lift, tangent.advance(jacobian, components, request.orders, estimated))
        if request.jacobian:
            seen = seen + [graph.lift(0.0 if x is None else x) for row in jacobian for x in row]
        return Plan(layout, self.system.wide, request.watch, [*new, *moved], seen)
