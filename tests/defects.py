"""The seven ways in which real recordings differ from clean ones.

Each function takes a clean series and a generator, and returns a DataArray over `time`, in which
one clean sample takes one unit.
"""

import numpy as np
import xarray as xr
from scipy.signal import lfilter


def timed(values, times=None):
    times = np.arange(len(values)) if times is None else times
    return xr.DataArray(values, {"time": times}, "time", "x")


def clean(values, rng):
    return timed(values)


def rounded(values, rng, share=0.25):
    """To a lattice whose step is a share of the standard deviation."""
    step = share * values.std()
    return timed(np.round(values / step) * step)


def clipped(values, rng, share=0.01):
    """At both ends, so that a share of the values lies at each limit."""
    return timed(values.clip(*np.quantile(values, [share, 1 - share])))


def filtered(values, rng, memory=0.5):
    """By a detector with one pole and unit gain."""
    return timed(lfilter([1 - memory], [1, -memory], values - values[0]) + values[0])


def gappy(values, rng, share=0.1):
    """With NaN at scattered samples."""
    return timed(np.where(rng.random(len(values)) < share, np.nan, values))


def seasonal(values, rng, period=365, share=0.5):
    """Recorded for one part of each period. The other rows are absent."""
    kept = np.flatnonzero(np.arange(len(values)) % period < share * period)
    return timed(values[kept], kept)


def uneven(values, rng, share=0.3):
    """With a random share of the rows, at their true times."""
    kept = np.flatnonzero(rng.random(len(values)) < share)
    return timed(values[kept], kept)


def dead(values, rng, share=0.2):
    """Stuck at its last reading for a share of the record."""
    length = int(share * len(values))
    start = rng.integers(1, len(values) - length)
    stuck = values.copy()
    stuck[start : start + length] = values[start - 1]
    return timed(stuck)


DEFECTS = (rounded, clipped, filtered, gappy, seasonal, uneven, dead)
