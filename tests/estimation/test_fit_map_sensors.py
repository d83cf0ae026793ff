"""The parameters of a map, through a sensor that is noisy, rounded, clipped, filtered or dead."""

import numpy as np
import pytest
import xarray as xr

import homoclinic as hc
from tests import defects
from tests.user_maps import NoisyLogistic


class Linear(hc.RandomMap):
    k: float = 0.9
    sigma: float = 1.0
    state = {"x": 0.0}
    noise = {"kick": hc.Normal(0, 1)}

    def rule(self, x, kick):
        return self.k * x + self.sigma * kick


def noisy(values, rng, size):
    return defects.timed(values + rng.normal(0, size, len(values)))


def recorded(system, n, defect, seed=0, **strength):
    orbit = hc.trajectory(system, n, seed=seed, transient=100)
    # One generator for all variables would give them the same noise, and others other gaps.
    seeds = [(seed, k * (defect is noisy)) for k in range(len(system.state))]
    parts = zip(system.state, map(np.random.default_rng, seeds), strict=True)
    return xr.Dataset({x: defect(orbit[x].values, rng, **strength) for x, rng in parts})


def scores(fit, system):
    return [
        ((fit[f"{x}_estimate"] - value) / max(fit[f"{x}_estimate_stderr"], 1e-12)).item()
        for x, value in system.parameters.items()
    ]


@pytest.mark.parametrize(
    ("system", "size", "name", "largest"),
    [
        (Linear(), 1.0, "k", 0.01),
        (Linear(k=-0.7), 0.7, "k", 0.02),
        (hc.HenonMap(), 0.03, "a", 0.005),
        (hc.LogisticMap(r=3.9), 0.02, "r", 0.005),
        (NoisyLogistic(r=3.8, sigma=0.004), 0.003, "sigma", 0.0005),
    ],
    ids=repr,
)
def test_a_noisy_sensor_biases_no_parameter(system, size, name, largest):
    fit = hc.fit_map(type(system), recorded(system, 10_000, noisy, size=size))
    assert np.abs(scores(fit, system)).max() < 3.5
    assert fit[f"{name}_estimate_stderr"] < largest


def test_the_errors_under_a_noisy_sensor_match_the_scatter():
    runs, system = 30, hc.HenonMap()
    fits = (
        hc.fit_map(hc.HenonMap, recorded(system, 500, noisy, k, size=0.02)) for k in range(runs)
    )
    table = np.array([scores(fit, system) for fit in fits])
    assert abs(table.mean(axis=0)).max() < 3.5 / np.sqrt(runs)
    np.testing.assert_allclose(table.std(axis=0), 1, atol=3.5 / np.sqrt(2 * runs))


@pytest.mark.parametrize("system", [Linear(), hc.HenonMap(), NoisyLogistic(r=3.8)], ids=repr)
@pytest.mark.parametrize(
    "defect", [defects.rounded, defects.clipped, defects.gappy, defects.uneven, defects.dead]
)
def test_a_sensors_defects_bias_no_parameter(system, defect):
    fit = hc.fit_map(type(system), recorded(system, 2000, defect))
    assert np.abs(scores(fit, system)).max() < 3.5
    assert fit[f"{next(iter(system.parameters))}_estimate_stderr"] < 0.08


@pytest.mark.parametrize("system", [Linear(), hc.HenonMap()], ids=repr)
def test_a_filtered_orbit_is_withheld(system):
    with pytest.warns(hc.StatisticsWarning, match="estimates are NaN"):
        fit = hc.fit_map(type(system), recorded(system, 2000, defects.filtered))
    assert np.isnan(scores(fit, system)).all()


def test_a_rule_that_cuts_its_own_values_off_is_no_clipped_sensor():
    class Capped(hc.DiscreteMap):
        cap: float = 0.9
        state = {"x": 0.3, "y": 0.1}

        def rule(self, x, y):
            return 3.99 * x * (1 - x), np.minimum(x, self.cap)

    fit = hc.fit_map(Capped, hc.trajectory(Capped(cap=0.8), 500))
    assert fit.cap_estimate == pytest.approx(0.8)
