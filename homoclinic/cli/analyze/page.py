"""Draws the result of `analyze` on one page."""

import textwrap
from typing import TYPE_CHECKING

import xarray as xr

import homoclinic as hc
from homoclinic.cli.analyze.report import ABRUPT
from homoclinic.cli.output import new_figure
from homoclinic.inference.analyze.parts import part_of
from homoclinic.plot.canvas import text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_DOTS = 5000


def draw(found: xr.Dataset, series: xr.DataArray, title: str) -> "Figure":
    """Return an A4 page. A panel that has nothing to show says why."""
    figure = new_figure(8.27, 11.69)
    verdict = textwrap.fill(found.verdict.item(), 90)
    figure.suptitle(f"{text(textwrap.shorten(title, 90))}\n{verdict}", size="medium")
    axes = figure.subplot_mosaic("SS;BI;TL;EF")
    hc.plot.time_series(series.assign_attrs(long_name=series.name), ax=axes["S"], linewidth=0.5)
    axes["S"].axhline(found.threshold, color="C3", linewidth=0.8)
    axes["S"].set_title(f"threshold {found.threshold:.6g}", size="medium")

    if found.bursts_return_time.notnull().any():
        hc.plot.bursts(part_of(found, "bursts"), "return_time", ax=axes["B"], markersize=2)
    else:
        _blank(axes["B"], "Too few bursts for a return time.")
    if (found.intervals_interval_probability[1:] > 0).any():
        hc.plot.intervals(part_of(found, "intervals"), ax=axes["I"])
        axes["I"].tick_params(which="minor", labelbottom=False)  # no room for them
    else:
        _blank(axes["I"], "No quiet interval between exceedances.")
    if tail := part_of(found, "tail"):
        hc.plot.diagnostics(tail, ax=axes["T"])
    else:
        _blank(axes["T"], found.no_tail)
    if levels := part_of(found, "levels"):
        hc.plot.return_levels(levels, ax=axes["L"])
    else:
        _blank(axes["L"], ABRUPT if tail else "No return levels without a tail fit.")
    if fit := part_of(found, "estimate"):
        _law(axes["E"], fit, found.model_fits.item())
    else:
        _blank(axes["E"], "Too few values to test the law.")
    if forecast := part_of(found, "forecast"):
        hc.plot.forecast(forecast, ax=axes["F"])
        axes["F"].set(xlabel=f"{forecast.step}s ahead", ylabel="probability")
        axes["F"].set_title(f"forecast of {forecast.event}", size="medium")
    else:
        _blank(axes["F"], "No forecast, as the model does not fit.")
    return figure


def _law(ax: "Axes", fit: xr.Dataset, fits: bool) -> None:
    """Draw each w against the one before. Under the law they crowd on a line, and lie above it."""
    w, a = fit.w[-_MOST_DOTS:], fit.a_estimate.item()
    ax.plot(w[:-1], w[1:], ".", markersize=2)
    if fits:
        ends = [w.min(), w.max()]
        ax.plot(ends, [a * x + fit.edge_intercept for x in ends], color="black", linewidth=0.8)
    ax.set(xlabel="w, or its stand-in", ylabel="the next one")
    ax.set_title(f"{w.long_name}\na = {a:.4f}, p = {fit.p_value.item():.3f}", size="medium")


def _blank(ax: "Axes", reason: str) -> None:
    ax.text(0.5, 0.5, text(textwrap.fill(reason, 40)), ha="center", va="center", color="0.4")
    ax.set_axis_off()
