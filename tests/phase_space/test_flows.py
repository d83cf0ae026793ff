"""What the searches of phase space make of flows, and of their return and peak maps."""

import numpy as np
import pytest
import xarray as xr

import homoclinic as hc


def eigenvalues(result):
    return (result.eigenvalue_real + 1j * result.eigenvalue_imag).values


def test_the_equilibria_of_lorenz_over_a_sweep(tmp_path):
    bounds = {"x": (-20, 20), "y": (-20, 20), "z": (-5, 40)}
    points = hc.fixed_points(hc.LorenzFlow(rho=[0.5, 10, 28]), bounds)
    assert points.kind.values.tolist() == [
        ["sink", "", ""],
        ["sink", "saddle", "sink"],
        ["saddle-focus", "saddle", "saddle-focus"],
    ]
    np.testing.assert_array_equal(points.is_attracting, [[1, np.nan, np.nan], [1, 0, 1], [0, 0, 0]])
    wing = points.sel(rho=28, point=2)
    np.testing.assert_allclose([wing.x, wing.y, wing.z], [72**0.5, 72**0.5, 27], 1e-13)
    line, *_, focus = np.sort_complex(np.roots([1, 41 / 3, 8 / 3 * 38, 20 * 8 / 3 * 27]))
    np.testing.assert_allclose(eigenvalues(wing), [focus, focus.conjugate(), line], 1e-12)
    ratios = np.array([focus.real, focus.imag]) / -line.real
    np.testing.assert_allclose([wing.saddle_index, wing.winding_rate], ratios, 1e-10)
    points.to_netcdf(tmp_path / "points.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "points.nc"), points)


class Bistable(hc.Flow):
    rate: float = 1.0
    state = {"x": 0.1}

    def rhs(self, x):
        return self.rate * (x - 0.3) * (x - 1.7) * (2.9 - x)


@pytest.mark.parametrize("rate", [1e-12, 1.0, 1e12])
def test_equilibria_do_not_depend_on_the_unit_of_time(rate):
    points = hc.fixed_points(Bistable(rate=rate), (-1, 4))
    np.testing.assert_allclose(points.x, [0.3, 1.7, 2.9], 1e-13)
    np.testing.assert_allclose(points.eigenvalue_real / rate, [[-3.64], [1.68], [-3.12]], 1e-12)
    assert hc.fixed_points(Bistable(rate=rate), (5, 6)).point_count == 0


def test_an_equilibrium_at_a_fold_is_not_hyperbolic():
    class Fold(Bistable):
        def rhs(self, x):
            return x * x - 2.6 * x + 1.3**2

    point = hc.flows.equilibrium(Fold(), 2.0)
    assert point.position.item() == pytest.approx(1.3, abs=1e-7)
    assert point.kind == "non-hyperbolic"


class Rings(hc.Flow):
    """The origin and the unit circle attract, and that of radius ½ repels. A turn takes 1."""

    state = {"x": 0.8, "y": 0.0}

    def rhs(self, x, y):
        growth = (x * x + y * y - 0.25) * (1 - x * x - y * y)
        return growth * x - 2 * np.pi * y, growth * y + 2 * np.pi * x


def test_a_limit_cycle_in_step_with_the_samples_has_its_basin():
    starts = np.linspace(-1.45, 1.45, 30)
    basins = hc.basins(Rings(dt=0.1), 1000, u0={"x": starts, "y": 0})
    periods = basins.attractor_period.sel(attractor=basins.basin)
    np.testing.assert_array_equal(periods, abs(starts) < 0.5)
    assert (basins.sizes["attractor"], basins.attrs["dt"]) == (2, 0.1)


@pytest.mark.filterwarnings("ignore:The orbits had not settled")
@pytest.mark.parametrize(("start", "dimension"), [(0.1, 0), (0.8, 1)])
def test_a_limit_cycle_has_the_dimension_one(start, dimension):
    spectrum = hc.lyapunov_spectrum(Rings(), 2000, u0=(start, 0))
    assert hc.kaplan_yorke_dimension(spectrum).kaplan_yorke_dimension == dimension


def test_one_equilibrium_over_a_sweep():
    """Rössler's lie where a y² + c y + b = 0, which has no root for c² < 4 a b."""
    with pytest.warns(hc.StatisticsWarning, match="No equilibrium .* at a = 50"):
        points = hc.flows.equilibrium(hc.RosslerFlow(a=[0.2, 0.3, 50]), (0, 0, 0))
    expected = [np.roots([a, 5.7, 0.2]).max() for a in (0.2, 0.3)]
    np.testing.assert_allclose(points.position.sel(variable="y"), [*expected, np.nan], 1e-12)
    assert points.kind.values.tolist() == ["saddle-focus", "saddle-focus", ""]
    searched = hc.fixed_points(hc.RosslerFlow(a=[0.2, 0.3])).isel(point=0)
    np.testing.assert_allclose(points.saddle_index[:2], searched.saddle_index, 1e-12)


def test_an_equilibrium_is_found_from_where_the_jacobian_is_singular():
    point = hc.flows.equilibrium(lambda t, u: (4 - u[0] ** 2, -u[1]), (0, 1))
    np.testing.assert_allclose(abs(point.position), [2, 0], 0, 1e-12)


@pytest.mark.parametrize("direction", [1, -1])
def test_the_equilibria_in_a_section_are_no_cycles(direction):
    returns = hc.flows.return_map(hc.LorenzFlow(), section={"z": 27}, direction=direction)
    assert hc.fixed_points(returns, {"x": (-20, 20), "y": (-25, 25)}).point_count == 0


class Sheared(Rings):
    """The same circles, tilted along a direction that contracts at the rate 50."""

    state = {"x": 0.8, "y": 0.0, "z": 0.0}

    def rhs(self, x, y, z):
        return *super().rhs(x, y), x - 50 * z

    @hc.observable
    def bent(self, x, y):
        return y - 0.2 * x * x


MAPS = {
    "plane": lambda: hc.flows.return_map(Sheared(), section={"y": 0}, max_time=3),
    "touched plane": lambda: hc.flows.return_map(Sheared(), section={"y": 0.3}, max_time=3),
    "curved": lambda: hc.flows.return_map(Sheared(), section={"bent": 0}, max_time=3),
    "peaks": lambda: hc.flows.peak_map(Sheared(), observe="x", max_time=3),
}


@pytest.mark.parametrize("name", MAPS)
def test_any_section_gives_the_true_cycles_and_their_floquet_multipliers(name):
    system = MAPS[name]()
    cycles = hc.fixed_points(system, dict.fromkeys(system.state, (-1.2, 1.2)))
    y = cycles.get("y", 0.3 * (name == "touched plane"))
    np.testing.assert_allclose(np.hypot(cycles.x, y), [0.5, 1], 1e-8)
    # At a circle, the radial eigenvalue is 2 r² (5/4 - 2 r²).
    expected = np.exp([[0.375, -50], [-1.5, -50]])
    np.testing.assert_allclose(cycles.multiplier, expected, 1e-6)
    assert cycles.is_attracting.values.tolist() == [0, 1]


def test_the_shortest_cycle_of_lorenz_through_its_peaks():
    """Its period and its multiplier are those of Viswanath (2003). The divergence is constant."""
    peaks = hc.flows.peak_map(hc.LorenzFlow(), observe="z")
    cycle = hc.periodic_orbits(peaks, 2).squeeze("orbit")
    times = hc.trajectory(peaks, 1, u0=cycle.isel(point=0)).return_time
    assert times.sum() == pytest.approx(1.5586522107, abs=1e-7)
    expected = [4.712947, np.exp(-41 / 3 * 1.5586522107) / 4.712947]
    np.testing.assert_allclose(cycle.multiplier, expected, 1e-6)


def test_a_forecast_of_a_forced_flow_goes_on_from_the_time_of_its_present():
    orbit = hc.trajectory(hc.LienardFlow(dt=0.5), 200, u0=(0.3, 0.2))
    level = orbit.x[14:].max().item() - 1e-3
    first = int(np.argmax(orbit.x.values[14:] > level)) + 1
    chances = hc.forecast(
        hc.LienardFlow(dt=0.5), orbit.isel(time=13), [first - 1, first], threshold=level, ensemble=1
    )
    assert chances.event_probability.values.tolist() == [0, 1]


def test_default_bounds_about_a_cycle_on_which_the_orbit_starts():
    def driven(t, u):
        return u[1], -u[0] - u[1] - np.sin(t)  # which cos t solves

    cycle = hc.fixed_points(hc.flows.stroboscopic_map(driven, (1, 0), 2 * np.pi)).squeeze("point")
    np.testing.assert_allclose([cycle.x, cycle.y], [1, 0], 0, 1e-9)
    np.testing.assert_allclose(cycle.multiplier_modulus, np.exp(-np.pi), 1e-8)
