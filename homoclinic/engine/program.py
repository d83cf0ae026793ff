"""Joins a system and what is wanted of it into something that runs."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from homoclinic import limits
from homoclinic.arithmetic.values import Probe, Value
from homoclinic.engine import noise, replay, tangent
from homoclinic.engine.basis import Basis
from homoclinic.engine.codegen import machine
from homoclinic.engine.codegen.pairs import MODERATE
from homoclinic.engine.frame import AGE, KEY, MEMBER, Layout, Plan
from homoclinic.engine.host import HostedKernel, PythonRoutine
from homoclinic.engine.interpreter import ArrayInterpreter, Interpreter
from homoclinic.engine.solvers.failures import last_failure
from homoclinic.engine.system import System
from homoclinic.engine.totals import Totals
from homoclinic.engine.tracing import calls, derivative, rewrite
from homoclinic.engine.tracing.array_nodes import LARGE, total_length, work_of
from homoclinic.engine.tracing.arrays import wrapped
from homoclinic.engine.tracing.constants import Constant
from homoclinic.engine.tracing.derivative import Slopes
from homoclinic.engine.tracing.evaluation import evaluate
from homoclinic.engine.tracing.graph import MAX_NODES, Graph, Symbol, UntraceableError, ordered
from homoclinic.engine.tracing.trace import trace
from homoclinic.engine.tracing.trials import Trials
from homoclinic.engine.whole_arrays import WholeTracer

#: Operations on single numbers, of which more would take over ten seconds to compile.
_MOST_WIDENED = 5000
#: The tangent vectors of one orbit are held about so often, most of all by a flow's solver.
_COPIES_OF_BASIS = 32


@dataclass(frozen=True)
class Request:
    """What a program does beside stepping.

    Attributes
    ----------
    probes
        What it puts out.
    jacobian
        Whether the `Program.entries` of each step's Jacobian follow.
    orders
        How many tangent directions it follows: by exterior powers, or else by a `Program.basis`.
    watch
        Whether it looks out for exact repeats.
    still
        If true, a step leaves the state as it is, so that the probes show that state.
    wide
        If true, it computes in wide range, though the map does not ask for that, and keeps
        the tiny terms that ``1 - exp(x)`` and ``log(1 + x)`` would lose.
    log_slopes
        If true, each entry of the Jacobian is put out as its logarithm, and then its sign.
    by_parameters
        The numbers of parameters, whose derivatives are put out as further columns of the
        Jacobian. Without ``jacobian`` they are its only ones.
    totals
        A statistic of the probes. The kernel keeps it in their place, unless the rule is large or
        runs in Python: see `Plan.totals`.
    """

    probes: tuple[Probe, ...] = ()
    jacobian: bool = False
    orders: int = 0
    watch: bool = False
    still: bool = False
    wide: bool = False
    log_slopes: bool = False
    by_parameters: tuple[int, ...] = ()
    totals: Totals | None = None


def kinds_of(parameters: np.ndarray, wide: bool) -> tuple[str, ...]:
    """Name what a wide-range kernel may assume of each parameter. It changes no result's bits."""
    if not wide:
        return ("extreme",) * len(parameters)
    tests = [
        parameters == 1,
        parameters.view(np.int64) == 0,
        abs(np.frexp(parameters)[1]) < MODERATE,
    ]
    return tuple(
        "one" if is_one else "zero" if is_zero else "parameter" if is_moderate else "extreme"
        for is_one, is_zero, is_moderate in np.logical_and.reduce(tests, axis=2).T.tolist()
    )


