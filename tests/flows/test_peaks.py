import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import solve_ivp

import homoclinic as hc
from tests.flows.systems import Driven, Landau, Relaxing, rossler

peak_map = hc.flows.peak_map


def test_the_peaks_at_each_point_of_a_sweep_are_scipys_from_the_first_on():
    orbit = hc.trajectory(peak_map(hc.RosslerFlow(), observe="x").replace(c=[3, 5.7]), 4)
    for c in (3, 5.7):

        def falling(t, u, *parameters):
            return -u[1] - u[2]

        falling.direction = -1
        options = {"args": (0.2, 0.2, c), "rtol": 1e-12, "atol": 1e-12, "method": "DOP853"}
        exact = solve_ivp(rossler, (0, 45), (1, 1, 0), events=falling, **options)
        assert_allclose(orbit.x.sel(c=c), exact.y_events[0][:5, 0], rtol=1e-7)
        assert_allclose(orbit.return_time.sel(c=c), np.diff(exact.t_events[0][:6]), rtol=1e-7)


def test_rosslers_cycle_doubles_where_it_is_known_to():
    values = [2.8, 2.87, 3.8, 3.87]  # about the flips at 2.8324 and 3.8374
    diagram = hc.bifurcation(peak_map(hc.RosslerFlow()), "c", values, 32, observe="x")
    gaps = np.diff(np.sort(diagram.x, axis=1), axis=1)
    assert (1 + (gaps > 0.01).sum(axis=1)).tolist() == [1, 2, 2, 4]


def test_the_large_swings_of_the_lienard_flow_end_near_0_732():
    diagram = hc.bifurcation(peak_map(hc.LienardFlow()), "omega", [0.72, 0.73, 0.734], 2000)
    assert (diagram.x.max("time") > 1.6).values.tolist() == [True, True, False]


def test_the_exponents_leave_out_the_direction_across_the_section():
    peaks = peak_map(Landau(), observe="diagonal")
    assert hc.moments(peaks, 5, observe="diagonal").diagonal_mean == pytest.approx(0.5**0.5)
    assert_allclose(hc.lyapunov_spectrum(peaks, 5).lyapunov_exponent, [-np.pi], rtol=1e-6)
    with pytest.raises(ValueError, match="only 1 exponents"):
        hc.lyapunov_spectrum(peaks, 5, k=2)


def test_a_forced_flow_has_the_times_of_its_peaks_and_its_own_exponents():
    class Quick(Driven):
        def rhs(self, x, y, time):
            return np.cos(self.omega * time) - x, x - 3 * y

    peaks = peak_map(Quick(omega=[1, 2]), observe="excess")
    orbit = hc.trajectory(peaks, 3, transient=None)
    assert abs(orbit.x - (1 + orbit.omega**2) ** -0.5).max() < 1e-9
    assert abs(np.tan(orbit.omega * orbit.crossing_time) - orbit.omega).max() < 1e-6
    exponents = hc.lyapunov_spectrum(peaks, 20).lyapunov_exponent
    assert_allclose(exponents * exponents.omega / (2 * np.pi), [[-1, -3]] * 2, rtol=1e-6)


def test_a_schedule_of_the_flow_stays_in_its_time():
    peaks = peak_map(Relaxing(level=hc.Sinusoid(0, 1, 2 * np.pi)))
    orbit = hc.trajectory(peaks, 1, transient=10)
    assert_allclose(orbit.x, 0.5**0.5)
    assert_allclose(orbit.gap, 0, atol=1e-9)


def test_a_flow_with_no_peak_is_refused_and_in_a_sweep_escapes_alone():
    with pytest.raises(ValueError, match=r"has no peak.*max_time"):
        peak_map(Relaxing(), max_time=10)
    with pytest.raises(ValueError, match="Unknown variable 'q'"):
        peak_map(Relaxing(), observe="q")
    with pytest.warns(hc.DivergenceWarning, match=r"1 of 2 .* omega = 0.0.*max_time"):
        orbit = hc.trajectory(peak_map(Driven(omega=[0, 1]), max_time=10), 1)
    assert orbit.x.isel(time=1).isnull().values.tolist() == [True, False]


