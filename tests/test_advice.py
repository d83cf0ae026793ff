"""Each test provokes a warning about a map, and follows its advice to the right value."""

import numpy as np
import pytest
from scipy import stats

import homoclinic as hc


class Gaussian(hc.RandomMap):
    k: float = 0.999
    state = {"x": 0.0}
    noise = {"kick": hc.Normal(0, 1)}

    def rule(self, x, kick):
        return self.k * x + kick


def assert_near(result, name, expected):
    assert (abs(result[name] - expected) <= 4 * result[f"{name}_stderr"]).all()


def test_a_longer_series_mends_one_that_is_too_short():
    with pytest.warns(hc.StatisticsWarning, match="too short for its memory.*a longer one"):
        hc.moments(Gaussian(), 5000, seed=1)
    assert_near(hc.moments(Gaussian(), 3_000_000, seed=1), "x_variance", 1 / (1 - 0.999**2))


def test_a_longer_transient_settles_an_ensemble():
    run = {"u0": 300.0, "ensemble": 64, "seed": 1}
    with pytest.warns(hc.StatisticsWarning, match="had not settled.*a longer transient"):
        hc.moments(Gaussian(), 2000, transient=0, **run)
    assert_near(hc.moments(Gaussian(), 2000, transient=20_000, **run), "x_mean", 0)


def test_starts_as_arrays_show_each_attractor():
    class Cubic(hc.DiscreteMap):
        state = {"x": 0.0}

        def rule(self, x):
            return 1.5 * (x + 1e-3) - (x + 1e-3) ** 3 - 1e-3

    with pytest.warns(hc.StatisticsWarning, match="different attractors.*arrays in u0"):
        hc.moments(Cubic(), 1000, u0=-1e-3 * (1 + 1e-9), ensemble=16)
    apart = hc.moments(Cubic(), 1000, u0={"x": [-0.1, 0.1]})
    np.testing.assert_allclose(apart.x_mean, np.array([-1, 1]) * 0.5**0.5 - 1e-3)


def test_a_smaller_k_leaves_out_a_contraction_beyond_rounding():
    rates = np.array([0.9, 0.8, 0.7, 0.6, 1e-20])
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(5, 5)))[0]
    matrix = turn * rates @ turn.T

    class Linear(hc.DiscreteMap):
        state = {"x": np.ones(5)}

        def rule(self, x):
            return matrix @ x + 1

    with pytest.warns(hc.StatisticsWarning, match="undefined.*smaller k"):
        hc.lyapunov_spectrum(Linear(), 1000)
    with pytest.warns(hc.StatisticsWarning, match="undefined.*smaller k"):
        hc.local_growth_rates(Linear(), 10)
    spectrum, local = (
        hc.lyapunov_spectrum(Linear(), 1000, 4),
        hc.local_growth_rates(Linear(), 1, k=4),
    )
    np.testing.assert_allclose(spectrum.lyapunov_exponent, np.log(rates[:4]))
    np.testing.assert_allclose(local.local_growth_rate[0], np.log(rates[:4]))


def test_a_random_start_mends_a_round_one():
    for start, cause in (0.75, "started on.*change the start"), (1.0, "round or symmetric"):
        with pytest.warns(hc.CycleWarning, match=cause):
            hc.moments(hc.LogisticMap(), 10_000, u0=start)
    assert_near(hc.moments(hc.LogisticMap(), 10_000, u0=0.7513), "x_mean", 0.5)


@pytest.mark.filterwarnings("ignore:The series drifts")  # its pattern wanders slowly
def test_a_random_start_mends_a_symmetric_one():
    class Ring(hc.DiscreteMap):
        state = {"x": np.linspace(0.1, 0.9, 12)}

        def rule(self, x):
            f = 3.7 * x * (1 - x)
            return 0.5 * f + 0.25 * (np.roll(f, 1) + np.roll(f, -1))

    with pytest.warns(hc.CycleWarning, match="round or symmetric"):
        assert hc.moments(Ring(), 10_000).x_mean.isnull().all()
    start = {"x": np.random.default_rng(0).random(12)}
    assert hc.moments(Ring(), 10_000, u0=start).x_mean.notnull().all()


def test_basins_are_decided_by_shifted_starts_and_more_steps():
    with pytest.warns(hc.CycleWarning, match="Shift the starts"):
        hc.basins(hc.LogisticMap(r=2.5), 1000, u0={"x": [0.0, 0.3]})
    assert (hc.basins(hc.LogisticMap(r=2.5), 1000, u0={"x": [1e-6, 0.3]}).basin == 1).all()
    slow, starts = hc.LogisticMap(r=2.999), {"x": [0.2, 0.3]}
    with pytest.warns(hc.StatisticsWarning, match="Raise n"):
        hc.basins(slow, 256, u0=starts)
    assert hc.basins(slow, 100_000, u0=starts).x.item() == pytest.approx(1 - 1 / 2.999)


def test_bounds_stand_in_for_a_default_orbit_that_escapes():
    with pytest.warns(hc.DivergenceWarning, match="Pass bounds"):
        hc.fixed_points(hc.LogisticMap(r=[2, 5]))
    points = hc.fixed_points(hc.LogisticMap(r=[2, 5]), {"x": (0.1, 1)})
    np.testing.assert_allclose(points.x[:, 0], [0.5, 0.8])


def test_more_starts_find_all_the_cycles():
    with pytest.warns(hc.StatisticsWarning, match="more `starts`"):
        hc.periodic_orbits(hc.LogisticMap(), 7, {"x": (0, 1)}, starts=30)
    assert hc.periodic_orbits(hc.LogisticMap(), 7, {"x": (0, 1)}, starts=20_000).orbit_count == 18


def test_splitting_works_with_ten_times_the_steps():
    run = {"threshold": 6 / 0.19**0.5, "method": "splitting", "seed": 1}
    with pytest.warns(hc.StatisticsWarning, match="ten times the steps"):
        assert hc.exceedances(Gaussian(k=0.9), 10**6, **run).exceedance_probability.isnull()
    longer = hc.exceedances(Gaussian(k=0.9), 10**7, **run)
    assert_near(longer, "exceedance_probability", stats.norm.sf(6))


def test_sudden_events_are_counted_where_splitting_fails():
    run = {"threshold": 5 / 0.75**0.5, "seed": 1}
    with pytest.warns(hc.StatisticsWarning, match="count them"):
        hc.exceedances(Gaussian(k=0.5), 10**6, method="splitting", **run)
    counted = hc.exceedances(Gaussian(k=0.5), 10**6, ensemble=128, **run)
    assert_near(counted, "exceedance_probability", stats.norm.sf(5))


def test_a_nearer_level_gives_the_theory_its_clustering():
    system = hc.LogRadialMap(a=0.5)
    with pytest.warns(hc.AssumptionWarning, match="passed more often"):
        hc.theory.interevent_intervals(system, threshold=1e-60, tail="lower")
    law = hc.theory.interevent_intervals(system, ratio=1.2)
    measured = hc.interevent_intervals(system, 200_000, ratio=1.2, seed=1)
    assert_near(measured, "interval_mean", law.interval_mean)


def test_a_lower_run_gives_the_theory_its_intervals():
    system = hc.LogRadialMap(a=0.5)
    with pytest.warns(hc.AssumptionWarning, match="Lower run"):
        assert hc.theory.interevent_intervals(system, ratio=1, run=500).interval_mean.isnull()
    law = hc.theory.interevent_intervals(system, ratio=1, run=3)
    measured = hc.interevent_intervals(system, 200_000, ratio=1, run=3, seed=1)
    assert_near(measured, "interval_mean", law.interval_mean)
