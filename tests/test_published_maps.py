"""Maps as their papers print them. Each compiles, and takes the steps that Python takes."""

import numpy as np
import pytest
from scipy import special, stats

import homoclinic as hc


class Lozi(hc.DiscreteMap):  # Lozi (1978)
    state = {"x": 0.1, "y": 0.1}

    def rule(self, x, y):
        return 1 - 1.7 * abs(x) + y, 0.5 * x


class Rulkov(hc.DiscreteMap):  # Rulkov (2002)
    state = {"x": -1.0, "y": -3.5}

    def rule(self, x, y):
        if x <= 0:
            fast = 5.6 / (1 - x) + y
        elif x < 5.6 + y:
            fast = 5.6 + y
        else:
            fast = -1
        return fast, y - 0.001 * (x + 1) + 0.001 * 0.2


class Aihara(hc.DiscreteMap):  # Aihara, Takabe and Toyoda (1990)
    state = {"y": 0.1}

    def rule(self, y):
        return 0.7 * y - special.expit(y / 0.02) + 0.35


class Strange(hc.DiscreteMap):  # Grebogi, Ott, Pelikan and Yorke (1984)
    state = {"x": 0.3}

    def rule(self, x, time):
        return 2 * 1.5 * np.tanh(x) * np.cos(np.pi * (np.sqrt(5) - 1) * time)


class Quadratic(hc.DiscreteMap):  # Douady and Hubbard (1984)
    c: complex = -0.122561 + 0.744862j
    state = {"z": 0.1j}

    def rule(self, z):
        return z**2 + self.c


class Icon(hc.DiscreteMap):  # Chossat and Golubitsky (1988)
    m: int = 5
    state = {"z": 0.1 + 0.2j}

    def rule(self, z):
        size = -1.806 + 1.806 * z * z.conjugate() + 0.0 * (z**self.m).real
        return size * z + np.conj(z) ** (self.m - 1)


class GloballyCoupled(hc.DiscreteMap):  # Kaneko (1990)
    state = {"x": np.sin(np.arange(100.0))}

    def rule(self, x):
        f = 1 - 1.9 * x**2
        return (1 - 0.1) * f + 0.1 / len(x) * f.sum()


class Intermittent(hc.DiscreteMap):  # Chaté and Manneville (1988)
    state = {"x": np.linspace(0.01, 0.99, 50)}

    def rule(self, x):
        f = np.where(x <= 0.5, 3 * x, np.where(x <= 1, 3 * (1 - x), x))
        return f + 0.36 / 2 * (np.roll(f, 1) - 2 * f + np.roll(f, -1))


class MackeyGlass(hc.DiscreteMap):  # the delay equation of Mackey and Glass (1977), by Euler steps
    state = {"x": np.full(171, 1.2)}

    def rule(self, x):
        return np.append(x[1:], x[-1] + 0.1 * (0.2 * x[0] / (1 + x[0] ** 10) - 0.1 * x[-1]))


class Baker(hc.DiscreteMap):  # in the form of Arnold and Avez (1968), with three strips
    state = {"x": 0.123456, "y": 0.4}

    def rule(self, x, y):
        strip = int(3 * x)
        return 3 * x - strip, (y + strip) / 3


class Zaslavsky(hc.DiscreteMap):  # Zaslavsky (1978)
    state = {"x": 0.1, "y": 0.1}

    def rule(self, x, y):
        mu, kick = (1 - np.exp(-3)) / 3, 0.3 * np.cos(2 * np.pi * x)
        return (x + 400 / 3 * (1 + mu * y + mu * kick)) % 1, np.exp(-3) * (y + kick)


@pytest.mark.parametrize(
    "cls",
    [
        Lozi,
        Rulkov,
        Aihara,
        Strange,
        Quadratic,
        Icon,
        GloballyCoupled,
        Intermittent,
        MackeyGlass,
        Baker,
        Zaslavsky,
    ],
)
def test_a_published_map_compiles_and_is_right(cls):
    system, stepper = cls(), cls().start()
    for time in range(200):
        before = stepper.current_state
        expected = system.rule(*before, *[time] * (cls is Strange))
        found = stepper.step().current_state
        np.testing.assert_allclose(np.squeeze(found), np.squeeze(expected), 1e-11, 1e-11)


def test_their_exponents_are_those_known():
    def exponents(system, n=100_000):
        return hc.lyapunov_spectrum(system, n).lyapunov_exponent.values

    assert exponents(Lozi()).sum() == pytest.approx(np.log(0.5))
    assert exponents(Zaslavsky()).sum() == pytest.approx(-3)
    assert exponents(Baker(), 1000) == pytest.approx([np.log(3), -np.log(3)])


def test_a_stochastic_recurrence_has_its_stationary_mean():
    class Kesten(hc.RandomMap):  # Kesten (1973)
        state = {"x": 1.0}
        noise = {"factor": stats.gamma(2, scale=0.25), "added": stats.poisson(3)}

        def rule(self, x, factor, added):
            return factor * x + added

    found = hc.moments(Kesten(), 1_000_000, seed=1)
    assert abs(found.x_mean - 3 / (1 - 0.5)) < 4.5 * found.x_mean_stderr


def test_noise_that_depends_on_the_state_is_told_how_to_be_written():
    with pytest.raises(TypeError, match="only on parameters"):

        class Ricker(hc.RandomMap):  # with demographic noise, as in Melbourne and Hastings (2008)
            state = {"n": 30.0}

            def noise(self, n):
                return {"born": stats.poisson(5 * n * np.exp(-0.05 * n))}

            def rule(self, n, born):
                return born
