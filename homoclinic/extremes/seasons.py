"""The times of year that a dated record observed, and what that does to a yearly rate.

Events may favour a season, and so may gaps. So a rate is stratified by the time of year. A part of
the year that was never recorded is taken to lie outside the study, and adds no events.
"""

import numpy as np
import scipy

from homoclinic.stream import Clock, Dates

_STRATA, _IN_A_MONTH = 12, 30  # the months, and the equal "days" into which each is cut
_DAYS = _STRATA * _IN_A_MONTH
_SHORTEST_OFF_SEASON = 24  # of those days


def observed_spans(clock: Clock, stretches: np.ndarray) -> np.ndarray:
    """Turn stretches of steps into [start, stop) in the seconds of a dated clock."""
    first, last = clock.sample_at(stretches[:, 0]), clock.sample_at(stretches[:, 1] - 1)
    seconds = clock.rising_seconds
    stops = seconds[last] + clock.durations[last]
    return np.column_stack(
        [seconds[first], np.minimum(stops, np.append(seconds[first[1:]], np.inf))]
    )


def time_between(
    edges: np.ndarray, spans: np.ndarray, weights: np.ndarray | float = 1
) -> np.ndarray:
    """Return how much of the spans lies between each edge and the next."""
    if not len(spans):
        return np.zeros(len(edges) - 1)
    totals = np.append(0, np.cumsum((spans[:, 1] - spans[:, 0]) * weights))
    return np.asarray(np.diff(np.interp(edges, spans.ravel(), totals.repeat(2)[1:-1])))


class Seasons:
    """The years of a record, cut into days, whose ``edges`` are in seconds."""

    def __init__(self, dates: Dates) -> None:
        # From the January before the first sample, to the end of the last one's year.
        january = dates.blocks("year")[0]
        whole = Dates(dates.calendar, dates.year, 1, 1, january[[0, -1]] - january[0])
        months = whole.blocks("month")[0][: _STRATA * (len(january) - 1) + 1] + january[0]
        days = np.arange((len(months) - 1) * _IN_A_MONTH + 1) / _IN_A_MONTH
        self.edges = np.interp(days, np.arange(len(months)), months)
        self._lengths = np.diff(self.edges).reshape(-1, _DAYS).mean(axis=0)
        self._year = dates.year_length

    def day(self, seconds: np.ndarray) -> np.ndarray:
        """Return the day of the year of each of these times."""
        return np.asarray((np.searchsorted(self.edges, seconds, "right") - 1) % _DAYS)

    def years_observed(self, spans: np.ndarray) -> np.ndarray:
        """Return in how many years each day was observed."""
        shares = time_between(self.edges, spans) / np.diff(self.edges)
        return np.asarray(shares.reshape(-1, _DAYS).sum(axis=0))

    def in_season(self, spans: np.ndarray) -> np.ndarray:
        """Return the share of each day that is not in a long part of the year never recorded."""
        if len(spans) < 3 or spans[-1, 1] - spans[0, 0] < 2 * self._year:
            return np.ones(_DAYS)
        widen, years = scipy.ndimage.maximum_filter1d, self.years_observed(spans)
        is_far = widen(years, _SHORTEST_OFF_SEASON + 1, mode="wrap") == 0
        # The ends of a season may move, so the days there were seen in only some years.
        is_near = widen(is_far, _SHORTEST_OFF_SEASON + 5, mode="wrap")
        return np.where(is_near, years / np.maximum(widen(years, 7, mode="wrap"), 1e-9), 1)

    def share_in_season(self, spans: np.ndarray) -> float:
        """Return the share of the year that is `in_season`."""
        return float(np.average(self.in_season(spans), weights=self._lengths))

    def daily_rates(self, times: np.ndarray, spans: np.ndarray) -> np.ndarray:
        """Return the events to expect on each day of a year, from those at these times."""
        season, size = self.in_season(spans), _IN_A_MONTH
        observed = self.years_observed(spans).reshape(_STRATA, size).sum(axis=1)
        counts = np.bincount(self.day(times) // size, minlength=_STRATA)
        # One event's worth of the mean rate steadies the strata that were hardly observed.
        prior = observed.sum() / max(len(times), 1) / _STRATA
        rates = (counts + 1 / _STRATA) / (observed + prior)
        return np.asarray(rates.repeat(size) * season)

    def yearly_rate(self, times: np.ndarray, spans: np.ndarray, pooled: float) -> float:
        """Return the events in a year, given their ``pooled`` rate in a year of observed time.

        The rate is stratified only where that moves it by half its error.
        """
        pooled *= self.share_in_season(spans)
        stratified = float(self.daily_rates(times, spans).sum())
        return stratified if abs(stratified / pooled - 1) > 0.5 / len(times) ** 0.5 else pooled


def years_per_sample(clock: Clock, dates: Dates) -> float:
    """Return the mean time that a dated sample observes."""
    years = float(clock.durations.mean() / dates.year_length)
    months = round(12 * years)
    # Calendar months and years are whole, whichever leap days the record happens to hold.
    is_calendar = abs(12 * years - months) < 0.02 * months
    return months / 12 if is_calendar else years
