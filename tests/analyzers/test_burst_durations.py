import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import homoclinic as hc
from tests.marks import SHORT_RUNS

pytestmark = SHORT_RUNS


def record(chance):
    """Return values, and the same as text: x for an exceedance, a dot for none, ? for a gap."""
    rng = np.random.default_rng(1)
    letters = rng.choice(list("x.?"), 5000, p=[chance, 0.995 - chance, 0.005])
    return np.select([letters == "x", letters == "."], [1, 0], np.nan), "".join(letters)


def assert_law(found, noun, lengths):
    shares = np.bincount(lengths, minlength=10_001) / len(lengths)
    assert found[f"{noun}_count"] == len(lengths)
    assert found[f"{noun}_mean"] == pytest.approx(np.mean(lengths))
    assert found[f"{noun}_variance"] == pytest.approx(np.var(lengths, ddof=1))
    assert_allclose(found[f"{noun}_probability"], shares[found[noun]])


@pytest.mark.parametrize("block", [1, 2**20])
@pytest.mark.parametrize(("chance", "run"), [(0.95, 1), (0.5, 2), (0.2, 5), (0.01, 70)])
def test_durations_and_lulls_are_those_of_a_search_in_text(chance, run, block, monkeypatch):
    monkeypatch.setattr("homoclinic.stream.reading._BLOCK", block)
    values, text = record(chance)
    bursts = re.findall(rf"(?<=\.{{{run}}})x(?:\.{{0,{run - 1}}}x)*(?=\.{{{run}}})", text)
    assert_law(hc.burst_durations(values, threshold=0.5, run=run), "duration", [*map(len, bursts)])
    lulls = re.findall(rf"(?<=x)\.{{{run},}}(?=x)", text)
    found = hc.interevent_intervals(values, threshold=0.5, run=run)
    assert_law(found, "interval", [*map(len, lulls)])


def test_the_mean_duration_is_one_over_the_theorys_extremal_index():
    system = hc.LogRadialMap(a=0.9)
    level = hc.theory.exceedances(system, ratio=10)
    found = hc.burst_durations(system, 1_000_000, threshold=level.event_level.item(), seed=1)
    assert abs(found.duration_mean - 1 / level.extremal_index) < 4 * found.duration_mean_stderr


def test_the_times_between_bursts_agree_with_the_theory():
    system = hc.LogRadialMap(a=0.9)
    law = hc.theory.interevent_intervals(system, ratio=10, run=5)
    level = law.event_level.item()
    found = hc.interevent_intervals(system, 1_000_000, threshold=level, run=5, seed=1)
    assert abs(found.interval_mean - law.interval_mean) < 4 * found.interval_mean_stderr