class Program:
    """A system, as it is traced now.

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
    untraced_reason
        Why a flow in a compiled rule runs in Python, though a compiled method was asked for.
    outside
        The noise that numpy draws for the kernel, as it has no compiled form.
    is_supplied
        Whether there is any, so that the kernel needs `supply`.
    call
        Whether a step or an observable integrates a flow.
    notes_failures
        Whether the last auxiliary holds the `Status` with which a solver gave up.
    basis
        The tangent vectors, where they are kept orthonormal and not as exterior powers.
    constants, held
        The last rows of the frame, and the arrays whose addresses are among them.
    columns
        What each column of the Jacobian is by, as a place among the state and then the parameters.
    entries
        For each entry of the Jacobian that is put out: its row, its column and its output.
    is_flat
        Whether the Jacobian is zero everywhere, though the rule depends on the state.
    """

    def __init__(
        self, system: System, request: Request, parameters: np.ndarray, varying: Sequence[int]
    ) -> None:
        self.system = system
        self.request = request
        self.varying = list(varying)
        self.columns = list(range(system.dimension)) if request.jacobian or request.orders else []
        self.columns += [system.dimension + number for number in request.by_parameters]
        self.plan: Plan
        self.obstacle: str | None = None
        self.basis: Basis | None = None
        self.is_flat = self.notes_failures = False
        self._usual, self._kinds = parameters[:, 0].copy(), kinds_of(parameters, system.wide)
        self._require_room()
        graph = self._compile_or_replay()
        self.outside = [] if self.obstacle else list(graph.outside.values())
        self._adopt_constants([] if self.obstacle else graph.constants)
        self.layout = self.plan.layout
        if request.totals and not (self.obstacle or self.plan.is_large):
            self.layout = replace(self.layout, total_count=request.totals.rows)
            self.plan = replace(self.plan, layout=self.layout, totals=request.totals)
        self._drivers = graph.drivers
        self.untraced_reason = None if self.obstacle else graph.untraced_reason
        self.is_supplied = bool(self.outside)
        self.cost = self.plan.cost + sum(routine.cost for routine in self.plan.routines)

    @property
    def may_widen(self) -> bool:
        """Whether an orbit can be run again in wide range, which needs a symbol for each number."""
        if self.call or not self.plan.has_arrays:
            return not self.call
        return sum(map(work_of, ordered(self.plan.updates))) <= _MOST_WIDENED

    @functools.cached_property
    def compiles_wide(self) -> bool:
        """Whether that would be compiled, if this is. It costs a trace, so ask only when needed."""
        if not self.plan.has_arrays:
            return True
        system = replace(self.system, wide=True)
        unrolled = Program(system, Request(), self._usual[:, None], self.varying)
        return unrolled.obstacle is None

    def _require_room(self) -> None:
        """Refuse tangent vectors that cannot fit in memory, before any is made."""
        size, count = self.system.dimension, self.request.orders
        needed = size * count * _COPIES_OF_BASIS
        if (room := limits.room_for(needed)) < needed:
            raise ValueError(
                f"{count} tangent vectors of {self.system.name}'s {size} variables do not fit in "
                f"memory. Ask for at most k = {room // (size * _COPIES_OF_BASIS)}."
            )

    def _compile_or_replay(self) -> Graph:
        """Set the plan, by the first way of tracing that succeeds. Return its graph."""
        system, reasons = self.system, []
        entries = sum(array.size for array in system.arrays)
        is_large = system.dimension >= LARGE or entries > LARGE**2
        ways = [self._trace_whole] if is_large and not system.wide else []
        ways += [self._trace_with_open_arrays] if 0 < entries <= LARGE**2 else []
        ways += [self._trace] if system.dimension <= MAX_NODES // 4 or not ways else []
        ways += [self._trace_whole] if system.has_arrays and not (is_large or system.wide) else []
        for way in ways:
            graph, self.basis = Graph(len(self.varying), parameters=system.parameter_count), None
            try:
                self.plan = way(graph)
            except UntraceableError as error:
                reasons.append(str(error))
            else:
                return graph
        self.obstacle, self.basis, self.call = reasons[0 if system.has_arrays else -1], None, False
        self.plan = self._replay()
        return graph

    def _adopt_constants(self, constants: Sequence[Constant | float]) -> None:
        """Give each constant a row of the frame, after the parameters."""
        first, layout = self.system.parameter_count, self.plan.layout
        used = {int(x.value) - first for x in self.plan.symbols if x.operation == "extreme"}
        # They must stay where they are for as long as any kernel may read them.
        self.held = [x for k, x in enumerate(constants) if k in used and isinstance(x, Constant)]
        self.constants = np.array(
            [
                (x.address if k in used else 0) if isinstance(x, Constant) else x
                for k, x in enumerate(constants)
            ],
            np.float64,
        )
        if constants:
            layout = replace(layout, parameter_count=first + len(constants))
            self.plan = replace(self.plan, layout=layout)

    @property
    def calls_python(self) -> bool:
        """Whether the kernel waits for a routine in Python, such as scipy's solver."""
        return any(isinstance(routine, PythonRoutine) for routine in self.plan.routines)

    def load(
        self, lanes: int, poll: Callable[[], None] = lambda: None
    ) -> machine.Kernel | HostedKernel | Interpreter:
        """Return a kernel for about this many lanes, or the stand-in for one.

        During a long integration it calls ``poll``, which may raise to stop it.
        """
        if self.call:
            return HostedKernel(machine.load(self.plan, lanes), self.plan, poll)
        if self.obstacle is None:
            return machine.load(self.plan, lanes)
        request = self.request
        return (ArrayInterpreter if self.plan.has_arrays else Interpreter)(
            self.system,
            replay.derived(self.system, request.probes),
            self.layout,
            self.varying,
            machine.load(self.plan, 1),
            columns=self.columns,
            still=request.still,
        )

    def jacobians(self, outputs: np.ndarray) -> np.ndarray:
        """Turn outputs of [output, lane] into [row, column, lane]."""
        rows, columns, places = self.entries
        matrices = np.zeros((self.system.dimension, len(self.columns), outputs.shape[1]))
        matrices[rows, columns] = outputs[places]
        return matrices

    def supply(self, frame: np.ndarray, drivers: np.ndarray, steps: int) -> np.ndarray:
        """Add all that the next steps need to drivers of [step, driver, lane]."""

        def leaf(symbol: Symbol) -> np.ndarray:
            number = int(symbol.value)
            if symbol.operation == "uniform":
                ages, key = frame[AGE] + np.arange(steps)[:, None], frame[list(KEY)]
                return noise.uniforms(ages, frame[MEMBER], number // 2, list(key))[number % 2]
            is_driver = symbol.operation == "driver"
            return drivers[:, number] if is_driver else frame[self.layout.parameters[number]]

        values = np.empty((steps, self._drivers, frame.shape[1]))
        values[:, : drivers.shape[1]] = drivers
        for driver, function, inputs in self.outside:
            values[:, int(driver.value)] = function(*evaluate(inputs, leaf))
        return values

    def _parameters(self, graph: Graph) -> list[Symbol]:
        return [
            graph.leaf("driver", self.varying.index(number))
            if number in self.varying
            else graph.leaf(kind, number)
            for number, kind in enumerate(self._kinds)
        ]

    def _trace_whole(self, graph: Graph) -> Plan:
        """Trace the state as one array, in float64."""
        request, size = self.request, self.system.dimension
        tracer = WholeTracer(graph, self.system, self._parameters(graph), self._usual)
        state = tracer.state
        new = state if request.still else tracer.rule()
        seen = [tracer.observed(*run) for run in self.system.runs(request.probes)]
        seen = rewrite.observe(seen, [(state[0], new[0])])
        self.call = bool(calls.calls_in([*new, *seen]))
        if self.columns:
            tracer.require_derivative(new)
            depends = any(symbol is state[0] for symbol in ordered(new))
            self.is_flat = depends and not any(derivative.jacobian(new, state))
        self.entries = _dense_entries(0, 0, 0)
        if request.log_slopes:
            graph.refuse("slopes beyond float64 have no form for whole arrays")
        if request.jacobian or request.by_parameters:
            first = total_length(seen)
            seen += tracer.jacobian(new, self.columns)
            self.entries = _dense_entries(size, len(self.columns), first)
        plan = Plan(Layout(size, (), len(self._kinds)), False, request.watch, new, seen)
        if request.orders:
            self.basis = Basis(size, request.orders)
            plan = _with_auxiliaries(plan, self.basis.advance(new, state, []))
        return self._with_calls(plan)

    def _trace_with_open_arrays(self, graph: Graph) -> Plan:
        """Trace a small system with an input for each entry of the arrays among its parameters."""
        as_inputs = np.frompyfunc(graph.new_constant, 1, 1)
        arrays = [wrapped(as_inputs(array)) for array in self.system.arrays]
        return self._trace(graph, self.system.with_arrays and self.system.with_arrays(arrays))

    def _trace(self, graph: Graph, system: System | None = None) -> Plan:
        """Trace a symbol for each variable."""
        system, request = system or self.system, self.request
        state = [graph.leaf("variable", number) for number in range(system.dimension)]
        parameters = self._parameters(graph)
        trials = Trials(system, state, parameters, self._usual)

        def run(function: Callable[..., Sequence[Value]], *inputs: list[Symbol]) -> list[Symbol]:
            found = trace(graph, lambda: function(state, parameters, *inputs))
            if graph.has_complex:
                trials.confirm(function, found, *inputs)
            return found

        def run_one(function: Callable[..., Value]) -> Symbol:
            return run(lambda *arguments: [function(*arguments)])[0]

        if request.still:
            new = smooth = state
        elif system.angle is None:
            draws = [graph.leaf("uniform", number) for number in range(2 * system.channels)]
            new = smooth = run(system.rule, draws)
        else:
            placeholder, angle = graph.leaf("angle", 0), run_one(system.angle)
            formula = run(system.rule, [placeholder])
            new = rewrite.with_limit(formula, placeholder, angle)
            smooth = rewrite.substitute(formula, [(placeholder, angle)])

        if request.wide:
            new, smooth = map(rewrite.without_cancellation, (new, smooth))
        seen = []
        for probe in request.probes:
            rows = system.rows(probe.name)
            values = [state[k] for k in rows] or [run_one(system.observers[probe.name])]
            seen += [graph.lift(probe.show(value)) for value in values]
        seen = rewrite.observe(seen, list(zip(state, new, strict=True)))
        self.call = bool(calls.calls_in([*new, *seen]))
        self._choose_basis()
        needs_matrix = (
            request.jacobian or request.by_parameters or (request.orders and not self.call)
        )
        slopes = trials.slopes(smooth, self.columns) if needs_matrix else []
        if slopes and not any(slopes):
            self.is_flat = any(symbol.operation == "variable" for symbol in ordered(smooth))
        plan = self._plan(graph, new, seen, slopes)
        if self.basis:
            auxiliaries = self.basis.advance(smooth, state, [] if self.call else slopes)
            plan = _with_auxiliaries(plan, auxiliaries)
        return self._with_calls(plan)

    def _with_calls(self, plan: Plan) -> Plan:
        """Note why any solver gives up, and drop the work that calls would do twice."""
        if not self.call:
            return plan
        status = plan.roots[0].graph.leaf("auxiliary", plan.layout.auxiliary_count)
        if failure := last_failure(plan.updates, status):
            plan = _with_auxiliaries(plan, [*plan.auxiliaries, *failure])
        self.notes_failures = bool(failure)
        return plan.with_roots(calls.without_waste(plan.roots))

    def _choose_basis(self) -> None:
        """Take the QR method, unless exterior powers can resolve more."""
        request, size = self.request, self.system.dimension
        has_many_minors = size > tangent.MAX_DIMENSION and not request.jacobian
        if request.orders and (self.call or has_many_minors):
            self.basis = Basis(size, request.orders)

    def _replay(self) -> Plan:
        """Plan a kernel that is handed each step's results, and does only the bookkeeping."""
        system, request, size = self.system, self.request, self.system.dimension
        self._choose_basis()
        if size >= LARGE and not (system.wide or request.jacobian or request.by_parameters):
            new, seen, _, auxiliaries = replay.by_arrays(system, request.probes, request.orders)
            layout, self.entries = Layout(size, (), len(self._kinds)), _dense_entries(0, 0, 0)
            return _with_auxiliaries(Plan(layout, False, request.watch, new, seen), auxiliaries)
        if size * (1 + len(self.columns)) > replay.MOST_NUMBERS:
            raise ValueError(
                f"{system.name} cannot be compiled: {self.obstacle}. With {size} variables it is "
                "too large for this to run in Python."
            )
        new, seen, slopes, _ = replay.by_numbers(system, request.probes, len(self.columns))
        plan = self._plan(new[0].graph, new, seen, slopes)
        return _with_auxiliaries(plan, self.basis.advance(new, new, slopes)) if self.basis else plan

    def _plan(self, graph: Graph, new: list[Symbol], seen: list[Symbol], slopes: Slopes) -> Plan:
        """Add what is wanted of the Jacobian: its entries, or its action on exterior powers."""
        request, dimension = self.request, self.system.dimension
        orders = 0 if self.basis else request.orders
        layout = Layout(dimension, tuple(tangent.sizes(dimension, orders)), len(self._kinds))
        components = [graph.leaf("variable", dimension + k) for k in range(layout.tangents)]
        if orders:
            matrix = [[row.get(column) for column in range(dimension)] for row in slopes]
            moved = tangent.advance(matrix, components, orders, estimated=self.obstacle is not None)
            components = list(map(graph.lift, moved))
        places: dict[int, int] = {}
        entries, seen = [], list(seen)
        for row, own in enumerate(slopes if request.jacobian or request.by_parameters else ()):
            for column, slope in own.items():
                if places.setdefault(slope.index, len(seen)) == len(seen):
                    seen += [np.log(abs(slope)), np.sign(slope)] if request.log_slopes else [slope]
                entries.append((row, column, places[slope.index]))
        self.entries = np.ascontiguousarray(np.array(entries, np.int64).reshape(-1, 3).T)
        return Plan(layout, self.system.wide, request.watch, [*new, *components], seen)


def _with_auxiliaries(plan: Plan, auxiliaries: list[Symbol]) -> Plan:
    layout = replace(plan.layout, auxiliary_count=total_length(auxiliaries))
    return replace(plan, layout=layout, auxiliaries=auxiliaries)


def _dense_entries(rows: int, columns: int, first: int) -> np.ndarray:
    """Return the `Program.entries` of a Jacobian whose columns are the outputs from ``first``."""
    column, row = np.indices((columns, rows)).reshape(2, -1)
    return np.array([row, column, first + np.arange(rows * columns)])
