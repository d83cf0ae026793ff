"""What maps and data have in common: values that stream past a tally, in batches."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from homoclinic.engine.system import Probe as Probe
from homoclinic.engine.threads import Job
from homoclinic.engine.wide import Wide
from homoclinic.errors import StatisticsWarning, warn
from homoclinic.grid import Grid
from homoclinic.labels import Coords, Field
from homoclinic.stream.uncertainty import DOUBTS, TOO_SHORT, UNSETTLED

#: Each point's values fall into about so many batches, whose scatter gives the standard errors.
BATCHES = 128
#: Fewer serve where every batch needs a table of counts.
TABLE_BATCHES = 32

_SLAB_BYTES = 2**27

Tables = dict[str, np.ndarray]


class Tally(NamedTuple):
    """Running totals for a tile. ``add(block, batch)`` takes values as [probe, time, lane].

    Its tables are [lane, batch, ...]. No total may depend on where blocks begin and end.
    """

    add: Callable[[np.ndarray, int], None]
    tables: Tables


@dataclass(frozen=True)
class Statistic:
    """How to reduce a stream.

    Attributes
    ----------
    begin
        ``begin(points, batches)`` gives the tally for lanes that belong to these points.
    finish
        ``finish(tables, points)`` gives results as [point, ...], from tables that are
        [point, member, batch, ...].
    additive
        Whether the tables of many members may be added up, which bounds the memory.
    size
        The number of totals in one batch of one lane.
    """

    probes: Sequence[Probe]
    begin: Callable[[np.ndarray, int], Tally]
    finish: Callable[[Tables, np.ndarray], dict[str, Field]]
    batches: int = BATCHES
    additive: bool = False
    size: int = 16


class Source(ABC):
    """Series of ``n`` values, ``members`` of them at each point of ``grid``."""

    grid: Grid
    n: int
    members: int
    name: str
    progress: bool | None
    #: Whether NaN is a fault, as in an orbit, and not a gap, as in data.
    is_gapless: bool
    #: All that can be observed. The first is the default, failing ``w`` or ``r``.
    names: list[str]
    _has_cautioned = False
    #: What `uncertainty.doubts` made of each point's batches, in any pass so far.
    doubts: np.ndarray | int = 0

    def choose(self, observe: str | Sequence[str] | None, usual: str) -> list[str]:
        """Return the names to observe."""
        if observe is None:
            return [usual if usual in self.names else self.names[0]]
        several = isinstance(observe, Iterable) and not isinstance(observe, str)
        chosen = list(dict.fromkeys(observe)) if several else [observe]
        for name in chosen or [None]:
            if name not in self.names:
                raise ValueError(
                    f"{self.name} has no observable {name!r}. Choose from {', '.join(self.names)}."
                )
        return [str(name) for name in chosen]

    @abstractmethod
    def is_log_height(self, name: str) -> bool:
        """Tell whether this is a ``w = -log r`` of our own making."""

    @abstractmethod
    def comparable(self, name: str, levels: Wide) -> np.ndarray:
        """Return the floats with which this observable is to be compared, or refuse the levels."""

    @abstractmethod
    def require_free(self, what: str, dim: Hashable) -> None:
        """Raise an error if a new dimension of this name would mislabel the result."""

    @abstractmethod
    def tallies(
        self, statistic: Statistic, batches: int, slabs: list[range], job: Job
    ) -> Iterator[Iterator[tuple[np.ndarray, Tables]]]:
        """For each slab of points, yield its tiles in order: their lanes, and their tables."""

    @abstractmethod
    def result(
        self,
        analyzer: str,
        fields: dict[str, Field],
        options: Mapping[str, Any],
        coords: Coords | None = None,
    ) -> xr.Dataset:
        """Label an analyzer's fields, and warn of whatever went wrong on the way."""

    def lost(self) -> np.ndarray:
        """Tell which points have no statistics, because an orbit escaped."""
        return np.zeros(self.grid.size, bool)

    def caution(self, points: np.ndarray, trouble: str, consequence: str) -> None:
        """Warn of trouble at the first of these points, leaving out those that have escaped."""
        if (found := np.flatnonzero(points & ~self.lost())).size:
            self._has_cautioned = True
            warn(f"{trouble}{self.grid.describe(int(found[0]))}{consequence}", StatisticsWarning)

    def report_doubts(self, points: np.ndarray) -> None:
        """Say at which of these points the error bars mislead, unless worse was already said."""
        longer = "Take a longer transient or, for regular orbits, varied starts"
        for doubt, trouble, advice in (
            (UNSETTLED, "The orbits had not settled, or move in step", longer),
            (TOO_SHORT, "The series drifts, or is too short for its memory", "Take a longer one"),
        ):
            if not self._has_cautioned:
                consequence = f", so the errors may be larger than their _stderr says. {advice}."
                self.caution(points & (self.doubts & doubt > 0), trouble, consequence)

    def batch_count(self, wanted: int) -> int:
        """Return the batches for each series. Enough members need only two, to show any drift."""
        count = 2 if self.members >= TABLE_BATCHES else max(2, math.ceil(wanted / self.members))
        return min(count, wanted, self.n)

    def reduce(self, statistic: Statistic) -> dict[str, Field]:
        """Make one pass, a slab of points at a time, and return the statistic at every point."""
        batches = self.batch_count(statistic.batches)
        kept = min(self.members, statistic.batches) if statistic.additive else self.members
        room = max(1, _SLAB_BYTES // (8 * statistic.size * batches * kept))
        room -= room % 64 if room > 64 else room % 32 if room > 32 else 0  # whole groups of lanes
        slabs = [range(k, min(k + room, self.grid.size)) for k in range(0, self.grid.size, room)]
        parts = []
        with Job(self.grid.size * self.members * self.n, self.progress) as job:
            for slab, tiles in zip(
                slabs, self.tallies(statistic, batches, slabs, job), strict=True
            ):
                totals = _gather(tiles, slab, self.members, kept)
                with np.errstate(all="ignore"):
                    parts.append(statistic.finish(totals, np.array(slab)))
        fields = {
            name: field._replace(values=np.concatenate([part[name].values for part in parts]))
            for name, field in parts[0].items()
        }
        for name in [name for name in fields if name.endswith(DOUBTS)]:
            self.doubts |= fields.pop(name).values
        return fields


def _gather(
    tiles: Iterable[tuple[np.ndarray, Tables]], slab: range, members: int, kept: int
) -> Tables:
    """Sort the tiles' tables by point and member. Members beyond ``kept`` are added in order."""
    totals: Tables = {}
    for lanes, tables in tiles:
        points, member = np.divmod(lanes - slab.start * members, members)
        for name, table in tables.items():
            if name not in totals:
                totals[name] = np.zeros((len(slab), kept, *table.shape[1:]), table.dtype)
            if kept == members:
                totals[name][points, member] = table
            else:
                np.add.at(totals[name], (points, member % kept), table)
    return totals


def batch_edges(n: int, batches: int) -> list[int]:
    """Return the times at which batches of nearly equal length begin, and then ``n``."""
    return [n * batch // batches for batch in range(batches + 1)]


def feed(tally: Tally, blocks: Iterable[np.ndarray], n: int, batches: int) -> None:
    """Pass consecutive blocks to a tally, cut where one batch ends and the next begins."""
    edges, time, batch = batch_edges(n, batches), 0, 0
    for block in blocks:
        start = time
        while time < start + block.shape[1]:
            stop = min(start + block.shape[1], edges[batch + 1])
            tally.add(block[:, time - start : stop - start], batch)
            time, batch = stop, batch + (stop == edges[batch + 1])
