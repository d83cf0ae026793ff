"""A trace is kept between calls, and never once its rule would give something else."""

import os
import sys
import types
from dataclasses import dataclass

import numpy as np
import pytest

import homoclinic as hc
from homoclinic.engine.tracing.watch import Watch
from tests.user_maps import Kicked, Lattice, SineMap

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
    monkeypatch.setenv("K", "")
    names = {"hc": hc, "np": np, "os": os, "types": types, "module": module, "Settings": Settings}
    names |= {"path": str(tmp_path / "k.txt"), "__name__": "notebook"}
    body = f"state = {{'x': 1.0}}\n _k = 2.0\n def rule(self, x): return {read} * x"
    exec(f"{define}\nclass Scaled(hc.DiscreteMap):\n {body}", names)
    assert [hc.trajectory(names["Scaled"](), 1).x[1] for _ in range(2)] == [2, 2]
    exec(change, names)
    assert hc.trajectory(names["Scaled"](), 1).x[1] == 3


@pytest.mark.parametrize(
    "cls", [hc.PRVMap, hc.RadialMap, Kicked, Lattice, type(SineMap().randomized())]
)
def test_usual_maps_need_no_second_trace(cls):
    assert Watch([cls]).holds()
