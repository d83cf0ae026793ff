"""Finds the frequencies at which unevenly placed samples turn."""

import numpy as np

_BLOCK = 2**7
_OVERSAMPLING = 4


def spacing(places: np.ndarray) -> float:
    """Return a step in frequency that cannot miss a peak."""
    return float(2 * np.pi / (_OVERSAMPLING * np.ptp(places)))


def peaks(places: np.ndarray, signal: np.ndarray, band: range, count: int) -> list[float]:
    """Return the frequencies f of the highest peaks of |Σ signal exp(-i f places)|, best first.

    ``band`` counts in units of `spacing`.
    """
    step, places = spacing(places), places - places.mean()
    # Splitting each frequency into a coarse and a fine part turns the sums into one product.
    width = max(_BLOCK, int(np.sqrt(len(band))))
    coarse = np.arange(band.start, band.stop, width)
    fine = np.exp(-1j * step * np.outer(places, np.arange(width))).astype(np.complex64)
    shifted = (signal * np.exp(-1j * step * np.outer(coarse, places))).astype(np.complex64)
    height = np.pad(abs(shifted @ fine).ravel(), 1)
    tops = np.flatnonzero((height[1:-1] >= height[:-2]) & (height[1:-1] > height[2:]))
    best = tops[np.argsort(-height[tops + 1])[:count]]
    left, middle, right = height[best], height[best + 1], height[best + 2]
    vertex = 0.5 * (left - right) / (left - 2 * middle + right)
    return [float(x) for x in step * (band.start + best + vertex)]
