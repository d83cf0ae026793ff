"""The values of Coles (2001), An Introduction to Statistical Modeling of Extreme Values."""

import numpy as np
import pytest

import homoclinic as hc

pytestmark = pytest.mark.parametrize(("unit", "offset"), [(1, 0), (1e-6, 0), (1e6, 0), (1, -1e6)])


def test_rainfall_has_the_published_tail(public_data, unit, offset):
    rain = hc.read_series(public_data / "rain.csv") * unit + offset
    fit = hc.fit_gpd(rain, 30 * unit + offset)
    assert fit.exceedance_count == 152
    assert fit.gpd_scale / unit == pytest.approx(7.440, abs=5e-4)
    assert fit.gpd_shape == pytest.approx(0.1845, abs=5e-5)
    assert fit.gpd_log_likelihood + 152 * np.log(unit) == pytest.approx(-485.094, abs=5e-4)
    level = hc.return_levels(fit, 100)
    assert (level.return_level.item() - offset) / unit == pytest.approx(106.3, abs=0.05)
    assert level.period.units == "years"


def test_port_pirie_has_the_published_maxima(public_data, unit, offset):
    fit = hc.fit_gev(hc.read_series(public_data / "portpirie.csv") * unit + offset)
    assert (fit.gev_location - offset) / unit == pytest.approx(3.8748, abs=1e-4)
    assert fit.gev_scale / unit == pytest.approx(0.1980, abs=5e-5)
    assert fit.gev_shape == pytest.approx(-0.0501, abs=5e-5)
    assert fit.gev_log_likelihood + 65 * np.log(unit) == pytest.approx(4.339, abs=5e-4)
    levels = hc.return_levels(fit, [10, 100])
    assert (levels.return_level.values - offset) / unit == pytest.approx([4.30, 4.69], abs=5e-3)
    assert (levels.period.units, fit.gev_rate) == ("years", 1)
