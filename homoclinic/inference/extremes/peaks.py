"""The values above a threshold, and the clusters that they form."""

import numpy as np

from homoclinic.core import Numbers
from homoclinic.errors import whole_number
from homoclinic.labels import unless
from homoclinic.stream import BATCHES, WARNINGS, DataStream, batch_edges, events

_ROUNDING = 4 * np.finfo(np.float64).eps
_CLUSTERED = 0.8  # of the events that independent values would form


class Peaks:
    """The exceedances at each point or, with ``run``, the greatest of each event.

    Attributes
    ----------
    levels, samples, observed, gaps
        For each point: the threshold, the values to fit, and the numbers of values and of gaps.
    fields
        The statistics of `exceedances`.
    """

    def __init__(self, stream: DataStream, name: str, threshold: Numbers, run: int | None) -> None:
        self.run = None if run is None else whole_number("run", run, 1)
        level = stream.over_levels(name, threshold)
        self.levels = level.values
        self.samples: list[np.ndarray] = []
        n = stream.clock.n
        edges, totals = batch_edges(n, min(BATCHES, n)), []
        present, self.gaps, each = _exceedances(stream, name, self.levels, edges)
        for observed, (above, sample, stretches) in zip(present, each, strict=True):
            begins = np.diff(above, prepend=-np.inf) > (self.run or 1)
            begins[1:] |= np.diff(stretches) > 0
            if self.run and above.size:
                sample = np.maximum.reduceat(sample, np.flatnonzero(begins))
            self.samples.append(sample)
            counts = [np.diff(np.searchsorted(times, edges)) for times in (above, above[begins])]
            totals.append([observed, *counts])
        self.observed, count, clusters = np.sum(totals, axis=2).T
        if stream.is_lone and not count.any():
            raise ValueError(_nothing_exceeds(stream, name, self.levels))
        with np.errstate(all="ignore"):
            found = events.exceedance_fields(np.transpose(totals, (0, 2, 1))[:, None] * 1.0)
        del found[WARNINGS]  # the fits have their own warning of clusters
        unknown = stream.lacks_level
        self.fields = {
            key: x._replace(values=unless(unknown, x.values)) for key, x in found.items()
        }
        self.fields["event_level"] = level
        if run is None:
            expected = count * (1 - self.fields["exceedance_probability"].values)
            stream.warn_where(
                clusters < np.minimum(_CLUSTERED * expected, expected - 3 * np.sqrt(expected)),
                "The exceedances come in clusters",
                ", so errors and bounds that take them as independent are too narrow. Pass run= "
                "to fit the peak of each cluster.",
            )


def _exceedances(
    stream: DataStream, name: str, levels: np.ndarray, edges: list[int]
) -> tuple[np.ndarray, np.ndarray, list[list[np.ndarray]]]:
    """Return each point's count of values in each batch, its count of gaps, and its exceedances.

    Those are the numbers of their samples, their values, and the number of gaps before each.
    """
    present = np.zeros((len(levels), len(edges) - 1), np.int64)
    gaps, was_missing = np.zeros(len(levels), np.int64), np.zeros(len(levels), bool)
    found: list[list[tuple[np.ndarray, ...]]] = [[] for _ in levels]
    follows_hole = stream.clock.follows_hole()
    for samples, rows in stream.rows(name):
        follows_gap = follows_hole[samples]
        for point, values in rows:
            missing, level = np.isnan(values), levels[point]
            # A change of units can lift a value that equals the threshold above it by rounding.
            above = values > level + _ROUNDING * abs(level)
            begins = missing > np.append(was_missing[point], missing[:-1])
            stretches = gaps[point] + np.cumsum(begins | follows_gap)
            found[point].append((samples[above], values[above], stretches[above]))
            present[point] += np.diff(np.searchsorted(samples[~missing], edges))
            gaps[point], was_missing[point] = stretches[-1], missing[-1]
    return present, gaps, [list(map(np.concatenate, zip(*parts, strict=True))) for parts in found]


def _nothing_exceeds(stream: DataStream, name: str, levels: np.ndarray) -> str:
    largest = np.fmax.reduce([np.fmax.reduce(rows[0][1]) for _, rows in stream.rows(name)])
    if np.isnan(largest):
        return f"All values of {name} are missing."
    return (
        f"Nothing exceeds the threshold {levels.min():g}: the largest value of {name} is "
        f"{largest:g}. Choose a lower threshold."
    )
