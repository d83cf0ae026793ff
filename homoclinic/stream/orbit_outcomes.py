"""What befell each orbit of a call, and the warnings that follow from it."""

from dataclasses import dataclass

import numpy as np

from homoclinic.core import Batch, Orbits, Probe, Request, Wide, varies_in_time
from homoclinic.errors import CycleWarning, DivergenceWarning, StatisticsWarning, warn
from homoclinic.stream import cycles
from homoclinic.stream.base import Stream
from homoclinic.stream.ensemble_agreement import Ranges, are_apart, are_confined


@dataclass(frozen=True)
class Ending:
    """How a tile of orbits ended. ``ranges`` are those of `Ranges`, if they were noted."""

    escaped_at: np.ndarray
    periods: np.ndarray
    state: Wide
    ranges: np.ndarray | None

    @classmethod
    def of(cls, orbits: Orbits, seen: Ranges | None) -> "Ending":
        """Take it from orbits that have run."""
        ranges = None if seen is None else seen.ranges()
        return cls(orbits.escaped_at, orbits.periods(), orbits.state, ranges)


class Outcomes:
    """Each of these attributes is an array over the lanes.

    Attributes
    ----------
    escaped_at
        The steps from the start to the escape, or NaN.
    is_periodic, is_trapped
        Whether the orbit was seen to repeat exactly, and on a cycle that attracts.
    is_unsettled
        Whether it was still drifting when its default transient gave up.
    """

    def __init__(self, batch: Batch) -> None:
        self._batch = batch
        self.were_pooled = False
        self.escaped_at = np.full(batch.size, np.nan)
        self.is_periodic, self.is_trapped, self.is_unsettled = np.zeros((3, batch.size), bool)
        self._false_periods = np.zeros(batch.size, np.int64)
        self._ranges: np.ndarray | None = None
        # Lanes with their states: those not yet judged, and those that may be on a singular point.
        self._repeating: list[tuple[np.ndarray, ...]] = []
        self._suspects: list[tuple[np.ndarray, ...]] = []

    def note(self, lanes: np.ndarray, ending: Ending, steps: int) -> None:
        """Keep what matters of a tile's ending."""
        periods, state = ending.periods, ending.state

        def chosen(found: np.ndarray) -> tuple[np.ndarray, ...]:
            return lanes[found], state.mantissa[:, found], state.exponent[:, found]

        self.escaped_at[lanes] = ending.escaped_at
        # One step from each of many starts only traces the graph of the map.
        if (found := periods > 0).any() and steps > 1:
            self._repeating.append((periods[found], *chosen(found)))
        if self._batch.map.wide_range and (found := (periods == 1) | ~state.mantissa.all(0)).any():
            self._suspects.append(chosen(found))
        if ending.ranges is not None:
            if self._ranges is None:
                self._ranges = np.full((*ending.ranges.shape[:2], self._batch.size), np.nan)
            self._ranges[..., lanes] = ending.ranges

    def judge_cycles(self) -> None:
        """Tell apart the cycles that were noted."""
        if self._repeating:
            periods, lanes, *parts = _joined(self._repeating)
            repels, attracts = cycles.stability(self._batch, lanes, Wide(*parts), periods)
            self.is_periodic[lanes], self.is_trapped[lanes] = True, attracts
            self._false_periods[lanes] = periods * repels
            self._repeating.clear()

    def first_escape(self) -> np.ndarray:
        """Return the earliest escape among each point's members, or NaN."""
        return np.asarray(np.fmin.reduce(self.escaped_at.reshape(-1, self._batch.members), axis=1))

    def _singular(self) -> np.ndarray:
        """Tell which lanes ended where the height or the phase is undefined."""
        batch, singular = self._batch, np.zeros(self._batch.size, bool)
        probes = tuple(Probe(name) for name in ("w", "phase") if name in batch.observers)
        if probes:
            lanes, *parts = _joined(self._suspects)
            look = batch.program(Request(probes, still=True))
            seen = Orbits(look, batch.lanes(lanes, Wide(*parts))).skip(1)
            singular[lanes] = ~np.isfinite(seen).all(axis=0)
        return singular

    def sink_count(self) -> np.ndarray:
        """Count each point's members on a stable cycle, or on some other speck of an attractor."""
        caught = self.is_trapped.reshape(-1, self._batch.members)
        if self._ranges is not None:
            sizes = self._ranges[:, : self._batch.map.dimension]  # the signs follow
            caught = caught | are_confined(sizes.reshape(*sizes.shape[:2], *caught.shape))
        return np.asarray(caught.sum(axis=1))

    def _apart(self, ranges: np.ndarray) -> np.ndarray:
        """Tell at which points some members keep to one region, and some to another."""
        return are_apart(ranges.reshape(*ranges.shape[:2], -1, self._batch.members))

    def report(self) -> None:
        """Give one warning for each kind of trouble that the orbits met."""
        if (escaped := ~np.isnan(self.escaped_at)).any():
            lane, orbits, where = self._which(escaped)
            warn(
                f"{orbits} left the finite numbers, at step {self.escaped_at[lane]:.0f}{where}. "
                "Results are NaN from there on: see escaped_at.",
                DivergenceWarning,
            )
        if self._false_periods.any():
            lane, orbits, where = self._which(self._false_periods > 0)
            warn(
                f"{orbits} fell onto an unstable cycle, of period {self._false_periods[lane]}"
                f"{where}. Only rounding, or a start exactly on it, can hold an orbit there, so "
                "its later steps say nothing of the map. Take fewer steps with a larger ensemble, "
                "or change the start or a parameter slightly.",
                CycleWarning,
            )
        if self.is_unsettled.any():
            _, orbits, where = self._which(self.is_unsettled)
            warn(
                f"{orbits} had not stopped drifting when the default transient ended{where}. "
                "Pass a transient, or a start nearer to the attractor.",
                StatisticsWarning,
            )

    def warn_of_pooling(self, stream: Stream) -> None:
        """Give the first of the reasons, if any, for which a pooled statistic may mislead."""
        name, members = self._batch.name, self._batch.members
        if self._suspects and not stream.has_warned:
            stream.warn_where(
                self._singular(),
                f"An orbit of {name} ended on a singular point",
                ", so its statistics say nothing of the map. Change the start.",
            )
        trapped = self.sink_count()
        advice = " The statistics pool unlike orbits. To see each, pass the starts as arrays in u0."
        if members > 1 and (mixed := (trapped > 0) & (trapped < members) & ~stream.lost()).any():
            stream.warn_where(
                mixed,
                f"{trapped[mixed][0]} of {members} orbits of {name} fell into a sink",
                f", and the others did not: see sink_count.{advice}",
            )
        if self._ranges is not None and not stream.has_warned:
            trouble = f"The orbits of {name} are on different attractors"
            stream.warn_where(self._apart(self._ranges), trouble, f".{advice}")
        # A cycle has no sampling error, and a drifting parameter no one value to converge to.
        parameters = self._batch.map.parameters.values()
        if np.count_nonzero(stream.warnings) and not any(map(varies_in_time, parameters)):
            periodic, unsettled = np.reshape(
                [self.is_periodic, self.is_unsettled], (2, -1, members)
            )
            stream.report_warnings(~periodic.all(axis=1) & ~unsettled.any(axis=1))

    def _which(self, affected: np.ndarray) -> tuple[int, str, str]:
        batch, lane, count = self._batch, int(np.argmax(affected)), np.count_nonzero(affected)
        where = batch.grid.describe(lane // batch.members)
        if len(affected) == 1:
            return lane, f"The orbit of {batch.name}", where
        first = where and f" (the first{where})"
        return lane, f"{count} of {len(affected)} orbits of {batch.name}", first


def _joined(pieces: list[tuple[np.ndarray, ...]]) -> list[np.ndarray]:
    return [np.concatenate(parts, -1) for parts in zip(*pieces, strict=True)]
