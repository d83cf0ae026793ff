import numpy as np
import pandas as pd
import pytest
import xarray as xr

import homoclinic as hc


def first(system, u0=None, **options):
    return hc.trajectory(system, 0, u0=u0, **options).isel(time=0, drop=True)


@pytest.mark.parametrize(
    "u0",
    [0.3, [0.3], (0.3,), {"x": 0.3}, np.array([0.3]), np.array(0.3), hc.Wide(0.3)],
)
def test_every_form_of_a_one_dimensional_start_gives_one_result(u0):
    orbit = hc.trajectory(hc.LogisticMap(), 1, u0=u0)
    assert orbit.x.values.tolist() == [0.3, 4 * 0.3 * (1 - 0.3)]


@pytest.mark.parametrize(
    "u0",
    [
        (1, 2),
        np.array([1, 2]),
        [hc.Wide(1), 2],
        {"y": 2, "x": 1},
        xr.Dataset({"y": 2, "x": 1}),
        xr.DataArray([1, 2]),
        xr.Dataset({"y": 2, "x": 1}).to_dataarray(),
        pd.Series([1, 2]),
        pd.Series({"y": 2, "x": 1}),
    ],
)
def test_a_start_goes_by_name_if_it_has_names_and_else_by_order(u0):
    assert hc.HenonMap().start(u0).current_state == (1, 2)


def test_a_dict_may_leave_a_variable_at_its_default():
    assert hc.HenonMap().start({"y": 2}).current_state == (0.1, 2)


def test_arrays_in_a_start_are_swept_like_parameters():
    grid = first(hc.HenonMap(), {"x": [1, 2], "y": [3, 4, 5]})
    assert (grid.x + 10 * grid.y).values.tolist() == [[31, 41, 51], [32, 42, 52]]
    assert grid.x.dims == ("x0", "y0")
    paired = first(hc.LogisticMap(r=[2, 3]), {"x": xr.DataArray([0.1, 0.2], dims="r")})
    assert paired.x.values.tolist() == [0.1, 0.2]


def test_a_list_of_wide_starts_loses_nothing():
    start = first(hc.PRVMap(), {"z": [hc.Wide.from_log(-2000), hc.Wide.from_log(-3000, -1)]})
    np.testing.assert_allclose(start.log_abs_z, [-2000, -3000], rtol=1e-15)
    assert np.signbit(start.z).values.tolist() == [False, True]


@pytest.mark.parametrize(
    ("u0", "error", "message"),
    [
        (0.3, ValueError, "u0 has 1 value, but the state of HenonMap has 2: x, y"),
        ({"z": 1}, ValueError, r"no state variable 'z'\. Choose from x, y"),
        ((np.nan, 0), ValueError, "start of HenonMap's x must be finite"),
        (("1", 0), TypeError, "start of HenonMap's x must be a real number"),
        (xr.Dataset({"x": 1}), ValueError, "lacks HenonMap's state variable 'y'"),
        (xr.Dataset({"x": ("time", [1])}), ValueError, "Pick one time"),
    ],
)
def test_a_faulty_start_gets_an_error_that_names_the_cause(u0, error, message):
    with pytest.raises(error, match=message):
        first(hc.HenonMap(), u0)


@pytest.mark.parametrize("system", [hc.HenonMap(a=[1.2, 1.4]), hc.PRVMap(a=[0.8, 0.99])])
def test_an_orbit_restarts_from_a_file_to_the_bit(system, tmp_path):
    orbit = hc.trajectory(system, 60)
    orbit.sel(time=30).to_netcdf(tmp_path / "orbit.nc")
    again = hc.trajectory(system, 30, u0=xr.load_dataset(tmp_path / "orbit.nc"))
    for name in system.state:
        np.testing.assert_array_equal(again[name], orbit[name][:, 30:])


def test_a_state_below_float64_restarts_with_its_sign_and_logarithm(tmp_path):
    orbits = hc.trajectory(hc.PRVMap(a=0.999), 21, ensemble=8)
    orbits.sel(time=20).to_netcdf(tmp_path / "orbit.nc")
    again = hc.trajectory(hc.PRVMap(a=0.999), 1, u0=xr.load_dataset(tmp_path / "orbit.nc"))
    assert not again.z.any()
    assert len(np.unique(np.signbit(again.z[:, 0]))) == 2
    np.testing.assert_array_equal(np.signbit(again.z), np.signbit(orbits.z[:, 20:]))
    np.testing.assert_allclose(again.log_abs_z, orbits.log_abs_z[:, 20:], atol=1e-7)


@pytest.mark.parametrize("r", [2.0, [2.0, 3.0, 4.0]])
@pytest.mark.parametrize(
    "start",
    [
        lambda r: 1 / r,
        lambda r: {"x": 1 / r},
        lambda r: np.array([1 / r]),
        lambda r: 1 / float(r),
        lambda r: 1 / r if r > 0 else 0,
        lambda r: 1 / np.max([r, r / 2]),
        lambda r: 5 / np.linalg.norm([3 * r, 4 * r]),
    ],
)
def test_each_point_of_a_sweep_has_its_own_default_start(start, r):
    class Started(hc.LogisticMap):
        def default_start(self):
            return start(self.r)

    np.testing.assert_allclose(first(Started(r=r)).x, np.divide(1, r), rtol=1e-15)


@pytest.mark.parametrize("u0", [(0.5, -2.0), (0.0, 0.0)])
def test_members_of_a_deterministic_ensemble_start_slightly_apart(u0):
    x = first(hc.HenonMap(), u0, ensemble=50).x.values
    assert x[0] == u0[0]
    assert len(set(x)) == 50
    np.testing.assert_allclose(x, u0[0], atol=1e-6)


def test_the_default_starts_of_a_sweep_are_found_on_arrays_and_not_one_by_one():
    calls = []

    class Counted(hc.HenonMap):
        def default_start(self):
            calls.append(self.a)
            return {"x": self.a / 10, "y": hc.Wide(self.a / 20)}

    values = np.linspace(1, 1.4, 100)
    starts = hc.trajectory(Counted(a=values), 0).isel(time=0)
    np.testing.assert_array_equal([starts.x, starts.y], [values / 10, values / 20])
    assert len(calls) < 10
