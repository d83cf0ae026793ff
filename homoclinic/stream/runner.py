"""Runs the orbits of one call, tile by tile, on threads or on a cluster."""

import functools
from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from homoclinic.core import Batch, Job, Orbits, Probe, Program, Request
from homoclinic.engine import threads
from homoclinic.errors import whole_number
from homoclinic.stream import cluster, cycles, ensemble_agreement, transients
from homoclinic.stream.options import RunOptions
from homoclinic.stream.orbit_outcomes import Ending, Outcomes

Result = TypeVar("Result")
#: Takes the orbits of a tile, which stand at their start, and the numbers of their lanes.
Work = Callable[[Orbits, np.ndarray], Result]


class Runner:
    """Takes a batch through ``n`` steps, and keeps note of its ``outcomes``."""

    def __init__(self, batch: Batch, n: int, run: RunOptions) -> None:
        self._batch, self._n, self._run = batch, n, run
        given = run.transient
        self.given_transient = None if given is None else whole_number("transient", given, 0)
        self.outcomes = Outcomes(batch)
        self.is_layout_only = run.layout_only
        self._transients: np.ndarray | None = None

    def program(self, *probes: Probe, orders: int = 0, jacobian: bool = False) -> Program:
        """Trace the map, with a watch for repeats if it can have any."""
        watch = self._batch.is_autonomous
        _ = self._planned  # an endless transient is refused before anything is compiled
        return self._batch.program(Request(probes, orders=orders, jacobian=jacobian, watch=watch))

    @functools.cached_property
    def _planned(self) -> tuple[np.ndarray, bool]:
        return transients.planned(self._batch, self.given_transient)

    def transients(self) -> np.ndarray:
        """Return the steps that each lane takes before time 0."""
        if self._transients is None:
            steps, is_open = self._planned
            if is_open and not self._run.layout_only:
                self._settle(steps)
            self._transients = steps
        return self._transients

    def _settle(self, steps: np.ndarray) -> None:
        logs = tuple(Probe(name, "log_abs") for name in self._batch.variables.names)
        program, least = self._batch.program(Request(logs)), int(steps[0])

        def work(orbits: Orbits, lanes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return transients.steps_to_settle(orbits, least)

        with Job(0, progress=False) as job:
            for lanes, found in self._tiles(program, range(len(steps)), least, job, work):
                steps[lanes], self.outcomes.is_unsettled[lanes] = found

    def at_time_zero(self, *probes: Probe) -> Work[np.ndarray]:
        """Return the work that takes the transients, and gives the probes as [probe, lane]."""
        batch, steps = self._batch, self.transients()
        look = batch.program(Request(probes, still=True)) if probes and not steps.all() else None

        def work(orbits: Orbits, lanes: np.ndarray) -> np.ndarray:
            outputs = orbits.skip(steps[lanes])
            if look is None:
                return outputs
            return np.where(steps[lanes] > 0, outputs, Orbits(look, batch.lanes(lanes)).skip(1))

        return work

    def _tiles(
        self,
        program: Program,
        lanes: range,
        steps: int,
        job: Job,
        work: Work[Result],
        widest: int | None = None,
    ) -> Iterator[tuple[np.ndarray, Result]]:
        count = 1 if program.obstacle else threads.thread_count()
        everything = np.arange(lanes.start, lanes.stop)
        tiles = [
            everything[tile]
            for tile in threads.tiles(len(lanes), steps, count, widest, program.cost)
        ]
        _ = self._batch.start  # the user's own code runs here, not in a worker

        def task(tile: np.ndarray) -> tuple[np.ndarray, Result]:
            orbits = Orbits(program, self._batch.lanes(tile), job.tick, len(tiles[0]))
            return tile, work(orbits, tile)

        return job.map(task, tiles, count)

    def each(self, program: Program, work: Work[None]) -> None:
        """Do some work on all the orbits. It stores what it finds."""
        with Job(self._batch.size * self._n, self._run.progress) as job:
            for _ in self.run(program, range(self._batch.size), job, work):
                pass

    def run(
        self,
        program: Program,
        lanes: range,
        job: Job,
        work: Work[Result],
        widest: int | None = None,
        pooling: bool = False,
    ) -> Iterator[tuple[np.ndarray, Result]]:
        """Yield each tile's lanes, and what ``work`` makes of them. It takes their `transients`.

        If it is ``pooling`` a statistic over ``n`` steps, the orbits are nudged and their ranges
        compared, and it may run on another machine, so it must return all that it finds.
        """
        batch, n, request = self._batch, self._n, program.request
        self.outcomes.were_pooled |= pooling
        steps = n + int(self.transients().max())
        if self._run.layout_only:
            return

        def task(orbits: Orbits, tile: np.ndarray) -> tuple[Result, Ending]:
            is_compared = pooling and batch.members > 1 and n >= ensemble_agreement.SHORTEST
            seen = ensemble_agreement.Ranges(n) if is_compared else None
            orbits.visitors += [seen] if seen else []
            orbits.visitors += [cycles.nudge] * bool(pooling and self._run.nudge and request.watch)
            return work(orbits, tile), Ending.of(orbits, seen)

        def afar(part: range) -> list[tuple[np.ndarray, tuple[Result, Ending]]]:
            batch.has_warned = True
            with Job(0, progress=False) as own:
                return list(self._tiles(batch.program(request), part, steps, own, task, widest))

        def gathered() -> Iterator[tuple[np.ndarray, tuple[Result, Ending]]]:
            for tiles in cluster.spread(afar, lanes, steps, 8 * (widest or len(lanes))):
                job.tick(n * sum(len(tile) for tile, _ in tiles))
                yield from tiles

        is_spread = pooling and cluster.is_worthwhile(batch.members, len(lanes) * steps)
        tiles = gathered() if is_spread else self._tiles(program, lanes, steps, job, task, widest)
        for tile, (result, ending) in tiles:
            self.outcomes.note(tile, ending, steps)
            yield tile, result
        self.outcomes.judge_cycles()
