"""Forecasts, and how they fared."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from homoclinic.errors import one_of
from homoclinic.plot import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CURVES = {
    "reliability": ("forecast_probability", "observed_frequency", "probability_bin"),
    "roc": ("false_alarm_rate", "hit_rate", "alarm_level"),
}


def forecast(result: xr.Dataset, *, ax: Axes | None = None, **style: object) -> Axes:
    """Plot the chance of an event against the horizon. A triangle marks the last safe step.

    Examples
    --------
    >>> found = hc.forecast(hc.PRVMap(), [12, 13, 16], horizon=50, ratio=10)
    >>> hc.plot.forecast(found).get_xlabel()
    'steps ahead'
    """
    chances = canvas.take(result, "event_probability", "forecast")
    if "horizon" not in chances.dims:
        chances = chances.expand_dims("horizon")
    chances, ax = chances.sortby("horizon"), canvas.axes(ax)
    for place, label in canvas.curves(chances, "horizon", ax):
        usual = canvas.styled(style, label=label, marker="." if len(chances.horizon) < 30 else "")
        (line,) = ax.plot(chances.horizon, chances.isel(place), **usual)
        safe = result.safe_steps.isel(place).item() if "safe_steps" in result else 0
        if 0 < safe <= chances.horizon.max():
            ax.plot(safe, 0, "^", color=line.get_color(), clip_on=False, zorder=3)
    ax.set_ylim(bottom=0)
    title = canvas.title_of(chances.horizon, "steps ahead")
    return canvas.finish(ax, title, "probability of at least one event")


def backtest(
    result: xr.Dataset, kind: str = "reliability", *, ax: Axes | None = None, **style: object
) -> Axes:
    """Plot a backtest's ``"reliability"`` or ``"roc"`` curve, beside the diagonal.

    Examples
    --------
    >>> found = hc.backtest(hc.trajectory(hc.PRVMap(), 5000), ratio=10)
    >>> hc.plot.backtest(found, "roc").get_ylabel()
    'hit rate'
    """
    *names, along = _CURVES[one_of("kind", kind, _CURVES)]
    x, y = (canvas.take(result, name, "backtest") for name in names)
    ax = canvas.axes(ax)
    ax.plot([0, 1], [0, 1], color="0.6", linestyle="--", linewidth=0.8)
    for place, label in canvas.curves(y, along, ax):
        points = np.array([x.isel(place), y.isel(place)])
        usual = canvas.styled(style, label=label, marker="o" * (kind == "reliability"))
        ax.plot(*points[:, np.isfinite(points).all(axis=0)], **usual)
    ax.set_aspect("equal")
    return canvas.finish(ax, canvas.title_of(x), canvas.title_of(y), "lower right")
