"""A rule that is compiled code of its own, for which a kernel keeps books."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from homoclinic.arithmetic.values import Values
from homoclinic.arithmetic.wide import LN2
from homoclinic.engine.tracing.derivative import Slopes
from homoclinic.engine.tracing.graph import Graph, Symbol, UntraceableError, ordered

_SEVERAL = "it integrates more than one flow"


class Steps(NamedTuple):
    """What a `Routine` found. Each array is [step, lane, ...], and NaN after an escape.

    Attributes
    ----------
    notes
        Numbers that describe each step, such as the time that it took.
    factors
        The Jacobian as ``left @ diag(exp(logs)) @ right``, which keeps any contraction.
    """

    states: np.ndarray
    notes: np.ndarray
    factors: tuple[np.ndarray, np.ndarray, np.ndarray] | None = None


class Routine(ABC):
    """Takes many steps at once, without the GIL."""

    #: A rough cost of a step, in products.
    cost = 20_000
    #: The number of `Steps.notes`.
    note_count: int

    @abstractmethod
    def run(self, states: np.ndarray, inputs: np.ndarray, differentiate: bool = False) -> Steps:
        """Step from [lane, variable], given inputs of [step, lane, input]."""


class Call:
    """A routine's place in a trace: its results are drivers, which `values` supplies."""

    def __init__(self, graph: Graph, key: object, routine: Routine) -> None:
        self._graph, self._key, self.routine = graph, key, routine
        self._inputs: dict[str, list[Symbol]] = {}
        self._drivers: dict[str, list[Symbol]] = {}

    @classmethod
    def within(
        cls, graph: Graph, state: Values, key: object, make: Callable[[], Routine]
    ) -> "Call":
        """Return a graph's call of the routine that ``key`` stands for. It can have only one."""
        if not _same(state, graph.state):
            graph.refuse("it integrates a flow from other values than its own state")
        graph.call = graph.call or cls(graph, key, make())
        if graph.call._key != key:
            graph.refuse(_SEVERAL)
        return graph.call

    def _results(self, kind: str, count: int, inputs: Values | None = None) -> list[Symbol]:
        if inputs is not None:
            lifted = list(map(self._graph.lift, inputs))
            if not _same(self._inputs.setdefault(kind, lifted), lifted):
                self._graph.refuse(_SEVERAL)
            if any(x.operation == "variable" for x in ordered(lifted)):
                self._graph.refuse("the parameters of its flow depend on the state")
        if kind not in self._drivers:
            self._drivers[kind] = [self._graph.new_driver() for _ in range(count)]
        return self._drivers[kind]

    def state(self, inputs: Values) -> list[Symbol]:
        """Return the next state."""
        return self._results("state", len(self._graph.state), inputs)

    def notes(self, inputs: Values) -> list[Symbol]:
        """Return, for an observable, the notes of the step that begins at the observed state."""
        return self._results("notes", self.routine.note_count, inputs)

    def require_whole_rule(self, new: Values, observed: Sequence[Symbol], still: bool) -> None:
        """Refuse a rule that does anything but call the routine."""
        expected = [] if still else self._drivers.get("state", [])
        is_bare = _same(expected, [] if still else new) and not self._graph.outside
        if not is_bare or {*map(id, ordered(observed))} & {
            *map(id, self._drivers.get("state", []))
        }:
            raise UntraceableError("it does more than to integrate a flow")

    def _matrix(self, kind: str) -> Slopes:
        size = len(self._graph.state)
        entries = self._results(kind, size * size)
        return [dict(enumerate(entries[k * size :][:size])) for k in range(size)]

    def jacobian(self) -> Slopes:
        """Return the Jacobian of a step."""
        return self._matrix("jacobian")

    def factors(self) -> list[Slopes]:
        """Return its factors, in the order in which they act."""
        mantissas, exponents = (self._results(x, len(self._graph.state)) for x in ("size", "power"))
        pairs = enumerate(zip(mantissas, exponents, strict=True))
        diagonal = [{k: self._graph.apply("scale", *pair)} for k, pair in pairs]
        return [self._matrix("right"), diagonal, self._matrix("left")]

    def values(
        self,
        start: np.ndarray,
        evaluate: Callable[[list[Symbol]], list[np.ndarray]],
        drivers: np.ndarray,
    ) -> None:
        """Fill in drivers of [step, driver, lane], from the state of [variable, lane]."""
        steps, _, lanes = drivers.shape
        given = {kind: np.empty((steps, lanes, len(x))) for kind, x in self._inputs.items()}
        for kind, table in given.items():
            for k, value in enumerate(evaluate(self._inputs[kind])):
                table[..., k] = value[..., :lanes] if np.ndim(value) else value
        found = self._run(start.T, given, steps)
        for kind, symbols in self._drivers.items():
            rows = [int(symbol.value) for symbol in symbols]
            drivers[:, rows] = found[kind].reshape(steps, lanes, -1).swapaxes(1, 2)

    def _run(
        self, start: np.ndarray, given: dict[str, np.ndarray], steps: int
    ) -> dict[str, np.ndarray]:
        inputs, later = given.get("state"), given.get("notes")
        differentiate = bool(self._drivers.keys() & {"jacobian", "left"})
        if inputs is None:
            found = {"state": np.broadcast_to(start, (steps, *start.shape))}
        elif later is not None and not differentiate and (later[0] == [inputs, later]).all():
            states, notes, _ = self.routine.run(start, np.concatenate([inputs, later[:1]]))
            return {"state": states[:-1], "notes": notes[1:]}
        else:
            states, _, factors = self.routine.run(start, inputs, differentiate)
            found = {"state": states} | (_parts(*factors) if factors else {})
        if later is not None:
            each = found["state"].reshape(-1, start.shape[1])
            found["notes"] = self.routine.run(each, later.reshape(1, len(each), -1)).notes
        return found


def _same(these: Values, those: Values) -> bool:
    return list(map(id, these)) == list(map(id, those))


def _parts(left: np.ndarray, logs: np.ndarray, right: np.ndarray) -> dict[str, np.ndarray]:
    with np.errstate(all="ignore"):
        power = np.nan_to_num(np.floor(logs / LN2), neginf=0)
        jacobian = left * np.exp(logs)[..., None, :] @ right
        size = np.exp(logs - power * LN2)
    return {"left": left, "right": right, "size": size, "power": power, "jacobian": jacobian}
