import math
import pickle

import numpy as np
import pytest

import homoclinic as hc
from tests.user_maps import SineMap


class Angles(hc.RandomMap):
    state = {"angle": 0.0}
    noise = {"theta": hc.Uniform(0, 2 * np.pi)}

    def rule(self, angle, theta):
        return theta


@pytest.mark.parametrize("a", [0.9, 0.999])
def test_a_twin_is_the_rule_with_uniform_noise_for_its_phase(a):
    twin = SineMap(a=a).randomized()
    assert isinstance(twin, hc.RandomMap)
    expected = [-math.log(0.01)]
    for angle in hc.trajectory(Angles(), 3000, seed=2).angle.values[1:]:
        expected.append(a * expected[-1] - math.log(0.5 * abs(math.sin(angle))))
    np.testing.assert_allclose(hc.trajectory(twin, 3000, seed=2).w, expected, rtol=1e-12)


@pytest.mark.parametrize("system", [SineMap(a=[0.8, 0.9]), hc.APMap(c=0.4), hc.PRVMap()])
def test_a_twin_survives_pickling(system):
    twin = system.randomized()
    copy = pickle.loads(pickle.dumps(twin))
    assert {copy, twin, system.randomized()} == {twin}
    assert twin.replace(a=0.5) == system.replace(a=0.5).randomized()
    assert hc.trajectory(copy, 5, seed=1).equals(hc.trajectory(twin, 5, seed=1))


def test_prvs_twin_is_the_random_prv_map():
    shared = {"a": 0.8, "h": 2, "x_tilde": 0.3, "z_tilde": 0.1}
    assert hc.PRVMap(b=5, phi=1, **shared).randomized() == hc.RandomPRVMap(**shared)


def test_the_twin_of_a_subclass_has_its_changed_rule():
    class Shifted(hc.PRVMap):
        def rule(self, x, z, phase):
            x, z = super().rule(x, z, phase)
            return x + 1, z

    x, z = hc.RandomPRVMap().start(seed=1).step().current_state
    assert Shifted().randomized().start(seed=1).step().current_state == (float(x) + 1, z)


def test_a_twin_keeps_the_start_the_law_and_the_limits():
    system = hc.APMap(a=0.999, c=0.4)
    twin = system.randomized()
    assert twin.default_start() == system.default_start()
    assert twin.settling_time() == 20_000
    assert twin.height_law() == hc.HeightLaw(0.999, 0.4, "ap")
    with pytest.raises(ValueError, match="parameter c must be above 0"):
        twin.replace(c=0)


def test_a_users_map_is_exact_far_below_float64():
    first = hc.trajectory(SineMap(a=0.999, b=1), 1, u0=hc.Wide.from_log(-1386)).sel(time=1)
    expected = 0.999 * 1386 - math.log(0.5 * abs(math.sin(1386)))
    assert first.w.item() == pytest.approx(expected, rel=1e-14)
