import pickle
import warnings

import numpy as np
import pytest
import xarray as xr
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import homoclinic as hc
from tests.flows.systems import hopf, linear, lorenz

strobe = hc.flows.stroboscopic_map


def driven(t, u, omega=1.0):
    """Its periodic solution is x = (cos ωt + ω sin ωt) / (1 + ω²)."""
    return -u + np.cos(omega * t)


@pytest.mark.parametrize("dt", [0.1, 1, 20])
def test_lorenzs_exponents_and_their_sum(dt):
    found = hc.lyapunov_spectrum(strobe(lorenz, (1, 1, 1), dt), round(4000 / dt))
    exponents, errors = found.lyapunov_exponent / dt, found.lyapunov_exponent_stderr / dt
    assert (abs(exponents - [0.9056, 0, -14.572]) < 4 * errors + 0.002).all()
    assert exponents.sum() == pytest.approx(-41 / 3, abs=1e-6)


@pytest.mark.filterwarnings("ignore::homoclinic.CycleWarning")
@pytest.mark.parametrize("rates", [[0.5, -1, -40, -90], [-0.1, -0.5, -1, -2, -3, -4]])
def test_a_linear_flow_has_its_eigenvalues_as_exponents(rates):
    mixing = np.random.default_rng(0).normal(size=(len(rates), len(rates)))
    matrix = mixing @ np.diag(rates) @ np.linalg.inv(mixing)
    system = strobe(linear(matrix), np.zeros(len(rates)), 1.0)
    found = hc.lyapunov_spectrum(system, 20, transient=200).lyapunov_exponent
    assert found.values == pytest.approx(rates, abs=1e-5)
    assert system.jacobian() == pytest.approx(expm(matrix), abs=1e-7)


def test_an_orbit_has_the_same_bits_alone_in_a_sweep_and_whatever_is_observed():
    system = strobe(lorenz, (1, 1, 1), 0.3)
    alone = hc.trajectory(system, 300)
    swept = hc.trajectory(system.replace(rho=np.arange(10.0, 50)), 300, observe="x")
    np.testing.assert_array_equal(swept.x.sel(rho=28), alone.x)
    assert alone.log_determinant.values == pytest.approx(-41 / 3 * 0.3)
    assert system.rule(1.0, 1.0, 1.0)[0] == alone.x[1]


@pytest.mark.parametrize("method", ["DOP853", "LSODA"])
def test_a_forced_flow_is_followed_in_time(method):
    system = strobe(driven, [0.5], 0.7, method=method)
    t = 0.7 * np.arange(11)
    assert hc.trajectory(system, 10).x.values == pytest.approx(
        (np.cos(t) + np.sin(t)) / 2, abs=1e-8
    )


@pytest.mark.parametrize("size", [2, 3, 5])
def test_the_forcing_goes_on_from_step_to_step_in_several_variables(size):
    def chain(t, u):
        return [np.cos(t), *(u[k - 1] - u[k] for k in range(1, size))]

    start, times = np.linspace(0, 1, size), np.arange(7.0)
    expected = solve_ivp(chain, (0, 6), start, t_eval=times, rtol=1e-11, atol=1e-12).y
    system = strobe(chain, start, 1)
    orbit = hc.trajectory(system, 6)
    assert np.array([orbit[name] for name in system.state]) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("dt", [1, 2.5, 2 * np.pi])
def test_the_exponents_of_a_forced_duffing_oscillator_do_not_depend_on_dt(dt):
    def duffing(t, u):
        return u[1], -0.2 * u[1] + u[0] - u[0] ** 3 + 0.3 * np.cos(t)

    spectrum = hc.lyapunov_spectrum(strobe(duffing, (0.1, 0.25), dt), int(20_000 / dt))
    assert spectrum.lyapunov_exponent.values / dt == pytest.approx([0.16, -0.36], abs=0.02)


def test_a_rule_takes_the_time_after_any_number_of_variables():
    class Drifting(hc.DiscreteMap):
        state = {"x": 0.0, "y": 1.0}

        def rule(self, *state, time):
            return [value + time for value in state]

    assert hc.trajectory(Drifting(), 4).y.values.tolist() == [1, 1, 2, 4, 7]


def test_forcing_with_the_period_dt_gives_a_map_with_fixed_points():
    system = strobe(driven, [0.0], 2 * np.pi)
    assert hc.fixed_points(system).x.values == pytest.approx([0.5])
    omega, t = np.array([[1.0], [1.3]]), 2 * np.pi * np.arange(6, 9)
    found = hc.trajectory(system.replace(omega=omega[:, 0]), 8).x.values[:, 6:]
    expected = (np.cos(omega * t) + omega * np.sin(omega * t)) / (1 + omega**2)
    assert found == pytest.approx(expected, abs=1e-8)


