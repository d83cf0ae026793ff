import numpy as np
import pytest

import homoclinic as hc
from tests.analyzers.reference import stored


class Switch(hc.DiscreteMap):
    """Has two stable fixed points while the push is small."""

    push: float = 0.0
    state = {"x": 1.0}

    def rule(self, x):
        return np.tanh(3 * x + self.push)


def test_a_true_cycle_shows_only_its_two_values():
    diagram = hc.bifurcation(hc.LogisticMap(), "r", [3.2])
    assert dict(diagram.x.sizes) == {"r": 1, "time": 200}
    assert np.unique(diagram.x.round(6)).tolist() == [0.513045, 0.799455]


def test_each_value_starts_afresh():
    diagram = hc.bifurcation(hc.LogisticMap(), "r", [0.5, 2.5])
    np.testing.assert_allclose(diagram.x, np.repeat([[0], [0.6]], 200, axis=1), atol=1e-12)


def test_a_state_that_is_carried_onto_a_repelling_point_leaves_it():
    diagram = hc.bifurcation(hc.LogisticMap(), "r", [0.1, 0.5, 2.5], carry=True)
    np.testing.assert_allclose(diagram.x.sel(r=2.5), 0.6)


def test_carrying_the_state_shows_hysteresis():
    fresh, carried = (hc.bifurcation(Switch(), "push", [-3, 0], carry=c) for c in (False, True))
    assert (fresh.x.sel(push=0) > 0.9).all()
    assert (carried.x.sel(push=0) < -0.9).all()


def test_each_orbit_of_a_wider_sweep_carries_its_own_state():
    system = hc.HenonMap(b=[0.2, 0.3])
    diagram = hc.bifurcation(
        system, "a", [1.2, 1.3], 5, carry=True, transient=0, observe=["x", "y"]
    )
    x, y = (diagram[name].sel(a=1.2, time=5).values for name in "xy")
    np.testing.assert_allclose(diagram.x.sel(a=1.3, time=1), 1 - 1.3 * x**2 + y)


def test_after_an_escape_the_next_value_starts_afresh():
    with pytest.warns(hc.DivergenceWarning):
        diagram = hc.bifurcation(hc.LogisticMap(), "r", [5, 2.5], carry=True)
    np.testing.assert_allclose(diagram.x.sel(time=200), [np.nan, 0.6])


def test_bins_give_the_density_of_the_samples():
    samples = stored(hc.LogisticMap(r=[3.7, 3.9]), 1000).x.values
    edges = np.histogram_bin_edges(samples, 20)
    diagram = hc.bifurcation(hc.LogisticMap(), "r", [3.7, 3.9], 1000, bins=20)
    expected = [np.histogram(row, edges, density=True)[0] for row in samples]
    np.testing.assert_allclose(diagram.x_density, expected)


def test_an_unknown_parameter_or_a_single_value_is_refused():
    with pytest.raises(TypeError, match="no parameter 'mu'"):
        hc.bifurcation(hc.LogisticMap(), "mu", [3.2])
    with pytest.raises(ValueError, match="1-D array of r"):
        hc.bifurcation(hc.LogisticMap(), "r", 3.2)


def test_each_value_has_noise_of_its_own_which_other_sweeps_share():
    class Noise(hc.RandomMap):
        level: float = 0.0
        state = {"x": 0.0}
        noise = {"kick": hc.Normal(0, 1)}

        def rule(self, x, kick):
            return kick + 0 * self.level

    x = hc.bifurcation(Noise(), "level", [1, 2, 3], 1000, seed=1).x
    assert abs(np.corrcoef(x) - np.eye(3)).max() < 4 / 1000**0.5
    assert hc.bifurcation(Noise(), "level", [5, 2], 1000, seed=1).x[1].equals(x[1])
    shared = hc.trajectory(Noise(level=[1, 2]), 10, seed=1).x
    np.testing.assert_array_equal(*shared)
