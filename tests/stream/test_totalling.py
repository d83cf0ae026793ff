"""Totals that a kernel keeps, against numpy on the stored orbits."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import homoclinic as hc
from tests.analyzers.reference import stored
from tests.marks import SHORT_RUNS
from tests.stream.statistic.test_statistic import statistic

pytestmark = SHORT_RUNS


class PartlyDefined(hc.LogisticMap):
    @hc.observable
    def root(self, x):
        return np.sqrt(x - 0.2)


@pytest.mark.filterwarnings("ignore:.*NaN at times")
def test_an_observable_that_is_nan_at_times_is_totalled_without_those_steps():
    system, n = PartlyDefined(r=np.linspace(3.6, 3.99, 40)), 3000
    values = stored(system, n).root.transpose("r", "time").values
    assert 0 < np.isnan(values).any(axis=1).sum() < 40  # so that both loops of the kernel run
    result = hc.moments(system, n, observe="root")
    assert_array_equal(result.root_count, np.isfinite(values).sum(axis=1))
    assert_allclose(result.root_mean, np.nanmean(values, axis=1))
    assert_allclose(result.root_skewness, stats.skew(values, axis=1, nan_policy="omit"), atol=1e-12)
    steps = statistic(lambda x: {"m": abs(x[1] - x[0])}, window=2)(system, n, observe="root")
    assert_allclose(steps["mean"], np.nanmean(abs(np.diff(values)), axis=1))


@pytest.mark.parametrize("analyzer", [hc.exceedances, hc.interevent_intervals, hc.burst_durations])
def test_a_level_has_the_same_bits_alone_and_among_few_or_many(analyzer):
    system, levels = hc.HenonMap(a=[1.2, 1.4]), np.linspace(-0.5, 1.1, 40)
    many = analyzer(system, 2000, threshold=levels, run=2, ensemble=3)
    for chosen in ([7], [3, 20, 38]):
        few = analyzer(system, 2000, threshold=levels[chosen], run=2, ensemble=3)
        xr.testing.assert_equal(few, many.isel(threshold=chosen))


@pytest.mark.parametrize(
    "edges",
    [
        np.linspace(-0.3, 0.9, 37),
        np.arange(-1, 1, 0.1),
        np.append(np.arange(5.0), 1e6),
        np.geomspace(1e-12, 10, 200),
        1e9 + np.linspace(0, 1e-5, 11),
        np.array([-1e308, 0, 1e308]),
    ],
)
def test_values_on_and_beside_the_edges_fall_into_numpys_bins(edges):
    values = np.concatenate([edges, *(np.nextafter(edges, side) for side in (-np.inf, np.inf))])
    result = hc.histogram(values, bins=edges)
    expected = np.histogram(values, edges)[0]
    assert_allclose(result.x_density * np.diff(edges) * len(values), expected)
    assert result.x_outside == pytest.approx(1 - expected.sum() / len(values))


@pytest.mark.parametrize(
    "term",
    [
        lambda x: (x[0] > 2) + (x[1] > 3),  # to numpy, a sum of truth values is their union
        lambda x: np.sort(x, axis=0)[1],
        lambda x: x[0].astype(np.float32) ** 2,
        lambda x: np.where(x[0] > 2, np.log(abs(x[1])), x.std(axis=0)),
    ],
)
def test_terms_mean_what_they_do_to_numpy_whether_or_not_they_can_be_traced(term):
    values = np.random.default_rng(0).normal(2, 2, 1000)
    windows = np.lib.stride_tricks.sliding_window_view(values, 3).T
    result = statistic(lambda x: {"m": term(x)}, window=3)(values)
    assert result["mean"] == pytest.approx(term(windows).mean(dtype=float), rel=1e-12)


def test_a_finish_that_cannot_be_traced_gives_the_same_errors():
    def terms(x):
        return {"m": [x[0], x[0] ** 2]}

    values = np.random.default_rng(0).gamma(2, size=(2000, 40))
    traced = statistic(terms, lambda m: {"y": ("k", np.log(m))})(values)
    plain = statistic(terms, lambda m: {"y": ("k", np.log(np.asarray(m, float)))})(values)
    xr.testing.assert_allclose(traced, plain, rtol=1e-8)
    # The error of a logarithm is the relative error of the mean, which 128 batches give to 6%.
    expected = values.std(axis=0) / values.mean(axis=0) / np.sqrt(len(values))
    assert (traced.y_stderr.isel(k=0) / expected).mean() == pytest.approx(1, abs=0.06)


def test_a_new_value_of_a_parameter_is_not_taken_for_the_last():
    values = np.random.default_rng(0).random(500)
    for level in (0.2, 0.7, 1.0):
        above = statistic(lambda x, level=level: {"m": x[0] > level})(values)
        assert above["mean"] == np.mean(values > level)


@pytest.mark.parametrize("max_lag", [3, 60, 600])
def test_few_lags_and_many_give_pearsons_coefficient_with_gaps_or_without(max_lag):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(4000, 3)).cumsum(axis=0) % 7
    values[rng.random(4000) < 0.05, 1] = np.nan
    result = hc.autocorrelation(values, max_lag=max_lag).x_correlation
    for column, series in enumerate(values.T):
        for lag in (1, max_lag):
            pairs = np.array([series[lag:], series[:-lag]])
            expected = np.corrcoef(pairs[:, ~np.isnan(pairs).any(axis=0)])[0, 1]
            assert result.isel(dim_1=column, lag=lag) == pytest.approx(expected, abs=1e-12)


def test_a_wide_sweep_of_many_lags_has_the_bits_of_a_single_point():
    values = np.linspace(0.5, 0.9, 64)
    sweep = hc.autocorrelation(hc.LogRadialMap(a=values), 1000, 50, seed=1)
    alone = hc.autocorrelation(hc.LogRadialMap(a=values[[40]]), 1000, 50, seed=1)
    xr.testing.assert_equal(sweep.isel(a=[40]), alone)


def test_each_orbit_of_a_sweep_takes_its_own_transient():
    class Counter(hc.DiscreteMap):
        wait: float = 0.0
        state = {"x": 0.5}

        def rule(self, x):
            return x + 1

        def settling_time(self):
            return self.wait

    waits = np.random.default_rng(0).permutation(100) ** 2.0
    orbits = hc.trajectory(Counter(wait=waits), 1, transient=None)
    assert_array_equal(orbits.x.transpose("wait", "time"), waits[:, None] + [0.5, 1.5])
