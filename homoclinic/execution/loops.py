"""Compiles the plain loops with numba. All its options are here."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from homoclinic.execution.lock import LOOP_LOCK

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_registered: set[Callable[..., Any]] = set()


def compiled(
    signature: str, *helpers: Callable[..., Any], allocates: bool = True, inlines: bool = True
) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Compile a loop when it is first called, so that importing the package stays quick.

    ``helpers`` are the plain functions of its own file that it calls. Unless it ``allocates``,
    numba counts no references, which would cost more than a short helper does. Unless it
    ``inlines`` them, helpers stay calls, so that long ones with many callers compile quickly.
    """

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        made: list[Callable[Arguments, Result]] = []

        @functools.wraps(function)
        def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
            if not made:
                with LOOP_LOCK:
                    made[:] = made or [_compile(function, signature, helpers, allocates, inlines)]
            return made[0](*args, **kwargs)

        return call

    return decorate


def _compile(
    function: Callable[..., Any],
    signature: str,
    helpers: tuple[Any, ...],
    allocates: bool,
    inlines: bool,
) -> Any:
    import numba

    options: dict[str, Any] = {"error_model": "numpy"} | ({} if allocates else {"_nrt": False})
    for helper in set(helpers) - _registered:
        numba.extending.register_jitable(forceinline=inlines, **options)(helper)
        _registered.add(helper)

    jit = functools.partial(numba.njit, nogil=True, **options)
    try:
        return jit(signature, cache=True)(function)
    except Exception:  # numba's cache is damaged, or has nowhere to live
        return jit(signature)(function)
