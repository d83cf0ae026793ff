"""Maps as a user would write them: no decorator, no Jacobian and no numba."""

import numpy as np
import scipy

import homoclinic as hc


class Henon(hc.DiscreteMap):
    a: float = 1.4
    b: float = 0.3
    state = {"x": 0.1, "y": 0.1}

    def rule(self, x, y):
        return 1 - self.a * x**2 + y, self.b * x


class NoisyLogistic(hc.RandomMap):
    r: float = 3.7
    sigma: float = 0.001
    state = {"x": 0.3}
    noise = {"kick": hc.Normal(0, 1)}

    def rule(self, x, kick):
        return self.r * x * (1 - x) + self.sigma * kick


class SineMap(hc.InfiniteModalMap):
    a: float = 0.9
    b: float = 100.0
    state = {"x": 0.01}

    def phase(self, x):
        return self.b * np.log(abs(x))

    def rule(self, x, phase):
        return 0.5 * abs(x) ** self.a * np.sin(phase)

    @hc.observable
    def w(self, x):
        return -np.log(abs(x))


class Ikeda(hc.DiscreteMap):
    u: float = 0.9
    state = {"z": 0.1 + 0.1j}

    def rule(self, z):
        return 1 + self.u * z * np.exp(1j * (0.4 - 6 / (1 + abs(z) ** 2)))


class Lattice(hc.DiscreteMap):
    coupling: float = 0.3
    state = {"x": np.linspace(0.1, 0.9, 64)}

    def rule(self, x):
        f = 4 * x * (1 - x)
        return (1 - self.coupling) * f + self.coupling / 2 * (np.roll(f, 1) + np.roll(f, -1))


class Kicked(hc.RandomMap):
    sigma: float = 0.1
    state = {"x": 0.0}

    def noise(self):
        return {"kick": hc.Normal(0, self.sigma), "jump": scipy.stats.t(5)}

    def rule(self, x, kick, jump, time):
        return 0.5 * x + kick + 0.01 * jump + np.sin(0.1 * time)
