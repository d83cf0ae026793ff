"""A lazy result has the numbers of the moment at which it was asked for."""

import dask
import pytest
import xarray as xr

import homoclinic as hc

START = {"x": xr.DataArray([0.3], dims="start").chunk(1)}
#: A definition of ``k``, as a notebook might hold it, and a later cell that changes it from 2 to 3.
CELLS = {
    "K": ("K = 2", "K = 3"),
    "k()": ("K = 2\ndef k(): return K", "K = 3"),
    "f()": ("def f(): return 2", "def f(): return 3"),
    "P['k']": ("P = {'k': 2}", "P['k'] = 3"),
    "float(A[0])": ("A = np.array([2.0])", "A += 1"),
    "C.k": ("class C: k = 2", "C.k = 3"),
    "c.k": ("@dataclasses.dataclass\nclass C:\n  k: float\nc = C(2)", "c.k = 3"),
    "c.get()": ("class C:\n  def get(self): return K\nc, K = C(), 2", "K = 3"),
    "n.k": ("n = types.SimpleNamespace(k=2)", "n.k = 3"),
    "m.k": ("m = types.ModuleType('settings'); m.k = 2", "m.k = 3"),
    "g()": ("def make(box): return lambda: box[0]\nB = [2]; g = make(B)", "B[0] = 3"),
    "p()": ("K = 2\np = functools.partial(lambda z: K + z, 0)", "K = 3"),
    "self.k": ("", "Base.k = 3"),
}
CLASSES = """
class Base(hc.DiscreteMap):
    k: typing.ClassVar[float] = 2
    state = dict(x=0.3)
    def rule(self, x):
        return {} * x * (1 - x)
class Mine(Base):
    def rule(self, x):
        return super().rule(x)
"""


def notebook(*cells):
    names = {"__name__": "__main__", "hc": hc}
    for cell in ("import dataclasses, functools, types, typing, numpy as np", *cells):
        exec(cell, names)
    return names


@pytest.mark.parametrize("k", CELLS)
def test_a_later_change_does_not_reach_a_lazy_orbit(k):
    names = notebook(CELLS[k][0], CLASSES.format(k))
    first = hc.trajectory(names["Mine"](), 1, u0=START)
    exec(CELLS[k][1], names)
    second = hc.trajectory(names["Mine"](), 1, u0=START)
    found = [orbit.x.sel(time=1).item() for orbit in dask.compute(first, second)]
    assert found == pytest.approx([0.42, 0.63])


def test_nor_a_statistic_or_a_randomised_twin():
    names = notebook(
        "K = 1.0",
        "class Scaled(hc.Statistic):\n"
        "  def terms(self, x): return {'m': K * x[0]}\n"
        "  def finish(self, m): return {'scaled': m}",
        "class Mine(hc.APMap):\n  def rule(self, z, phase): return K * super().rule(z, phase)",
    )
    a = xr.DataArray([0.8, 0.9], dims="a")
    now, lazy = (
        names["Scaled"]()(names["Mine"](a=x).randomized(), 20_000, seed=1) for x in (a, a.chunk(1))
    )
    names["K"] = 0.5
    xr.testing.assert_identical(lazy.compute(), now)
