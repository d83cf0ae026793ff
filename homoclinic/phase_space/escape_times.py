"""The times at which orbits leave a region, and the share that has not left yet."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from homoclinic.arithmetic.values import Probe, View
from homoclinic.arithmetic.wide import Wide, part
from homoclinic.core import Bounds, DiscreteMap, Region, RunningOrbits, Start, bounds
from homoclinic.limits import require_memory
from homoclinic.results import labels
from homoclinic.results.labels import Coords, Field, with_error
from homoclinic.stream import Device, MapStream, RunOptions, on_orbits, states

_TIMES = 1000  # of the survival curve, evenly spaced, and as many again in the logarithm
_FIRST_STEPS = 8
_NEGLIGIBLE = 0.01  # the share of the survivors whose fate may be unknown


def escape_times(
    map: DiscreteMap,
    n: int,
    region: Region = None,
    *,
    u0: Start = None,
    transient: int | None = 0,
    ensemble: int | None = None,
    seed: int | None = None,
    progress: bool | None = None,
    device: Device = None,
) -> xr.Dataset:
    """Find the first time at which each orbit is outside a region, and the survival curve.

    Parameters
    ----------
    map : DiscreteMap
    n : int
        The last step that is looked at. An orbit that has not left by then is censored.
    region : dict or list, optional
        Closed intervals ``(low, high)`` of state variables or observables, as the ``bounds`` of
        `fixed_points`. An end may be infinite. An orbit that leaves the finite numbers has left
        any region, and by default that alone counts.
    u0, transient, ensemble, seed, progress, device
        As in `trajectory`. For many starts, ``u0`` is a dict of arrays.

    Returns
    -------
    Dataset
        For each start and ``member``: ``escape_time``, which is NaN if ``is_censored``. Pooled
        over them: ``survival_probability`` and its ``_stderr``, the share that has not left by
        ``time``. That holds all times up to 1000, and about 2000 of them for a larger ``n``.
        It is NaN where orbits that rounding has caught would change it by more than its error.
        For a flow, both times are its own, and are those of the first sample that lies outside.

    Examples
    --------
    >>> starts = {"x": np.linspace(0.0001, 0.9999, 30_000)}
    >>> leak = hc.escape_times(hc.TentMap(slope=3), 30, (0, 1), u0=starts)
    >>> leak.survival_probability.values[:4].round(2)
    array([1.  , 0.67, 0.44, 0.3 ])
    """
    run = RunOptions(
        n,
        "time",
        u0,
        transient,
        ensemble,
        seed,
        progress=progress,
        device=device,
        pools_starts=True,
    )
    return on_orbits(_escape_times, map, run, region)


def _escape_times(source: MapStream, region: Region) -> xr.Dataset:
    require_memory(8 * source.batch.size, "Take fewer orbits.")
    pairs = bounds.by_name(source.batch, "region", region, source.names)
    times = _first_exits(source, bounds.laid_out(source.grid, pairs))
    times = times.reshape(source.grid.size, source.members)

    sweep, starts = states.split_starts(source.batch, [x for pair in pairs.values() for x in pair])
    shown = np.linspace(0, source.n, _TIMES + 1), np.geomspace(1, source.n, _TIMES)
    moments = np.unique(np.concatenate(shown).round().astype(np.int64))
    require_memory(2 * sweep.size * len(moments), "Sweep fewer values.")
    deterministic = source.map.is_deterministic
    curves = np.array([_survival(times[own], moments, deterministic) for own in starts])
    # A caught orbit stays for ever, though the exact one might have left at any time.
    is_caught = source.outcomes.is_caught.reshape(times.shape)
    doubt = is_caught[starts].mean(axis=(1, 2))[:, None] * (moments > 0)
    is_known = doubt <= np.fmax(curves[:, 1], _NEGLIGIBLE * curves[:, 0])
    curves = np.where(is_known[:, None], curves, np.nan)
    share = Field(curves[:, 0], "share of orbits that have not escaped", ("time",))
    pooled = with_error("survival_probability", share, curves[:, 1])
    axis = source.time_axis
    fields = {
        "escape_time": Field(axis.times(times), "escape time", units=axis.time_unit),
        "is_censored": Field(np.isnan(times), "whether the orbit had not escaped by time n"),
    }
    source.outcomes.escaped_at[:] = np.nan  # here an escape is the result, and no cause to warn
    each = source.label_members("escape_times", fields, {"region": pairs or None}, {})
    time: Coords = {"time": axis.coordinate(moments)}
    survival = labels.assemble(sweep, pooled, {}, time)
    return states.joined(each.drop_vars("escaped_at"), survival, sweep.sizes)


def _first_exits(source: MapStream, region: Bounds) -> np.ndarray:
    """Return the time at which each lane is first outside, or NaN."""
    batch = source.batch
    is_wide = batch.map.wide_range or not all(
        np.all(abs(end.exponent) < 1022) for ends in region.values() for end in ends
    )
    views: tuple[View, ...] = ("value", "log_abs", "sign") if is_wide else ("value",)
    probes = tuple(Probe(name, view) for name in region for view in views)
    program, begin = source.runner.program(*probes), source.runner.at_time_zero(*probes)
    exits = np.full(batch.size, np.nan)

    def work(orbits: RunningOrbits, lanes: np.ndarray) -> None:
        own = {name: [part(x, lanes // source.members) for x in region[name]] for name in region}
        transients, first = source.runner.transients()[lanes], begin(orbits, lanes)
        left = np.full(len(lanes), np.inf)
        if region:
            left[_outside(first[:, None], own)[0]] = 0
        time = 0
        while time < source.n and np.isinf(left).any():
            steps = min(max(time, _FIRST_STEPS), source.n - time)
            if not region:
                orbits.advance(steps)
                time += steps
            for block in orbits.run(steps) if region else ():
                outside = _outside(block[..., : len(lanes)], own)
                fresh = outside.any(axis=0) & np.isinf(left)
                left[fresh] = time + 1 + outside[:, fresh].argmax(axis=0)
                time += len(outside)
                if np.isfinite(left).all():
                    break
            left = np.fmin(left, np.maximum(orbits.escaped_at - transients, 0))
        exits[lanes] = np.where(np.isinf(left), np.nan, left)
        # A cycle made by rounding matters only if it keeps an orbit from leaving.
        saved = orbits.save()
        orbits.restart(Wide(np.full((batch.map.dimension, len(lanes)), np.nan)), age=0)
        orbits.restore(saved, np.isinf(left))

    source.runner.each(program, work)
    return exits


def _outside(block: np.ndarray, region: Mapping[str, list[Wide]]) -> np.ndarray:
    """Judge outputs of [probe, time, lane]. NaN is in no interval."""
    outside = np.zeros(block.shape[1:], bool)
    for views, (low, high) in zip(np.split(block, len(region)), region.values(), strict=True):
        outside |= ~(_reaches(views, low, 1) & _reaches(views, high, -1))
    return outside


def _reaches(views: np.ndarray, end: Wide, side: int) -> np.ndarray:
    """Tell where ``side * value >= side * end``, by logarithms if the end is zero or wide."""
    plain = (np.greater_equal if side > 0 else np.less_equal)(views[0], np.asarray(end))
    ordinary = (abs(end.exponent) < 1022) & (end.sign != 0)
    if len(views) == 1 or ordinary.all():
        return np.asarray(plain)
    _, logs, signs = views
    with np.errstate(invalid="ignore"):
        level = (signs == 0) | (side * signs * (logs - end.log_abs) >= 0)
    wide = np.where(signs == end.sign, level, side * (signs - end.sign) > 0)
    return np.asarray(np.where(ordinary, plain, wide))


def _survival(times: np.ndarray, moments: np.ndarray, deterministic: bool) -> np.ndarray:
    """Return the share of [start, member] that is left after each moment, and its error."""
    # Only groups are independent: all starts share a member's noise, and without noise the
    # members of one start set out together.
    groups = times if deterministic and len(times) > 1 else times.T
    count, size = groups.shape
    # At its k-th escape a group's survivors fall to size - k, and their square by twice that + 1.
    gone = np.searchsorted(moments, np.sort(groups, axis=1)).ravel()
    drops = np.tile(2 * np.arange(size, 0, -1) - 1.0, count)
    totals, squares = (
        count * whole - np.bincount(gone, weights, len(moments) + 1)[:-1].cumsum()
        for whole, weights in ((size, None), (size**2, drops))
    )
    variance = np.maximum(squares - totals**2.0 / count, 0) / (count - 1 or np.nan)
    return np.array([totals / (count * size), np.sqrt(variance / count) / size])
