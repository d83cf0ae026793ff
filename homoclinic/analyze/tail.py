"""Fits the tail of a recording, above a threshold that is chosen for the stability of the shape.

A threshold that is too low biases the fit, and its bounds do not show that. So the shape is fitted
above a ladder of thresholds, and the lowest is taken whose shape agrees with those of all higher
ones (Lepski's rule).
"""

import math

import numpy as np
import xarray as xr

from homoclinic.errors import collecting_warnings
from homoclinic.extremes.gpd import fit_gpd
from homoclinic.extremes.returns import return_levels
from homoclinic.extremes.thresholds import threshold_stability

_RUNGS, _FEWEST = 10, 40  # thresholds, and the values to fit above the highest
# In standard errors of the higher fit. tests/benchmarks/tails.py shows that a looser rule lets
# through more bias than the bounds allow for.
AGREEMENT = 0.7


def stable_threshold(series: xr.DataArray, lowest: float, run: int | None) -> tuple[float, str]:
    """Return the threshold for the tail, from ``lowest`` up, and how it was chosen."""
    with collecting_warnings():  # of fits that are only tried
        fit = fit_gpd(series, lowest, run)
        peaks = fit.gpd_sample.values  # of which the clipped ones say nothing of the shape
        peaks = peaks[peaks != fit.gpd_ceiling.item()]
        if len(peaks) < 2 * _FEWEST:
            return lowest, "as the values are too few to test a higher threshold"
        # Below a ceiling, the highest fit must still span enough of the tail to show its shape.
        fewest = min(max(_FEWEST, 3 * (fit.gpd_sample.size - len(peaks))), len(peaks))
        counts = np.geomspace(len(peaks), fewest, _RUNGS)[1:].astype(int)
        levels = np.unique([lowest, *(short_level(peaks, peaks[-k]) for k in counts)])
        fits = threshold_stability(series, levels, run)
    shapes, errors = fits.gpd_shape.values, fits.gpd_shape_stderr.values
    for k in np.flatnonzero(np.isfinite(errors)):
        if not (abs(shapes[k:] - shapes[k]) > AGREEMENT * errors[k:]).any():
            return float(levels[k]), "chosen for the stability of the shape"
    return lowest, "as no higher threshold gives a shape with an error"


def short_level(values: np.ndarray, level: float) -> float:
    """Return a level of few digits that has the same exceedances, and so can be typed again."""
    if float(f"{level:.6g}") == level or not (values > level).any():
        return float(level)
    above = values[values > level].min()
    shorter = (float(f"{level + (above - level) / 2:.{digits}g}") for digits in range(1, 18))
    return next((x for x in shorter if level <= x < above), float(level))


def fit_tail(series: xr.DataArray, level: float, run: int | None) -> dict[str, xr.Dataset]:
    """Return the fit and, where it has errors and a rate, its return levels."""
    fit = fit_gpd(series, level, run)
    if np.isnan(fit.gpd_shape_stderr + fit.gpd_rate):
        return {"tail": fit}
    spacing = 1 / fit.gpd_rate.item()
    # Rounding must not take a record of just 1000 samples into the decade below.
    decade = math.floor(math.log10(spacing * int(fit.gpd_sample.count())) + 1e-9)
    periods = 10.0 ** (np.arange(-40, 11) / 10 + decade)
    return {"tail": fit, "levels": return_levels(fit, periods[periods > 1.2 * spacing])}
