"""The conformance test of a statistic."""

import copy
from collections.abc import Iterator

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from homoclinic.analyzers.trajectory import trajectory
from homoclinic.core import real_array
from homoclinic.maps.radial import LogRadialMap
from homoclinic.stream import Statistic, Terms
from homoclinic.testing.report import run_checks

_WINDOWS, _LONGEST = 4000, 200_000


def check_statistic(statistic: Statistic | type[Statistic], data: ArrayLike | None = None) -> None:
    """Check that a statistic keeps the promises on which its streaming relies.

    Its terms and results must have the right shapes and names, and be finite. Streamed, with gaps,
    it must equal `Statistic.terms` and `Statistic.finish` called once on all windows, and a series
    must give the same beside others as alone. If it is ``centered``, an offset must not matter.

    Parameters
    ----------
    statistic : Statistic, or a subclass
        A class is checked at its default parameters, and a sweep at its two ends.
    data : 1-D array, optional
        A series on which the statistic is defined. By default the w of `LogRadialMap`, which is
        positive, skewed and correlated.

    Raises
    ------
    AssertionError
        With one line for each check that fails, which begins with the check's name.

    Examples
    --------
    >>> class Variance(hc.Statistic):
    ...     def terms(self, x):
    ...         return {"square": (x[0] - x.mean()) ** 2}
    ...
    ...     def finish(self, square):
    ...         return {"variance": square}
    >>> hc.testing.check_statistic(Variance)  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    AssertionError: Variance does not conform:
    - run: ValueError: The term 'square' of Variance depends on other windows than its own...
    """
    values = None if data is None else real_array("data", data)
    if values is not None and values.ndim != 1:
        raise ValueError(f"data must be one series, not an array of shape {values.shape}.")
    checks = {"value": _value, "finite": _finite, "windows": _windows, "series": _series}
    run_checks(statistic, Statistic, "statistic", lambda one: _Sample(one, values), checks)


class _Sample:
    """A statistic, a series for it, and its result on that."""

    def __init__(self, statistic: Statistic, values: np.ndarray | None) -> None:
        self.statistic = statistic
        if values is None:
            steps = min(_WINDOWS * statistic.stride, _LONGEST) + 20 * statistic.window
            values = trajectory(LogRadialMap(), steps, seed=0)["w"].to_numpy()
        self.values = values
        self.result = statistic(values)


def _differences(found: xr.Dataset, expected: Terms, cause: str) -> Iterator[str]:
    for name, values in expected.items():
        one, other = found[name].to_numpy(), np.asarray(values)
        room = 1e-9 * np.max(abs(one), initial=0, where=np.isfinite(one))
        if not np.allclose(one, other, 1e-6, room, equal_nan=True):
            yield f"{name} {cause}"


def _estimates(result: xr.Dataset) -> dict[str, xr.DataArray]:
    return {str(name): x for name, x in result.items() if f"{name}_stderr" in result}


def _value(sample: _Sample) -> Iterator[str]:
    statistic = sample.statistic
    for kind, other in {"copy": copy.deepcopy(statistic), "replace()": statistic.replace()}.items():
        again = _estimates(other(sample.values))
        yield from _differences(sample.result, again, f"differs in a second run, on its {kind}.")


def _finite(sample: _Sample) -> Iterator[str]:
    for name, values in _estimates(sample.result).items():
        if not np.isfinite(values).any():
            yield f"{name} is not finite. If the statistic needs other values, pass data=."


def _windows(sample: _Sample) -> Iterator[str]:
    statistic, values = sample.statistic, sample.values.copy()
    values[len(values) // 3] = np.nan
    # Another origin than the stream's own, which must not matter to a centred statistic.
    origin = np.nanmedian(values) if statistic.centered else 0
    before = np.full(statistic.takes_gaps * (statistic.window - 1), np.nan)
    x = np.lib.stride_tricks.sliding_window_view(np.r_[before, values - origin], statistic.window)
    x = x[:: statistic.stride]
    terms = statistic.terms(x[statistic.takes_gaps | ~np.isnan(x).any(axis=1)].T)
    means = {name: np.mean(np.asarray(term), axis=-1) for name, term in terms.items()}
    found = statistic(values)
    try:
        whole = statistic.finish(**{name: x[..., None] for name, x in means.items()})
        expected = {k: np.reshape(_bare(x), found[k].shape) for k, x in whole.items()}
    except (TypeError, ValueError, IndexError):  # it was written for one series
        expected = {name: _bare(x) for name, x in statistic.finish(**means).items()}
    cause = "an offset, though it is centered" if statistic.centered else "other windows"
    text = f"differs between streaming and all windows at once. Does a term depend on {cause}?"
    yield from _differences(found, expected, text)


def _bare(result: ArrayLike | tuple[str, ArrayLike]) -> np.ndarray:
    return np.asarray(result[1] if isinstance(result, tuple) else result)


def _series(sample: _Sample) -> Iterator[str]:
    beside = sample.statistic(np.c_[sample.values[::-1], sample.values]).isel(dim_1=1)
    cause = "changes when another series is measured beside it."
    yield from _differences(sample.result, _estimates(beside), cause)
