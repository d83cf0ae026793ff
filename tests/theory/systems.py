"""Maps with a law of heights, as a user would write them."""

import numpy as np

import homoclinic as hc
from tests.user_maps import SineMap


class LogAPMap(hc.RandomMap):
    """The AP form of the law, for which the theory is exact."""

    a: float = 0.9
    c: float = 0.5
    state = {"w": 10.0}
    noise = {"theta": hc.Uniform(0, 2 * np.pi)}

    def rule(self, w, theta):
        return self.a * w - np.log(abs(np.sin(theta))) - np.log(self.c)

    def height_law(self):
        return hc.HeightLaw(self.a, self.c, "ap")

    def settling_time(self):
        return self.height_law().settling_time


class LawfulSineMap(SineMap):
    def height_law(self):
        return hc.HeightLaw(self.a, 0.5, "ap")


class Plane(hc.DiscreteMap):
    """Declares a law, but neither a phase nor a centre."""

    a: float = 0.9
    c: float = 0.5
    state = {"x": 0.1, "y": 0.1}

    def rule(self, x, y):
        return y, x

    def height_law(self):
        return hc.HeightLaw(self.a, self.c)


def assert_within_errors(measured, predicted, *names):
    for name in names:
        scores = (measured[name] - predicted[name]) / measured[f"{name}_stderr"]
        assert scores.size == measured[name].size
        assert (abs(scores) < 5).all(), f"{name} is off by {scores.values} standard errors"


def shaped(g, offset=0.0):
    """Return x' = offset + |x|^a g(θ) / 2, which declares no law."""

    class Shaped(hc.InfiniteModalMap):
        a: float = 0.9
        b: float = 100.0
        state = {"x": 1e-6}

        def phase(self, x):
            return self.b * np.log(abs(x))

        def rule(self, x, phase):
            return offset + 0.5 * abs(x) ** self.a * g(phase)

        @hc.observable
        def w(self, x):
            return -np.log(abs(x))

    return Shaped()


class Halved(hc.PRVMap):
    def rule(self, x, z, phase):
        x, z = super().rule(x, z, phase)
        return x, z / 2
