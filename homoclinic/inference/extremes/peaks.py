"""The values above a threshold, and the clusters that they form."""

from typing import Any

import numpy as np

from homoclinic.errors import whole_number
from homoclinic.labels import Field
from homoclinic.stream.base import BATCHES, batch_edges
from homoclinic.stream.recording import Recording
from homoclinic.stream.uncertainty import DOUBTS, estimate_with_errors

_ROUNDING = 4 * np.finfo(np.float64).eps
_CLUSTERED = 0.8  # of the events that independent values would form


class Peaks:
    """The exceedances at each point or, with ``run``, the greatest of each event.

    Attributes
    ----------
    levels, samples, observed
        For each point: the threshold, the values to fit, and the number of values not missing.
    fields
        The statistics of `exceedances`.
    """

    def __init__(self, recording: Recording, threshold: Any, run: int | None) -> None:
        self.run = None if run is None else whole_number("run", run, 1)
        self.levels = recording.levels(threshold)
        self.samples: list[np.ndarray] = []
        n = recording.source.n
        edges, totals = batch_edges(n, min(BATCHES, n)), []
        present, found = _exceedances(recording, self.levels, edges)
        for observed, (above, sample, stretches) in zip(present, found, strict=True):
            begins = np.diff(above, prepend=-np.inf) > (self.run or 1)
            begins[1:] |= np.diff(stretches) > 0
            if self.run and above.size:
                sample = np.maximum.reduceat(sample, np.flatnonzero(begins))
            self.samples.append(sample)
            counts = [np.diff(np.searchsorted(times, edges)) for times in (above, above[begins])]
            totals.append([observed, *counts])
        self.observed, count, events = np.sum(totals, axis=2).T
        if not count.any():
            raise ValueError(_nothing_exceeds(recording, self.levels))
        with np.errstate(all="ignore"):
            self.fields = estimate_with_errors(
                np.transpose(totals, (0, 2, 1))[:, None].astype(np.float64),
                lambda sums: {
                    "exceedance_probability": sums[..., 1] / sums[..., 0],
                    "extremal_index": sums[..., 2] / sums[..., 1],
                },
                {
                    "exceedance_probability": "exceedance probability",
                    "extremal_index": "extremal index",
                },
            )
        del self.fields[DOUBTS]  # the fits have their own warning of clusters
        self.fields |= {
            "exceedance_count": Field(count, "number of exceedances"),
            "event_count": Field(events, "number of events"),
        } | recording.level_field(self.levels)
        if run is None:
            expected = count * (1 - self.fields["exceedance_probability"].values)
            recording.source.caution(
                events < np.minimum(_CLUSTERED * expected, expected - 3 * np.sqrt(expected)),
                "The exceedances come in clusters",
                ", so errors and bounds that take them as independent are too narrow. Pass run= "
                "to fit the peak of each cluster.",
            )


def _exceedances(
    recording: Recording, levels: np.ndarray, edges: list[int]
) -> tuple[np.ndarray, list[list[np.ndarray]]]:
    """Return each point's count of values in each batch, and its exceedances.

    Those are the numbers of their samples, their values, and the number of gaps before each.
    """
    present = np.zeros((len(levels), len(edges) - 1), np.int64)
    gaps = np.zeros(len(levels), np.int64)
    found: list[list[tuple[np.ndarray, ...]]] = [[] for _ in levels]
    for samples, rows in recording.pieces():
        follows_gap = recording.clock.follows_gap(samples)
        for point, (values, level) in enumerate(zip(rows, levels, strict=True)):
            missing = np.isnan(values)
            # A change of units can lift a value that equals the threshold above it by rounding.
            above = values > level + _ROUNDING * abs(level)
            stretches = gaps[point] + np.cumsum(missing | follows_gap)
            found[point].append((samples[above], values[above], stretches[above]))
            present[point] += np.diff(np.searchsorted(samples[~missing], edges))
            gaps[point] = stretches[-1]
    return present, [list(map(np.concatenate, zip(*parts, strict=True))) for parts in found]


def _nothing_exceeds(recording: Recording, levels: np.ndarray) -> str:
    largest = np.fmax.reduce([np.fmax.reduce(rows, None) for _, rows in recording.pieces()])
    if np.isnan(largest):
        return f"All values of {recording.name} are missing."
    return (
        f"Nothing exceeds the threshold {levels.min():g}: the largest value of {recording.name} "
        f"is {largest:g}. Choose a lower threshold."
    )
