"""scipy's integrators behind `hc.Flow`: for stiff flows, and for those that cannot be traced."""

import signal
import subprocess
import sys
import time
import warnings

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.interpolate import interp1d
from scipy.linalg import expm

import homoclinic as hc

pytestmark = pytest.mark.filterwarnings("ignore::homoclinic.CycleWarning")

METHODS = ["RK45", "RK23", "Radau", "BDF", "LSODA"]
STIFF = ["Radau", "BDF", "LSODA"]


def opaque(x):
    """Return the number itself, in a way that no trace can follow."""
    return float(repr(float(x)))


def flow_of(function, start, *, is_traced=True, **keywords):
    """Return the flow u′ = function(u)."""

    class Made(hc.Flow):
        state = {f"u{k}": float(x) for k, x in enumerate(start)}

        def rhs(self, *u):
            return tuple(function(u if is_traced else list(map(opaque, u))))

    return Made(**({} if is_traced else {"method": "RK45"}) | keywords)


def end_of(flow):
    return np.array(flow.start().step().current_state)


def exponents_of(system, n, transient, k=None):
    return hc.lyapunov_spectrum(system, n, k, transient=transient).lyapunov_exponent.values


@pytest.mark.parametrize("method", METHODS)
def test_each_method_gives_the_state_its_jacobian_and_its_determinant(method):
    matrix = np.array([[-0.1, -3, 0], [3, -0.1, 1], [0.5, 0, -2]])
    flow = flow_of(lambda u: matrix @ u, (1, 0, 0), dt=1, method=method, rtol=1e-8)
    assert end_of(flow) == pytest.approx(expm(matrix)[:, 0], abs=1e-6)
    assert flow.jacobian() == pytest.approx(expm(matrix), abs=1e-5)
    assert exponents_of(flow, 1, 0).sum() == pytest.approx(-2.2, abs=1e-5)


@pytest.mark.parametrize("is_traced", [True, False])
@pytest.mark.parametrize("method", ["RK45", *STIFF])
def test_the_units_of_a_variable_cost_no_accuracy(method, is_traced):
    flow = flow_of(
        lambda u: (u[1] * 1e-13, -u[0] / 1e-13),
        (1e-13, 0),
        is_traced=is_traced,
        dt=4,
        method=method,
    )
    assert end_of(flow) / [1e-13, 1] == pytest.approx([np.cos(4), -np.sin(4)], abs=1e-7)


@pytest.mark.parametrize(("method", "is_traced"), [("RK45", False), ("LSODA", True)])
def test_a_deep_minimum_keeps_its_digits(method, is_traced):
    def predation(u):
        return u[0] * (1 - u[1]), u[1] * (u[0] - 1)

    def in_logarithms(t, u):
        return 1 - np.exp(u[1]), np.exp(u[0]) - 1

    options = {"method": "DOP853", "rtol": 1e-13, "atol": 1e-13}
    expected = solve_ivp(in_logarithms, (0, 86), (np.log(80), 0), **options).y[:, -1]
    flow = flow_of(predation, (80, 1), is_traced=is_traced, dt=86, method=method)
    assert np.log(end_of(flow)) == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("method", ["RK45", *STIFF])
@pytest.mark.parametrize(
    ("brake", "work"),
    [
        (lambda x: 1.0 * (abs(x - 5) < 0.1), 0.2),
        (lambda x: 1.0 * ((x - 5) ** 2 < 1e-6), 0.002),
        (lambda x: np.exp(-((x - 5) ** 2) / 1e-4), 0.01 * np.pi**0.5),
    ],
)
def test_no_narrow_region_is_stepped_over(method, brake, work):
    flow = flow_of(lambda u: (u[1], -brake(u[0])), (0, 1), dt=10, method=method)
    assert 1 - end_of(flow)[1] ** 2 == pytest.approx(2 * work, rel=1e-4)


@pytest.mark.parametrize("method", ["RK45", *STIFF])
def test_variables_may_start_at_zero_and_wake_at_a_jump(method):
    def chain(u):
        return 1.0, 1.0 * (u[0] > 1), u[1], u[2]

    flow = flow_of(chain, (0, 0, 0, 0), dt=3, method=method, rtol=1e-8)
    assert end_of(flow) == pytest.approx([3, 2, 2, 4 / 3], rel=1e-6)


@pytest.mark.parametrize("method", ["RK45", "LSODA"])
def test_variables_that_end_as_rounding_noise_do_not_stop_it(method):
    def settling(u):
        return (
            1 - np.exp(u[0]),
            u[0] - u[1],
            np.sin(u[2] + 1) - 2 * u[2],
            np.sin(u[2] + 1) - 2 * u[2] - u[3],
        )

    end = end_of(flow_of(settling, (1, 0, 0, 0), is_traced=False, dt=60, method=method))
    assert end[[0, 1, 3]] == pytest.approx([0, 0, 0], abs=1e-12)


