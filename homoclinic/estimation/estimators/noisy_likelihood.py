"""The likelihood of a log-radial series that is seen through Gaussian noise.

Noise on one value enters two steps, so treating the steps as independent would bias a towards 0.
A filter carries a Gaussian belief about the true w instead. Each step's density is then that of η
convolved with a Gaussian, and the slopes of its logarithm update the belief (Masreliez, 1975).
"""

import functools
import math

import numpy as np

from homoclinic.execution.loops import compiled
from homoclinic.execution.threads import Job
from homoclinic.theory import innovation

# The table of η + s N is over z = x / s and log s. Below its least s only the scale changes.
_Z_LOW, _Z_HIGH, _Z_STEP = -8.0, 16.0, 0.05
_LOG_LOW, _LOG_HIGH, _LOG_STEP = -6.0, 2.0, 0.1
_STRETCH = 2**16  # steps between two chances for Ctrl-C
_LOG_TWO_OVER_PI = math.log(2 / math.pi)


@functools.cache
def _table() -> np.ndarray:
    """Return log(√s density) and its first two derivatives in z, as [log s, z, 3]."""
    z = np.arange(_Z_LOW, _Z_HIGH + 1.5 * _Z_STEP, _Z_STEP)[:, None]
    root_s = np.exp(np.arange(_LOG_LOW, _LOG_HIGH + 1.5 * _LOG_STEP, _LOG_STEP) / 2)
    t = (np.arange(260) + 0.5) * 0.02  # η = s t², in which the midpoint rule is exact to rounding
    gap = t * t - z
    kernel = np.exp(-gap * gap / 2) * 0.02 / math.sqrt(2 * math.pi)
    density = innovation.density_of_root(t[:, None] * root_s)
    p, first, second = ((kernel * factor) @ density for factor in (1, gap, gap * gap - 1))
    return np.ascontiguousarray(np.transpose([np.log(p), first / p, second / p - (first / p) ** 2]))


def log_likelihood(series: np.ndarray, variance: float, laws: np.ndarray, job: Job) -> np.ndarray:
    """Return it for each law of [law, (a, intercept, gain, noise)].

    The series has the mean 0 and this variance, from which the belief starts anew after a gap.
    """
    totals, laws = np.zeros(len(laws)), np.ascontiguousarray(laws)
    for first in range(0, len(series) - 1, _STRETCH):
        _filter(series[first : first + _STRETCH + 1], variance, laws, _table(), totals)
        job.tick(0)
    return totals


@compiled("void(f8[::1], f8, f8[:, ::1], f8[:, :, ::1], f8[::1])")
def _filter(
    series: np.ndarray, variance: float, laws: np.ndarray, table: np.ndarray, totals: np.ndarray
) -> None:
    # Beliefs are in units of the gain. Laws run side by side, which hides each one's latency.
    errors, variances = np.empty(len(laws)), np.empty(len(laws))
    before, steps = math.nan, 0
    for value in series:
        is_step = not math.isnan(value - before)
        steps += is_step
        for k in range(len(laws)):
            a, unit = laws[k, 0], 1 / laws[k, 2]
            noise = (laws[k, 3] * unit) ** 2
            if not is_step:
                # A value far from the mean is partly noise. To forget that would bias a towards 0.
                share = min(laws[k, 3] ** 2 / variance, 1.0)
                errors[k], variances[k] = -share * value * unit, noise * (1 - share)
                continue
            x = (value - a * before - laws[k, 1]) * unit - a * errors[k]
            spread = a * a * variances[k] + noise
            rate = 1 / math.sqrt(spread)
            z = x * rate
            if spread > math.exp(2 * _LOG_HIGH):  # so much noise hides the shape of η
                curvature = -1 / (spread + innovation.VARIANCE)
                slope = (x - innovation.MEAN) * curvature
                log_p = (slope * slope / curvature + math.log(-curvature / (2 * math.pi))) / 2
            elif z < _Z_HIGH:
                log_s = 0.5 * math.log(spread)
                u, v = max(log_s - _LOG_LOW, 0) / _LOG_STEP, max(z - _Z_LOW, 0) / _Z_STEP
                i, j = int(u), int(v)
                u, v = u - i, v - j
                log_p, slope, curvature = 0.0, 0.0, 0.0
                for corner in range(4):
                    up, along = corner >> 1, corner & 1
                    share = (u if up else 1 - u) * (v if along else 1 - v)
                    log_p += share * table[i + up, j + along, 0]
                    slope += share * table[i + up, j + along, 1]
                    curvature += share * table[i + up, j + along, 2]
                beyond = min(z - _Z_LOW, 0)
                log_p += beyond * (slope - beyond / 2) - log_s / 2
                slope, curvature = (slope - beyond) * rate, curvature * rate * rate
            else:  # so far from the edge, the noise is a small correction
                rest = 1 - math.exp(-2 * x)
                slope = -1 / rest
                curvature = 2 * (1 - rest) * slope * slope
                log_p = (
                    _LOG_TWO_OVER_PI - x - math.log(rest) / 2 + spread * (slope**2 + curvature) / 2
                )
            totals[k] += log_p
            errors[k], variances[k] = noise * slope, max(noise + noise * noise * curvature, 0)
        before = value
    for k in range(len(laws)):
        totals[k] -= steps * math.log(laws[k, 2])
