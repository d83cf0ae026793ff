import functools
import re

import numpy as np
import pytest
from scipy import special

import homoclinic as hc
from tests.user_maps import Henon, NoisyLogistic, SineMap


def altered(base, **body):
    return type("Altered", (base,), body)


def in_python(self, x, phase):
    return 0.5 * abs(x) ** self.a * np.sin(phase) * special.j0(float(x))


def open_in_python(self, x, y):
    return (special.j0(float(x)) + x, y) if x < 2 else (np.nan, np.nan)


@pytest.mark.parametrize(
    "system",
    [
        Henon,
        NoisyLogistic,
        SineMap,
        SineMap().randomized(),
        hc.PRVMap(a=[0.1, 0.999]),
        hc.APMap(a=hc.Ramp(0.9, 0.95, 0, 10)),
        hc.LogisticMap(r=2),
        hc.TentMap(slope=2),
        altered(SineMap, rule=in_python),
        altered(Henon, rule=open_in_python),
        altered(
            Henon, __annotations__={"x0": float}, x0=0.2, default_start=lambda self: (self.x0, 0)
        ),
    ],
    ids=lambda system: getattr(system, "__name__", type(system).__name__),
)
def test_a_sound_map_passes(system):
    assert hc.testing.check_map(system) is None


def asks_for_types(self, x, y):
    return 1 - self.a * x**2 + y, self.b * x * (1 if isinstance(x, float) else 0.9)


def doubles_a(self, **parameters):
    Henon.__init__(self, **parameters)
    vars(self)["a"] = self.a * 0.99


def sine(angle):
    return lambda self, x, phase: 0.5 * abs(x) ** self.a * np.sin(angle(self, x, phase))


def with_law(*law):
    return altered(SineMap, height_law=lambda self: hc.HeightLaw(*law))


def unmarked(self, x, y):
    return np.hypot(x, y)


MISTAKES = {
    "run: .*returned 1 value": altered(Henon, rule=lambda self, x, y: x),
    "run: .*returned nothing": altered(Henon, rule=lambda self, x, y: None),
    "run: .*no attribute 'c'": altered(Henon, rule=lambda self, x, y: (self.c * x, y)),
    "run: .*no default": altered(Henon, __annotations__={"c": float}),
    "run: .*random numbers": altered(
        Henon, rule=lambda self, x, y: (np.random.default_rng().random(), y)
    ),
    "run: .*abstract": hc.DiscreteMap,
    "value: .*not equal": altered(Henon, __init__=doubles_a),
    "names: .*meant to be default_start": altered(Henon, default_state=lambda self: (0, 0)),
    "names: .*@hc.observable": altered(Henon, r=unmarked),
    "inputs: The parameter a has": altered(
        Henon, rule=lambda self, x, y: (1 - Henon.a * x**2 + y, self.b * x)
    ),
    "inputs: .*noise kick": altered(NoisyLogistic, rule=lambda self, x, kick: self.r * x * (1 - x)),
    "orbit: .*at step 19": altered(Henon, state={"x": 0, "y": 0})(a=1.75),
    "orbit: .*at step 2": altered(
        hc.LogisticMap, state={"x": 0.25}, rule=lambda self, x: np.sqrt(x) - self.r / 4
    ),
    "orbit: .*unstable fixed point": altered(hc.LogisticMap, state={"x": 0.5}),
    "steps: .*type of its arguments": altered(Henon, rule=asks_for_types),
    "steps: Two runs": altered(
        Henon, default_start=lambda self: (np.random.default_rng().random() / 9, 0)
    ),
    "jacobian: .*finite differences": altered(
        Henon, jacobian=lambda self, u=None, seed=0: Henon.jacobian(self, u).T
    ),
    "phase: .*period 2π": altered(SineMap, rule=sine(lambda self, x, phase: phase / 2)),
    "phase: .*compute it again": altered(SineMap, rule=sine(lambda self, x, _: self.phase(x))),
    "observables: w is nan": altered(SineMap, w=hc.observable(lambda self, x: -np.log(x))),
    "observables: w is not -log r": altered(SineMap, r=hc.observable(lambda self, x: x * x)),
    "settling_time: .*at least 0": altered(Henon, settling_time=lambda self: -5),
    "height_law: .*not an hc.HeightLaw": altered(SineMap, height_law=lambda self: (0.9, 0.5)),
    "height_law: .*law gives 13.17": with_law(0.9, 0.5, "prv"),
    "height_law: .*law gives 16.09": with_law(0.9, 0.4, "ap"),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises(AssertionError, match=re.compile(f"^- {message}", re.MULTILINE)):
        hc.testing.check_map(MISTAKES[message])


def test_every_failure_is_listed_and_nothing_else():
    class Careless(Henon):
        r = unmarked
        settling_time = functools.partialmethod(lambda self, steps: steps, "long")

    with pytest.raises(AssertionError) as failure:
        hc.testing.check_map(Careless)
    assert re.findall(r"^- (\w+)", str(failure.value), re.MULTILINE) == ["names", "settling_time"]


@pytest.mark.parametrize("value", [np.sin, int, "HenonMap"])
def test_what_is_no_map_fails(value):
    with pytest.raises(AssertionError, match="is not a map"):
        hc.testing.check_map(value)
