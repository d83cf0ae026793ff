import numpy as np
import pytest

import homoclinic as hc
from homoclinic.analyzers.autocorrelation import Autocorrelation
from homoclinic.analyzers.power_spectrum import PowerSpectrum
from tests.user_statistics import Irreversibility, Structure


class ForOneSeries(Structure):
    def finish(self, increment, first):
        return {"slope": np.polyfit(np.log(np.arange(1, self.window)), np.log(increment), 1)[0]}

    def coords(self):
        return {}


@pytest.mark.parametrize(
    "statistic",
    [Irreversibility, Structure(order=[1, 3]), ForOneSeries, Autocorrelation, PowerSpectrum],
)
def test_sound_statistics_conform(statistic):
    assert hc.testing.check_statistic(statistic) is None


class Uncentred(Structure):
    centered = True


class Tall(Irreversibility):
    """It mixes windows only at values that the trials at each call do not reach."""

    def terms(self, x):
        return super().terms(np.where(x > 20, x * x.max(), x))


class Root(Irreversibility):
    def finish(self, square, cube):
        return {"root": np.sqrt(-cube)}


class Unfinished(hc.Statistic):
    def terms(self, x):
        return {"mean": x[0]}


@pytest.mark.parametrize(
    ("statistic", "problem"),
    [
        (Uncentred, "- windows: level differs .* an offset"),
        (Tall, "- windows: increment_skewness differs .* other windows"),
        (Root, "- finite: root is not finite"),
        (Unfinished, "- run: TypeError: .*finish"),
        (hc.PRVMap(), "is not a statistic"),
    ],
)
def test_a_fault_is_named(statistic, problem):
    with pytest.raises(AssertionError, match=problem):
        hc.testing.check_statistic(statistic)


def test_other_data_serve_where_the_usual_ones_do_not():
    assert (
        hc.testing.check_statistic(Root, -np.random.default_rng(0).gamma(1, size=50).cumsum())
        is None
    )
