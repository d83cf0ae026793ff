"""Plots of the laws of heights, intervals and durations."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import xarray as xr

from homoclinic.plot import canvas
from homoclinic.plot.overlay import Theory, overlay

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_BINS_PER_DECADE = 12


class Law(Protocol):
    """A distribution, such as one of scipy's or of `hc.theory`."""

    def pdf(self, x: xr.DataArray, /) -> object:
        """Return the density."""


def heights(
    result: xr.Dataset,
    theory: Law | xr.DataArray | Mapping[str, Law] | None = None,
    *,
    variable: str | None = None,
    log: bool = False,
    ax: Axes | None = None,
    **style: object,
) -> Axes:
    """Draw a histogram, and in black the density that a theory gives it.

    Parameters
    ----------
    result : Dataset
        From `hc.histogram` or `hc.phase_uniformity`.
    theory : distribution, DataArray or dict, optional
        Anything with a ``pdf``, such as ``hc.theory.distribution(map)``, or the densities.
        A dict gives each system its own.
    variable : str, optional
        The observable, if the result has several.
    log : bool
        Put the density on a logarithmic axis, which shows the tails.

    Examples
    --------
    >>> system = hc.PRVMap(a=[0.9, 0.95])
    >>> ax = hc.plot.heights(hc.histogram(system, 100_000), hc.theory.distribution(system))
    >>> [line.get_label() for line in ax.get_legend().get_lines()]
    ['a = 0.9', 'a = 0.95', 'theory']
    """
    name = canvas.observable_with(result, "density", variable) or variable or "w"
    density = canvas.take(result, f"{name}_density", "histogram")
    centres = density[f"{name}_bin"]
    if theory is not None:
        theory = _predicted(theory, centres.reset_coords(drop=True))
        if theory.name == "w_density" and not canvas.may_be_w(result, name):
            raise ValueError(f"The theory is a law of w, not of {name}. Measure with observe='w'.")
    over = overlay(result, density, theory, centres)
    ax = canvas.axes(ax)
    for place, label in canvas.curves(density, centres.name, ax):
        line = density[place].dropna(centres.name)  # systems may have bins of their own
        usual = {"label": label, "drawstyle": "steps-mid", "linewidth": 1.2}
        ax.plot(line[centres.name], line, **canvas.styled(style, **usual))
    if log:
        ax.set_yscale("log", nonpositive="mask")
        ax.set_ylim(ax.get_ylim())  # the theory's tails go on far below any measurement
    if over:
        over.draw(ax)
    if not log:
        ax.set_ylim(bottom=0)
    return canvas.finish(ax, canvas.title_of(centres), "probability density")


def _predicted(law: Any, centres: xr.DataArray) -> xr.DataArray:
    """Evaluate a density at the bins, on the law's own scale if they are standardised."""
    if isinstance(law, xr.DataArray) and centres.name in law.dims:
        return law
    if isinstance(law, Mapping) and not isinstance(law, xr.Dataset) and law:
        each = {str(label): _predicted(one, centres) for label, one in law.items()}
        joined = xr.concat(each.values(), xr.Variable("system", list(each)), join="outer")
        joined.attrs = {"systems": json.dumps({label: x.attrs for label, x in each.items()})}
        return joined
    if not hasattr(law, "pdf"):
        raise TypeError(
            "theory must have a pdf, as hc.theory.distribution(map) does, or be a DataArray of "
            f"densities over {centres.name!r}, or a dict of those by system."
        )
    standardised = str(centres.attrs.get("long_name")).startswith("standardi")
    mean, scale = (law.mean(), law.std()) if standardised else (0.0, 1.0)
    values = law.pdf(centres * scale + mean)
    density: xr.DataArray = (
        values if isinstance(values, xr.DataArray) else centres.copy(data=values)
    )
    return (density * scale).rename(density.name).assign_attrs(density.attrs)


def intervals(
    result: xr.Dataset, theory: Theory = None, *, ax: Axes | None = None, **style: object
) -> Axes:
    """Draw the law of the intervals on logarithmic axes, and in black a prediction of it.

    Long intervals are rare, so neighbouring lengths share a point, at their mean probability. The
    interval 0 has no place on such an axis.

    Parameters
    ----------
    result, theory : Dataset
        From `hc.interevent_intervals`, and from `hc.theory.interevent_intervals`.

    Examples
    --------
    >>> found = hc.interevent_intervals(hc.PRVMap(), 100_000, ratio=[1, 10])
    >>> hc.plot.intervals(found).get_yscale()
    'log'
    """
    ax = _lengths(result, "interval", "interevent_intervals", theory, ax, style)
    title = canvas.title_of(result["interval"], "quiet steps between exceedances")
    return canvas.finish(ax, title, "probability")


def burst_durations(result: xr.Dataset, *, ax: Axes | None = None, **style: object) -> Axes:
    """Draw the law of the durations of bursts on logarithmic axes, as `intervals` does.

    Examples
    --------
    >>> found = hc.burst_durations(hc.PRVMap(), 100_000, ratio=[1, 10])
    >>> hc.plot.burst_durations(found).get_xlabel()
    'steps of a burst'
    """
    ax = _lengths(result, "duration", "burst_durations", None, ax, style)
    return canvas.finish(ax, canvas.title_of(result["duration"], "steps of a burst"), "probability")


def _lengths(
    result: xr.Dataset, dim: str, maker: str, theory: Theory, ax: Axes | None, style: canvas.Style
) -> Axes:
    from matplotlib.ticker import LogFormatter

    law = canvas.take(result, f"{dim}_probability", maker)
    over = overlay(result, law, theory, law[dim])
    ax = canvas.axes(ax)
    for place, label in canvas.curves(law, dim, ax):
        usual = {"label": label, "marker": "o", "markersize": 3, "linewidth": 0.6}
        ax.plot(*_thinned(law[place]), **canvas.styled(style, **usual))
    # If none was found: an empty log axis has no ticks.
    if not np.isfinite(ax.dataLim.bounds).all():
        ax.set(xlim=(1, max(10, int(law[dim].max()))), ylim=(1e-6, 1))
    ax.set(xscale="log", yscale="log")
    # The lengths of a flow's spells may span just one decade, in which powers of ten would crowd.
    ax.xaxis.set_minor_formatter(LogFormatter())
    if over:
        ax.set(xlim=ax.get_xlim(), ylim=ax.get_ylim())
        over.draw(ax, points=_thinned)
    return ax


def _thinned(law: xr.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """Return points that are evenly spaced on a logarithmic axis, and not zero."""
    law = law[law[law.dims[0]] > 0]
    steps = law[law.dims[0]].to_numpy()
    _, bins, sizes = np.unique(
        np.floor(np.log10(steps) * _BINS_PER_DECADE), return_inverse=True, return_counts=True
    )
    middle, mean = (np.bincount(bins, values) / sizes for values in (steps, law.to_numpy()))
    return middle[mean > 0], mean[mean > 0]
