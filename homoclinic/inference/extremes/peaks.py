"""The values above a threshold, the events that they form, and their rate."""

import functools

import numpy as np

from homoclinic.core import Numbers
from homoclinic.errors import whole_number
from homoclinic.inference.extremes import clusters
from homoclinic.inference.extremes.recording import Absence, Recording
from homoclinic.inference.extremes.samples import Sample
from homoclinic.inference.extremes.seasons import Seasons, observed_spans, years_per_sample
from homoclinic.labels import Fields, unless
from homoclinic.stream import (
    BATCHES,
    WARNINGS,
    DataStream,
    Dates,
    batch_edges,
    events,
    is_sampled_by_value,
    spells,
)


class Peaks:
    """The exceedances at each point or, with ``run``, the greatest of each event.

    Attributes
    ----------
    samples
        The values to fit at each point. There are none where the sampling followed the values.
    is_withheld
        Which points have no fit for a reason that was already given.
    """

    def __init__(self, stream: DataStream, name: str, threshold: Numbers, run: int | None) -> None:
        self.run = None if run is None else whole_number("run", run, 1)
        self._stream, self._level = stream, stream.over_levels(name, threshold)
        self.recording, levels = Recording(stream, name), self._level.values
        gathered = self.recording.exceedances(levels)
        self._marks = [marks for marks, _ in gathered]
        if stream.is_lone and not any(len(values) for _, values in gathered):
            raise ValueError(_nothing_exceeds(self.recording, levels))
        self.is_withheld = stream.lacks_level | np.zeros(len(levels), bool)
        if run is None:  # the peak of an event is the same at any rate of sampling
            self.is_withheld |= is_sampled_by_value(stream, name)
        else:
            self.recording.require_steps()
        self.samples: list[Sample] = []
        self._steps: list[np.ndarray] = []
        self._observed = np.array([np.diff(marks.stretches).sum() for marks in self._marks])
        for point, (marks, values) in enumerate(gathered):
            steps = marks.exceedances
            if self.is_withheld[point]:
                steps, values = steps[:0], values[:0]
            elif self.run and steps.size:
                firsts = np.flatnonzero(marks.begins_event(self.run))
                steps, values = steps[firsts], np.maximum.reduceat(values, firsts)
            places = marks.observed_before(steps) / max(self._observed[point], 1)
            batch = clusters.batches(values, places)
            self.samples.append(Sample.of(values, float(levels[point]), batch=batch))
            self._steps.append(steps)

    @functools.cached_property
    def fields(self) -> Fields:
        """The statistics of `exceedances`."""
        clock = self._stream.clock
        steps = int(clock.position(np.array([clock.n - 1]))[0]) + 1
        edges = np.array(batch_edges(steps, min(BATCHES, steps)))
        totals = np.zeros((len(self._marks), 1, len(edges) - 1, spells.COLUMNS))
        no_lengths = np.zeros((len(edges) - 1, 1))
        for marks, table in zip(self._marks, totals, strict=True):
            marks.tally(edges, self.run or 1, spells.NO_SPELLS, table[0], no_lengths)
        with np.errstate(all="ignore"):
            fields = events.exceedance_fields(totals, steps)
        del fields[WARNINGS]  # the fits have errors of their own
        return {
            key: field._replace(values=unless(self.is_withheld, field.values))
            for key, field in fields.items()
        } | {"event_level": self._level}

    def rates(self) -> np.ndarray:
        """Return the fitted values in a year where time is dated, and else in a recorded sample."""
        counts = np.array([len(steps) for steps in self._steps])
        with np.errstate(invalid="ignore"):
            rates = np.where(self.is_withheld, np.nan, counts / self._observed)
        if (dates := self._stream.clock.dates) is None:
            return rates
        rates /= years_per_sample(self._stream.clock, dates)
        gappy = [
            k for k, marks in enumerate(self._marks) if len(marks.stretches) > 1 and rates[k] > 0
        ]
        if gappy:
            absences, seasons = self.recording.absences(self._marks), Seasons(dates)
            for point in gappy:
                rates[point] = self._yearly_rate(
                    point, absences[point], dates, seasons, rates[point]
                )
            trouble, advice = self.recording.undecided()
            self._stream.warn_where(
                (absences == Absence.UNDECIDED) & (counts > 0),
                trouble,
                f", so the yearly rate and the return levels are NaN{advice}.",
            )
        return rates

    def _yearly_rate(
        self, point: int, absence: Absence, dates: Dates, seasons: Seasons, pooled: float
    ) -> float:
        """Allow for the seasons of the gaps, where that moves the rate by half its error."""
        clock, steps = self._stream.clock, self._steps[point]
        spans = observed_spans(clock, self._marks[point].stretches)
        if absence == Absence.UNDECIDED:
            return np.nan
        if absence == Absence.LOW_VALUES:
            return float(len(steps) * dates.year_length / np.ptp(spans))
        pooled *= seasons.share_in_season(spans)
        stratified = seasons.daily_rates(clock.rising_seconds[clock.sample_at(steps)], spans).sum()
        return float(
            stratified if abs(stratified / pooled - 1) > 0.5 / len(steps) ** 0.5 else pooled
        )


def _nothing_exceeds(recording: Recording, levels: np.ndarray) -> str:
    tops = recording.read(lambda pieces: [np.fmax.reduce(rows[0][1]) for _, rows in pieces])
    if np.isnan(largest := np.fmax.reduce(tops)):
        return f"All values of {recording.name} are missing."
    return (
        f"Nothing exceeds the threshold {levels.min():g}: the largest value of {recording.name} is "
        f"{largest:g}. Choose a lower threshold."
    )
