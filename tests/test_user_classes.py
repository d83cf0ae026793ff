import numpy as np
import pytest
from scipy import stats

import homoclinic as hc
from tests.analyzers import reference
from tests.user_maps import Henon, NoisyLogistic, SineMap

N = 5000

every_map = pytest.mark.parametrize(
    ("system", "usual", "in_events", "threshold"),
    [
        pytest.param(Henon(), "x", "x", 1.0, id="Henon"),
        pytest.param(NoisyLogistic(), "x", "x", 0.9, id="NoisyLogistic"),
        pytest.param(SineMap(), "w", "r", 1e-5, id="SineMap"),
        pytest.param(SineMap().randomized(), "w", "r", 1e-5, id="twin"),
    ],
)
sine_maps = pytest.mark.parametrize(
    "make", [SineMap, lambda a: SineMap(a=a).randomized()], ids=["SineMap", "twin"]
)


def test_henon_follows_its_formula():
    x, y = hc.trajectory(Henon(), 100)[["x", "y"]].to_dataarray().values
    assert (x[0], y[0]) == (0.1, 0.1)
    np.testing.assert_allclose(x[1:], 1 - 1.4 * x[:-1] ** 2 + y[:-1], atol=1e-14)
    np.testing.assert_allclose(y[1:], 0.3 * x[:-1], atol=1e-14)


def test_the_kicks_of_the_noisy_logistic_map_are_standard_normal():
    x = hc.trajectory(NoisyLogistic(), N, seed=1).x.values
    kicks = (x[1:] - 3.7 * x[:-1] * (1 - x[:-1])) / 0.001
    assert stats.kstest(kicks, "norm").pvalue > 1e-3


def test_the_sine_map_follows_its_formula_and_gains_r_and_phase():
    orbit = hc.trajectory(SineMap(), 100)
    x, phase = orbit.x.values, 100 * np.log(abs(orbit.x.values))
    np.testing.assert_allclose(x[1:] / abs(x[:-1]) ** 0.9, 0.5 * np.sin(phase[:-1]), atol=1e-11)
    np.testing.assert_allclose(orbit.r, abs(x), rtol=1e-13)
    np.testing.assert_allclose(orbit.phase, phase % (2 * np.pi), atol=1e-11)


@every_map
def test_moments_and_histogram_are_numpys(system, usual, in_events, threshold):
    values = reference.stored(system, N, seed=1)[usual].values
    found = hc.moments(system, N, seed=1)
    for name, expected in reference.plain_moments(values).items():
        assert found[f"{usual}_{name}"].item() == pytest.approx(expected, rel=1e-9)
    density = hc.histogram(system, N, bins=20, seed=1)[f"{usual}_density"]
    np.testing.assert_allclose(density, np.histogram(values, 20, density=True)[0])


@every_map
def test_events_and_intervals_are_numpys(system, usual, in_events, threshold):
    above = reference.stored(system, N, seed=1)[in_events].values > threshold
    events = hc.exceedances(system, N, threshold=threshold, seed=1)
    intervals = hc.interevent_intervals(system, N, threshold=threshold, seed=1)
    assert events.exceedance_count == above.sum() > 100
    assert events.event_count == reference.plain_event_count(above, 1)
    assert intervals.interval_mean.item() == pytest.approx(reference.plain_intervals(above).mean())


@every_map
def test_a_bifurcation_diagram_holds_the_settled_orbits(system, usual, in_events, threshold):
    name, value = next(iter(system.parameters.items()))
    diagram = hc.bifurcation(system, name, [0.9 * value, value], 50, seed=1)
    alone = hc.bifurcation(system, name, [value], 50, seed=1).x[0]  # which keeps its own noise
    expected = reference.stored(system, 50, seed=1).x if system.is_deterministic else alone
    np.testing.assert_array_equal(diagram.x[1], expected)


def test_henon_has_its_known_exponents():
    found = hc.lyapunov_spectrum(Henon(), 200_000)
    reference.assert_within(
        found.lyapunov_exponent, [0.4189, -1.6229], 4 * found.lyapunov_exponent_stderr + 5e-4
    )


