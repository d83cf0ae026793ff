"""Each call runs the rule as it is then, however it reaches a value that has changed."""

import os
import sys
import types
from dataclasses import dataclass

import numpy as np
import pytest
import scipy
import xarray as xr

import homoclinic as hc

SETUPS = {  # how the factor is defined, read and changed
    "a global": ("K = 2.0", "K", "K = 3.0"),
    "a list": ("K = [2.0]", "K[0]", "K[0] = 3.0"),
    "a nested dict": ("K = {'a': {'b': 2.0}}", "K['a']['b']", "K['a']['b'] = 3.0"),
    "an array": ("K = np.array([2.0])", "K[0]", "K += 1"),
    "a helper": ("def k(): return 2.0", "k()", "def k(): return 3.0"),
    "a helper's global": ("K = 2.0\ndef k(): return K", "k()", "K = 3.0"),
    "a helper's default": ("def k(v=2.0): return v", "k()", "k.__defaults__ = (3.0,)"),
    "a helper's attribute": ("def k(): pass\nk.v = 2.0", "k.v", "k.v = 3.0"),
    "reloaded code": ("def k(): return 2.0", "k()", "k.__code__ = (lambda: 3.0).__code__"),
    "a closure": ("k = (lambda v: lambda: v)(2.0)", "k()", "k.__closure__[0].cell_contents = 3.0"),
    "an object": ("K = Settings(2.0)", "K.value", "K.value = 3.0"),
    "a namespace": ("K = types.SimpleNamespace(v=2.0)", "K.v", "K.v = 3.0"),
    "a class": ("class K: v = 2.0", "K.v", "K.v = 3.0"),
    "a module": ("module.v = 2.0", "module.v", "module.v = 3.0"),
    "a module passed on": ("module.v = 2.0\ndef k(m): return m.v", "k(module)", "module.v = 3.0"),
    "an import": ("module.v = 2\ndef k(): import watched as w; return w.v", "k()", "module.v = 3"),
    "a computed name": ("K = 2.0", "globals()['K']", "K = 3.0"),
    "a shadowed builtin": ("", "abs(-2.0)", "abs = lambda v: 3.0"),
    "the environment": ("os.environ['K'] = '2'", "float(os.environ['K'])", "os.environ['K'] = '3'"),
    "a file": ("np.savetxt(path, [2.0])", "np.loadtxt(path)", "np.savetxt(path, [3.0])"),
    "the class's constant": ("", "self._k", "Scaled._k = 3.0"),
    "a list that grows": ("ks = [2.0]", "sum(ks)", "ks.append(1.0)"),
    "a list that shrinks": ("ks = [3.0, -1.0]", "sum(ks)", "ks.pop()"),
    "a dict that was empty": ("ks = {}", "ks.get('k', 2.0)", "ks['k'] = 3.0"),
    "under a decorator": ("K = 2.0\n@np.errstate(all='ignore')\ndef k(): return K", "k()", "K = 3"),
    "a vectorised helper": ("K = 2.0\nk = np.vectorize(lambda v: K)", "k(0)", "K = 3.0"),
    "an attribute of numpy": ("np.factor = 2.0", "np.factor", "np.factor = 3.0"),
    "the rule itself": ("", "2.0", "Scaled.rule = lambda self, x: 3 * x"),
}  # fmt: skip


@dataclass
class Settings:
    value: float


@pytest.mark.parametrize("name", SETUPS)
def test_a_change_is_seen(name, monkeypatch, tmp_path):
    define, read, change = SETUPS[name]
    module = types.ModuleType("watched")
    module.__file__ = "watched.py"
    monkeypatch.setitem(sys.modules, "watched", module)
    monkeypatch.setattr(np, "factor", None, raising=False)
    monkeypatch.setenv("K", "")
    names = {"hc": hc, "np": np, "os": os, "types": types, "module": module, "Settings": Settings}
    names |= {"path": str(tmp_path / "k.txt"), "__name__": "notebook"}
    body = f"state = {{'x': 1.0}}\n _k = 2.0\n def rule(self, x): return {read} * x"
    exec(f"{define}\nclass Scaled(hc.DiscreteMap):\n {body}", names)
    system = names["Scaled"]()
    assert [hc.trajectory(system, 1).x[1], system.jacobian([1.0]).item()] == [2, 2]
    exec(change, names)
    assert [hc.trajectory(system, 1).x[1], system.jacobian([1.0]).item()] == [3, 3]


