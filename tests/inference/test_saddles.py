import json

import numpy as np
import pytest
import xarray as xr

import homoclinic as hc
from homoclinic.cli.main import main
from tests.inference import recordings
from tests.inference.recordings import arneodo, chua, recording, rossler, truths

wide = pytest.mark.filterwarnings("ignore:The recording does not pin")


def at_origin(found):
    return found.isel(saddle=abs(found.saddle_level).argmin("saddle"))


@pytest.mark.parametrize("flow", [arneodo, rossler, chua, recordings.shimizu])
def test_every_saddle_focus_that_is_found_has_its_eigenvalues(flow):
    found, known = hc.estimate_saddle(recording(flow)), truths(flow)
    assert abs(found.saddle_level - known[0][0]).min() < 0.01
    for row in found.to_dataframe().itertuples():
        level, a, b, spiral = min(known, key=lambda x: abs(x[0] - row.saddle_level))
        assert row.saddle_level == pytest.approx(level, abs=0.01)
        assert (row.a_estimate, row.b_estimate) == pytest.approx((a, b), rel=0.02)
        assert row.spiral == spiral


@wide
def test_noise_gaps_and_units_leave_arneodos_within_its_bounds():
    x = recording(arneodo, 0.01)
    x[np.random.default_rng(0).integers(len(x), size=100)] = np.nan
    found = xr.DataArray(1e-9 * x + 1e-6, dims="time").hc.estimate_saddle()
    origin = at_origin(found.assign(saddle_level=found.saddle_level - 1e-6))
    assert (origin.a_estimate, origin.b_estimate) == pytest.approx((0.9661, 2.536), rel=0.05)
    assert origin.a_low < 0.9661 < origin.a_high
    assert origin.b_low < 2.536 < origin.b_high


def test_none_is_found_where_there_is_none(tmp_path):
    signals = recordings.without_saddles(0, 20_000) | {"flat": np.ones(2000), "short": [1, 2]}
    for name, x in signals.items():
        with pytest.warns(hc.AssumptionWarning, match="No saddle-focus"):
            found = hc.estimate_saddle(x)
        assert found.sizes["saddle"] == 0, name
    found.to_netcdf(tmp_path / "none.nc")
    assert xr.load_dataset(tmp_path / "none.nc").sizes["saddle"] == 0


def test_a_field_or_an_infinite_value_is_refused():
    with pytest.raises(ValueError, match="one series"):
        hc.estimate_saddle(xr.DataArray(np.zeros((2, 2000)), dims=("cell", "time")))
    with pytest.raises(ValueError, match="infinite"):
        hc.estimate_saddle([1, np.inf, 2])


@pytest.mark.filterwarnings("ignore::homoclinic.StatisticsWarning")
def test_analyze_tells_a_saddle_focus_from_the_law_and_says_when_it_cannot(tmp_path, capsys):
    np.savetxt(tmp_path / "x.txt", x := recording(rossler))
    assert main(["analyze", str(tmp_path / "x.txt"), "--json"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert "there is a saddle-focus with a = 0.0336 and b = 0.206." in found["verdict"]
    assert "do not follow the paper's law" in found["verdict"]
    assert found["saddles"][0]["spiral"] == "outward"
    assert "cannot tell whether there is a saddle-focus" in hc.analyze(x[:900]).verdict.item()
