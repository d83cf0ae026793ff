"""The analyzers that read whole series take a system in place of its stored orbit."""

import json

import numpy as np
import pytest
import xarray as xr

import homoclinic as hc


class Autoregression(hc.RandomMap):
    k: float = 0.5
    state = {"x": 0.0}
    noise = {"kick": hc.Normal(0, 1)}

    def rule(self, x, kick):
        return self.k * x + kick


RUN = {"transient": 50, "seed": 3}


@pytest.mark.parametrize("ensemble", [None, 2])
@pytest.mark.parametrize(
    ("analyzer", "argument"),
    [
        (hc.bursts, [1.0, 2.0]),
        (hc.fit_gpd, 1.5),
        (hc.fit_gev, 50),
        (hc.threshold_stability, [1, 2]),
    ],
)
def test_a_system_gives_what_its_stored_orbit_does(analyzer, argument, ensemble):
    system, run = Autoregression(k=[0.2, 0.5]), RUN | {"ensemble": ensemble}
    stored = hc.trajectory(system, 10_000, **run).x.isel(time=slice(1, None))
    result = analyzer(system, argument, n=10_000, **run)
    xr.testing.assert_equal(result.drop_vars("escaped_at"), analyzer(stored, argument))
    assert (result.attrs["map"], result.attrs["n"], result.seed) == ("Autoregression", 10_000, 3)
    assert json.loads(result.options).items() >= {"transient": 50, "observe": "x"}.items()


def test_a_backtest_of_a_map_reads_its_heights():
    system = hc.RandomPRVMap(a=0.9)
    stored = hc.trajectory(system, 5000, **RUN).w.isel(time=slice(1, None))
    result = hc.backtest(system, ratio=10, n=5000, **RUN)
    xr.testing.assert_equal(result.drop_vars("escaped_at"), hc.backtest(stored, ratio=10))


def test_an_orbit_that_escapes_has_no_bursts():
    with pytest.warns(hc.DivergenceWarning):
        result = hc.bursts(hc.HenonMap(a=[1.4, 2.0]), 1.0, n=1000)
    assert np.isnan(result.return_time_mean).values.tolist() == [False, True]
    assert result.escaped_at.notnull().values.tolist() == [False, True]


def test_a_system_needs_n_and_data_refuse_it():
    with pytest.raises(TypeError, match="give n"):
        hc.fit_gpd(hc.HenonMap(), 1.0)
    with pytest.raises(TypeError, match="n applies only to a map"):
        hc.bursts([0, 1, 0], 0.5, n=3)