@pytest.mark.parametrize(("method", "is_traced"), [*((x, True) for x in STIFF), ("LSODA", False)])
def test_a_stiff_flow_has_all_its_exponents_in_few_steps(method, is_traced):
    rates = [-0.5, -2, -1e4, -1e6 if is_traced else -3e4]
    mixing = np.random.default_rng(0).normal(size=(4, 4))
    matrix = mixing @ np.diag(rates) @ np.linalg.inv(mixing)
    flow = flow_of(
        lambda u: matrix @ u + [1, 2, 3, 4],
        np.zeros(4),
        is_traced=is_traced,
        method=method,
        dt=12,
        rtol=1e-7,
    )
    assert exponents_of(flow, 1, 1) == pytest.approx(rates, rel=1e-4)


def test_fast_modes_that_turn_with_the_orbit_have_their_exponents():
    def cycle(u):
        growth = 1e5 * (1 - u[0] ** 2 - u[1] ** 2)
        return growth * u[0] - u[1], growth * u[1] + u[0], u[0] - 3e4 * (2 + u[1]) * u[2]

    flow = flow_of(cycle, (1, 0, 0), dt=2 * np.pi, method="LSODA")
    assert exponents_of(flow, 1, 1) == pytest.approx([0, -6e4, -2e5], rel=1e-6, abs=1e-4)


@pytest.mark.parametrize("is_traced", [True, False])
def test_a_jump_of_the_right_hand_side_enters_the_jacobian(is_traced):
    def relay(u):
        return u[1], -np.sign(u[0] + 0.1 * u[1] ** 2) - 0.1 * u[1]

    def end(start):
        return solve_ivp(lambda t, u: relay(u), (0, 4), start, rtol=1e-12, atol=1e-12).y[:, -1]

    start = np.array([2.0, 1])
    expected = np.transpose([end(start + h) - end(start - h) for h in 1e-4 * np.eye(2)]) / 2e-4
    flow = flow_of(relay, start, is_traced=is_traced, dt=4, method="LSODA")
    assert flow.jacobian() == pytest.approx(expected, abs=1e-4)
    volume = np.log(abs(np.linalg.det(expected)))
    assert 4 * exponents_of(flow, 1, 0).sum() == pytest.approx(volume, abs=1e-3)


@pytest.mark.parametrize(
    ("function", "start", "slope"),
    [
        (lambda x: 1 - np.exp(x), 1e-30, -1),
        (lambda x: -1e-13 * np.sin(x / 1e-13), 1e-20, -1),
        (lambda x: -np.sin(x), 2000 * np.pi, -1),
        (lambda x: -x - x**3, 0, -1),
        (interp1d([0, 1], [0, -1]), 1e-5, -1),
    ],
)
def test_differences_suit_offsets_small_units_and_values_near_zero(function, start, slope):
    flow = flow_of(lambda u: [function(u[0])], [start], is_traced=False, dt=1)
    assert flow.jacobian().item() == pytest.approx(np.exp(slope), rel=1e-6)


class Opaque(hc.Flow):
    rate: float = 1.0
    state = {"x": 1.0}

    def rhs(self, x):
        return -self.rate * opaque(x)


def test_an_untraceable_flow_warns_once_and_names_the_line():
    with pytest.warns(hc.CompilationWarning, match=r"line \d+ of test_through.*scipy") as caught:
        spectrum = hc.lyapunov_spectrum(Opaque(rate=[1, 40], dt=1), 2, transient=0)
    assert len(caught) == 1
    assert spectrum.lyapunov_exponent.values.ravel() == pytest.approx([-1, -40])
    with warnings.catch_warnings(action="error"):
        assert end_of(Opaque(method="BDF", dt=1)) == pytest.approx(np.exp(-1))


def test_a_rule_tells_untraceable_flows_apart_and_differentiates_by_their_parameters():
    def decay(rate):
        class Decay(hc.Flow):
            state, rates = {"x": 1.0}, [rate]

            def rhs(self, x):
                return -self.rates[0] * opaque(x)

        return Decay(dt=1, method="RK45")

    class Both(hc.DiscreteMap):
        state = {"x": 1.0, "y": 1.0, "z": 0.5}

        def rule(self, x, y, z):
            driven = Opaque(rate=z, dt=1, method="RK45")
            return decay(1).rule(x)[0], decay(2).rule(x)[0], driven.rule(y)[0]

    expected = [[np.exp(-1), 0, 0], [np.exp(-2), 0, 0], [0, np.exp(-0.5), -np.exp(-0.5)]]
    assert Both().jacobian() == pytest.approx(np.array(expected), abs=1e-8)


def test_a_rule_runs_in_python_if_an_untraceable_flow_closes_over_its_values():
    class Closing(hc.DiscreteMap):
        state = {"x": 1.0, "rate": 0.5}

        def rule(self, x, rate):
            class Inner(hc.Flow):
                state = {"x": 1.0}

                def rhs(self, x):
                    return -opaque(x) * (rate if x < 0.9 else 0.5)

            return Inner(dt=1).rule(x)[0], rate

    with pytest.warns(hc.CompilationWarning, match="Closing cannot be compiled.*in Python"):
        assert end_of(Closing()) == pytest.approx([np.exp(-0.5), 0.5])


