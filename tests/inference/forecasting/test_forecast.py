import numpy as np
import pytest
import xarray as xr

import homoclinic as hc
from tests.inference.simulation import eta, mean_of_w
from tests.user_maps import Henon, NoisyLogistic, SineMap

HORIZONS, KNOWN = [5, 10, 20, 50], [0.00603, 0.1085, 0.2653, 0.5565]
MEAN = mean_of_w(0.9)


def simulated(steps, gain, start, level, count=100_000):
    """The share of plain orbits that have been below the level, after each of these values of a."""
    rng, w, seen, shares = np.random.default_rng(0), np.full(count, start), False, []
    for a in steps:
        w = a * w + (gain or a) * eta(rng, count) + np.log(2)
        seen = seen | (w < level)
        shares.append(seen.mean())
    return np.array(shares)


def assert_agrees(found, expected, *counts):
    variance = np.maximum(expected * (1 - expected), 1e-4) * sum(1 / count for count in counts)
    assert (abs(found - expected) <= 4 * np.sqrt(variance)).all()


@pytest.mark.parametrize("cls", [hc.PRVMap, hc.RandomPRVMap, hc.RadialMap, hc.LogRadialMap])
def test_the_known_forecast_from_the_mean(cls):
    found = hc.forecast(cls(a=0.9), MEAN, horizon=HORIZONS, ratio=10)
    assert found.event_probability.values == pytest.approx(KNOWN, rel=1e-3)
    assert found.safe_steps == 4


@pytest.mark.parametrize(
    ("system", "gain", "start", "level"),
    [
        (hc.LogRadialMap(a=0.3), None, 2.0, 1.1),
        (hc.LogRadialMap(a=0.9), None, 9.0, 10.0),
        (hc.LogRadialMap(a=0.9), None, 80.0, 12.0),
        (hc.LogRadialMap(a=0.9), None, 5.0, 6.0),
        (hc.LogRadialMap(a=0.999), None, 1385.0, 1383.0),
        (hc.APMap(a=0.9), 1, 14.0, 11.0),
    ],
)
def test_the_exact_forecast_agrees_with_plain_simulation(system, gain, start, level):
    found = hc.forecast(system, start, 40, threshold=hc.Wide.from_log(-level))
    expected = simulated([system.a] * 40, gain, start, level)
    assert_agrees(found.event_probability.values, expected, 100_000)
    assert not found.event_probability[: int(found.safe_steps)].any()


def test_no_event_comes_within_the_safe_steps_and_one_can_come_right_after():
    w = hc.trajectory(hc.LogRadialMap(), 200_000, seed=1).w
    found = hc.forecast(hc.LogRadialMap(), w, [1], ratio=10)
    events = np.flatnonzero(w < -found.log_event_level)
    times = np.arange(events[-1])
    quiet = events[np.searchsorted(events, times, "right")] - times - 1
    assert (quiet - found.safe_steps.values[times]).min() == 0


def test_a_level_beyond_the_bound_is_safe_for_ever():
    found = hc.forecast(hc.LogRadialMap(), MEAN, 10, ratio=1000)
    assert found.safe_steps == np.inf
    assert not found.event_probability.any()


def test_sweeps_levels_and_present_values_broadcast_and_save(tmp_path):
    w = xr.DataArray([MEAN, np.nan], {"time": [3, 4]})
    found = hc.forecast(hc.PRVMap(a=[0.9, 0.95]), w, [20, 5], ratio=[2, 10])
    assert found.event_probability.dims == ("a", "ratio", "time", "horizon")
    chances = found.event_probability.sel(a=0.9, ratio=10, time=3)
    assert chances.values == pytest.approx([KNOWN[2], KNOWN[0]], rel=1e-3)
    assert found.safe_steps.sel(time=4).isnull().all()
    assert found.event_probability.sel(time=4).isnull().all()
    found.to_netcdf(tmp_path / "forecast.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "forecast.nc"), found)


def test_an_ensemble_is_forecast_from_analogues():
    options = {"threshold": np.exp(-11.5), "method": "ensemble", "seed": 1}
    found = hc.forecast(SineMap().randomized(), 14.0, 20, **options)
    assert found.method == "ensemble"
    assert_agrees(found.event_probability.values, simulated([0.9] * 20, 1, 14.0, 11.5), 1e4, 1e5)


def test_a_ratio_in_an_ensemble_is_of_the_long_run_geometric_mean():
    found = hc.forecast(hc.LogRadialMap(), MEAN, HORIZONS, ratio=10, method="ensemble", seed=2)
    assert_agrees(found.event_probability.values, np.array(KNOWN), 1e4)
    assert found.safe_steps == 4


def test_a_parameter_that_drifts_is_followed():
    a = np.linspace(0.9, 0.85, 20)
    system = hc.LogRadialMap(a=xr.DataArray(a, dims="time"))
    found = hc.forecast(system, {"w": 14.0}, 20, threshold=np.exp(-9), seed=1)
    assert_agrees(found.event_probability.values, simulated(a, None, 14.0, 9), 1e4, 1e5)


@pytest.mark.parametrize("state", [[0.3, -0.1], {"x": 0.3, "y": -0.1}])
def test_a_deterministic_state_is_forecast_with_certainty(state):
    x, y, lowest = 0.3, -0.1, []
    for _ in range(8):
        x, y = 1 - 1.4 * x * x + y, 0.3 * x
        lowest.append(min([x, *lowest]))
    found = hc.forecast(Henon(), state, 8, threshold=0, tail="lower")
    assert found.event_probability.values.tolist() == [value < 0 for value in lowest]
    assert 0 < found.safe_steps < 8


def test_one_noisy_step_is_an_even_chance_at_its_own_mean():
    found = hc.forecast(NoisyLogistic(), {"x": 0.3}, 1, threshold=3.7 * 0.3 * 0.7, seed=1)
    assert_agrees(found.event_probability.values, np.array([0.5]), 1e4)
    assert found.event_probability_stderr.item() == pytest.approx(0.005, rel=0.01)


def test_a_height_passed_for_its_logarithm_is_flagged():
    with pytest.warns(hc.AssumptionWarning, match="is it r"):
        hc.forecast(hc.PRVMap(), 3e-6, ratio=10)


def test_a_value_that_the_map_never_shows_is_flagged():
    with pytest.warns(hc.StatisticsWarning, match="seldom comes near"):
        hc.forecast(SineMap(), 100.0, 5, ratio=10, method="ensemble", ensemble=200)


@pytest.mark.parametrize(
    ("system", "w", "options", "cause"),
    [
        (Henon(), 13, {"method": "exact"}, "no law of heights"),
        (hc.PRVMap(), 13, {"horizon": 0}, "at least 1"),
        (hc.PRVMap(), 13, {"horizon": [3, 3]}, "distinct"),
        (hc.PRVMap(), np.inf, {}, "must be finite"),
        (hc.PRVMap(), xr.DataArray([1e-6], name="r"), {}, "this series is r"),
        (Henon(), xr.DataArray(0.1, name="y"), {}, "this series is y"),
        (Henon(), {"x": 0.3}, {}, "lacks y"),
        (hc.PRVMap(a=hc.Ramp(0.9, 0.92, 0, 9)), xr.DataArray(13, {"time": 20}), {}, "time 0"),
    ],
)
def test_bad_input_is_named(system, w, options, cause):
    with pytest.raises(ValueError, match=cause):
        hc.forecast(system, w, ratio=10, **options)
