import numpy as np
import pytest
from matplotlib.figure import Figure

import homoclinic as hc
from tests.estimation.simulation import heights


def test_a_forecast_is_a_line_for_each_start_with_its_last_safe_step():
    found = hc.forecast(hc.LogRadialMap(), [13.17, 10], [20, 5], ratio=10)
    line, safe, other = hc.plot.forecast(found, ax=Figure().subplots()).lines
    assert line.get_xydata().ravel() == pytest.approx([5, 0.00603, 20, 0.2653], rel=0.01)
    assert safe.get_xydata().tolist() == [[4, 0]]
    assert other.get_label() == "w = 10"


@pytest.mark.parametrize(
    ("kind", "x", "y"),
    [
        ("reliability", "forecast_probability", "observed_frequency"),
        ("roc", "false_alarm_rate", "hit_rate"),
    ],
)
def test_a_backtest_is_drawn_beside_the_diagonal(kind, x, y):
    found = hc.backtest(heights(0.9, 3000)[0], ratio=10)
    diagonal, curve = hc.plot.backtest(found, kind, ax=Figure().subplots()).lines
    assert diagonal.get_xydata().tolist() == [[0, 0], [1, 1]]
    np.testing.assert_array_equal(curve.get_xydata(), found[[x, y]].to_dataframe()[[x, y]].dropna())
