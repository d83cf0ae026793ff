"""Scores probabilities against what came about."""

from collections.abc import Iterator

import numpy as np

from homoclinic.results.labels import Coords, Field, Fields, coordinate, with_error
from homoclinic.stream import BATCHES, Jackknife, slabs

#: The steps of a series that are held at a time.
PIECE = 2**20

_RANKED_EXACTLY = 2**21  # forecasts
_BINS = 10
#: Most forecasts of a rare event are small, so alarm levels crowd near 0.
_ALARMS = np.r_[0, np.geomspace(1e-6, 0.01, 12, endpoint=False), np.arange(1, 101) / 100, np.inf]


def coordinates() -> Coords:
    """Return the labels of the two curves."""
    middles = (np.arange(_BINS) + 0.5) / _BINS
    return {
        "probability_bin": coordinate("probability_bin", middles, "middle of the forecasts' bin"),
        "alarm_level": coordinate("alarm_level", _ALARMS, "least probability that raises an alarm"),
    }


def score(issued: np.ndarray, outcome: np.ndarray, recent: np.ndarray) -> Fields:
    """Score forecasts in order of time, a piece at a time. They are NaN where none was issued.

    ``recent`` tells which followed an event closely.
    """

    def pieces() -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        for part in slabs(len(issued), PIECE):
            kept = ~np.isnan(issued[part])
            yield (
                issued[part][kept],
                outcome[part][kept].astype(int),
                recent[part][kept].astype(int),
            )

    each = [np.bincount(2 * after + came, minlength=4) for _, came, after in pieces()]
    cases = np.sum(each, axis=0).reshape(2, 2)
    count, rates = int(cases.sum()), cases[:, 1] / cases.sum(axis=1)
    rate, batches = cases[:, 1].sum() / np.float64(count), min(BATCHES, count)
    errors, bins, done = np.zeros((3, batches)), np.zeros((3, _BINS)), 0
    alarms, ranking = np.zeros((2, len(_ALARMS)), np.int64), _Ranking(count > _RANKED_EXACTLY)
    for chance, came, after in pieces():
        batch, done = (done + np.arange(len(came))) * batches // max(count, 1), done + len(came)
        for row, guess in zip(errors, (chance, rate, rates[after]), strict=True):
            row += np.bincount(batch, (guess - came) ** 2, batches)
        place = np.minimum(chance * _BINS, _BINS - 1).astype(int)
        bins += [np.bincount(place, values, _BINS) for values in (None, chance, came)]
        raised = len(_ALARMS) * came + np.searchsorted(_ALARMS, chance.clip(0), "right") - 1
        alarms += np.bincount(raised, minlength=alarms.size).reshape(alarms.shape)
        ranking.add(chance, came)
    false, hits = 1 - (alarms.cumsum(axis=1) - alarms) / alarms.sum(axis=1, keepdims=True)
    by_bin, by_alarm = ("probability_bin",), ("alarm_level",)
    return {
        **_skill("brier_skill", "Brier skill over the base rate", errors[0], errors[1]),
        **_skill("persistence_skill", "Brier skill over persistence", errors[0], errors[2]),
        "brier_score": Field(errors[0].sum() / np.float64(count), "Brier score"),
        "base_rate": Field(rate, "share of forecasts after which an event came"),
        "forecast_count": Field(np.asarray(count), "number of forecasts"),
        "roc_area": Field(ranking.area(), "area under the ROC curve"),
        "hit_rate": Field(hits, "hit rate", by_alarm),
        "false_alarm_rate": Field(false, "false alarm rate", by_alarm),
        "forecast_probability": Field(bins[1] / bins[0], "mean forecast", by_bin),
        "observed_frequency": Field(bins[2] / bins[0], "observed frequency", by_bin),
        "bin_count": Field(bins[0].astype(np.int64), "number of forecasts in the bin", by_bin),
    }


class _Ranking:
    """Counts the outcomes of each distinct forecast: if it ``is_rounded``, to four digits."""

    def __init__(self, is_rounded: bool) -> None:
        self._is_rounded = is_rounded
        self._values, self._counts = np.empty(0), np.empty((2, 0))

    def add(self, chance: np.ndarray, came: np.ndarray) -> None:
        if self._is_rounded:
            chance = (chance.clip(2.0**-64).view(np.int64) >> 38 << 38).view(np.float64)
        self._values, places = np.unique(np.r_[self._values, chance], return_inverse=True)
        weights = np.hstack([self._counts, [1 - came, came]])
        self._counts = np.array([np.bincount(places, row, len(self._values)) for row in weights])

    def area(self) -> np.ndarray:
        """Return the chance that a forecast of an event outranks one of none. A tie is a half."""
        false, hits = self._counts
        return np.asarray(hits @ (false.cumsum() - false / 2) / (hits.sum() * false.sum()))


def _skill(name: str, long_name: str, own: np.ndarray, theirs: np.ndarray) -> Fields:
    """Set the squared errors of each batch against those of a reference."""
    skill = error = np.nan
    if theirs.any():
        skill = 1 - own.sum() / theirs.sum()
        error = Jackknife(((own.sum() - own) / (theirs.sum() - theirs))[None, None]).errors()[0]
    return with_error(name, Field(np.asarray(skill), long_name), np.asarray(error))
