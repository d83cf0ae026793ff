import numpy as np
import pytest

from homoclinic.stream import sensor


@pytest.fixture
def values():
    return np.random.default_rng(0).exponential(3, 20_000)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("step", [1, 0.1, 0.254])
def test_the_step_of_rounding_is_found(values, step, dtype):
    recorded = (np.round(values / step) * step + 0.03).astype(dtype).astype(float)
    assert sensor.resolution(recorded) == pytest.approx(step, rel=1e-5)


def test_values_that_were_rounded_again_keep_their_first_step(values):
    inches = np.round(values / 0.254)
    assert sensor.resolution((0.254 * inches).round(1)) == pytest.approx(0.254, rel=0.03)


def test_continuous_values_are_neither_rounded_nor_clipped_nor_dead(values):
    assert sensor.resolution(values[:50]) == 0
    assert sensor.ceiling(values) == np.inf
    assert not sensor.is_dead(values).any()


def test_a_ceiling_is_found_with_or_without_rounding(values):
    assert sensor.ceiling(values.clip(max=20)) == 20
    assert sensor.ceiling(values.round().clip(max=15)) == 15
    assert sensor.ceiling(values.round()) == np.inf


def test_dead_spells_are_found_across_gaps(values):
    values = values.round()
    values[5000:5600], values[9000:9100], values[5100] = 7, 0, np.nan
    expected = np.r_[5000:5100, 5101:5600, 9000:9100]
    assert len(np.setxor1d(np.flatnonzero(sensor.is_dead(values)), expected)) <= 2


def test_a_signal_that_often_rests_is_not_dead(values):
    assert not sensor.is_dead(np.sin(np.arange(20_000) / 100).clip(0)).any()
    assert not sensor.is_dead(values * (np.arange(20_000) % 365 < 200)).any()
