"""Data with their times, for analyzers that need more than running totals."""

import copy
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from homoclinic.core import DiscreteMap, Thresholds
from homoclinic.errors import require_memory
from homoclinic.grid import Grid
from homoclinic.labels import Field
from homoclinic.stream.base import Probe
from homoclinic.stream.clock import Clock, unit_of
from homoclinic.stream.data import DataSource

_PIECE = 2**16  # samples, enough to outweigh a loop in Python over the series


class Recording:
    """One observable at each point of a grid, which takes in the thresholds if there are any."""

    def __init__(self, data: Any, observe: str | None, dim: Hashable, max_step: Any = None) -> None:
        if isinstance(data, DiscreteMap):
            raise TypeError("This takes data, not a map. Pass hc.trajectory(map, n).")
        if isinstance(data, xr.DataArray) and data.ndim == 1 and dim == "time":
            dim = data.dims[0]
        self.source = source = DataSource(data, dim)
        self.name, *others = source.choose(observe, "r")
        if others:
            raise ValueError(f"Choose one observable, not {', '.join([self.name, *others])}.")
        stored = source.stored(self.name)
        attrs = stored.attrs if self.name in source.series else {}
        self.title = str(attrs.get("long_name", self.name))
        self.units = unit_of(stored) if attrs else {}
        self.clock = Clock(stored, dim, max_step)
        self._reader = copy.copy(source)  # whose grid the thresholds do not widen

    def levels(self, threshold: Any) -> np.ndarray:
        """Widen the grid by the dimensions of the thresholds, and return one for each point."""
        if threshold is None:
            raise TypeError("threshold must be a number, a list or a DataArray, not None.")
        source = self.source
        given = Thresholds(source.grid, threshold, None)
        for dim in given.sizes:
            source.require_free("threshold", dim)
        levels = source.comparable(self.name, given.values).ravel()
        if not levels.size or not np.isfinite(levels).all():
            raise ValueError(f"threshold must be one or more finite numbers, not {threshold}.")
        if ((levels == 0) & (given.values.sign.ravel() != 0)).any():
            raise ValueError(f"The threshold is beyond float64. Use the logarithm of {self.name}.")
        added = xr.DataArray(np.zeros(tuple(given.sizes.values())), given.coords, list(given.sizes))
        source.grid = Grid({"the data": source.grid.template(), "threshold": added})
        return levels

    def pieces(self) -> Iterator[tuple[np.ndarray, list[np.ndarray]]]:
        """Yield the numbers of consecutive samples, with their values at each point."""
        for samples, table in self._tables():
            yield samples, self._by_point(table)

    def take(self, samples: np.ndarray) -> list[np.ndarray]:
        """Return the values of these samples, given in rising order, at each point."""
        require_memory(self._reader.grid.size * len(samples), "Pass fewer series at a time.")
        taken = np.empty((self._reader.grid.size, len(samples)))
        for read, table in self._tables():
            within = slice(*np.searchsorted(samples, [read[0], read[-1] + 1]))
            taken[:, within] = table[:, samples[within] - read[0]]
        return self._by_point(taken)

    def _tables(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        grid, start = self._reader.grid, 0
        for block in self._reader.blocks([Probe(self.name)], range(grid.size), _PIECE):
            if (infinite := np.isinf(block[0]).any(axis=0)).any():
                raise ValueError(
                    f"{self.name} is infinite at times{grid.describe(int(infinite.argmax()))}. "
                    "Replace those values by NaN, which marks a gap."
                )
            yield start + np.arange(block.shape[1]), np.ascontiguousarray(block[0].T)
            start += block.shape[1]

    def _by_point(self, table: np.ndarray) -> list[np.ndarray]:
        return [row for row in table for _ in range(self.source.grid.size // len(table))]

    def result(
        self,
        analyzer: str,
        fields: dict[str, Field],
        options: Mapping[str, Any],
        in_units: Sequence[str],
    ) -> xr.Dataset:
        """Label the fields. Those named by ``in_units`` get the units of the data."""
        result = self.source.result(analyzer, fields, {"observe": self.name, **options})
        for name in in_units:
            result[name].attrs |= self.units
        if "threshold" in result.dims and "threshold" in result.coords:
            result["threshold"].attrs |= self.units
        return result

    def level_field(self, levels: np.ndarray) -> dict[str, Field]:
        """Record the thresholds as the analyzers of events do."""
        return {"event_level": Field(levels, f"level of an event in {self.name}")}


def padded(rows: Sequence[np.ndarray]) -> np.ndarray:
    """Stack rows of different lengths, with NaN after the end of each."""
    table = np.full((len(rows), max(map(len, rows))), np.nan)
    for place, row in zip(table, rows, strict=True):
        place[: len(row)] = row
    return table
