"""Finds the saddle-foci of a flow from one of its variables."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from homoclinic import labels
from homoclinic.errors import AssumptionWarning, warn
from homoclinic.inference.saddles import embedding, search
from homoclinic.inference.saddles.search import Saddle
from homoclinic.stream import Data, open_recording

#: The reason that is given of a series which is no sampled flow.
ROUGH = "it is not smooth from one sample to the next, as it is too noisy, coarse or short"

_FEWEST_TO_JUDGE, _FEWEST = 30, 1000  # samples
_FEWEST_TURNS, _SHORTEST_TURN = 30, 6
_MOST_NOISE = 0.2  # over the signal's standard deviation
_SAME = 0.15  # standard deviations between levels that stand for one equilibrium
_UNPINNED = 3.0  # the ratio of the bounds of b, from which they say little


def estimate_saddle(
    signal: Data, dim: Hashable = "time", *, observe: str | None = None
) -> xr.Dataset:
    """Find the saddle-foci that a flow passes, and their (a, b), from one sampled variable.

    Near each level at which the signal could rest, the next value is fitted as a polynomial in
    three earlier ones, whose linear part gives the eigenvalues. The lag, the neighbourhood and the
    degree are the five choices that give the narrowest bounds. These allow for the scatter among
    the visits, and for the differences from fits with other settings, which show the fit's own
    bias.

    Parameters
    ----------
    signal : DataArray, Dataset, Series or array
        One series, sampled evenly and at least six times in a turn. It is loaded into memory. NaN
        is a gap, and so is a hole in time. Any noise is taken to be white, and in the measurement.
    dim, observe
        As in `bursts`.

    Returns
    -------
    Dataset
        Over ``saddle``, by rising level: ``a_estimate`` with its 95% bounds ``a_low`` and
        ``a_high``, the same for ``b``, ``saddle_level`` (the signal's value there), and ``spiral``,
        which is "inward" or "outward". They mean what those of `flows.equilibrium` do.

    Warns
    -----
    AssumptionWarning
        If none is found, with the reason, which is also the attribute ``no_saddle``. And if the
        real eigenvalue of one is too fast for the recording, so that its bounds are very wide.

    Examples
    --------
    >>> def arneodo(t, u):
    ...     x, y, z = u
    ...     return y, z, 0.581663 * x - x**3 - y - 0.4 * z
    >>> sampled = hc.flows.stroboscopic_map(arneodo, (0.01, 0, 0), 0.2)
    >>> found = hc.estimate_saddle(hc.trajectory(sampled, 50_000, transient=5000).x)
    >>> origin = found.isel(saddle=abs(found.saddle_level).argmin("saddle"))
    >>> round(origin.a_estimate.item(), 2), round(origin.b_estimate.item(), 2)
    (0.97, 2.54)
    """
    stream, name = open_recording(signal, observe, dim)
    if stream.grid.size > 1:
        raise ValueError(
            f"estimate_saddle takes one series, but there are {stream.grid.size}, over "
            f"{', '.join(map(str, stream.grid.sizes))}. Select one with .sel or .isel."
        )
    values = stream.load(name)[0, 0]
    if np.isinf(values).any():
        raise ValueError(f"{name} is infinite at times. Replace those values by NaN, a gap.")
    with np.errstate(all="ignore"):
        saddles, reason = _find(values)
    if reason:
        warn(f"No saddle-focus was found in {name}: {reason}.", AssumptionWarning)
    for saddle in (x for x in saddles if x.b[2] > _UNPINNED * x.b[1]):
        warn(
            f"The recording does not pin down the real eigenvalue of the saddle-focus at {name} = "
            f"{saddle.level:.3g}, so go by the bounds of its a and b, and not by their estimates.",
            AssumptionWarning,
        )

    def column(found: list[object], title: str, kind: type = float) -> xr.Variable:
        return labels.coordinate("saddle", np.array(found, kind), title)

    parts = {"estimate": "estimate", "low": "lower 95% bound", "high": "upper 95% bound"}
    variables = {
        f"{key}_{part}": column([getattr(x, key)[k] for x in saddles], f"{title} of {key}")
        for key in "ab"
        for k, (part, title) in enumerate(parts.items())
    }
    variables["saddle_level"] = column([x.level for x in saddles], "value at the saddle-focus")
    variables["saddle_level"].attrs |= {"units": stream.units(name)} if stream.units(name) else {}
    spirals: list[object] = ["inward" if x.is_inward else "outward" for x in saddles]
    variables["spiral"] = column(spirals, "direction of the spiral", str)
    options = {"dim": stream.dim, "observe": name}
    attrs = labels.provenance(
        "estimate_saddle", options, n=stream.clock.n, no_saddle=reason or None
    )
    return xr.Dataset(variables, labels.numbered("saddle", len(saddles), "saddle-focus"), attrs)


def _find(values: np.ndarray) -> tuple[list[Saddle], str]:
    """Return the saddle-foci, or why there are none."""
    if (count := np.count_nonzero(~np.isnan(values))) < _FEWEST_TO_JUDGE:
        return [], ROUGH
    unit = np.nanmax(abs(values))
    mean, spread = unit * np.nanmean(values / unit), unit * np.nanstd(values / unit)
    if not spread > 0:
        return [], "it never changes"
    signal = (values - mean) / spread
    turn = embedding.turn_of(signal)
    if not (embedding.noise_of(signal) < _MOST_NOISE and turn >= _SHORTEST_TURN):
        return [], ROUGH
    if count < _FEWEST:
        return [], f"it has {count} values, and that takes at least {_FEWEST}"
    if count < _FEWEST_TURNS * turn:
        return [], f"it makes about {count / turn:.0f} turns, and that takes {_FEWEST_TURNS}"
    embeddings = embedding.embeddings(signal, turn)
    if not (levels := search.levels(embeddings[len(embeddings) // 2])):
        return [], "it never comes near to an equilibrium with a spiral"
    found = filter(None, (search.best_saddle(embeddings, level) for level in levels))
    kept: list[Saddle] = []
    for saddle in sorted(found, key=lambda x: x.doubt):
        kept += [saddle] * all(abs(saddle.level - x.level) > _SAME for x in kept)
    reason = "where it comes near to rest, no law with a spiral and an opposite direction fits it"
    return [x._replace(level=mean + spread * x.level) for x in sorted(kept)], reason * (not kept)
