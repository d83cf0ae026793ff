"""The sizes that are refused before anything is allocated, compiled or run."""

import contextlib
import math
import os
import shutil
import tempfile
from pathlib import Path

import numpy as np

#: The most steps of one orbit, with its transient, which take about a day. And those of all orbits.
MOST_STEPS, MOST_STEPS_IN_ALL = 10**12, 10**15

_SURELY_FITS = 2**24  # numbers
_ASSUMED_MEMORY = 2**36  # bytes, where the system does not say


def require_steps(steps: float, orbits: int = 1, advice: str = "Take fewer steps.") -> None:
    """Refuse a run that would never end."""
    for count, limit, what in (
        (steps, MOST_STEPS, "an orbit"),
        (steps * orbits, MOST_STEPS_IN_ALL, "all orbits together"),
    ):
        if count > limit:
            raise ValueError(
                f"The run is too long: it takes {count:.3g} steps of {what}, and the limit is "
                f"{limit:.0e}. {advice}"
            )


def require_memory(numbers: float, advice: str) -> None:
    """Refuse work on so many float64, if they exceed the memory that this process may have."""
    if numbers > _SURELY_FITS and 8 * numbers > (memory := host_memory()):
        raise ValueError(
            f"The result is too large: {numbers:.3g} numbers take {8 * numbers / 1e9:,.1f} GB, "
            f"and the limit is the {memory / 1e9:,.1f} GB of memory that there are. {advice}"
        )


def room_for(numbers: int) -> int:
    """Return so many float64 if they fit in memory, or else how many do."""
    return numbers if numbers <= _SURELY_FITS else min(numbers, host_memory() // 8)


def large_array(shape: tuple[int, ...], may_spill: bool, advice: str) -> np.ndarray:
    """Return an empty array. If it ``may_spill``, a large one lies in a file that has no name."""
    size = math.prod(shape)
    if not may_spill or size <= 2 * _SURELY_FITS:
        require_memory(size, advice)
        return np.empty(shape)
    folder = tempfile.gettempdir()
    if 8 * size > (free := shutil.disk_usage(folder).free):
        raise ValueError(
            f"The result is too large: it takes {8 * size / 1e9:,.1f} GB, and the limit is the "
            f"{free / 1e9:,.1f} GB that are free in {folder}. Set TMPDIR. Or: {advice}"
        )
    with tempfile.TemporaryFile() as file:
        return np.asarray(np.memmap(file, np.float64, "w+", shape=shape))


def host_memory() -> int:
    """Return the least of the machine's memory, a container's, and what ``ulimit`` leaves."""
    limits = [_physical()]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path("/sys/fs/cgroup", name).read_text()))
    with contextlib.suppress(ImportError, OSError):
        import resource

        pages = Path("/proc/self/statm").read_text().split()
        for kind, used in ((resource.RLIMIT_AS, pages[0]), (resource.RLIMIT_DATA, pages[5])):
            if (cap := resource.getrlimit(kind)[0]) != resource.RLIM_INFINITY:
                limits.append(cap - int(used) * resource.getpagesize())
    return min(limits)


def _physical() -> int:
    with contextlib.suppress(AttributeError, ValueError):
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with contextlib.suppress(AttributeError, OSError):
        import ctypes

        kilobytes = ctypes.c_uint64()
        windows = getattr(ctypes, "windll").kernel32  # noqa: B009
        if windows.GetPhysicallyInstalledSystemMemory(ctypes.byref(kilobytes)):
            return 1024 * kilobytes.value
    return _ASSUMED_MEMORY
