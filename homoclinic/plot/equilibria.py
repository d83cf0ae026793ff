"""Plots of saddle-foci: as estimated from a recording, and as eigenvalues of a flow."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from homoclinic.plot import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def saddles(result: xr.Dataset, *, ax: Axes | None = None, **style: object) -> Axes:
    """Draw the (a, b) of each saddle-focus with its bounds. Shilnikov's condition is a < 1.

    Where the estimates are withheld, the bounds make a box.

    Examples
    --------
    >>> def arneodo(t, u):
    ...     return u[1], u[2], 0.58 * u[0] - u[0] ** 3 - u[1] - 0.4 * u[2]
    >>> orbit = hc.trajectory(hc.flows.stroboscopic_map(arneodo, (0.01, 0, 0), 0.2), 20_000)
    >>> hc.plot.saddles(hc.estimate_saddle(orbit.x)).get_xlabel()
    'a'
    """
    level = canvas.take(result, "saddle_level", "estimate_saddle")
    ax = canvas.axes(ax)
    ax.axvline(1, color="grey", linewidth=0.6)
    for place, label in canvas.curves(level, None, ax):
        if np.isnan(level[place]):
            continue
        a, b = ([result[f"{x}_{end}"][place] for end in ("estimate", "low", "high")] for x in "ab")
        label = ", ".join(filter(None, [label, f"at {level[place].item():.3g}"]))
        (line,) = ax.plot(a[0], b[0], **canvas.styled(style, label=label, marker="o", linestyle=""))
        is_withheld = np.isnan(a[0])
        ax.hlines(b[1:] if is_withheld else b[0], a[1], a[2], color=line.get_color())
        ax.vlines(a[1:] if is_withheld else a[0], b[1], b[2], color=line.get_color())
    if not level.count():
        ax.text(0.5, 0.5, "No saddle-focus was found.", ha="center", transform=ax.transAxes)
    ax.update_datalim([(0, 0)])
    ax.autoscale()
    return canvas.finish(ax, "a", "b")


def eigenvalues(result: xr.Dataset, *, ax: Axes | None = None, **style: object) -> Axes:
    """Draw the eigenvalues of an equilibrium in the complex plane.

    Examples
    --------
    >>> point = hc.flows.equilibrium(lambda t, u: (u[1], -u[0] - u[1]), (0, 0))
    >>> hc.plot.eigenvalues(point).get_ylabel()
    'imaginary part'
    """
    real, imaginary = (
        canvas.take(result, f"eigenvalue_{part}", "flows.equilibrium") for part in ("real", "imag")
    )
    ax = canvas.axes(ax)
    ax.axhline(0, color="grey", linewidth=0.6)
    ax.axvline(0, color="grey", linewidth=0.6)
    for place, label in canvas.curves(real, "index", ax):
        look = canvas.styled(style, label=label, marker="o", linestyle="")
        ax.plot(real[place], imaginary[place], **look)
    return canvas.finish(ax, "real part", "imaginary part")
