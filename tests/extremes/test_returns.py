import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import optimize, stats

import homoclinic as hc

DROP = stats.chi2(1).ppf(0.95) / 2
DAYS = xr.DataArray(
    np.random.default_rng(0).exponential(size=(10_957, 2)),
    {"time": pd.date_range("1990", periods=10_957), "site": ["a", "b"]},
    name="a/b",
    attrs={"units": "days"},
)


def least(loss, start):
    options = {"xatol": 1e-5, "fatol": 1e-7}
    return optimize.minimize(loss, start, method="Nelder-Mead", options=options).fun


@pytest.mark.parametrize("shape", [1e-18, 0, -1e-18])
def test_a_shape_near_zero_gives_the_exponential_quantile(shape):
    fit = hc.fit_gpd(DAYS.values[:100, 0], 0).assign(gpd_shape=shape, gpd_scale=1.0)
    assert hc.return_levels(fit, 100).return_level.item() == pytest.approx(4.605170, abs=1e-6)


@pytest.mark.parametrize("side", ["low", "high"])
@pytest.mark.parametrize("shape", [-0.25, 0.4])
def test_scipys_profile_for_maxima_has_dropped_by_half_a_chi_square_at_each_bound(shape, side):
    data = stats.genextreme(-shape).rvs(40, random_state=1)
    fit = hc.fit_gev(data)
    bound = hc.return_levels(fit, 50)[f"return_level_{side}"].item()

    def loss(p):
        scale = (bound - p[1]) / stats.genextreme.isf(1 / 50, p[0])
        return min(stats.genextreme.nnlf((*p, scale), data), 1e9)

    assert least(loss, [-0.1, 0.1]) + fit.gev_log_likelihood == pytest.approx(DROP, abs=2e-3)


@pytest.mark.parametrize("side", ["low", "high"])
@pytest.mark.parametrize("period", [50, 5000])
def test_scipys_profile_for_peaks_and_their_rate_has_dropped_likewise(period, side):
    data = stats.genpareto(0.2).rvs(2000, random_state=2)
    fit, excess = hc.fit_gpd(data, 4), data[data > 4] - 4
    bound, share = hc.return_levels(fit, period)[f"return_level_{side}"].item(), len(excess) / 2000

    def loss(p):
        scale = (bound - 4) / stats.genpareto.isf(1 / (period * p[1]), p[0])
        counts = stats.binom.logpmf(len(excess), 2000, [share, p[1]])
        return stats.genpareto.nnlf((p[0], 0, scale), excess) + counts[0] - counts[1]

    assert least(loss, [0.2, share]) + fit.gpd_log_likelihood == pytest.approx(DROP, abs=0.01)


@pytest.mark.parametrize("family", ["gpd", "gev"])
def test_the_bounds_cover_the_true_level_95_times_in_100(family):
    trials = 200 if family == "gpd" else 80
    law = stats.genpareto(0.1) if family == "gpd" else stats.genextreme(-0.1)
    data = law.rvs((2000 if family == "gpd" else 80, trials), random_state=3)
    fit = hc.fit_gpd(data, law.isf(0.05)) if family == "gpd" else hc.fit_gev(data)
    levels, truth = hc.return_levels(fit, [30, 1000]), law.isf([1 / 30, 1 / 1000])
    covered = ((levels.return_level_low < truth) & (levels.return_level_high > truth)).mean("dim_1")
    assert covered.values == pytest.approx(0.95, abs=3 * np.sqrt(0.95 * 0.05 / trials))


def test_periods_are_years_where_time_is_dated_and_else_samples_or_blocks():
    series = DAYS[:, 0]
    for fit, unit, count in [
        (lambda data: hc.fit_gpd(data, 4), "samples", 3652.5),
        (lambda data: hc.fit_gev(data, 100), "blocks", 36.525),
    ]:
        dated, plain = (
            hc.return_levels(fit(series), 10),
            hc.return_levels(fit(series.values), count),
        )
        assert (dated.period.units, plain.period.units) == ("years", unit)
        assert dated.return_level.values == pytest.approx(plain.return_level.values)


def test_a_period_shorter_than_the_time_between_events_has_no_level():
    with pytest.warns(hc.StatisticsWarning, match="only of periods longer than"):
        levels = hc.return_levels(hc.fit_gpd(DAYS.values[:, 0], 4), [2, 1000])
    for name in ("return_level", "return_level_low", "return_level_high"):
        assert np.isnan(levels[name]).values.tolist() == [True, False]


def test_an_irregular_shape_has_a_level_but_no_bounds():
    with pytest.warns(hc.StatisticsWarning):
        fit = hc.fit_gpd(np.linspace(0.01, 1, 100), 0)
    with pytest.warns(hc.StatisticsWarning, match="below -0.5"):
        levels = hc.return_levels(fit, 10)
    assert levels.return_level.item() == pytest.approx(0.9)
    assert np.isnan([levels.return_level_low, levels.return_level_high]).all()


@pytest.mark.parametrize(
    "make", [lambda: hc.fit_gpd(DAYS, [4, 5], 2), lambda: hc.fit_gev(DAYS, "year")]
)
def test_a_saved_fit_gives_the_same_levels(tmp_path, make):
    fit = make()
    levels = hc.return_levels(fit, [10, 100])
    for name, result in {
        "fit": fit,
        "levels": levels,
        "sweep": hc.threshold_stability(DAYS, [3]),
    }.items():
        result.to_netcdf(tmp_path / name)
        xr.testing.assert_identical(xr.load_dataset(tmp_path / name), result)
        assert all("long_name" in variable.attrs for variable in result.variables.values())
    with xr.open_dataset(tmp_path / "fit") as saved:
        xr.testing.assert_identical(hc.return_levels(saved, [10, 100]), levels)
        part = hc.return_levels(saved.sel(site="b"), [10, 100])
    xr.testing.assert_equal(part, levels.sel(site="b"))


@pytest.mark.parametrize("periods", [0, [], [10, np.nan], "10", [[10]], None])
def test_periods_must_be_positive_numbers(periods):
    with pytest.raises(ValueError, match="positive numbers"):
        hc.return_levels(hc.fit_gpd(DAYS, 4), periods)


def test_what_is_not_a_whole_fit_is_refused():
    with pytest.raises(ValueError, match="lacks gpd_scale"):
        hc.return_levels(hc.threshold_stability(DAYS, [4]), 10)
    with pytest.raises(TypeError, match="fit_gpd"):
        hc.return_levels(DAYS, 10)
