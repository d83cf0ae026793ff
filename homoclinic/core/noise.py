"""Reads the noise of a map, which is a dict or a method, and draws from it."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from homoclinic.arithmetic.values import Value, Values
from homoclinic.core.definition import MapDefinition
from homoclinic.core.distributions import Distribution
from homoclinic.core.scipy_noise import from_scipy
from homoclinic.engine.tracing.arrays import WholeArray, wrapped
from homoclinic.engine.tracing.stand_ins import with_stand_ins

NoiseLaws = dict[str, Distribution]


def read_noise(owner: str, noise: object) -> NoiseLaws:
    """Return the law of each noise variable in a dict."""
    items = noise.items() if isinstance(noise, Mapping) else [("", noise)]
    laws = {}
    for name, given in items:
        law = given if isinstance(given, Distribution) else from_scipy(given)
        if law is None or not isinstance(name, str) or not name:
            raise TypeError(
                f'{owner}.noise must be a dict such as {{"kick": hc.Normal(0, 1)}}, or a method '
                f"that returns one, not {noise!r:.60}. A law is hc.Normal, hc.Uniform or a frozen "
                "distribution, as in scipy.stats.t(5). The name is reserved, and cannot be a "
                "parameter."
            )
        laws[name] = law
    return laws


def noise_of(instance: MapDefinition) -> NoiseLaws:
    """Return the laws of a map whose parameters are single numbers or symbols."""
    noise: Any = with_stand_ins(instance).noise
    return read_noise(type(instance).__name__, noise() if callable(noise) else noise)


def channels(laws: NoiseLaws) -> int:
    """Count the draws in a step."""
    return sum(math.prod(law._shape) for law in laws.values())


def draw(laws: NoiseLaws, uniforms: Values) -> dict[str, Value]:
    """Turn two uniform values for each channel into the value of each noise variable."""
    values, start = {}, 0
    for name, law in laws.items():
        stop = start + 2 * math.prod(shape := law._shape)
        own = uniforms[start:stop]
        pair = (_shaped(own[k::2], shape) for k in (0, 1)) if shape else own
        values[name], start = law._draw(*pair), stop
    return values


def _shaped(values: Any, shape: tuple[int, ...]) -> Value:
    return wrapped((values if isinstance(values, WholeArray) else np.array(values)).reshape(shape))
