"""A test of the hypothesis that the phase of an infinite-modal map is uniform."""

import numpy as np
import xarray as xr

from homoclinic.analyzers.histogram import bin_coordinates, density_fields
from homoclinic.analyzers.histogram.counting import counting
from homoclinic.core import Start
from homoclinic.errors import whole_number
from homoclinic.limits import require_memory
from homoclinic.results.labels import Field, Fields
from homoclinic.stream import (
    TABLE_BATCHES,
    Array,
    Device,
    MapOrData,
    RunOptions,
    Stream,
    estimate_with_errors,
    on_stream,
)

_CELLS = 2**14  # at whose edges the distance is taken


def phase_uniformity(
    map: MapOrData,
    n: int | None = None,
    *,
    bins: int = 64,
    u0: Start = None,
    transient: int | None = None,
    ensemble: int | None = None,
    seed: int | None = None,
    nudge: bool = True,
    progress: bool | None = None,
    device: Device = None,
) -> xr.Dataset:
    """Measure how far the phase is from uniform on [0, 2π), as `randomized` assumes it to be.

    Parameters
    ----------
    map : InfiniteModalMap
        Or a trajectory of one.
    n, u0, transient, ensemble, seed, nudge, progress, device
        As in `moments`.
    bins : int

    Returns
    -------
    Dataset
        ``phase_density`` over ``phase_bin``, and ``phase_distance``: the Kolmogorov distance from
        the uniform law, at most 6e-5 too low. N independent uniform values give about 0.87/√N.

    Examples
    --------
    >>> hc.phase_uniformity(hc.PRVMap(), 100_000).phase_distance.item() < 0.02
    True
    """
    run = RunOptions(n, "time", u0, transient, ensemble, seed, nudge, progress, device)
    return on_stream(_uniformity, map, run, whole_number("bins", bins, 1))


def _uniformity(stream: Stream, bins: int) -> xr.Dataset:
    stream.choose("phase", "phase")
    require_memory(2 * stream.grid.size * bins, "Take fewer bins.")
    stream.require_room(4 * bins, TABLE_BATCHES, "Take fewer bins.")
    cells = -(-_CELLS // bins)  # in each bin
    edges = np.linspace(0, 2 * np.pi, bins * cells + 1)

    def distance(counts: np.ndarray) -> Fields:
        below = counts.cumsum(axis=-1)
        largest = abs(below / below[..., -1:] - edges[1:] / edges[-1]).max(axis=-1)
        return {"phase_distance": Field(largest, "Kolmogorov distance of the phase from uniform")}

    def finish(table: Array) -> Fields:
        counts = np.ascontiguousarray(table)
        fine, rest = counts[..., :-2], counts[..., -2:]
        coarse = fine.reshape(*fine.shape[:3], bins, cells).sum(axis=-1)
        fields = density_fields("phase", np.concatenate([coarse, rest], axis=-1), edges[::cells])
        return fields | estimate_with_errors(fine, distance)

    fields = stream.reduce(counting(stream, "phase", edges, finish))
    del fields["infinite"]
    counted = fields.pop("counted").values
    undefined = fields.pop("phase_outside").values != 0
    if stream.is_gapless:
        undefined |= counted < stream.n * stream.members
    stream.warn_where(undefined, "The phase is undefined at times, or beyond [0, 2π]", ".")
    coords = bin_coordinates("phase", edges[::cells], "phase")
    return stream.result("phase_uniformity", fields, {"bins": bins}, coords)