def test_the_exponent_of_the_noisy_logistic_map_is_the_mean_log_of_its_slope():
    x = hc.trajectory(NoisyLogistic(), N, transient=None, seed=1).x.values[:-1]
    found = hc.lyapunov_spectrum(NoisyLogistic(), N, seed=1).lyapunov_exponent.item()
    assert found == pytest.approx(np.log(abs(3.7 * (1 - 2 * x))).mean(), rel=1e-10)


@sine_maps
def test_the_sine_map_has_the_moments_of_the_ap_form_up_to_a_of_0_999(make):
    a, n = np.array([0.7, 0.9, 0.99, 0.999]), 1_000_000
    mean, variance, _ = reference.law_of_w(a, "ap")
    found = hc.moments(make(a=a), n, seed=1)
    finite_b = 0.003 * mean * (a < 0.999)
    reference.assert_within(
        found.w_mean, mean, 4 * reference.error_of_mean(a, variance, n) + finite_b
    )
    reference.assert_within(
        found.w_variance, variance, 4 * found.w_variance_stderr + 0.02 * variance
    )


@pytest.mark.parametrize(
    "system",
    [SineMap(a=0.999), SineMap(a=0.999).randomized(), SineMap(a=0.9999).randomized()],
    ids=repr,
)
def test_the_default_transient_takes_the_sine_map_from_its_far_start_into_the_bulk(system):
    mean, variance, _ = reference.law_of_w(system.a, "ap")
    w = hc.trajectory(system, 0, transient=None, ensemble=64, seed=1).w
    # A few deterministic orbits meet a sink on the way, which the median ignores.
    assert w.median().item() == pytest.approx(mean, abs=4 * 1.25 * np.sqrt(variance / 64))


def test_the_sine_map_stretches_by_b_and_its_twin_contracts_by_a():
    system = SineMap(a=0.999)
    own, twin = (hc.lyapunov_spectrum(m, 200_000, seed=1) for m in (system, system.randomized()))
    assert own.lyapunov_exponent.item() == pytest.approx(
        4.605, abs=4 * own.lyapunov_exponent_stderr.item()
    )
    # The sum telescopes, to the change in w between the ends, where σ = 20.
    allowed = 4 * np.sqrt(2) * 20 / 200_000
    assert twin.lyapunov_exponent.item() == pytest.approx(np.log(0.999), abs=allowed)


def test_the_phase_of_the_sine_map_is_as_uniform_as_scipy_finds_it():
    phase = reference.stored(SineMap(), N).phase.values
    expected = stats.kstest(phase / (2 * np.pi), "uniform").statistic
    found = hc.phase_uniformity(SineMap(), N).phase_distance.item()
    assert found == pytest.approx(expected, abs=7e-5)


@sine_maps
def test_a_is_estimated_from_the_sine_map(make):
    found = hc.estimate(make(a=0.9), 500_000, method="variance", form="ap", seed=1)
    assert found.a_estimate.item() == pytest.approx(0.9, abs=(found.a_high - found.a_low).item())
    assert found.a_high - found.a_low < 0.01  # half of that allows for a winding phase


@pytest.mark.parametrize("system", [Henon(), NoisyLogistic()], ids=repr)
def test_analyzers_that_do_not_apply_name_what_the_map_lacks(system):
    with pytest.raises(ValueError, match="neither w nor r"):
        hc.estimate(system, 100)
    with pytest.raises(ValueError, match="no observable 'phase'"):
        hc.phase_uniformity(system, 100)


def test_a_users_map_compares_with_the_built_in_ones():
    found = hc.compare([Henon(), hc.HenonMap(), SineMap()], hc.lyapunov_spectrum, N)
    exponents = found.lyapunov_exponent
    np.testing.assert_array_equal(exponents.sel(system="Henon"), exponents.sel(system="HenonMap"))
    assert exponents.sel(system="SineMap").isnull().values.tolist() == [False, True]
