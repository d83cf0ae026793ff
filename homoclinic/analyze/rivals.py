"""Weighs the log-radial law against linear noise with other kicks, by a likelihood ratio.

The law is w' = a w + a kick, and so is shot noise. Only the shape of the kicks tells them apart:
the law's density is infinite at its lower edge. The steps w' - a w are counted in cells between
their own quantiles. Each kind of kick, shifted, scaled and blurred by Gaussian noise, is fitted to
those counts by maximum likelihood. Gamma kicks of a shape below 1 have such an edge too, and are no
rivals here, so they are never ruled out.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import scipy

#: The most noise that the law may have in a step, over the scatter of its kicks. With no limit it
#: would hold every Gaussian series.
LOUDEST = 1.0

_LOUDEST_RIVAL = 3.0
_GAMMA_SHAPES = (1.5, 2, 3, 6, 20)
_LOG_NORMAL_WIDTHS = (0.25, 0.5, 0.75, 1, 1.5, 2)
_EDGE = 0.1  # the quantile whose slope is a. The law's kicks crowd below it
_MOST_CELLS, _NODES = 24, 100
_ANCHORS = [0.1, 0.75]  # the quantiles that are matched at the start of a fit
_LAW = "the law's"


class Contest(NamedTuple):
    """How the law fares on some steps.

    Attributes
    ----------
    evidence
        Its log-likelihood minus that of the best rival, whose kicks ``rival`` names.
    deviance, freedom
        Of its own fit. Under the law, the deviance is about χ² with so many degrees of freedom.
    """

    evidence: float
    rival: str
    deviance: float
    freedom: int


def edge_steps(before: np.ndarray, after: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the slope a of a low quantile, which holds for any kicks, and the steps about it."""
    rank = int(_EDGE * len(before))

    def steps(slope: float) -> np.ndarray:
        rest = after - slope * before
        return np.asarray(rest - np.partition(rest, rank)[rank])

    def loss(slope: float) -> float:
        rest = steps(slope)
        return float(rest @ (_EDGE - (rest < 0)))

    best = scipy.optimize.minimize_scalar(loss, bounds=(-1, 1.5), options={"xatol": 1e-7})
    return float(best.x), steps(best.x)


def contest(steps: np.ndarray) -> Contest:
    """Fit the law and each rival to steps that are not all equal."""
    ordered, count = np.sort(steps) / steps.std(), len(steps)
    # The cells are finest at the edge and in the tail, where the kinds differ.
    cells = min(round(1.3 * math.sqrt(count)), _MOST_CELLS)
    ranks = np.rint(count * _shares(cells)[1:-1]).astype(int).clip(1, count - 1)
    edges = np.unique((ordered[ranks - 1] + ordered[ranks]) / 2)
    counts = np.diff(np.searchsorted(ordered, edges, "right"), prepend=0, append=count)
    anchors = np.quantile(ordered, _ANCHORS)
    deviances = {name: _deviance(name, edges, counts, anchors) for name in _kicks()}
    law = deviances.pop(_LAW)
    rival = min(deviances, key=deviances.__getitem__)
    return Contest((deviances[rival] - law) / 2, rival.partition(":")[0], law, max(cells - 4, 1))


def _shares(count: int) -> np.ndarray:
    return np.asarray(np.sin(np.linspace(0, np.pi / 2, count + 1)) ** 2)


@functools.cache
def _kicks() -> dict[str, np.ndarray]:
    """Return the quantiles of each kind of kick, over its standard deviation."""
    shares = _shares(_NODES).clip(1e-6, 1 - 1e-6)
    normal = scipy.special.ndtri(shares)
    kinds = {
        _LAW: -np.log(np.cos(np.pi / 2 * shares)) / (np.pi / math.sqrt(12)),
        "Gaussian": normal,
        "exponential": -np.log1p(-shares),
    }
    for shape in _GAMMA_SHAPES:
        kinds[f"gamma:{shape}"] = scipy.special.gammaincinv(shape, shares) / math.sqrt(shape)
    for width in _LOG_NORMAL_WIDTHS:
        size = math.sqrt(math.exp(width**2) * math.expm1(width**2))
        kinds[f"log-normal:{width}"] = np.exp(width * normal) / size
    return kinds


def _deviance(kind: str, edges: np.ndarray, counts: np.ndarray, anchors: np.ndarray) -> float:
    """Return the least deviance of a kind of kick, which is taken as uniform between its nodes."""
    nodes, shares = _kicks()[kind], _shares(_NODES)
    loudest = LOUDEST if kind == _LAW else _LOUDEST_RIVAL
    # The density is a staircase, and a Gaussian turns each of its jumps into a smooth ramp.
    jumps = np.diff(np.diff(shares) / np.diff(nodes), prepend=0, append=0)

    def residuals(point: np.ndarray) -> np.ndarray:
        shift, log_scale, logit_noise = point
        noise = loudest * (scipy.special.expit(logit_noise) + 1e-6)
        z = ((edges[:, None] - shift) * np.exp(-log_scale.clip(-30, 30)) - nodes) / noise
        ramps = z * scipy.special.ndtr(z) + np.exp(-z * z / 2) / math.sqrt(2 * math.pi)
        chances = np.diff((noise * ramps @ jumps).clip(0, 1), prepend=0, append=1)
        expected = counts.sum() * np.maximum(chances, 1e-9)
        misfits = 2 * abs(scipy.special.kl_div(counts, expected))
        return np.asarray(np.sign(counts - expected) * np.sqrt(misfits))

    low, high = np.interp(_ANCHORS, shares, nodes)
    scale = max(anchors[1] - anchors[0], 1e-3) / (high - low)
    # A sharp edge makes a narrow optimum, which a start with much noise may miss.
    noises = (0.2, 0.005) if kind in (_LAW, "exponential") else (0.2,)
    starts = ([anchors[0] - scale * low, math.log(scale), math.log(x / loudest)] for x in noises)
    fits = (scipy.optimize.least_squares(residuals, x, ftol=1e-4, max_nfev=40) for x in starts)
    return float(2 * min(fit.cost for fit in fits))
