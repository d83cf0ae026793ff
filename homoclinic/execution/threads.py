"""Spreads tiles over threads, with a progress bar, and stops them all on Ctrl-C.

The threads live only for one call, so ``fork`` and callers' own threads meet no shared pool.
"""

import contextlib
import ctypes
import importlib.util
import itertools
import os
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextvars import ContextVar
from typing import TYPE_CHECKING, NoReturn, TypeAlias, TypeVar

if TYPE_CHECKING:
    from tqdm import tqdm

Task = TypeVar("Task")
Result = TypeVar("Result")

_BAR_DELAY = 2.0  # seconds before a progress bar appears by itself
_C_LIBRARY = ctypes.CDLL(None) if sys.platform == "linux" else None
_turns = itertools.count(os.getpid())
_is_single = ContextVar("is_single", default=False)


#: ``share(call, most)`` makes a call on up to so many threads at once, and waits for them all.
#: The calls must divide their work among themselves, so that any one of them could do it all.
Share: TypeAlias = Callable[[Callable[[], None], int], None]


def alone(call: Callable[[], None], most: int) -> None:
    """Share a call with no other thread."""
    call()


@contextlib.contextmanager
def single() -> Iterator[None]:
    """Start no threads from this one meanwhile, as in a task of another scheduler."""
    token = _is_single.set(True)
    try:
        yield
    finally:
        _is_single.reset(token)


def thread_count() -> int:
    """Return how many threads to use: as the environment says, or one for each available core."""
    if _is_single.get():
        return 1
    for variable in ("HOMOCLINIC_NUM_THREADS", "NUMBA_NUM_THREADS"):
        if text := os.environ.get(variable, "").strip():
            if not text.isdecimal() or int(text) < 1:
                raise ValueError(f"{variable} must be a whole number of at least 1, not {text!r}.")
            return int(text)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class Job:
    """One pass over some orbits or data. Use it in a ``with`` block."""

    def __init__(self, total: int, progress: bool | None, unit: str = "step") -> None:
        watched = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
        self._wanted = watched if progress is None else progress
        self._show_at = time.monotonic() + (0 if progress else _BAR_DELAY)
        self._total, self._is_asked = total, bool(progress)
        self._done, self._unit = 0, unit
        self._bar: tqdm[NoReturn] | None = None
        self._lock = threading.Lock()
        self._pool: ThreadPoolExecutor | None = None
        self._stopped = False

    def __enter__(self) -> "Job":
        return self

    def __exit__(self, *exception: object) -> None:
        self._stopped = True
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)
        if self._bar is not None:
            self._bar.close()

    def tick(self, work: int) -> None:
        """Count finished work. In a worker, this is also where a stopped job ends."""
        if self._stopped:
            raise CancelledError
        if not self._wanted:
            return
        with self._lock:
            self._done += work
            if self._bar is not None:
                self._bar.update(work)
            elif time.monotonic() >= self._show_at and (
                self._is_asked or not 0 < self._total <= self._done
            ):
                # In a notebook without widgets, tqdm.auto warns before it falls back on text.
                module = "tqdm.auto" if importlib.util.find_spec("ipywidgets") else "tqdm"
                self._bar = importlib.import_module(module).tqdm(
                    total=self._total or None,
                    initial=self._done,
                    unit=self._unit,
                    unit_scale=True,
                    leave=False,
                )

    def map(
        self, function: Callable[[Task], Result], tasks: Sequence[Task], threads: int
    ) -> Iterator[Result]:
        """Yield the results in order, with only a few waiting at any time."""
        if threads == 1 or len(tasks) == 1:
            yield from map(function, tasks)
            return
        self._pool = self._pool or ThreadPoolExecutor(
            threads - 1, "homoclinic", _move_apart, (_core(),)
        )
        pending: deque[tuple[Future[Result], Task]] = deque()
        for task in tasks:
            pending.append((self._pool.submit(function, task), task))
            if len(pending) > 2 * threads:
                yield _next_result(pending, function)
        while pending:
            yield _next_result(pending, function)

    def each(self, function: Callable[[Task], None], tasks: Sequence[Task]) -> None:
        """Do tasks that mostly release the GIL on every core, and count each as one."""
        for _ in self.map(function, tasks, thread_count()):
            self.tick(1)


def _next_result(
    pending: deque[tuple[Future[Result], Task]], function: Callable[[Task], Result]
) -> Result:
    """Return the first result. Rather than wait for it, take on tasks that no worker has begun."""
    for place, (future, task) in enumerate(list(pending)):
        if pending[0][0].done():
            break
        if future.cancel():
            pending[place] = (done := Future[Result]()), task
            done.set_result(function(task))
    return _await(pending.popleft()[0])


def in_parallel(function: Callable[[int], Result], count: int, unit: str) -> list[Result]:
    """Apply a function that releases the GIL to each number below ``count``, on every core."""

    def work(numbers: range) -> list[Result]:
        results = [function(number) for number in numbers]
        job.tick(len(numbers))
        return results

    size = max(1, min(16, count // 8))
    groups = [range(first, min(first + size, count)) for first in range(0, count, size)]
    with Job(count, None, unit) as job:
        return [x for results in job.map(work, groups, thread_count()) for x in results]


def tracked(items: Sequence[Task], unit: str, progress: bool | None = None) -> Iterator[Task]:
    """Yield the items of a loop, with a progress bar if that takes long."""
    with Job(len(items), progress, unit) as job:
        for item in items:
            yield item
            job.tick(1)


def _move_apart(parent: int) -> None:
    """Start a new thread on the next core, and leave it free to move.

    Linux may keep new threads on their parent's core for longer than a whole sweep takes.
    """
    if hasattr(os, "sched_setaffinity"):
        with contextlib.suppress(OSError):
            cores = sorted(os.sched_getaffinity(0))
            others = [core for core in cores if core != parent] or cores
            os.sched_setaffinity(0, [others[next(_turns) % len(others)]])
            os.sched_setaffinity(0, cores)


def _core() -> int:
    """Return the core that this thread is on, where the system says."""
    return int(_C_LIBRARY.sched_getcpu()) if _C_LIBRARY else -1


def _await(future: Future[Result]) -> Result:
    """Wait in short turns: an endless wait does not notice an interrupt on every platform."""
    while not future.done():
        try:
            future.exception(timeout=0.1)
        except TimeoutError:
            continue
    return future.result()


def tiles(
    lanes: int, steps: int, threads: int, widest: int | None = None, cost: int = 32
) -> list[slice]:
    """Split lanes into tiles: narrow ones for long runs, and wide ones for short runs.

    ``cost`` is that of a step, in products.
    """
    size = min(max(64, 2**22 // max(steps, 1)), 2048)
    size = -(-lanes // (threads * -(-lanes // (threads * size))))  # as many for each thread
    if lanes * steps * cost < 2**23:  # too little work to pay for a thread
        size = min(lanes, 2048)
    size = min(size, widest or size)
    unit = 32 if size > 16 else 8
    size = -(-size // unit) * unit
    return [slice(start, min(start + size, lanes)) for start in range(0, lanes, size)]
