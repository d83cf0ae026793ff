"""The density of an observable."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from homoclinic.analyzers.moments import moments
from homoclinic.core import Probe, real_array
from homoclinic.errors import require_memory, whole_number
from homoclinic.labels import Coords, Field, coordinate
from homoclinic.stream.base import TABLE_BATCHES, Source, Statistic, Tables, Tally
from homoclinic.stream.lazy import lazily
from homoclinic.stream.loops import compiled
from homoclinic.stream.moment_sums import measure, report_infinite
from homoclinic.stream.opening import open_source
from homoclinic.stream.uncertainty import DOUBTS, doubts, left_out_means, pooled_mean_error

# Of the table that leads from a value to its bin. A cell that holds an edge needs a search.
_CELLS_IN_A_BIN, _MOST_CELLS = 128, 2**20
_ROWS = 32  # steps that are placed at a time


def share_edges(arguments: dict[str, Any], options: dict[str, Any]) -> dict[str, Any]:
    """Find at once the edges that all chunks of a lazy sweep must share, if none were given."""
    if np.ndim(count := arguments["bins"]):
        return {}
    run = {name: arguments[name] for name in ("n", "u0", "transient", "ensemble", "seed", "nudge")}
    system = arguments.get("source") or arguments["map"]
    found, edges = moments(system, observe=options["observe"], **run).compute(), {}
    for name in options["observe"]:
        *ends, mean, variance = (
            found[f"{name}_{key}"].values.ravel() for key in ("min", "max", "mean", "variance")
        )
        centre, scale = _units(mean, variance, arguments.get("standardize", False))
        edges[name] = _spanning_edges((ends - centre) / scale, int(count))
    return {"bins": edges}


@lazily(share_edges)
def histogram(
    source: Any,
    n: int | None = None,
    *,
    bins: int | ArrayLike = 100,
    standardize: bool = False,
    observe: str | Sequence[str] | None = None,
    dim: Hashable = "time",
    u0: Any = None,
    transient: int | None = None,
    ensemble: int | None = None,
    seed: int | None = None,
    nudge: bool = True,
    progress: bool | None = None,
) -> xr.Dataset:
    """Measure a probability density, with the same bins at every point of a sweep.

    Parameters
    ----------
    source, n, observe, dim, u0, transient, ensemble, seed, nudge, progress
        As in `moments`.
    bins : int or array
        The edges, or the number of equal bins between the least and the greatest value, which
        takes a first pass. The last bin includes its right edge.
    standardize : bool
        Measure in units of σ about each point's own mean.

    Returns
    -------
    Dataset
        ``w_density`` and its ``_stderr`` over the centres ``w_bin``, with the edges ``w_bin_left``
        and ``w_bin_right``. ``w_outside`` is the share of values beyond the edges: with it, the
        density integrates to 1. They are named after the observable.

    Examples
    --------
    >>> hc.histogram([0.5, 1.5, 1.6, 1.7], bins=[0, 1, 2]).x_density.values
    array([0.25, 0.75])
    """
    stream = open_source(
        source, n, dim, progress, nudge, u0=u0, transient=transient, ensemble=ensemble, seed=seed
    )
    names = stream.choose(observe, "w")
    fields, coords = densities(stream, names, bins, standardize)
    options = {"observe": names, "bins": bins, "standardize": standardize}
    return stream.result("histogram", fields, options, coords)


def densities(
    stream: Source, names: Sequence[str], bins: Any, standardize: bool = False
) -> tuple[dict[str, Field], Coords]:
    """Return the fields and the coordinates of these observables' histograms."""
    fields: dict[str, Field] = {}
    coords: Coords = {}
    for name in names:
        own = bins[name] if isinstance(bins, dict) else bins
        found, edges = _density(stream, name, own, standardize)
        fields |= found
        coords |= bin_coordinates(name, edges, f"standardised {name}" if standardize else name)
    return fields, coords


