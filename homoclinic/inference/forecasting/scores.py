"""Scores probabilities against what came about."""

import numpy as np

from homoclinic.labels import Coords, Field, Fields, coordinate, with_error
from homoclinic.stream import BATCHES, Jackknife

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


def score(issued: np.ndarray, came: np.ndarray, recent: np.ndarray) -> Fields:
    """Score forecasts in order of time. ``recent`` tells which followed an event closely."""
    errors = (issued - came) ** 2
    rate = came.sum() / np.float64(len(came))
    plain = (came - rate) ** 2
    rates = np.bincount(recent, came, 2) / np.bincount(recent, minlength=2)
    persistent = (came - rates[recent.astype(int)]) ** 2
    bins = np.minimum(issued * _BINS, _BINS - 1).astype(int)
    counts = np.bincount(bins, minlength=_BINS)
    hits, false = np.sort(issued[came]), np.sort(issued[~came])
    outranked = (np.searchsorted(false, hits) + np.searchsorted(false, hits, "right")).sum()

    def alarms(probabilities: np.ndarray) -> np.ndarray:
        return np.asarray(1 - np.searchsorted(probabilities, _ALARMS) / len(probabilities))

    by_bin, by_alarm = ("probability_bin",), ("alarm_level",)
    area = outranked / np.float64(2 * len(hits) * len(false))
    forecast, observed = (np.bincount(bins, values, _BINS) / counts for values in (issued, came))
    return {
        **_skill("brier_skill", "Brier skill over the base rate", errors, plain),
        **_skill("persistence_skill", "Brier skill over persistence", errors, persistent),
        "brier_score": Field(errors.sum() / np.float64(len(came)), "Brier score"),
        "base_rate": Field(rate, "share of forecasts after which an event came"),
        "forecast_count": Field(np.asarray(len(came)), "number of forecasts"),
        "roc_area": Field(area, "area under the ROC curve"),
        "hit_rate": Field(alarms(hits), "hit rate", by_alarm),
        "false_alarm_rate": Field(alarms(false), "false alarm rate", by_alarm),
        "forecast_probability": Field(forecast, "mean forecast", by_bin),
        "observed_frequency": Field(observed, "observed frequency", by_bin),
        "bin_count": Field(counts, "number of forecasts in the bin", by_bin),
    }


def _skill(name: str, long_name: str, errors: np.ndarray, reference: np.ndarray) -> Fields:
    skill = error = np.nan
    if reference.any():
        batch = np.arange(len(errors)) * min(BATCHES, len(errors)) // len(errors)
        own, theirs = (np.bincount(batch, part) for part in (errors, reference))
        skill = 1 - own.sum() / theirs.sum()
        error = Jackknife(((own.sum() - own) / (theirs.sum() - theirs))[None, None]).errors()[0]
    return with_error(name, Field(np.asarray(skill), long_name), np.asarray(error))