# Only from some version of numpy on does an array of objects ask each for its imaginary part.
@pytest.mark.filterwarnings("ignore::homoclinic.CompilationWarning")
def test_complex_numbers_in_a_plain_array_are_not_taken_for_real():
    def turning(u):
        return np.array([-1j * u[1], 1j * u[0]]).imag

    assert end_of(flow_of(turning, (1, 0), dt=1)) == pytest.approx([np.cos(1), np.sin(1)])


@pytest.mark.parametrize("method", ["RK45", *STIFF])
def test_an_orbit_that_blows_up_escapes_alone(method):
    flow = flow_of(lambda u: [u[0] ** 2], [1], dt=2, method=method, rtol=1e-5)
    with pytest.warns(hc.DivergenceWarning):
        orbit = hc.trajectory(flow, 1, u0={"u0": [-1, 1]})
    assert orbit.u0.values[:, 1] == pytest.approx([-1 / 3, np.nan], rel=1e-3, nan_ok=True)


@pytest.mark.parametrize("method", ["RK45", *STIFF])
@pytest.mark.parametrize("kind", [KeyError, ValueError])
def test_an_error_in_the_right_hand_side_comes_out_as_itself(method, kind):
    def failing(u):
        if u[0] > 2:
            raise kind("beyond the table")
        return [1.0]

    with pytest.raises(kind, match="beyond the table"):
        hc.trajectory(flow_of(failing, [0], is_traced=False, method=method, dt=1), 5)


ENDLESS = """
import signal
signal.alarm(120)  # so that a failure is no hang
import homoclinic as hc
for sweep in (28, range(28, 100)):
    try:
        print("running", flush=True)
        hc.trajectory(hc.LorenzFlow(rho=sweep, dt=1e9, method="LSODA"), 5)
    except KeyboardInterrupt:
        print("stopped", flush=True)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="It cannot send SIGINT.")
def test_ctrl_c_ends_an_endless_step():
    command = [sys.executable, "-c", ENDLESS]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as child:
        try:
            for _ in range(2):
                assert child.stdout.readline() == "running\n"
                time.sleep(1)
                child.send_signal(signal.SIGINT)
                assert child.stdout.readline() == "stopped\n"
        finally:
            child.kill()


def untraceable(rhs):
    return lambda t, u: rhs(t, list(map(opaque, u)))


def duffing(t, u):
    return u[1], -0.2 * u[1] + u[0] - u[0] ** 3 + 0.3 * np.cos(t)


def relay(t, u):
    """Its peaks of x are corners."""
    return -np.sign(u[1]), u[0] - 0.1 * u[1]


EITHER_WAY = pytest.mark.parametrize(
    ("wrap", "method"), [(lambda rhs: rhs, "LSODA"), (untraceable, "RK45")]
)


@EITHER_WAY
@pytest.mark.parametrize(
    "make",
    [
        lambda wrap, method: hc.flows.stroboscopic_map(
            wrap(duffing), (0.1, 0.25), -2, method=method
        ),
        lambda wrap, method: hc.flows.peak_map(
            wrap(duffing), (0.1, 0.25), observe="x", method=method
        ),
        lambda wrap, method: hc.flows.peak_map(wrap(relay), (1, 0.5), observe="x", method=method),
    ],
)
def test_backward_steps_peaks_and_corners_are_those_of_the_compiled_solver(make, wrap, method):
    system, compiled = make(wrap, method), make(lambda rhs: rhs, "DOP853")
    assert end_of(system) == pytest.approx(end_of(compiled), abs=1e-6)
    assert system.jacobian() == pytest.approx(compiled.jacobian(), rel=1e-5, abs=1e-6)


@EITHER_WAY
def test_a_return_map_keeps_its_middle_exponents_and_its_determinant(wrap, method):
    def cycle(t, u):
        growth = 0.1 - u[0] ** 2 - u[1] ** 2
        return growth * u[0] - u[1], growth * u[1] + u[0], -9 * u[2], u[2] - 20 * u[3]

    returns = hc.flows.return_map(
        wrap(cycle), (0.1**0.5, 0, 0, 0), {"x2": 0}, method=method, rtol=1e-8
    )
    assert exponents_of(returns, 1, 1) / (2 * np.pi) == pytest.approx([-0.2, -9, -20], abs=1e-5)
    assert returns.start().observe("log_determinant") / (2 * np.pi) == pytest.approx(-29.2)


@pytest.mark.parametrize("method", ["BDF", "LSODA"])
def test_a_fast_variable_has_one_peak_a_turn(method):
    def slaved(t, u):
        return u[1], -u[0], -1e7 * (u[2] - u[0])

    peaks = hc.flows.peak_map(slaved, (0, 1, 0), observe="z", method=method)
    assert hc.trajectory(peaks, 2).return_time.values == pytest.approx(2 * np.pi)
