"""Asks whether a reading follows the law from one stretch to the next, with an a that changes."""

import numpy as np
import scipy
import xarray as xr

from homoclinic.analyze import objections, rivals
from homoclinic.analyze.readings import Reading
from homoclinic.estimation.estimate import estimate
from homoclinic.results.labels import coordinate

_STRETCH, _FEWEST = 250, 1000  # steps with one a, and in all
_MOST_TIMES = 2000  # that the result keeps


def drift_of(reading: Reading) -> xr.Dataset | None:
    """Return the course of a, if it plainly changes, and the law beats its rivals on the way."""
    if not _changes_between_stretches(objections.pairs_of(reading.sound)):
        return None
    w = xr.DataArray(reading.w, dims="time", name="w")
    course = estimate(w, window="auto", known_scale=False).dropna("time", subset=["a_estimate"])
    if not course.time.size:
        return None
    low, middle, high = course.a_estimate.quantile([0.02, 0.5, 0.98]).values
    differs = course.a_low.quantile(0.9) > course.a_high.quantile(0.1)
    if not (differs and objections.LEAST_A < middle < 1):
        return None
    kept = course[["a_estimate", "a_low", "a_high"]].isel(
        time=slice(None, None, 1 + course.time.size // _MOST_TIMES)
    )
    return kept.assign(
        a_least=coordinate((), low, "a that is passed at all but 2% of the times"),
        a_most=coordinate((), high, "a that is passed at 2% of the times"),
    )


def _changes_between_stretches(pairs: objections.Steps) -> bool:
    """Tell whether each stretch has a line of its own, about which the steps are the law's."""
    if (count := len(pairs.starts)) < _FEWEST:
        return False
    before, after = (np.array_split(x, count // _STRETCH) for x in (pairs.before, pairs.after))
    slopes, parts = zip(*map(rivals.edge_steps, before, after), strict=True)
    steps, a = np.concatenate(parts), np.median(slopes)
    # With one a, the mean step is the same in each stretch: an analysis of variance.
    same = scipy.stats.f_oneway(*(y - a * x for x, y in zip(before, after, strict=True))).pvalue
    return bool(
        same < objections.LEVEL
        and a > objections.LEAST_A
        and scipy.stats.skew(steps) > objections.LEAST_SKEW
        and objections.correlation_of(steps, pairs.starts) < objections.MOST_CORRELATION
        and rivals.contest(steps).evidence > objections.EVIDENCE
    )
