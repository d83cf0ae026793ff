import ast
import io

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tests.io.layouts import rows


def column(values):
    return rows("v", *map(str, values))


def advised(message):
    """Return the value of `missing` with which a message ends."""
    return ast.literal_eval(str(message).rpartition("missing=")[2].rstrip("."))


def rain(n=18_000):
    draws = np.random.default_rng(0)
    return (draws.gamma(0.5, 8, n) * (draws.random(n) < 0.5)).round(1)


@pytest.mark.parametrize("code", [7999, 888, 3276.7, 655.35])
def test_a_less_usual_code_is_in_doubt(read, code):
    values = rain(2000)
    values[7::50] = code
    with pytest.raises(ValueError, match="lies far from") as error:
        read(column(values))
    assert read(column(values), missing=advised(error.value)).isnull().sum() == 40


@pytest.mark.parametrize(
    ("code", "every"),
    [(-999, 50), (9999, 1000), (999.9, 10**6), (-9.9, 50), (-7999, 50), (-999.25, 50)],
)
def test_a_code_among_rainfalls_is_a_gap_unless_all_is_to_be_kept(read, code, every):
    values = rain()
    values[7::every] = code
    with pytest.warns(UserWarning, match=rf"in {(values == code).sum()} of .* missing=\[\]"):
        assert_array_equal(read(column(values)), np.where(values == code, np.nan, values))
    assert_array_equal(read(column(values), missing=[]), values)


@pytest.mark.parametrize("count", [1, 10, 400])
@pytest.mark.parametrize("code", ["99.99", "-9.99", "999", "9.96921e36", "1e20", "-3.4028235e38"])
def test_the_advice_on_a_code_beyond_doubt_gives_the_same_without_a_warning(read, code, count):
    cells = [f"{x:.2f}" for x in np.random.default_rng(0).gamma(6, 0.2, 1000)]
    cells[:count] = [code] * count
    with pytest.warns(UserWarning, match="missing=") as caught:
        series = read(column(cells))
    assert series.isnull().sum() == count
    assert_array_equal(read(column(cells), missing=advised(caught[0].message)), series)


@pytest.mark.parametrize("code", [99, 32767, -32768, 65535])
def test_an_extreme_that_may_be_true_is_refused_and_both_ways_out_work(read, code):
    values = np.random.default_rng(0).gamma(6, 0.2, 1000).round(2)
    values[::100] = code
    with pytest.raises(ValueError, match=r'option "missing": missing=\[\]') as caught:
        read(column(values))
    assert_array_equal(read(column(values), missing=[]), values)
    assert read(column(values), missing=advised(caught.value)).isnull().sum() == 10


@pytest.mark.parametrize("code", ["99.00", "-999"])
def test_a_column_of_nothing_but_a_code_is_refused(read, code):
    with pytest.raises(ValueError, match=r'nothing but .* "missing"'):
        read(column([code] * 20))
    assert_array_equal(read(column([code] * 20), missing=[]), [float(code)] * 20)


def test_a_second_code_is_found_too(read):
    with pytest.warns(UserWarning, match=r"missing=\[-999, -9999\]"):
        series = read(column([1.5, -999, 2.5, -9999, 2]), missing=-999)
    assert_array_equal(series, [1.5, np.nan, 2.5, np.nan, 2])


def test_an_extreme_in_doubt_is_kept_once_the_codes_are_named(read):
    with pytest.warns(UserWarning, match="99 lies far"):
        series = read(column([1.5, -999, 2.5, 99, 2]), missing=-999)
    assert_array_equal(series, [1.5, np.nan, 2.5, 99, 2])


def test_a_code_in_single_precision(read):
    values = rain(500).astype("f4")
    values[::50] = -99.9
    np.save(stream := io.BytesIO(), values)
    with pytest.warns(UserWarning, match="missing=-99.9"):
        assert read(stream.getvalue()).isnull().sum() == 10


DRAWS = np.random.default_rng(1)
PULSES = DRAWS.normal(0, 20, 5000) + 3e4 * np.exp(-((np.arange(5000) % 47.3 - 20) ** 2) / 9)
SOUND = {
    "rain": np.r_[np.zeros(3000), DRAWS.pareto(3, 1000).round(1) * 8, 99.0],
    "clipped": DRAWS.normal(0, 20_000, 3000).clip(-32768, 32767).round(),
    "clipped spikes": (DRAWS.pareto(1, 5000) * 100).clip(0, 32767).round(),
    "clipped volts": (12 * np.sin(np.arange(999) / 9)).clip(-9.99, 9.99).round(2),
    "clipped pulses": PULSES.round().clip(None, 9999),
    "square": np.repeat([-32767, 32767] * 9, 20),
    "percent": DRAWS.integers(0, 100, 500),
    "a huge burst": np.r_[DRAWS.random(500), 3.7e25],
}


@pytest.mark.parametrize("name", SOUND)
def test_true_extremes_raise_no_alarm(read, name):
    assert_array_equal(read(column(SOUND[name])), SOUND[name])