def _density(
    stream: Source, name: str, bins: Any, standardize: bool
) -> tuple[dict[str, Field], np.ndarray]:
    centre, scale = np.zeros(stream.grid.size), np.ones(stream.grid.size)
    count = whole_number("bins", bins, 1) if np.ndim(bins) == 0 else None
    require_memory(stream.grid.size * 2 * (count or np.size(bins)), "Take fewer bins.")
    edges = None if count else _checked_edges(bins)
    if edges is None or standardize:
        (found,) = measure(stream, [Probe(name)])
        report_infinite(stream, name, found)
        centre, scale = _units(found["mean"].values, found["variance"].values, standardize)
        if edges is None:
            ends = (np.stack([found["min"].values, found["max"].values]) - centre) / scale
            edges = _spanning_edges(ends[:, ~stream.lost()], count or 1)

    def finish(tables: Tables, points: np.ndarray) -> dict[str, Field]:
        return density_fields(name, tables["counts"], edges)

    fields = stream.reduce(counting(name, edges, centre, scale, finish))
    infinite, counted = fields.pop("infinite").values, fields.pop("counted").values
    if not (count or standardize):  # else the first pass has told of both
        stream.caution(infinite, f"{name} is infinite at times", ", as on a singular point.")
        if stream.is_gapless:
            missing = counted < stream.n * stream.members
            stream.caution(missing, f"{name} is NaN at times", ", which are left out.")
    return fields, edges


def _units(mean: np.ndarray, variance: np.ndarray, standardize: bool) -> tuple[np.ndarray, ...]:
    if not standardize:
        return np.zeros_like(mean), np.ones_like(mean)
    return mean, np.sqrt(np.where(variance > 0, variance, np.nan))


def counting(
    name: str, edges: np.ndarray, centre: np.ndarray, scale: np.ndarray, finish: Any
) -> Statistic:
    """Return the statistic that counts values in each bin, then those outside, then infinities."""
    guide = _guide(edges)

    def begin(points: np.ndarray, batches: int) -> Tally:
        counts = np.zeros((batches, len(points), len(edges) + 1))
        units = np.stack([centre[points], scale[points]])

        def add(block: np.ndarray, batch: int) -> None:
            _add(block[0], edges, guide, units, counts[batch])

        return Tally(add, {"counts": counts.swapaxes(0, 1)})

    size = 4 * (len(edges) + 1)
    return Statistic([Probe(name)], begin, finish, TABLE_BATCHES, additive=True, size=size)


def density_fields(name: str, counts: np.ndarray, edges: np.ndarray) -> dict[str, Field]:
    """Turn counts of [point, member, batch, bin] into a density.

    The fields ``infinite`` and ``counted`` are for the caller's warnings, and not for the result.
    """
    sizes = counts.sum(axis=-1, keepdims=True)
    shares = counts.sum(axis=(1, 2)) / sizes.sum(axis=(1, 2))
    errors = pooled_mean_error(counts[..., :-2], sizes)
    places = np.arange(len(edges) - 1.0)
    widths, dims = np.diff(edges), (f"{name}_bin",)
    long_name = f"probability density of {name}"
    return {
        f"{name}_density": Field(shares[:, :-2] / widths, long_name, dims),
        f"{name}_density_stderr": Field(
            errors / widths, f"standard error of the {long_name}", dims
        ),
        f"{name}_outside": Field(shares[:, -2:].sum(axis=1), f"share of {name} beyond the bins"),
        DOUBTS: Field(doubts(left_out_means(counts[..., :-2] @ places, sizes[..., 0])), ""),
        "infinite": Field(shares[:, -1] > 0, ""),
        "counted": Field(sizes.sum(axis=(1, 2, 3)), ""),
    }


