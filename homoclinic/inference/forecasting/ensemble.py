"""Forecasts for any map, by running many orbits on from the present."""

import numpy as np

from homoclinic.core import DiscreteMap, Probe, View, Wide
from homoclinic.labels import Field, Fields, with_error
from homoclinic.stream import Levels, MapStream, Reduction, RunOptions, Tables, Tally

_ORBITS = 32  # of a long run
_CANDIDATES = 200  # states of it for each analogue
_FARTHEST = 0.1  # standard deviations, by which analogues may miss the present value


def long_run(system: DiscreteMap, count: int, seed: int) -> tuple[RunOptions, int]:
    """Return a run that suits an ensemble of this size, and a stride through it.

    It lasts longer for a map that is slow to settle, as such a map is slow to explore too.
    """
    transients = MapStream(system, RunOptions(1, seed=seed)).runner.transients()
    stride = max(1, int(transients.max()) // 300)
    steps = stride * (max(count, 100) * _CANDIDATES // _ORBITS)
    # Noise of its own, or a member would meet again the very noise that made its analogue.
    return RunOptions(steps, ensemble=_ORBITS, seed=seed + 1), stride


def run_on(stream: MapStream, levels: Levels, horizons: np.ndarray) -> Fields:
    """Return the share of members with an event within each horizon, as [point, level, horizon]."""

    def begin(points: np.ndarray, batches: int) -> Tally:
        first, done = np.full((len(points), levels.count), np.inf), [0]

        def add(block: np.ndarray, batch: int) -> None:
            for k, own in enumerate(first.T):
                values, level = levels.compared(block, points, k)
                events = levels.direction * values[:, : len(points)] > levels.direction * level
                own[:] = np.fmin(own, np.where(events.any(0), done[0] + events.argmax(0), np.inf))
            done[0] += block.shape[1]

        return Tally(add, {"quiet": first})

    def finish(tables: Tables, points: np.ndarray) -> Fields:
        quiet = np.sort(tables["quiet"].swapaxes(1, 2))
        counts = np.apply_along_axis(np.searchsorted, 2, quiet, horizons)
        shares = counts / stream.members
        # Half an event more on each side, so that an ensemble without any is not taken as proof.
        hedged = (counts + 0.5) / (stream.members + 1)
        errors = np.sqrt(hedged * (1 - hedged) / stream.members)
        chance = Field(shares, "probability of an event", ("horizon",))
        safe = Field(np.fmin(quiet[..., 0], stream.n), "steps before any member's event")
        return with_error("event_probability", chance, errors) | {"safe_steps": safe}

    return stream.reduce(Reduction(levels.probes, begin, finish, batches=1, size=levels.count))


class Analogues:
    """The states of a long run, from which those that show a given value are picked."""

    def __init__(self, climate: MapStream, name: str, stride: int) -> None:
        views: tuple[View, ...] = ("log_abs", "sign")
        probes = [
            Probe(variable, view) for view in views for variable in climate.batch.variables.names
        ]
        found = climate.record([Probe(name), *probes], stride)
        climate.outcomes.report()
        if climate.lost().any():
            raise ValueError(
                f"Orbits of {climate.name} escape, so {name} alone does not say where it stands. "
                "Pass its whole state, as a dict."
            )
        self._values, *states = found.reshape(len(found), climate.grid.size, -1)
        self._logs, self._signs = np.split(np.array(states), 2)

    def nearest(self, present: np.ndarray, count: int) -> tuple[Wide, np.ndarray]:
        """Return so many states for each point, as [variable, lane], and where they are far off."""
        distances = abs(self._values - present[:, None])
        chosen = np.sort(np.argpartition(distances, count - 1, axis=1)[:, :count])
        misses = np.take_along_axis(distances, chosen, 1).mean(axis=1)
        logs, signs = (
            np.take_along_axis(part, chosen[None], 2).reshape(len(part), -1)
            for part in (self._logs, self._signs)
        )
        far = misses > _FARTHEST * self._values.std(axis=1) + 1e-9 * abs(present)
        return Wide.from_log(logs, signs), far
