"""The power spectral density, by Welch's method."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from homoclinic.core import Start
from homoclinic.errors import whole_number
from homoclinic.labels import Coords, Fields, coordinate, named_after, power_of
from homoclinic.stream import (
    Floats,
    MapOrData,
    Observe,
    Results,
    RunOptions,
    Statistic,
    Stream,
    Terms,
    evaluate,
    on_stream,
)


def power_spectrum(
    source: MapOrData,
    n: int | None = None,
    segment: int = 256,
    *,
    observe: Observe = None,
    dim: Hashable = "time",
    u0: Start = None,
    transient: int | None = None,
    ensemble: int | None = None,
    seed: int | None = None,
    nudge: bool = True,
    progress: bool | None = None,
) -> xr.Dataset:
    """Measure the one-sided power spectral density (Welch, 1967).

    As in ``scipy.signal.welch`` with its defaults, segments overlap by half, lose their own mean,
    and get a Hann window. One that holds a gap is left out.

    Parameters
    ----------
    source, n, observe, dim, u0, transient, ensemble, seed, nudge, progress
        As in `moments`.
    segment : int
        The values in a segment.

    Returns
    -------
    Dataset
        ``w_power`` and its ``_stderr`` over ``frequency``, named after the observable. Frequencies
        are in hertz for dated data, in cycles for each unit of any other time coordinate, and else
        in cycles a step.

    Examples
    --------
    >>> time = np.arange(4096) / 64
    >>> found = hc.power_spectrum(xr.DataArray(np.sin(2 * np.pi * 5 * time), {"time": time}))
    >>> found.x_power.idxmax().item()
    5.0
    """
    run = RunOptions(n, dim, u0, transient, ensemble, seed, nudge, progress)
    return on_stream(_power_spectrum, source, run, whole_number("segment", segment, 2), observe)


def _power_spectrum(stream: Stream, segment: int, observe: Observe) -> xr.Dataset:
    names, (step, unit) = stream.choose(observe, "w"), stream.sampling()
    rate = "Hz" if unit == "s" else power_of(unit, -1)
    fields: Fields = {}
    for name in names:
        found = evaluate(stream, PowerSpectrum(segment=segment, step=step), name)[0]
        squared = power_of(stream.units(name), 2)
        units = squared and (f"{squared}/Hz" if unit == "s" else f"{squared} {unit}")
        fields |= named_after(name, {key: x._replace(units=units) for key, x in found.items()})
    frequencies = np.fft.rfftfreq(segment, step)
    coords: Coords = {"frequency": coordinate("frequency", frequencies, "frequency", rate)}
    return stream.result("power_spectrum", fields, {"segment": segment, "observe": names}, coords)


class PowerSpectrum(Statistic):
    """The mean periodogram of segments whose values are ``step`` apart in time."""

    segment: int = 256
    step: float = 1.0

    @property
    def window(self) -> int:
        """A segment."""
        return self.segment

    @property
    def stride(self) -> int:
        """Half a segment."""
        return self.segment - self.segment // 2

    def _hann(self) -> Floats:
        return np.sin(np.pi * np.arange(self.segment) / self.segment) ** 2

    def terms(self, x: Floats) -> Terms:
        """Give each segment's periodogram."""
        from scipy import fft

        rows = np.subtract(x.T, x[0][:, None], order="C")  # or an offset would spoil the mean
        rows -= rows.mean(axis=1, keepdims=True)
        spectrum = fft.rfft(rows * self._hann())
        return {"periodogram": (spectrum.real**2 + spectrum.imag**2).T}

    def finish(self, periodogram: Floats) -> Results:
        """Scale to a density, and fold in the negative frequencies."""
        power = periodogram * self.step / np.sum(self._hann() ** 2)
        power[1 : (self.segment + 1) // 2] *= 2
        return {"power": ("frequency", power)}
