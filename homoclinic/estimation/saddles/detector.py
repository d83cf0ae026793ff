"""Allows for a low-pass in the detector, whose time constant is not known.

Such a filter adds a mode that decays. Where the spiral is outward the real direction decays too,
and a fit finds the slower of the two, or a blend. So the mode that was found is filtered out, and
the fit repeated. Of a flow alone, what then decays slowest is the square of that mode, at twice its
rate, or nothing if the flow is linear there. Any other rate is a second mode, and the recording
does not say which of the two is the detector's. Noise blurs that test, so the bounds then cover
both cases.
"""

import math

from homoclinic.estimation.saddles import embedding, search
from homoclinic.estimation.saddles.noise import NEGLIGIBLE
from homoclinic.estimation.saddles.recording import Recording
from homoclinic.estimation.saddles.search import Bounded, Saddle

_SQUARE = 1.8, 2.2  # the second rate over the first. Higher powers move it by up to 10% from 2
_SHARP = 1.1  # the ratio of the bounds of a rate that is known as well as that


def allowing_for_a_pole(saddles: list[Saddle], recording: Recording) -> list[Saddle]:
    """Widen the bounds as far as a filter may move them, and withhold estimates if one shows."""
    checked = [x if x.is_inward else _outward(x, recording) for x in saddles]
    poles = [x.beta.low for x in checked if math.isnan(x.beta.estimate)]
    return [_inward(x, recording, min(poles)) if x.is_inward and poles else x for x in checked]


def _outward(saddle: Saddle, recording: Recording) -> Saddle:
    if math.isinf(saddle.beta.high):
        return saddle
    rival = _without(saddle, recording, saddle.beta.estimate)
    is_noisy = recording.noise.size > NEGLIGIBLE
    if rival is None or math.isinf(rival.beta.high):
        # Noise may hide a mode of any speed.
        a, b = (x._replace(low=0.0) for x in (saddle.a, saddle.b))
        unbounded = saddle._replace(a=a, b=b, beta=saddle.beta._replace(high=math.inf))
        return unbounded if is_noisy else saddle
    likely, slowest, fastest = (x / saddle.beta.estimate for x in rival.beta)
    is_faster = slowest > _SQUARE[0] and likely > _SQUARE[1] * _slack(saddle)
    # Products of the mode with the spiral decay more slowly than its square, but at no one rate.
    is_slower = fastest < _SQUARE[0]
    if is_faster or (is_slower and fastest < _SHARP * slowest):
        return _withheld(_covering(saddle, rival))
    is_square = _SQUARE[0] < slowest and fastest < _SQUARE[1]
    return _covering(saddle, rival) if is_slower or (is_noisy and not is_square) else saddle


def _inward(saddle: Saddle, recording: Recording, rate: float) -> Saddle:
    """No filter grows, so it can only bias these eigenvalues, and only if it is slow."""
    rival = _without(saddle, recording, rate)
    if rival is None or rival.a.low < saddle.a.estimate < rival.a.high:
        return saddle
    return _withheld(_covering(saddle, rival))


def _without(saddle: Saddle, recording: Recording, rate: float) -> Saddle | None:
    """Return the same saddle-focus, as it shows once a mode with this rate is filtered out."""
    filtered = embedding.embeddings(recording, math.exp(-rate))
    rival = search.best_saddle(filtered, saddle.level, recording.resolution)
    return rival if rival and rival.is_inward == saddle.is_inward else None


def _slack(saddle: Saddle) -> float:
    """Return the factor by which an error in the rate that was filtered out may move a rival."""
    return saddle.beta.high / saddle.beta.low


def _covering(saddle: Saddle, rival: Saddle) -> Saddle:
    slack = 1.0 if saddle.is_inward else _slack(saddle)

    def both(one: Bounded, other: Bounded) -> Bounded:
        low, high = min(one.low, other.low / slack), max(one.high, other.high * slack)
        return Bounded(one.estimate, low, high)

    a, b, beta = both(saddle.a, rival.a), both(saddle.b, rival.b), both(saddle.beta, rival.beta)
    alpha = both(saddle.alpha, rival.alpha) if saddle.is_inward else saddle.alpha
    return saddle._replace(a=a, b=b, alpha=alpha, beta=beta)


def _withheld(saddle: Saddle) -> Saddle:
    a, b, beta = (x._replace(estimate=math.nan) for x in (saddle.a, saddle.b, saddle.beta))
    return saddle._replace(a=a, b=b, beta=beta)
