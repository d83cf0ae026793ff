import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import homoclinic as hc
from tests.plot.drawn import blank, rendered

X = np.random.default_rng(0).normal(size=5000)


@pytest.mark.parametrize(
    ("result", "variable", "dim"),
    [
        (lambda: hc.autocorrelation(X, max_lag=9), "x_correlation", "lag"),
        (lambda: hc.power_spectrum(X).isel(frequency=slice(1, None)), "x_power", "frequency"),
        (
            lambda: hc.burst_durations(X, threshold=0, max_duration=4),
            "duration_probability",
            "duration",
        ),
    ],
)
def test_the_usual_plot_draws_the_result(result, variable, dim):
    found = result()
    line = rendered(found.hc.plot(ax=blank())).lines[-1]
    assert_array_equal(line.get_xydata().T, [found[dim], found[variable]])


def test_the_dates_of_a_models_calendar_are_drawn_as_years():
    time = xr.date_range("0001", periods=720, calendar="360_day", use_cftime=True)
    series = xr.DataArray(X[:720], {"time": time})
    assert rendered(series.hc.plot(ax=blank())).lines[0].get_xdata()[540] == 2.5
    starts = rendered(hc.bursts(series, 2).hc.plot(ax=blank())).lines[0].get_xdata()
    assert 1 < starts.min() < starts.max() < 3
