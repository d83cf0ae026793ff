"""The abstract class of the statistics that users write."""

from abc import abstractmethod
from collections.abc import Hashable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from homoclinic.core import Parameterised, Start
from homoclinic.stream.base import Stream
from homoclinic.stream.opening import on_stream
from homoclinic.stream.options import MapOrData, RunOptions
from homoclinic.stream.statistic.evaluation import evaluate

Floats: TypeAlias = NDArray[np.float64]
Terms: TypeAlias = Mapping[str, ArrayLike]
#: Result variables by name: an array, or a dimension and an array whose first axis that is.
Results: TypeAlias = Mapping[str, ArrayLike | tuple[str, ArrayLike]]


class Statistic(Parameterised):
    """A function of means over sliding windows. Subclass it, and write `terms` and `finish`.

    An instance is an analyzer of maps and data, and is called like `moments`. Parameters are
    annotated class attributes, as on a map, and a list of values for a ``float`` or an ``int``
    sweeps it.

    Windows start at multiples of ``stride`` from the first value. One that holds a gap or an escape
    is left out, and none spans two orbits.

    Attributes
    ----------
    window, stride : int
        The values in a window, and the steps from one window to the next. Both are 1 by default,
        and may be parameters or properties.
    centered : bool
        If true, one value of the series is subtracted from all before `terms` sees them. That keeps
        the digits of a statistic that no offset should change.
    takes_gaps : bool
        If true, no window is left out. One ends at each step, and holds NaN for each gap, and for
        the steps before the first. The terms must be finite all the same.

    Examples
    --------
    >>> class Roughness(hc.Statistic):
    ...     window = 2
    ...
    ...     def terms(self, x):
    ...         before, now = x
    ...         return {"square": (now - before) ** 2}
    ...
    ...     def finish(self, square):
    ...         return {"roughness": np.sqrt(square)}
    >>> Roughness()([0, 2, 0, 2, np.nan, 9]).roughness.item()
    2.0
    """

    centered: ClassVar[bool] = False
    takes_gaps: ClassVar[bool] = False

    _settings = ("limits", "centered", "takes_gaps")
    _takes_objects = True

    @property
    def window(self) -> int:
        """The values in a window."""
        return int(vars(self).get("window", 1))

    @property
    def stride(self) -> int:
        """The steps from one window to the next."""
        return int(vars(self).get("stride", 1))

    @abstractmethod
    def terms(self, x: Floats) -> Terms:
        """Return what is to be averaged, by name.

        ``x`` holds many windows at once, and is read-only. Its first axis is the window, oldest
        value first. A term has the shape of ``x[0]``, or one more leading axis, and must depend on
        its own window alone.
        """

    if TYPE_CHECKING:
        finish: ClassVar[Any]  # its arguments are those of each subclass
    else:

        @abstractmethod
        def finish(self, **means: Floats) -> Results:
            """Return the result variables by name, from the mean of each term.

            A leading axis of a term is still first. A variable is an array, or
            ``(dimension, array)`` if it has such an axis.
            """

    def coords(self) -> Mapping[str, ArrayLike]:
        """Return the labels of the dimensions that `finish` names. By default they count from 0."""
        return {}

    def summed_terms(self, series: Floats) -> Terms | None:
        """Return each term's sum over all windows of ``series``, where there is a quicker way.

        ``series`` is a stretch as [time, column], and the sums are over time. By default this gives
        None, and `terms` serves. It always does near a gap, unless the statistic `takes_gaps`.
        """
        return None

    def __call__(
        self,
        source: MapOrData,
        n: int | None = None,
        *,
        observe: str | None = None,
        dim: Hashable = "time",
        u0: Start = None,
        transient: int | None = None,
        ensemble: int | None = None,
        seed: int | None = None,
        nudge: bool = True,
        progress: bool | None = None,
    ) -> xr.Dataset:
        """Measure the statistic of one observable. The arguments are those of `moments`.

        The result has the variables of `finish`, each with a ``_stderr``.
        """
        run = RunOptions(n, dim, u0, transient, ensemble, seed, nudge, progress)
        return on_stream(_measure, source, run, self, observe)


def _measure(stream: Stream, statistic: Statistic, observe: str | None) -> xr.Dataset:
    name = stream.choose_one(observe, "w")
    fields, coords = evaluate(stream, statistic, name)
    taken = {*vars(RunOptions()), "observe"}
    options = {"parameter_" * (k in taken) + k: x for k, x in statistic.parameters.items()}
    return stream.result(type(statistic).__name__, fields, {"observe": name, **options}, coords)
