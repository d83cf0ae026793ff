"""Expected values from closed forms, numpy and scipy, and ways to compare results with them."""

import itertools

import numpy as np
import xarray as xr
from scipy import special, stats

import homoclinic as hc

ETA_VARIANCE = np.pi**2 / 12


def law_of_w(a, form="prv", c=0.5):
    """Return the stationary mean, variance and skewness of the log-radial recursion."""
    a = np.asarray(a)
    gain = a if form == "prv" else 1.0
    variance = gain**2 * ETA_VARIANCE / (1 - a**2)
    skewness = 1.5 * special.zeta(3) * gain**3 / (1 - a**3) / variance**1.5
    return (gain * np.log(2) - np.log(c)) / (1 - a), variance, skewness


def error_of_mean(a, variance, n):
    """Return the standard error of the mean of an autoregression."""
    return np.sqrt(variance * (1 + a) / (1 - a) / n)


def stored(system, n, **options):
    """Return the values that a streaming analyzer sees: times 1 to n, after settling."""
    return hc.trajectory(system, n, **{"transient": None} | options).sel(time=slice(1, None))


def plain_moments(x):
    centred = x - x.mean()
    return {
        "mean": x.mean(),
        "variance": x.var(ddof=1),
        "skewness": stats.skew(x),
        "kurtosis": stats.kurtosis(x),
        "autocorrelation": centred[1:] @ centred[:-1] / (centred @ centred),
        "min": x.min(),
        "max": x.max(),
        "count": x.size,
    }


def plain_intervals(is_event):
    return np.diff(np.flatnonzero(is_event)) - 1


def plain_event_count(is_event, run):
    return int(np.any(is_event)) + np.count_nonzero(plain_intervals(is_event) >= run)


def weights_for_censoring(stretches, steps):
    """Return the inverse of the number of places at which so many steps fit into a stretch."""
    return 1 / (np.array(stretches)[:, None] - steps + 1).clip(0).sum(axis=0)


def unbroken_pieces(x):
    groups = itertools.groupby(x, np.isnan)
    return [np.array(list(piece)) for is_gap, piece in groups if not is_gap]


def assert_within(measured, expected, allowed):
    np.testing.assert_array_less(abs(np.asarray(measured) - expected), np.asarray(allowed))


def assert_same_statistics(one, other, rtol=1e-9):
    """Compare two results, of which only a map's has ``escaped_at``."""
    one, other = (x.drop_vars(["escaped_at", "sink_count"], errors="ignore") for x in (one, other))
    xr.testing.assert_allclose(one, other, rtol=rtol, atol=1e-300)
