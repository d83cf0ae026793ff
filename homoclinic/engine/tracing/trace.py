"""Runs a Python function on symbols, down every branch, to get its expressions."""

import linecache
import pickle
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from types import FunctionType

from homoclinic.engine.lock import LOCK
from homoclinic.engine.system import Values
from homoclinic.engine.tracing import math_module, references
from homoclinic.engine.tracing.graph import Graph, Symbol, UntraceableError
from homoclinic.errors import is_ours

MAX_PATHS = 1024
MAX_DECISIONS = 128

_IMPURE = (
    "The rule or an observable may give different results for the same arguments. It must not "
    "draw random numbers or keep a count: subclass RandomMap and declare `noise`, or add a state "
    "variable."
)


def trace(graph: Graph, function: Callable[[], Values], sources: Iterable[object]) -> list[Symbol]:
    """Return the expressions that ``function`` computes from the symbols that it closes over.

    ``sources`` are the user's functions behind it. Any failure becomes an ``UntraceableError``
    that names the line: whether it is a true error shows when the function runs on numbers.
    """
    with LOCK, ExitStack() as undo:
        while True:
            graph.refusal = None
            try:
                first = _Explorer(graph, function).explore([])
                second = _Explorer(graph, function).explore([])
                break
            except Exception as error:
                cause = graph.refusal or error
                frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
                frames += [frame for frame, _ in traceback.walk_tb(cause.__traceback__)]
                theirs = [frame for frame in frames if not is_ours(frame.f_code.co_filename)]
                functions = [
                    x for x in references.reachable(sources) if isinstance(x, FunctionType)
                ]
                if graph.refusal is None or not math_module.install(theirs, functions, undo):
                    raise UntraceableError(_explain(error, cause)) from error
            finally:
                graph.decide = None
    if any(one is not other for one, other in zip(first, second, strict=True)):
        raise ValueError(_IMPURE)
    return first


@contextmanager
def refusing_draws(sources: Iterable[object]) -> Iterator[None]:
    """Raise an error if the user's functions draw random numbers inside this block.

    A trace would freeze one draw into the kernel. Tracing twice shows most draws, but not one that
    only decides a rare branch, as in ``if random() < 0.01``. The generator's state does.
    """
    generators = references.generators(sources)
    before = list(map(pickle.dumps, generators))
    yield
    if list(map(pickle.dumps, generators)) != before:
        raise ValueError(_IMPURE)


class _Explorer:
    """Calls a function once for each way through its branches, and joins the results."""

    def __init__(self, graph: Graph, function: Callable[[], Values]) -> None:
        self._graph = graph
        self._function = function
        self._paths = 0

    def explore(self, forced: list[bool]) -> list[Symbol]:
        """Return the results over all paths that begin with the ``forced`` answers."""
        graph = self._graph
        taken: dict[int, tuple[Symbol, bool]] = {}
        self._paths += 1

        def decide(condition: Symbol) -> bool:
            if len(taken) >= MAX_DECISIONS:
                graph.refuse("it loops for as long as a variable says")
            if self._paths > MAX_PATHS:
                graph.refuse(f"its branches make over {MAX_PATHS} paths (np.where makes none)")
            answer = forced[len(taken)] if len(taken) < len(forced) else True
            return taken.setdefault(condition.index, (condition, answer))[1]

        graph.decide = decide
        results = [graph.lift(value) for value in self._function()]
        if graph.refusal is not None:
            raise graph.refusal
        path = list(taken.values())
        for depth in reversed(range(len(forced), len(path))):
            others = self.explore([answer for _, answer in path[:depth]] + [False])
            pairs = zip(results, others, strict=True)
            results = [graph.apply("where", path[depth][0], yes, no) for yes, no in pairs]
        return results


def _explain(error: Exception, cause: Exception) -> str:
    """Name the deepest line of the user's own code, and what went wrong there."""
    reason = str(cause)
    if not isinstance(cause, UntraceableError):
        reason = f"{type(cause).__name__}: {reason.partition(chr(10))[0]}"
    places = [
        (frame.f_code.co_filename, line)
        for frame, line in traceback.walk_tb(error.__traceback__)
        if not is_ours(frame.f_code.co_filename)
    ]
    if not places:
        return reason
    own = [place for place in places if not references.is_library(place[0])]
    filename, line = own[-1] if own else places[0]
    text = linecache.getline(filename, line).strip()
    return f"{reason}, at line {line} of {Path(filename).name}" + (f" (`{text}`)" if text else "")
