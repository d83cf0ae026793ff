"""`math` and its like take symbols wherever a rule finds them, and nothing else notices."""

import cmath
import math
import pickle
import sys
import types
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import homoclinic as hc
from homoclinic.engine.tracing import references

#: A definition, and an expression for sin x.
WAYS = {
    "a method": ("", "self.wave(x)"),
    "a parent's rule": ("", "super().rule(x)"),
    "a class attribute": ("", "self.sine(x)"),
    "a static method": ("class K:\n @staticmethod\n def f(x): return math.sin(x)", "K.f(x)"),
    "an object": ("class K:\n def __call__(self, x): return math.sin(x)\nk = K()", "k(x)"),
    "a default": ("def f(x, sin=math.sin): return sin(x)", "f(x)"),
    "a dict": ("F = {'wave': math.sin}", "F['wave'](x)"),
    "a dict by class": ("F = {Base: math.sin}", "F.get(Base, abs)(x)"),
    "a named tuple": ("F = collections.namedtuple('F', 'f')(lambda x: math.sin(x))", "F.f(x)"),
    "a partial": ("f = functools.partial(lambda k, x: math.sin(k * x), 1)", "f(x)"),
    "a decorator": ("@np.errstate(all='ignore')\ndef f(x): return math.sin(x)", "f(x)"),
    "a vectorised helper": ("f = np.vectorize(lambda x: math.sin(x))", "f(x)"),
    "a module passed on": ("def f(m, x): return m.sin(x)", "f(math, x)"),
    "a module of the user's": ("exec(HELPER, vars(module))", "module.f(x)"),
    "an import": ("exec(HELPER, vars(module))\ndef g(): from helpers import f; return f", "g()(x)"),
    "all kinds at once": (
        "def f(x):\n a = np.zeros(1); a[0] = math.sin(x) + int(x * 0); return a[0]",
        "f(x)",
    ),
}  # fmt: skip
CLASSES = """
class Base(hc.DiscreteMap):
    state = dict(x=0.3)
    sine = math.sin
    def __init_subclass__(cls, *, label):
        super().__init_subclass__()
        print(label)
    def wave(self, x): return math.sin(x)
    def rule(self, x): return math.sin(x)
{}
class Mine(Base, label="defined"):
    def rule(self, x): return {}
"""


@pytest.mark.parametrize("name", WAYS)
def test_math_compiles_however_the_rule_reaches_it(name, monkeypatch, capsys):
    module = types.ModuleType("helpers")
    module.__file__ = "helpers.py"
    monkeypatch.setitem(sys.modules, "helpers", module)
    names = {"__name__": "__main__", "hc": hc, "np": np, "module": module}
    names["HELPER"] = "import math\ndef f(x): return math.sin(x)"
    exec("import collections, functools, math" + CLASSES.format(*WAYS[name]), names)
    assert names["Mine"]().jacobian().item() == pytest.approx(math.cos(0.3), rel=1e-15)
    assert capsys.readouterr().out == "defined\n"


def test_math_compiles_in_an_installed_package(monkeypatch, tmp_path):
    (tmp_path / "installed_waves.py").write_text("from math import sin\ndef f(x): return sin(x)")
    (tmp_path / "installed_maps.py").write_text(
        "import homoclinic as hc, installed_waves\n"
        "class Sine(hc.DiscreteMap):\n"
        " state = {'x': 0.3}\n"
        " def rule(self, x): return installed_waves.f(x)"
    )
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(references, "_LIBRARIES", (*references._LIBRARIES, str(tmp_path)))
    from installed_maps import Sine

    assert Sine().jacobian().item() == pytest.approx(math.cos(0.3), rel=1e-15)


def test_math_compiles_in_noise_phases_twins_and_flows():
    class Noisy(hc.RandomMap):
        variance: float = 4.0
        state = {"x": 0.0}

        def noise(self):
            return {"kick": hc.Normal(math.sqrt(self.variance), 0)}

        def rule(self, x, kick):
            return kick

    class Winding(hc.InfiniteModalMap):
        state = {"x": 0.25}

        def phase(self, x):
            return 100 * math.log(abs(x))

        def rule(self, x, phase):
            return math.sqrt(abs(x)) * (2 + 0 * math.sin(phase)) / 2

    assert hc.trajectory(Noisy(), 1).x[1] == 2
    assert hc.trajectory(Winding(), 1).x[1] == hc.trajectory(Winding().randomized(), 1).x[1] == 0.5
    flow = hc.flows.stroboscopic_map(lambda t, u: [math.cos(t)], [0.0], dt=1)
    assert hc.trajectory(flow, 2).x[2] == pytest.approx(math.sin(2))


def test_another_thread_notices_no_trace():
    def look():
        functions = [np.zeros, np.take, math.sin, cmath.exp, eval("int", globals())]
        return functions, pickle.dumps(functions)

    seen = []
    with ThreadPoolExecutor(1) as pool:
        # An iterator is not copied with the rule, so it runs the code above as it is.
        looks = iter(lambda: seen.append(pool.submit(look).result()), 0)

        class Filled(hc.DiscreteMap):
            state = {"x": 0.3}

            def rule(self, x):
                next(looks)
                values = np.zeros(1)
                values[0] = math.sin(x) + int(x) + cmath.exp(x).real
                return values[0]

        assert Filled().jacobian().item() == pytest.approx(math.cos(0.3) + math.exp(0.3))
    assert len(seen) > 3
    assert all(one == look() for one in seen)


@pytest.mark.parametrize(
    "function",
    [math.sqrt, math.log, math.log1p, math.acosh, math.asin, math.atanh, math.gamma],
    ids=lambda function: function.__name__,
)
def test_outside_its_domain_a_function_of_math_ends_an_orbit_in_python(function):
    class Plain(hc.DiscreteMap):
        state = {"x": -7.0}

        def rule(self, x):
            return function(float(x))

    with pytest.warns(hc.CompilationWarning), pytest.warns(hc.DivergenceWarning):
        assert np.isnan(hc.trajectory(Plain(), 1).x[1])


def test_a_users_own_error_is_never_taken_for_a_domain_error():
    class Strict(hc.DiscreteMap):
        state = {"x": -7.0}

        def rule(self, x):
            raise ValueError("expected a positive population")

    with pytest.raises(ValueError, match="positive population"):
        hc.trajectory(Strict(), 1)
