"""Draws the result of `analyze` on one page."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING, cast

import xarray as xr

from homoclinic.plot import canvas, extremes
from homoclinic.plot.canvas import text
from homoclinic.plot.distributions import intervals
from homoclinic.plot.forecasts import forecast as draw_forecast
from homoclinic.plot.orbits import time_series
from homoclinic.results.bundles import part_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.gridspec import SubplotSpec

#: A4, in inches.
PAGE = (8.27, 11.69)

_MOST_DOTS = 5000


def analysis(
    result: xr.Dataset, series: xr.DataArray | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw the result of `hc.analyze` as panels under its verdict, and return the first.

    That shows the bursts or, if it is given, the ``series``. A panel that has nothing to show says
    why. The panels take the place of ``ax``.

    Examples
    --------
    >>> found = hc.analyze(np.random.default_rng(0).normal(size=2000))
    >>> len(hc.plot.analysis(found).figure.axes)
    7
    """
    if dims := canvas.take(result, "verdict", "analyze").dims:
        raise ValueError(f"A page shows one recording. Select it along {dims[0]!r} with .sel.")
    found = canvas.dataset(result)
    verdict = textwrap.fill(found.verdict.item(), 90)
    if ax is None:
        (ax := canvas.axes(None)).figure.figure.set_size_inches(PAGE)
    figure = ax.figure.add_subfigure(cast("SubplotSpec", ax.get_subplotspec()))
    ax.remove()
    figure.suptitle(text(verdict), size="medium")
    axes = figure.subplot_mosaic("SS;BI;TL;EF")
    if series is None:
        extremes.bursts(part_of(found, "bursts"), ax=axes["S"], markersize=2)
    else:
        time_series(series.assign_attrs(long_name=series.name), ax=axes["S"], linewidth=0.5)
    axes["S"].axhline(found.threshold, color="C3", linewidth=0.8)
    axes["S"].set_title(f"threshold {found.threshold:.6g}", size="medium")

    if found.bursts_return_time.notnull().any():
        extremes.bursts(part_of(found, "bursts"), "return_time", ax=axes["B"], markersize=2)
    else:
        _blank(axes["B"], "Too few bursts for a return time.")
    if (found.intervals_interval_probability[1:] > 0).any():
        intervals(part_of(found, "intervals"), ax=axes["I"])
        axes["I"].tick_params(which="minor", labelbottom=False)  # no room for them
    else:
        _blank(axes["I"], "No quiet interval between exceedances.")
    if "gpd_shape" in (tail := part_of(found, "tail")):
        extremes.diagnostics(tail, ax=axes["T"])
    else:
        _blank(axes["T"], found.no_tail)
    if levels := part_of(found, "levels"):
        extremes.return_levels(levels, ax=axes["L"])
    else:
        reason = (
            "as the fit has no errors, or no rate" if "gpd_shape" in tail else "without a tail fit"
        )
        _blank(axes["L"], f"No return levels {reason}.")
    if fit := part_of(found, "estimate"):
        _law(axes["E"], fit, found.model_fits.item())
    else:
        _blank(axes["E"], "Too few values to test the law.")
    if forecast := part_of(found, "forecast"):
        draw_forecast(forecast, ax=axes["F"])
        axes["F"].set(xlabel=f"{forecast.step}s ahead", ylabel="probability")
        axes["F"].set_title(f"forecast of {forecast.event}", size="medium")
    else:
        _blank(
            axes["F"],
            "No forecast from a clipped value."
            if found.model_fits
            else "No forecast without the law.",
        )
    return axes["S"]


def _law(ax: Axes, fit: xr.Dataset, fits: bool) -> None:
    """Draw each w against the one before. Under the law they crowd on a line, and lie above it."""
    w, a = fit.w[-_MOST_DOTS:], fit.a_estimate.item()
    ax.plot(w[:-1], w[1:], ".", markersize=2)
    if fits:
        ends = [w.min(), w.max()]
        ax.plot(ends, [a * x + fit.edge_intercept for x in ends], color="black", linewidth=0.8)
    ax.set(xlabel="w, or its stand-in", ylabel="the next one")
    finding = f"a = {a:.4f}, " * fits + f"p = {fit.p_value.item():.3f}"
    ax.set_title(f"{w.long_name}\n{finding}", size="medium")


def _blank(ax: Axes, reason: str) -> None:
    ax.text(0.5, 0.5, text(textwrap.fill(reason, 40)), ha="center", va="center", color="0.4")
    ax.set_axis_off()
