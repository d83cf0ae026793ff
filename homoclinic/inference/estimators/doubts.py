"""The warnings of `estimate`: of its source, of failures, and of a law that does not fit."""

import json

import numpy as np

from homoclinic.core import varies_in_time
from homoclinic.errors import AssumptionWarning, warn
from homoclinic.inference.estimators import misfit
from homoclinic.inference.estimators.fit import Fit
from homoclinic.inference.estimators.pairs import Moments
from homoclinic.inference.estimators.records import Whole
from homoclinic.stream import DataStream, MapStream, Stream


def report_doubtful_source(
    stream: Stream, window: int | str | None, form: str | None, x_tilde: object
) -> None:
    """Warn where what is known of the source contradicts what the estimate assumes."""
    attrs = stream.attrs if isinstance(stream, DataStream) and not stream.is_single else {}
    is_orbit = attrs.get("analyzer") == "trajectory"
    recorded = json.loads(attrs["parameters"]).get("x_tilde", 0.5) if is_orbit else 0.5
    values = stream.map.parameters.values() if isinstance(stream, MapStream) else ()
    messages = {
        "A parameter changes in time, so one estimate for all of it means little. Pass window=.": (
            window is None and any(map(varies_in_time, values))
        ),
        "This is an orbit of APMap, but data are taken to have the PRV form. Pass form='ap'.": (
            is_orbit and attrs.get("map") == "APMap" and form is None
        ),
        "This orbit's x_tilde is not the 0.5 that h_estimate assumes for data. Pass x_tilde=.": (
            x_tilde is None and recorded != 0.5
        ),
    }
    for message in (message for message, holds in messages.items() if holds):
        warn(message, AssumptionWarning)


class Failures:
    """Where a cannot be estimated, and why not at the first such place of each point."""

    def __init__(self, stream: Stream, name: str) -> None:
        self._stream, self._name = stream, name
        self._causes: dict[int, str] = {}

    def note(self, points: np.ndarray, failed: np.ndarray, moments: Moments) -> None:
        """Take flags of [point, ...]."""
        failed = (failed.T & ~self._stream.lost()[points]).T
        if not failed.any():
            return
        first = np.unravel_index(np.argmax(failed), failed.shape)
        if moments.count[first] < 2:
            cause = "it has fewer than two values"
        elif moments.variance[first] == 0:
            cause = "it is constant"
        elif not np.isfinite(moments.variance[first]):
            cause = "it is not finite, as on a singular point of a map"
        elif moments.pairs[first] < 5:
            cause = "too few of its values are neighbours"
        elif moments.scatter[first] == 0 or moments.xx[first] == 0:
            cause = "its steps have no scatter"
        else:
            cause = "its variance is below the least that the AP form allows"
        self._causes.setdefault(int(points[first[0]]), cause)

    def report(self, when: str) -> None:
        """Warn of the first point."""
        if self._causes:
            point, cause = min(self._causes.items())
            flags = np.arange(self._stream.grid.size) == point
            trouble = f"a cannot be estimated from {self._name}"
            self._stream.warn_where(flags, trouble, f"{when}: {cause}.")


def report_misfit(whole: Whole, form: str | None, fit: Fit | None) -> None:
    """Warn of the first point at which the series plainly breaks the law."""
    judged = (whole.moments.variance > 0) & ~whole.stream.lost()
    signs = {sign: shows & judged for sign, shows in misfit.signs(whole, form, fit).items()}
    if (points := np.flatnonzero(np.any(list(signs.values()), axis=0))).size:
        reasons = "; ".join(sign for sign, shows in signs.items() if shows[points[0]])
        warn(
            f"The log-radial model does not fit {whole.name}{whole.stream.grid.describe(points[0])}"
            f": {reasons}. This does not look like homoclinic bursting, so the estimate and its "
            "bounds mean little.",
            AssumptionWarning,
        )
