import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from matplotlib import mathtext

import homoclinic as hc
from tests.plot.drawn import blank, legend, rendered

ANALYZERS = {
    "orbit": lambda system: hc.trajectory(system, 20),
    "time_series": lambda system: hc.trajectory(system, 20),
    "cobweb": lambda system: hc.trajectory(system, 20),
    "heights": lambda system: hc.histogram(system, 2000, bins=range(5, 25)),
    "intervals": lambda system: hc.interevent_intervals(system, 2000, ratio=2, max_interval=50),
    "burst_durations": lambda system: hc.burst_durations(system, 20_000, ratio=1),
    "autocorrelation": lambda system: hc.autocorrelation(system, 20_000, 10),
    "power_spectrum": lambda system: hc.power_spectrum(system, 20_000, 32),
    "lyapunov": lambda system: hc.lyapunov_spectrum(system, 2000),
    "estimates": lambda system: hc.estimate(system, 2000, method="variance"),
    "bifurcation": lambda system: hc.bifurcation(system, "a", [0.8, 0.9], 20),
}


@pytest.mark.parametrize("name", ANALYZERS)
def test_a_plot_uses_the_given_axes_or_makes_its_own_and_changes_no_data(name):
    plot, result = getattr(hc.plot, name), ANALYZERS[name](hc.PRVMap())
    before, figures, ax = result.copy(deep=True), plt.get_fignums(), blank()
    assert rendered(plot(result, ax=ax)) is ax
    assert ax.has_data()
    assert plt.get_fignums() == figures
    own = plot(result)
    plt.close(own.figure)
    assert own.figure is not ax.figure
    xr.testing.assert_identical(result, before)


@pytest.mark.parametrize("name", ANALYZERS)
def test_a_result_that_is_all_nan_gives_labelled_axes(name):
    result = ANALYZERS[name](hc.PRVMap()) * np.nan
    assert rendered(getattr(hc.plot, name)(result, ax=blank())).get_ylabel()


@pytest.mark.parametrize("name", [name for name in ANALYZERS if name != "bifurcation"])
def test_the_labels_of_compare_show_as_text(name):
    result = hc.compare({"$x_$": hc.PRVMap(), "_b": hc.RandomPRVMap()}, ANALYZERS[name])
    ax = rendered(getattr(hc.plot, name)(result, ax=blank()))
    shown = legend(ax) + [tick.get_text() for tick in ax.get_xticklabels()]
    assert {r"\$x_\$", " _b"} <= set(shown)


@pytest.mark.parametrize("label", ["$x_$", "$x$", r"a\$b$", "=1+1", "a/b"])
@pytest.mark.parametrize("name", ["orbit", "time_series", "cobweb", "bifurcation"])
def test_no_name_is_read_as_a_formula(name, label, monkeypatch):
    formulas, parse = [], mathtext.MathTextParser.parse
    monkeypatch.setattr(
        mathtext.MathTextParser,
        "parse",
        lambda self, text, *more: formulas.append(text) or parse(self, text, *more),
    )
    data = xr.DataArray(np.eye(2), dims=[f"{label} ", "time"], name=label, attrs={"units": label})
    ax = rendered(getattr(hc.plot, name)(data, ax=blank()))
    assert ax.get_ylabel().replace(r"\$", "$").endswith(f"{label} [{label}]")
    assert not formulas


@pytest.mark.parametrize("name", ANALYZERS)
def test_the_result_of_another_analyzer_is_refused(name):
    with pytest.raises(ValueError, match="This plot needs"):
        getattr(hc.plot, name)(hc.moments(hc.PRVMap(), 2000), ax=blank())
    with pytest.raises(TypeError, match="not a list"):
        getattr(hc.plot, name)([1, 2], ax=blank())


def test_close_parameters_have_labels_of_their_own():
    orbits = hc.trajectory(hc.PRVMap(a=[0.9999999, 0.99999999]), 2)
    assert legend(hc.plot.time_series(orbits, ax=blank())) == ["a = 0.9999999", "a = 0.99999999"]


def test_many_lines_have_no_legend_and_too_many_are_refused():
    ax = hc.plot.time_series(hc.trajectory(hc.PRVMap(), 2, ensemble=20), ax=blank())
    assert (len(ax.lines), ax.get_legend()) == (20, None)
    with pytest.raises(ValueError, match="600 lines, over member"):
        hc.plot.time_series(hc.trajectory(hc.PRVMap(), 2, ensemble=600), ax=blank())


def test_the_callers_style_wins_under_an_alias():
    (line,) = hc.plot.time_series(hc.trajectory(hc.PRVMap(), 2), ax=blank(), lw=3, c="red").lines
    assert (line.get_linewidth(), line.get_color()) == (3, "red")