def test_a_stepper_holds_its_rule_until_it_starts_again():
    factor = [2.0]

    class Scaled(hc.DiscreteMap):
        shift: float = 0.0
        state = {"x": 1.0}

        def rule(self, x):
            return factor[0] * x + self.shift

    stepper = Scaled().start().step()
    factor[0] = 3.0
    assert stepper.step().current_state == (4,)
    assert stepper.set_state(5).set_parameter(shift=1).step().current_state == (11,)
    assert stepper.reinit().step().current_state == (4,)


def test_a_flow_follows_a_changed_value():
    speed = [1.0]

    @np.errstate(all="ignore")
    def rhs(t, u):
        return speed[0] * u[1], -speed[0] * u[0]

    system = hc.flows.stroboscopic_map(rhs, (0, 1), dt=1)
    for speed[0] in (1.0, 2.0):
        assert hc.trajectory(system, 1).x[1] == pytest.approx(np.sin(speed[0]))
        assert system.rule(0.0, 1.0)[0] == pytest.approx(np.sin(speed[0]))
        times = hc.flows.poincare_section(rhs, (0.1, 1), {"x": 0}, 3).crossing_time
        np.testing.assert_allclose(np.diff(times), 2 * np.pi / speed[0])


def test_what_is_set_on_a_class_reaches_the_next_map():
    class Defaults:
        k: float = 1.0

    class Scaled(Defaults, hc.InfiniteModalMap):
        state = {"x": 0.5}
        limits = {"k": (0, 2.5)}

        def phase(self, x):
            return np.log(x)

        def rule(self, x, phase):
            return self.k * x

    class Child(Scaled):
        pass

    before, twin = Scaled(), Scaled().randomized()
    Defaults.k = 2.0
    assert [before.k, Scaled().k, Child().k, twin.k] == [1, 2, 2, 1]
    Child.k, Scaled.limits["k"] = 3.0, (0, 4)
    assert hc.trajectory(Child(), 1).x[1] == 1.5
    Scaled.state = {"x": 4.0}
    Scaled.twice = hc.observable(lambda self, x: 2 * x)
    for system in (before, before.randomized()):
        assert hc.trajectory(system, 1).twice[1] == 8
    assert Scaled(k=3).randomized().k == 3


def test_a_default_set_on_a_class_cannot_reach_noise_that_was_made_from_it():
    class Kicked(hc.RandomMap):
        sigma: float = 1.0
        state = {"x": 0.0}
        noise = {"kick": hc.Normal(0, sigma)}

        def rule(self, x, kick):
            return kick

    Kicked.sigma = 2.0
    with pytest.raises(ValueError, match="Make it a method"):
        Kicked()


def test_noise_follows_a_changed_cdf_at_once_and_a_lazy_result_does_not():
    settings = {"p": 1.0}

    class Power(scipy.stats.rv_continuous):
        def _cdf(self, x):
            return x ** settings["p"]

    class Drawn(hc.RandomMap):
        state = {"x": 0.0}
        noise = {"draw": Power(a=0, b=1)()}

        def rule(self, x, draw):
            return draw

    uniform = hc.trajectory(Drawn(), 1000, seed=1).x[1:]
    assert abs(uniform.mean() - 0.5) < 4 * np.sqrt(1 / 12 / 1000)
    lazy = hc.trajectory(Drawn(), 1000, u0=xr.DataArray([0.0], dims="start").chunk(1), seed=1)
    settings["p"] = 3.0
    for n in (5, 1000):  # the quantile of x³ is the cube root
        cubic = hc.trajectory(Drawn(), n, seed=1).x[1:]
        np.testing.assert_allclose(cubic**3, uniform[:n], atol=1e-6)
    np.testing.assert_array_equal(lazy.x[0, 1:], uniform)
