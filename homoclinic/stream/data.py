"""Recorded or stored series as a source."""

from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from homoclinic import labels
from homoclinic.engine.system import Probe
from homoclinic.engine.threads import Job
from homoclinic.engine.wide import Wide
from homoclinic.grid import Grid
from homoclinic.labels import Coords, Field
from homoclinic.stream.base import Source, Statistic, Tables, feed
from homoclinic.stream.series import named_series

_BLOCK = 2**20  # values read at a time
_LARGEST_CHUNK = 2**25


class DataSource(Source):
    """Series along one dimension. NaN is a gap. Lazy arrays are read a piece at a time."""

    members = 1
    is_gapless = False

    def __init__(self, data: Any, dim: Hashable, progress: bool | None = None) -> None:
        dims = getattr(data, "dims", ())
        if dim == "time" and dim not in dims and "burst" in dims:  # the result of `bursts`
            dim = "burst"
        self.dim, self.progress = dim, progress
        self.is_single = not isinstance(data, xr.Dataset | pd.DataFrame)
        self.name = "The series" if self.is_single else "The Dataset"
        self.series = named_series(data, dim)
        first = next(iter(self.series.values()))
        self.n = first.sizes[dim]
        if not first.size:
            raise ValueError("The data have no values.")
        self.names = list(self.series)
        self.names += [
            other
            for name, other in (("r", "w"), ("w", "r"))
            if name in self.series and other not in self.series
        ]
        self._origin = getattr(data, "attrs", {})
        self.grid = Grid(self.series, without=dim)

    def choose(self, observe: Any, usual: str) -> list[str]:
        """Return the names to observe, whose dimensions then make the grid."""
        names = super().choose(observe, self.names[0] if self.is_single else usual)
        self.grid = Grid({name: self.stored(name) for name in names}, without=self.dim)
        return names

    def stored(self, name: str) -> xr.DataArray:
        """Return the series of this name, or that from which it is derived."""
        return self.series[name if name in self.series else "r" if name == "w" else "w"]

    def time_coordinates(self) -> dict[Hashable, xr.Variable]:
        """Return the labels of the times, which count from 0 if the data have none."""
        found = self.stored(self.names[0]).coords.variables
        own = {name: variable for name, variable in found.items() if variable.dims == (self.dim,)}
        return {self.dim: labels.coordinate([self.dim], np.arange(self.n), str(self.dim)), **own}

    def is_log_height(self, name: str) -> bool:
        """Tell by the mark that `trajectory` leaves."""
        if name not in self.series:
            return name == "w"
        # Arithmetic keeps attributes, so the mark is still on an r that was computed from w.
        return name != "r" and self.series[name].attrs.get(labels.DEFINITION) == labels.LOG_HEIGHT

    def comparable(self, name: str, levels: Wide) -> np.ndarray:
        """Round the levels as the data were rounded, so that 0.1 in float32 is not above 0.1."""
        floats = np.asarray(levels)
        if name not in self.series:
            return floats
        lost = ((floats == 0) | np.isinf(floats)) & (levels.exponent != 0)
        if lost.any() and self._logarithm_of(name) is None:
            raise ValueError(
                f"The threshold is beyond float64, where the values of {name} have been rounded. "
                "Pass the whole trajectory, which keeps their logarithms."
            )
        if (dtype := self.series[name].dtype).kind != "f" or dtype.itemsize >= 8:
            return floats
        with np.errstate(all="ignore"):
            rounded = floats.astype(dtype).astype(np.float64)
        return np.where(np.isfinite(rounded) & (rounded != 0), rounded, floats)

    def require_free(self, what: str, dim: Hashable) -> None:
        """Refuse the dimension along which time runs."""
        if dim == self.dim:
            raise ValueError(
                f"{what} may not vary along {dim!r}. Subtract it from the data instead."
            )

    def _logarithm_of(self, name: str) -> tuple[str, float] | None:
        """Name the series that may hold log|name|, and the factor that turns it into that."""
        own = set(self.stored(name).dims)
        for other, factor in [(f"log_abs_{name}", 1.0), *[("w", -1.0)] * (name == "r")]:
            if other in self.series and set(self.series[other].dims) <= own:
                return other, factor
        return None

    def _read(self, probe: Probe, times: slice, points: range) -> np.ndarray:
        """Return one probe as [time, point]. Where a value was rounded, its logarithm serves."""

        def raw(name: str) -> np.ndarray:
            piece = self.series[name].isel({self.dim: times})
            values = self.grid.flatten(piece, [self.dim])[points.start : points.stop]
            return values.T.astype(np.float64, copy=False)

        name, view = probe
        if name == "w" and name not in self.series:
            if (raw("r") < 0).any():
                raise ValueError(
                    "r is negative at times, so there is no w = -log r. Choose a series with "
                    f"observe=, from {', '.join(self.series)}."
                )
            return np.asarray(probe.show(-self._read(Probe("r", "log_abs"), times, points)))
        value = raw(name) if name in self.series else np.exp(-raw("w"))
        if view == "value" or (kept := self._logarithm_of(name)) is None:
            return np.asarray(probe.show(value))
        # The user may have masked or rescaled the values, so they count wherever they can.
        logarithm = kept[1] * raw(kept[0])
        dtype = self.series[name].dtype if name in self.series else value.dtype
        limits = np.finfo(dtype if dtype.kind == "f" and dtype.itemsize < 8 else np.float64)
        rounded = (abs(value) < limits.tiny) & (logarithm < np.log(limits.tiny))
        rounded |= np.isinf(value) & (logarithm >= np.log(limits.max))
        if view == "log_abs":
            return np.asarray(np.where(rounded, logarithm, np.log(abs(value))))
        signs = np.copysign(logarithm > -np.inf, value)
        return np.asarray(np.where(rounded, signs, np.sign(value)))

    def blocks(self, probes: list[Probe], points: range, length: int = 1) -> Iterator[np.ndarray]:
        """Yield all values as [probe, time, point], in consecutive blocks.

        They have at least this ``length``, where memory allows.
        """
        # A lazy chunk is computed anew for every piece that is cut from it.
        length = max([length, *self.stored(probes[0].name).chunksizes.get(self.dim, ())])
        length = max(1, _BLOCK // self.grid.size, min(length, _LARGEST_CHUNK // self.grid.size))
        for start in range(0, self.n, length):
            block = np.empty((len(probes), min(length, self.n - start), len(points)))
            with np.errstate(all="ignore"):
                for values, probe in zip(block, probes, strict=True):
                    values[:] = self._read(probe, slice(start, start + length), points)
            yield block

    def tallies(
        self, statistic: Statistic, batches: int, slabs: list[range], job: Job
    ) -> Iterator[Iterator[tuple[np.ndarray, Tables]]]:
        """Stream each slab as one tile."""

        def counted(slab: range) -> Iterator[np.ndarray]:
            for block in self.blocks(list(statistic.probes), slab):
                yield block
                job.tick(block[0].size)

        for slab in slabs:
            tally = statistic.begin(np.array(slab), batches)
            feed(tally, counted(slab), self.n, batches)
            yield iter([(np.array(slab), tally.tables)])

    def result(
        self,
        analyzer: str,
        fields: dict[str, Field],
        options: Mapping[str, Any],
        coords: Coords | None = None,
    ) -> xr.Dataset:
        """Label the fields. The attributes of the data are kept, as JSON, in ``source``."""
        self.report_doubts(np.ones(self.grid.size, bool))
        origin = labels.to_json({str(key): value for key, value in self._origin.items()})
        attrs = labels.provenance(analyzer, {"dim": self.dim, **options}, n=self.n, source=origin)
        return labels.assemble(self.grid, fields, attrs, coords)
