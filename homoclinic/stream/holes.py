"""Tells from the steps between the times of a recording where samples are absent."""

import numpy as np

_NEIGHBOURS = 21  # among which an uneven step is judged
_EQUAL = 0.12  # steps that differ by less are one step, so that the lengths of months pass
#: Of the steps, this share must be single ones, or the samples are events and not a series.
FEWEST_SINGLE = 0.4


def pauses(steps: np.ndarray) -> np.ndarray:
    """Find the steps that skip a regular sample, or that dwarf the uneven steps around them."""
    if not steps.size or steps.max() < 1.5 * steps.min():
        return np.zeros(steps.size, bool)
    from scipy.ndimage import median_filter

    usual = np.median(steps)
    is_regular = np.mean(abs(steps / usual - 1) < 0.11) >= 0.9
    local = median_filter(steps, _NEIGHBOURS, mode="mirror")
    return np.asarray(steps > (1.5 * np.maximum(local, usual) if is_regular else 20 * local))


def multiples(steps: np.ndarray) -> np.ndarray | None:
    """Return each step as a multiple of the shortest usual one, if they are whole multiples."""
    for share in (0.2, 0.05):  # a few steps may be shorter still, by some fault
        short = np.quantile(steps, share, method="lower")
        ratios = steps / steps[abs(steps / short - 1) < _EQUAL].mean()
        whole = np.maximum(ratios.round(), 1)
        if np.mean(abs(ratios - whole) < _EQUAL + 0.02 * (ratios - 1)) >= 0.95:
            return np.asarray(whole)
    return None


def look_rounded(times: np.ndarray, step: float) -> bool:
    """Tell whether these could be even times, written with a last digit as large as their step."""
    is_a_digit = abs(np.log10(step) - np.log10(step).round()) < 1e-3 and bool((times % 1).any())
    is_coarse = is_a_digit or step < 4 * np.spacing(abs(times).max())
    line = np.linspace(float(times[0]), float(times[-1]), len(times))
    return bool(is_coarse and np.ptp(times - line) <= 1.001 * step)