def bin_coordinates(name: str, edges: np.ndarray, long_name: str) -> Coords:
    """Label bins by their centres and their edges."""
    dim = f"{name}_bin"
    return {
        dim: coordinate(dim, edges[:-1] / 2 + edges[1:] / 2, long_name),
        f"{dim}_left": coordinate(dim, edges[:-1], "left edge of the bin"),
        f"{dim}_right": coordinate(dim, edges[1:], "right edge of the bin"),
    }


def _checked_edges(bins: Any) -> np.ndarray:
    edges = real_array("bins", bins).copy()
    if (
        edges.ndim != 1
        or len(edges) < 2
        or not (np.isfinite(edges).all() and all(np.diff(edges) > 0))
    ):
        raise ValueError("bins must be a number of bins, or at least two finite, rising edges.")
    return edges


def _spanning_edges(ends: np.ndarray, count: int) -> np.ndarray:
    ends = ends[np.isfinite(ends)]
    low, high = (ends.min(), ends.max()) if ends.size else (0.0, 1.0)
    edges = np.linspace(low, high, count + 1)
    if (np.diff(edges) > 0).all():
        return edges
    margin = max(0.5, 1e-6 * abs(low))  # the values are equal, or as good as equal
    return np.linspace(low - margin, high + margin, count + 1)


def _cell(value: float, low: float, rate: float, cells: int) -> np.int32:
    """Number equal cells from 1, with one more on each side. It never falls as ``value`` rises."""
    position = (value - low) * rate + 1
    position = position if position < cells + 1 else cells + 1
    return np.int32(position if position > 0 else 0.0)


@compiled("i4[::1](f8[::1])", _cell)
def _guide(edges: np.ndarray) -> np.ndarray:
    """Return the bin of each cell that lies strictly between those of its edges, and else -1."""
    cells = min(_CELLS_IN_A_BIN * (len(edges) - 1), _MOST_CELLS)
    rate = cells / (edges[-1] - edges[0])
    guide = np.full(cells + 2, -1, np.int32)
    for place in range(len(edges) - 1 if 0 < rate < np.inf else 0):
        left = _cell(edges[place], edges[0], rate, cells)
        guide[left + 1 : _cell(edges[place + 1], edges[0], rate, cells)] = place
    return guide


def _place(value: float, edges: np.ndarray) -> int:
    """Search for a number's column in the counts."""
    bins = len(edges) - 1
    if not edges[0] <= value <= edges[bins]:
        return bins + 1 if np.isinf(value) else bins
    place, above = 0, bins
    while above - place > 1:
        middle = (place + above) // 2
        place, above = (middle, above) if edges[middle] <= value else (place, middle)
    return place


@compiled("void(f8[:, ::1], f8[::1], i4[::1], f8[:, ::1], f8[:, ::1])", _cell, _place)
def _add(
    values: np.ndarray, edges: np.ndarray, guide: np.ndarray, units: np.ndarray, counts: np.ndarray
) -> None:
    lanes, cells, low = len(counts), len(guide) - 2, edges[0]
    rate = cells / (edges[-1] - low)
    found = np.empty((_ROWS, lanes), np.uint32)
    for first in range(0, len(values), _ROWS):
        rows = values[first : first + _ROWS]
        # Apart from the counting, this vectorises: along time for one lane, and else across lanes.
        if lanes == 1:
            for time in range(len(rows)):
                value = (rows[time, 0] - units[0, 0]) / units[1, 0]
                found[time, 0] = _cell(value, low, rate, cells)
        else:
            for time in range(len(rows)):
                for lane in range(lanes):
                    value = (rows[time, lane] - units[0, lane]) / units[1, lane]
                    found[time, lane] = _cell(value, low, rate, cells)
        for lane in range(lanes):
            for time in range(len(rows)):
                place = guide[found[time, lane]]
                if place >= 0:
                    counts[lane, place] += 1
                    continue
                value = (rows[time, lane] - units[0, lane]) / units[1, lane]
                if not np.isnan(value):
                    counts[lane, _place(value, edges)] += 1
