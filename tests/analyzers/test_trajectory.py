import numpy as np
import pytest
import xarray as xr

import homoclinic as hc


def test_a_trajectory_holds_everything_from_time_0_to_n():
    orbit = hc.trajectory(hc.PRVMap(), 4, u0=(0.5, 0.01))
    assert orbit.time.values.tolist() == [0, 1, 2, 3, 4]
    assert {"x", "z", "r", "w", "phase", "log_abs_z"} <= set(orbit)
    assert (orbit.x[0], orbit.z[0]) == (0.5, 0.01)
    np.testing.assert_allclose(orbit.r, np.hypot(orbit.x - 0.5, orbit.z), rtol=1e-10)
    np.testing.assert_allclose(orbit.w, -np.log(orbit.r))


def test_no_steps_give_the_start():
    assert hc.trajectory(hc.LogisticMap(), 0, u0=0.3).x.values.tolist() == [0.3]


@pytest.mark.parametrize(("n", "stride"), [(6, 3), (7, 3), (2, 5), (50_000, 7)])
def test_a_stride_keeps_every_so_many_times(n, stride):
    whole = hc.trajectory(hc.RandomPRVMap(), n, seed=1)
    strided = hc.trajectory(hc.RandomPRVMap(), n, stride, seed=1)
    xr.testing.assert_equal(strided, whole.isel(time=slice(None, None, stride)))


@pytest.mark.parametrize("stride", [2.5, 0, -1])
def test_a_stride_must_be_a_positive_whole_number(stride):
    with pytest.raises(ValueError, match="stride must be a whole number of at least 1"):
        hc.trajectory(hc.HenonMap(), 6, stride)


@pytest.mark.parametrize("system", [hc.HenonMap(), hc.RandomPRVMap()], ids=repr)
def test_a_transient_is_extra_steps_before_time_0(system):
    late = hc.trajectory(system, 10, transient=5, seed=1)
    np.testing.assert_array_equal(late.x, hc.trajectory(system, 15, seed=1).x[5:])


@pytest.mark.parametrize("u0", [[0.3], {"x": 0.3}, np.float64(0.3)])
def test_every_form_of_a_start_gives_one_result(u0):
    expected = hc.trajectory(hc.LogisticMap(), 5, u0=0.3)
    xr.testing.assert_identical(hc.trajectory(hc.LogisticMap(), 5, u0=u0), expected)


def test_arrays_of_parameters_and_starts_make_a_grid():
    orbit = hc.trajectory(hc.LogisticMap(r=[3, 4]), 1, u0={"x": [0.1, 0.2, 0.3]})
    xr.testing.assert_allclose(orbit.x.sel(time=1, drop=True), orbit.r * orbit.x0 * (1 - orbit.x0))


def test_a_variable_that_rounds_to_zero_keeps_its_sign_and_logarithm():
    orbit = hc.trajectory(hc.PRVMap(a=0.999), 50, u0={"z": hc.Wide.from_log(-1386.0, -1)})
    logs, signs = orbit.log_abs_z.values, np.copysign(1, orbit.z.values)
    sine = np.sin(100 * logs[:-1])
    assert (orbit.z == 0).all()
    np.testing.assert_allclose(logs[1:], 0.999 * logs[:-1] + np.log(abs(sine) / 2), atol=1e-7)
    np.testing.assert_array_equal(signs, np.cumprod([-1, *np.sign(sine)]))


def test_an_orbit_goes_on_from_its_last_time():
    whole = hc.trajectory(hc.HenonMap(), 20)
    rest = hc.trajectory(hc.HenonMap(), 10, u0=whole.sel(time=10))
    np.testing.assert_array_equal(rest.x, whole.x[10:])


def test_a_varying_parameter_takes_the_state_from_t_to_t_plus_1_and_is_recorded():
    r = np.linspace(3, 4, 10)
    orbit = hc.trajectory(hc.LogisticMap(r=xr.DataArray(r, dims="time")), 10)
    x = orbit.x.values
    np.testing.assert_allclose(x[1:], r * x[:-1] * (1 - x[:-1]))
    np.testing.assert_array_equal(orbit.r, [*r, np.nan])


def test_observe_keeps_only_what_it_names():
    assert set(hc.trajectory(hc.PRVMap(), 3, observe="w")) == {"w", "escaped_at"}
    with pytest.raises(ValueError, match=r"'radius'\. Choose from x, z, r, w, phase"):
        hc.trajectory(hc.PRVMap(), 3, observe="radius")


def test_a_trajectory_too_large_for_memory_is_refused_with_the_ways_out():
    with pytest.raises(ValueError, match=r"too large.* GB.*stride.*moments"):
        hc.trajectory(hc.HenonMap(), 10**12)