def test_a_single_kick_is_not_taken_for_no_forcing():
    system = strobe(lambda t, u: [1.0 if 5.2 < t < 5.4 else 0.0], [0.0], 1, max_step=0.1)
    assert hc.trajectory(system, 7).x.values == pytest.approx([0] * 6 + [0.2] * 2)


def test_a_jump_of_the_right_hand_side_enters_the_jacobian():
    def relay(t, u):
        return u[1], -np.sign(u[0] + 0.3 * u[1]) - 0.1 * u[1]

    system, start = strobe(relay, (2, 1), 4), np.array([2.0, 1])
    ends = [
        solve_ivp(relay, (0, 4), start + shift, rtol=1e-12, atol=1e-12).y[:, -1]
        for shift in 1e-4 * np.r_[np.eye(2), -np.eye(2)]
    ]
    expected = np.subtract(ends[:2], ends[2:]).T / 2e-4
    assert system.jacobian() == pytest.approx(expected, abs=1e-4)
    found = system.start().observe("log_determinant")
    assert found == pytest.approx(np.log(abs(np.linalg.det(expected))), abs=1e-3)


def test_a_changed_constant_meets_no_stale_flow():
    rate = [1.0]

    def decay(t, u):
        return -rate[0] * u

    system = strobe(decay, [1.0], 1)
    for rate[0] in (1.0, 2.0):
        assert hc.trajectory(system, 1).x[1] == pytest.approx(np.exp(-rate[0]))
        section = hc.flows.poincare_section(decay, [1.0], {"x": 0.5}, 1, direction=-1)
        assert section.crossing_time.item() == pytest.approx(np.log(2) / rate[0])


def test_a_flow_that_cannot_be_traced_says_so_and_a_stiff_method_does_not():
    def opaque(t, u):
        return [-float(str(u[0]))]

    filters = list(warnings.filters)
    with pytest.warns(hc.CompilationWarning, match="test_stroboscopic.py"):
        slow = hc.trajectory(strobe(opaque, [1.0], 1), 2).x
    stiff = hc.trajectory(strobe(opaque, [1.0], 1, method="Radau"), 2).x
    assert np.array([slow, stiff]) == pytest.approx(np.exp(-np.tile([0, 1, 2], (2, 1))))
    assert warnings.filters == filters


def test_an_orbit_that_blows_up_escapes_alone():
    system = strobe(lambda t, u, gain=0.0: gain * u**2, [1.0], 0.4)
    with pytest.warns(hc.DivergenceWarning):
        orbit = hc.trajectory(system.replace(gain=[-1, 1]), 3, observe="x")
    assert orbit.x.values[:, 3] == pytest.approx([1 / 2.2, np.nan], nan_ok=True)


def test_a_subclass_may_observe_and_a_rule_may_wrap_the_map():
    system = strobe(hopf, (0.1**0.5, 0, 0), 1)

    class Seen(type(system)):
        @hc.observable
        def radius(self, x, y):
            return np.hypot(x, y)

    class Twice(type(system)):
        def rule(self, x, y, z):
            return super().rule(*super().rule(x, y, z))

    assert hc.trajectory(Seen(**system.parameters), 2).radius.values == pytest.approx(0.1**0.5)
    found = hc.trajectory(Twice(**system.parameters), 1, observe="x").x[1]
    assert found == pytest.approx(0.1**0.5 * np.cos(2))


def test_it_pickles_conforms_and_saves(tmp_path):
    for system in (strobe(lorenz, (1, 1, 1), 0.1), strobe(driven, [0.5], 0.7)):
        assert pickle.loads(pickle.dumps(system)) == system
        hc.testing.check_map(system)
        hc.trajectory(system, 3).to_netcdf(tmp_path / "orbit.nc")
        xr.testing.assert_identical(
            xr.load_dataset(tmp_path / "orbit.nc"), hc.trajectory(system, 3)
        )


@pytest.mark.parametrize(
    ("dt", "options", "cause"),
    [
        (0, {}, "dt must"),
        ([1], {}, "dt must"),
        (1, {"max_step": 0}, "max_step"),
        (2, {}, "followed"),
    ],
)
def test_bad_settings_are_refused(dt, options, cause):
    with pytest.raises(ValueError, match=cause):
        strobe(lambda t, u: u**2, [1.0], dt, **options)