class Hardening(hc.Flow):
    """Duffing's spring. By harmonic balance, it has two stable amplitudes at ω = 1.4."""

    omega: float = 1.0
    force: float = 0.3
    state = {"x": 0.0, "v": 0.0}

    def rhs(self, x, v, time):
        return v, -0.1 * v - x - 0.5 * x**3 + self.force * np.cos(self.omega * time)

    @hc.observable
    def amplitude(self, x, v):
        return np.hypot(x, v / self.omega)


def test_a_state_is_carried_only_where_the_forcing_keeps_its_phase():
    rising = np.linspace(1, 1.4, 41)
    for system in (Hardening(), peak_map(Hardening(), observe="x")):
        with pytest.raises(ValueError, match=r"jump in phase.*stroboscopic_map"):
            hc.bifurcation(system, "omega", rising, 2, carry=True)
    # The roots A² of A² ((1 - ω² + 3 A² / 8)² + (ω / 10)²) = force²
    squares = np.roots([9 / 64, -0.72, 0.96**2 + 0.14**2, -0.09])
    strobe = hc.flows.stroboscopic_map(Hardening(), dt=lambda flow: 2 * np.pi / flow.omega)
    upper = hc.bifurcation(strobe, "omega", rising, 2, carry=True, observe="amplitude")
    assert upper.amplitude[-1, -1] == pytest.approx(squares.max() ** 0.5, rel=0.05)
    peaks = peak_map(Hardening(omega=1.4), observe="x")
    falling = hc.bifurcation(peaks, "force", np.linspace(1, 0.3, 36), 2, carry=True)
    assert falling.x[-1, -1] == pytest.approx(squares.max() ** 0.5, rel=0.05)


@pytest.mark.parametrize("method", ["DOP853", "LSODA"])
def test_the_crossings_end_where_an_orbit_has_come_to_rest_at_a_focus(method):
    well = hc.flows.from_function(lambda t, u: (u[1], u[0] - u[0] ** 3 / 2 - u[1] / 2), (1.4, 0))
    lorenz, options = hc.LorenzFlow(rho=10), {"method": method, "max_time": 20}
    # The frequency of Lorenz's foci, from their characteristic polynomial.
    frequency = np.roots([1, 41 / 3, 160 / 3, 480]).imag.max()
    for system, period in [
        (peak_map(well, observe="x", **options), 2 * np.pi / np.sqrt(2 - 1 / 16)),
        (hc.flows.return_map(well, section={"y": 0}, **options), 2 * np.pi / np.sqrt(2 - 1 / 16)),
        (peak_map(lorenz, (4.9, 4.9, 9.1), "z", **options), 2 * np.pi / frequency),
        (hc.flows.return_map(lorenz, (4.9, 4.9, 9.1), {"z": 9}, **options), 2 * np.pi / frequency),
    ]:
        with pytest.warns(hc.DivergenceWarning, match="come to rest"):
            times = hc.trajectory(system, 80).return_time.dropna("time")
        assert len(times) > 10
        assert_allclose(times[2:], period, rtol=2e-3 if method == "DOP853" else 0.1)


def test_an_orbit_that_only_rises_to_its_rest_has_no_peak():
    rising = hc.flows.from_function(lambda t, u: (0.7 - 1.1 * u[0], u[0] - 0.3 * u[1]), (0, 0))
    with pytest.raises(ValueError, match="has no peak"):
        peak_map(rising, observe="y")


@pytest.mark.parametrize("square", [np.sign, lambda x: np.tanh(60 * x)])
def test_a_plateau_is_one_peak(square):
    def follower(t, u):
        return 33 * (0.7 + 0.3 * square(np.sin(t)) - 1.1 * u)

    orbit = hc.trajectory(peak_map(follower, [0], "x"), 5)
    assert_allclose(orbit.x, 1 / 1.1)
    assert_allclose(orbit.crossing_time // (2 * np.pi), range(6))


def test_a_peak_with_no_curvature_counts_once():
    def quartic(t, u):
        return [np.sin(2 * (t + 1)) / 2 - np.sin(t + 1)]

    orbit = hc.trajectory(peak_map(quartic, [0], "x"), 3)
    assert_allclose(orbit.return_time, 2 * np.pi, rtol=1e-4)
