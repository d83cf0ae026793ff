"""What the estimators may ask of a source: over all of its time, or in windows that slide."""

import functools
from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from homoclinic.core import Probe, tracked
from homoclinic.inference.estimators import envelope, likelihood, pairs
from homoclinic.inference.estimators.fit import Fit
from homoclinic.inference.estimators.pairs import Moments
from homoclinic.labels import Field, Fields
from homoclinic.limits import require_memory
from homoclinic.stream import TABLE_BATCHES, Reduction, Stream, Tables, Tally

# How often a window is fitted anew while it moves by its own length. So the cost of a series is
# the same for any window.
_ENVELOPE_FITS, _LIKELIHOOD_FITS = 32, 4
_FEWEST_PAIRS = 4


class Record(ABC):
    """Each result has the shape of ``moments``. One that a bad value spoils is NaN there."""

    moments: Moments

    def __init__(self, stream: Stream, name: str) -> None:
        self.stream, self.name = stream, name

    @functools.cached_property
    def series(self) -> np.ndarray:
        """All values, as [point, member, time]."""
        return self.stream.load(self.name)

    @abstractmethod
    def lines(self) -> np.ndarray:
        """Return the lower envelopes, as `envelope.lines` does."""

    @abstractmethod
    def posterior(
        self, wanted: np.ndarray, form: str | None, most: int | None = None
    ) -> tuple[Fit, np.ndarray]:
        """Return what `likelihood.fit` does, where wanted. It need use only the ``most`` first."""

    def _posterior(self, members: np.ndarray, moments: Moments, form: str | None) -> list[float]:
        if not (moments.pairs >= _FEWEST_PAIRS and moments.scatter > 0):
            return [np.nan] * 7
        apart = np.pad(members, [(0, 0), (0, 1)], constant_values=np.nan).ravel()
        fit, quiet = likelihood.fit(apart, moments, form)
        return [*fit, quiet]


class Whole(Record):
    """One pass gives the moments and the envelope, in memory that does not grow with time."""

    def __init__(self, stream: Stream, name: str, with_lines: bool) -> None:
        super().__init__(stream, name)

        def begin(points: np.ndarray, batches: int) -> Tally:
            marks, last = np.full((len(points), 2), np.nan), np.full(len(points), np.nan)
            sums = np.zeros((len(points), batches, *pairs.SUMS))
            hulls = np.zeros((len(points), batches, envelope.CORNERS, 2))
            sizes = np.zeros((len(points), batches), np.int64)

            def add(block: np.ndarray, batch: int) -> None:
                pairs.add(block[0], marks, sums, batch)
                if with_lines:
                    envelope.add(block[0], last, hulls, sizes, batch)

            return Tally(add, {"marks": marks, "sums": sums, "hulls": hulls, "sizes": sizes})

        def finish(tables: Tables, points: np.ndarray) -> Fields:
            origins = tables["marks"][..., 0]
            moments, skewness = pairs.pooled(tables["sums"].sum(axis=2), origins)
            lines = np.full((len(points), 3), np.nan)
            # Only corners of the batches' hulls can lie on the envelope, or very near it.
            used = np.arange(envelope.CORNERS) < tables["sizes"][..., None]
            for k in range(len(points) * with_lines):
                x, y = tables["hulls"][k][used[k]].T[:, None]
                lines[k] = envelope.lines(x, y, np.array([x.size]), x.size, moments.start[[k]])
            found = {**vars(moments), "skewness": skewness, "lines": lines}
            found["wander"] = pairs.wander(tables["sums"], origins)
            return {key: Field(values, "") for key, values in found.items()}

        size = 2 * envelope.CORNERS + 64
        fields = stream.reduce(Reduction([Probe(name)], begin, finish, TABLE_BATCHES, size=size))
        self._lines, self.skewness = fields.pop("lines").values, fields.pop("skewness").values
        self.wander = fields.pop("wander").values
        self.moments = Moments(**{key: field.values for key, field in fields.items()})
        if stream.is_gapless:
            self.moments.variance[self.moments.count < stream.n * stream.members] = np.nan

    def lines(self) -> np.ndarray:
        """Return the envelopes of the first pass."""
        return self._lines

    def posterior(
        self, wanted: np.ndarray, form: str | None, most: int | None = None
    ) -> tuple[Fit, np.ndarray]:
        """Load the series, and fit one point after another."""
        found = np.full((7, len(wanted)), np.nan)
        if wanted.any():
            is_cut = most is not None and self.stream.n > most
            series = self.stream.load(self.name, most) if is_cut else self.series
        for k in tracked(np.flatnonzero(wanted).tolist(), "fit", self.stream.progress):
            steps = np.asarray(np.isfinite(np.diff(series[k])).sum())
            found[:, k] = self._posterior(series[k], replace(self.moments.at(k), pairs=steps), form)
        return Fit(*found[:6]), found[6]


class Sliding(Record):
    """The window that ends at each time. A costly fit is held until the next one is due."""

    def __init__(self, stream: Stream, name: str, window: int, with_pairs: bool) -> None:
        super().__init__(stream, name)
        if window > stream.n:
            raise ValueError(f"The window of {window} is longer than the series of {stream.n}.")
        size = stream.grid.size * stream.n
        require_memory((8 * stream.members + 48) * size, "Take fewer steps, or no window.")
        self._window = window
        spoilt = np.isinf(self.series) | (np.isnan(self.series) & stream.is_gapless)
        self.series = np.where(spoilt, np.nan, self.series)
        self.moments = pairs.rolling(self.series, window, with_pairs)
        faults = np.pad(spoilt.any(axis=1).cumsum(axis=1), [(0, 0), (window, 0)])
        self.moments.variance[faults[:, window:] > faults[:, :-window]] = np.nan
        self.moments.variance[:, : window - 1] = np.nan

    def _due(self, fits: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the times of the fits, and which of them holds at each time."""
        hop = max(1, self._window // fits)
        latest = np.maximum(np.arange(self.stream.n) - self._window + 1, 0) // hop
        return np.arange(self._window - 1, self.stream.n, hop), latest

    def lines(self) -> np.ndarray:
        """Fit the envelope whenever it is due."""
        times, latest = self._due(_ENVELOPE_FITS)
        found = [
            envelope.lines(own[:, :-1], own[:, 1:], times, self._window - 1, middles[times])
            for own, middles in zip(self.series, self.moments.start, strict=True)
        ]
        return np.array(found)[:, latest]

    def posterior(
        self, wanted: np.ndarray, form: str | None, most: int | None = None
    ) -> tuple[Fit, np.ndarray]:
        """Fit the likelihood whenever it is due."""
        times, latest = self._due(_LIKELIHOOD_FITS)
        found = np.full((7, len(wanted), len(times)), np.nan)
        for point, k in tracked(
            np.argwhere(wanted[:, times]).tolist(), "fit", self.stream.progress
        ):
            members = self.series[point, :, times[k] + 1 - self._window : times[k] + 1]
            found[:, point, k] = self._posterior(members, self.moments.at((point, times[k])), form)
        return Fit(*found[:6, :, latest]), found[6][:, latest]
