import numpy as np
import pytest

import homoclinic as hc


class Counter(hc.DiscreteMap):
    wait: float = 7.0
    state = {"x": 0.0}

    def rule(self, x):
        return x + 1


class Patient(Counter):
    def settling_time(self):
        return self.wait


class Relaxing(hc.DiscreteMap):
    """log x relaxes to -1000, at the rate 1 - a."""

    a: float = 0.9
    state = {"x": 1.0}
    wide_range = True

    def rule(self, x):
        return x**self.a * np.exp(-1000 * (1 - self.a))


def test_statistics_begin_after_1000_steps_by_default():
    default, given = (hc.moments(hc.HenonMap(), 1000, transient=x) for x in (None, 1000))
    assert default.equals(given)


def test_each_point_of_a_sweep_takes_its_own_settling_time():
    system = Patient(wait=[30, 0, 4.5])
    assert hc.moments(system, 3).x_min.values.tolist() == [31, 1, 6]
    assert hc.trajectory(system, 0, transient=None).x.values.tolist() == [[30], [0], [5]]


def test_a_negative_settling_time_is_refused():
    with pytest.raises(ValueError, match="must give a number of steps"):
        hc.moments(Patient(wait=-1), 3)


def test_a_wide_range_map_runs_on_until_its_logarithms_stop_drifting():
    orbit = hc.trajectory(Relaxing(a=[0.5, 0.999, 0.9999]), 0, transient=None)
    np.testing.assert_allclose(orbit.log_abs_x, -1000, rtol=1e-7)


def test_a_map_that_never_settles_gives_a_warning():
    class Sinking(hc.DiscreteMap):
        state = {"x": 1.0}
        wide_range = True

        def rule(self, x):
            return x / 2

    with pytest.warns(hc.StatisticsWarning, match="not stopped drifting"):
        hc.moments(Sinking(), 10)
