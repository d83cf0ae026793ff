"""The orbits of a map as a source."""

import contextlib
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextvars import ContextVar
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from homoclinic import labels
from homoclinic.core import (
    Batch,
    DiscreteMap,
    Schedule,
    describe_inputs,
    require_map,
    varies_in_time,
)
from homoclinic.engine import threads
from homoclinic.engine.orbits import Orbits
from homoclinic.engine.program import Program, Request
from homoclinic.engine.system import Probe
from homoclinic.engine.wide import Wide
from homoclinic.errors import whole_number
from homoclinic.labels import Coords, Field
from homoclinic.stream import cluster, cycles
from homoclinic.stream import ensemble_agreement as survey
from homoclinic.stream import transients as settling
from homoclinic.stream.base import Source, Statistic, Tables, feed
from homoclinic.stream.orbit_outcomes import Ending, Fates

Result = TypeVar("Result")

_is_dry = ContextVar("is_dry", default=False)


@contextlib.contextmanager
def dry_run() -> Iterator[None]:
    """Take no steps meanwhile. An analyzer then gives only the layout of its result."""
    token = _is_dry.set(True)
    try:
        yield
    finally:
        _is_dry.reset(token)


class MapSource(Source):
    """Runs the orbits of one call, tile by tile, and keeps note of what befalls them."""

    is_gapless = True

    def __init__(
        self,
        system: DiscreteMap,
        n: int | None,
        *,
        u0: Any = None,
        transient: int | None = None,
        ensemble: int | None = None,
        seed: int | None = None,
        progress: bool | None = None,
        nudge: bool = True,
        least: int = 1,
    ) -> None:
        require_map(system)
        if n is None:
            raise TypeError("With a map, give n, the number of steps in each orbit.")
        self.n = whole_number("n", n, least)
        self.ensemble = None if ensemble is None else whole_number("ensemble", ensemble, 1)
        self.members = self.ensemble or 1
        self.transient = None if transient is None else whole_number("transient", transient, 0)
        self.progress = progress
        self.batch = batch = Batch(system, u0, seed, self.members)
        batch.require_steps(self.n)
        self.grid, self.name, self.names = batch.grid, batch.name, list(batch.observers)
        self.fates = Fates(batch)
        #: For each lane, the steps from its start to its escape, or NaN.
        self.escaped_at = self.fates.escaped_at
        self._nudge = bool(nudge)
        self._has_pooled = False
        self._transients: np.ndarray | None = None

    def is_log_height(self, name: str) -> bool:
        """Tell whether this is the map's ``w``."""
        return name == "w" and "r" in self.names

    def comparable(self, name: str, levels: Wide) -> np.ndarray:
        """Take any level, since an orbit has the logarithm of every value."""
        return np.asarray(levels)

    def require_free(self, what: str, dim: Hashable) -> None:
        """Refuse the name of a parameter, as the result would seem to be a sweep of it."""
        if dim in self.batch.map.parameters:
            raise ValueError(
                f"{what} has the dimension {dim!r}, but {self.name}'s parameter {dim} is not "
                "swept along it. Sweep that parameter too, or rename the dimension."
            )

    def program(self, *probes: Probe, **request: Any) -> Program:
        """Trace the map, with a watch for repeats if it can have any."""
        return self.batch.program(Request(probes, watch=self.batch.is_autonomous, **request))

    def transients(self) -> np.ndarray:
        """Return the steps that each lane takes before time 0."""
        if self._transients is not None:
            return self._transients
        batch = self.batch
        if self.transient is not None:
            steps = np.full(batch.size, self.transient)
        elif type(batch.map).settling_time is not DiscreteMap.settling_time:
            wanted = np.asarray(batch.at_each_point(lambda system: [system.settling_time()]))[0]
            if not (np.isfinite(wanted) & (wanted >= 0)).all():
                raise ValueError(f"{self.name}.settling_time() must give a number of steps.")
            steps = np.ceil(wanted).astype(np.int64).repeat(self.members)
        else:
            steps = np.full(batch.size, batch.map.settling_time())
            if batch.map.wide_range and not _is_dry.get():
                self._settle(steps)
        self._transients = steps
        return steps

    def _settle(self, steps: np.ndarray) -> None:
        logs = tuple(Probe(name, "log_abs") for name in self.batch.map.state)
        program, least = self.batch.program(Request(logs)), int(steps[0])
        with threads.Job(0, progress=False) as job:
            for lanes, found in self._tiles(
                program,
                range(self.batch.size),
                least,
                job,
                lambda orbits, lanes: settling.steps_to_settle(orbits, least),
            ):
                steps[lanes], self.fates.is_unsettled[lanes] = found

    def _tiles(
        self,
        program: Program,
        lanes: range,
        steps: int,
        job: threads.Job,
        work: Callable[[Orbits, np.ndarray], Result],
        widest: int | None = None,
    ) -> Iterator[tuple[np.ndarray, Result]]:
        count = 1 if program.obstacle else threads.thread_count()
        everything = np.array(lanes)
        tiles = [everything[tile] for tile in threads.tiles(len(lanes), steps, count, widest)]
        _ = self.batch.start  # the user's own code runs here, not in a worker

        def task(tile: np.ndarray) -> tuple[np.ndarray, Result]:
            orbits = Orbits(program, self.batch.lanes(tile), job.tick, len(tiles[0]))
            return tile, work(orbits, tile)

        return job.map(task, tiles, count)

    def run(
        self,
        program: Program,
        lanes: range,
        job: threads.Job,
        work: Callable[[Orbits, np.ndarray], Result],
        widest: int | None = None,
        pooling: bool = False,
    ) -> Iterator[tuple[np.ndarray, Result]]:
        """Yield each tile's lanes, and what ``work(orbits, lanes)`` makes of them.

        The orbits stand at their start, so ``work`` begins by skipping their `transients`. If it is
        ``pooling`` a statistic over ``n`` steps, they are nudged and surveyed, and it may run on
        another machine, so it must return all that it finds.
        """
        self._has_pooled |= pooling
        steps, request = self.n + int(self.transients().max()), program.request
        if _is_dry.get():
            return

        def task(orbits: Orbits, tile: np.ndarray) -> tuple[Result, Ending]:
            is_surveyed = pooling and self.members > 1 and self.n >= survey.SHORTEST
            seen = survey.Survey(self.n) if is_surveyed else None
            orbits.visitors += [seen] if seen else []
            orbits.visitors += [cycles.nudge] * (pooling and self._nudge and request.watch)
            return work(orbits, tile), Ending.of(orbits, seen)

        def afar(part: range) -> list[tuple[np.ndarray, tuple[Result, Ending]]]:
            self.batch.has_warned = True
            with threads.Job(0, progress=False) as own:
                return list(
                    self._tiles(self.batch.program(request), part, steps, own, task, widest)
                )

        def gathered() -> Iterator[tuple[np.ndarray, tuple[Result, Ending]]]:
            for tiles in cluster.spread(afar, lanes, steps, 8 * (widest or len(lanes))):
                job.tick(self.n * sum(len(tile) for tile, _ in tiles))
                yield from tiles

        is_spread = pooling and cluster.is_worthwhile(self.members, len(lanes) * steps)
        tiles = gathered() if is_spread else self._tiles(program, lanes, steps, job, task, widest)
        for tile, (result, ending) in tiles:
            self.fates.note(tile, ending, steps)
            yield tile, result
        self.fates.judge_cycles()

    def tallies(
        self, statistic: Statistic, batches: int, slabs: list[range], job: threads.Job
    ) -> Iterator[Iterator[tuple[np.ndarray, Tables]]]:
        """Stream times 1 to ``n`` of each orbit."""
        program = self.program(*statistic.probes)

        def work(orbits: Orbits, lanes: np.ndarray) -> Tables:
            orbits.skip(self.transients()[lanes])
            tally = statistic.begin(lanes // self.members, batches)
            feed(tally, orbits.run(self.n), self.n, batches)
            return tally.tables

        widest = max(32, 2**21 // (statistic.size * batches))
        for slab in slabs:
            lanes = range(slab.start * self.members, slab.stop * self.members)
            if _is_dry.get():
                self._has_pooled, every = True, np.array(lanes)
                yield iter([(every, statistic.begin(every // self.members, batches).tables)])
            else:
                yield self.run(program, lanes, job, work, widest, pooling=True)

    def lost(self) -> np.ndarray:
        """Tell which points have a member that escaped."""
        return np.asarray(~np.isnan(self.first_escape()))

    def first_escape(self) -> np.ndarray:
        """Return the earliest escape among each point's members, or NaN."""
        return np.asarray(np.fmin.reduce(self.escaped_at.reshape(-1, self.members), axis=1))

    def time_coordinates(self, times: np.ndarray) -> Coords:
        """Label these times, and give the value of each varying parameter at them."""
        coords: Coords = {"time": labels.coordinate("time", times, "time")}
        for name, value in self.batch.map.parameters.items():
            if isinstance(value, Schedule):
                coords[name] = labels.coordinate("time", value(times), name)
            elif isinstance(value, xr.DataArray) and varies_in_time(value):
                # Its last value takes the state to time n, so there need be none at n itself.
                padded = value.variable.pad(time=(0, 1)).isel(time=times)
                coords[name] = labels.coordinate(padded.dims, padded.to_numpy(), name)
        return coords

    def result(
        self,
        analyzer: str,
        fields: dict[str, Field],
        options: Mapping[str, Any],
        coords: Coords | None = None,
    ) -> xr.Dataset:
        """Label pooled statistics. They are NaN wherever a member escaped."""
        if self._has_pooled:
            trapped = self.fates.sink_count()
            fields = fields | {"sink_count": Field(trapped, "orbits that ended in a sink")}
        self._caution_on_pooling()
        lost = self.lost()
        masked = {
            name: field._replace(values=np.where(lost, np.nan, field.values.T).T)
            for name, field in fields.items()
        }
        return self.label(analyzer, masked, options, coords, self.first_escape())

    def label(
        self,
        analyzer: str,
        fields: dict[str, Field],
        options: Mapping[str, Any],
        coords: Coords | None,
        escaped_at: np.ndarray,
    ) -> xr.Dataset:
        """Label fields as they are, and give the warnings."""
        self.report()
        batch = self.batch
        parameters, u0, long_inputs = describe_inputs(batch)
        coords = {**(coords or {}), **long_inputs}
        run: dict[str, Any] = {"u0": u0, "transient": self.transient, "ensemble": self.ensemble}
        nudges = None
        if self._has_pooled:
            run["nudge"] = self._nudge
            if self._nudge and batch.is_autonomous and self.n > cycles.FIRST_NUDGE:
                nudges = f"every {cycles.NUDGE_INTERVAL} steps from step {cycles.FIRST_NUDGE}"
        attrs = labels.provenance(
            analyzer,
            {**run, **options},
            map=self.name,
            parameters=labels.to_json(parameters),
            n=self.n,
            nudge=nudges,
            seed=batch.seed if batch.seed < 2**63 else str(batch.seed),
        )
        escape = Field(
            escaped_at,
            "steps from the start to the escape, transient included",
            ("member",) * (escaped_at.ndim - 1),
        )
        return labels.assemble(self.grid, fields | {"escaped_at": escape}, attrs, coords)

    def report(self) -> None:
        """Give one warning for each kind of trouble that the orbits met."""
        self.fates.report()

    def _count(self, lanes: np.ndarray) -> np.ndarray:
        """Return how many of each point's members are flagged."""
        return np.asarray(lanes.reshape(-1, self.members).sum(axis=1))

    def _caution_on_pooling(self) -> None:
        """Give the first of the reasons, if any, for which a statistic may mislead."""
        if not self._has_cautioned:
            self.caution(
                self._count(self.fates.singular()) > 0,
                f"An orbit of {self.name} ended on a singular point",
                ", so its statistics say nothing of the map. Change the start.",
            )
        trapped = self.fates.sink_count()
        all_repeat = self._count(self.fates.is_periodic) == self.members
        advice = " The statistics pool unlike orbits. To see each, pass the starts as arrays in u0."
        if (mixed := (trapped > 0) & (trapped < self.members) & ~self.lost()).any():
            self.caution(
                mixed,
                f"{trapped[mixed][0]} of {self.members} orbits of {self.name} fell into a sink",
                f", and the others did not: see sink_count.{advice}",
            )
        if not self._has_cautioned:
            trouble = f"The orbits of {self.name} are on different attractors"
            self.caution(self.fates.apart(), trouble, f".{advice}")
        # A cycle has no sampling error, and a drifting parameter no one value to converge to.
        if not any(map(varies_in_time, self.batch.map.parameters.values())):
            self.report_doubts(~all_repeat & (self._count(self.fates.is_unsettled) == 0))
