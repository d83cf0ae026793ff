"""The steps that each orbit takes before time 0.

Unless a map declares its settling time, a pilot orbit finds it. The pilot is sampled in windows,
each the latter half of the time so far, which doubles. It stops at a window that shows no drift.
The transient is then the end of the first window from which on the samples lie within the range of
the last, so an orbit that was merely slow to wander keeps the shortest.

What is observed must settle. Any other variable counts only while it slows down as it drifts,
since it may be a clock or an unwrapped angle, which never settles and need not.
"""

from typing import NamedTuple

import numpy as np

from homoclinic.core import Batch, DiscreteMap, Probe, Request, part
from homoclinic.limits import require_steps
from homoclinic.stream.pilots import Pilots

SAMPLES = 100  # in each window
_DOUBLINGS, _DOUBLINGS_IF_SLOW = 12, 6  # the latter in Python, and for a flow
#: A pilot goes on for up to this share of the run, and so many doublings, though it sees no drift.
_LOOKOUT, _LOOKOUT_DOUBLINGS = 1 / 32, 7
#: It waits for a slow series to mix for this share of a point's steps, or so many doublings.
_PATIENCE, _PATIENCE_DOUBLINGS = 1 / 2, 4
_DRIFT = 1.5  # standard deviations. Quarters of independent samples differ so once in 10⁶
_MIXED = 0.4  # von Neumann's ratio, where a window is 22 relaxation times long
_MARGIN = 0.25  # of the last range, which puts a Gaussian's limits at 3.75 standard deviations
_CONVERGED = 1e-9  # relative
_NEARLY = 1e-3  # relative, and enough at the cap for an orbit that converges like a power of time
_ERRORS = 4.0
_PILOTS = 16  # in an ensemble
_SINCE = 3  # doublings for which an orbit that came from elsewhere must have stayed


class Settling(NamedTuple):
    """For each lane: its transient, when its pilot was first seen to mix, and if it drifts on."""

    steps: np.ndarray
    mixed_at: np.ndarray
    is_unsettled: np.ndarray


def planned(batch: Batch, given: int | None) -> np.ndarray:
    """Return each lane's transient or, if it is to be tested, the least."""
    if given is not None:
        require_steps(given, batch.size, "Take a shorter transient.")
        return np.full(batch.size, given)
    if not is_declared(batch):
        return np.full(batch.size, batch.map.settling_time())
    wanted = np.asarray(batch.at_each_point(lambda system: [system.settling_time()]))[0]
    if not (np.isfinite(wanted) & (wanted >= 0)).all():
        raise ValueError(f"{batch.name}.settling_time() must give a number of steps.")
    advice = f"That is the time which {batch.name} takes to settle. Pass a shorter transient."
    require_steps(wanted.max(), batch.size, advice)
    return np.repeat(np.ceil(wanted).astype(np.int64), batch.members)


def is_declared(batch: Batch) -> bool:
    """Tell whether the map states its own settling time."""
    return type(batch.map).settling_time is not DiscreteMap.settling_time


def request(batch: Batch, observed: tuple[Probe, ...], wide: bool) -> Request:
    """Return what a pilot puts out: the state, by its logarithms if it is wide, and the rest."""
    wide = wide or batch.map.wide_range
    state = [Probe(name, "log_abs" if wide else "value") for name in batch.variables.names]
    others = [] if batch.map.wide_range else [x for x in observed if x.view != "sign"]
    return Request(tuple(dict.fromkeys([*state, *others])), wide=wide)


def piloted(batch: Batch) -> np.ndarray:
    """Return the lanes that get a pilot, as [point, member]. A few stand for a large ensemble."""
    lanes = np.arange(batch.size).reshape(-1, batch.members)
    return lanes if batch.map.wide_range else lanes[:, :_PILOTS]


def for_all_members(batch: Batch, settling: Settling) -> tuple[np.ndarray, np.ndarray]:
    """Return each lane's transient and whether it is unsettled, given those of the `piloted`."""
    if batch.members == 1 or batch.map.wide_range:
        return settling.steps, settling.is_unsettled
    steps, mixed_at, is_unsettled = (x.reshape(batch.grid.size, -1) for x in settling)
    # Members must also forget their common start, for which each takes five relaxation times.
    forgetting = np.sort(mixed_at)[:, mixed_at.shape[1] // 2] // 8
    steps = np.maximum(steps.max(axis=1), forgetting)
    return steps.repeat(batch.members), is_unsettled.any(axis=1).repeat(batch.members)


def settle(
    pilots: Pilots, lanes: np.ndarray, observed: tuple[Probe, ...], least: int, n: int
) -> Settling:
    """Run pilots of these lanes, whose program is that of `request`, for a run of ``n`` steps."""
    program, is_wide = pilots.program, pilots.program.system.wide
    first = 2 * SAMPLES * max(1, round(least / (2 * SAMPLES)))
    cap = _DOUBLINGS_IF_SLOW if program.obstacle or program.call else _DOUBLINGS
    lookout = min(n * _LOOKOUT / 2, first << _LOOKOUT_DOUBLINGS)
    patience = max(n * pilots.batch.members * _PATIENCE, first << _PATIENCE_DOUBLINGS)
    is_observed = np.array(
        [pilots.batch.map.wide_range or x in observed for x in program.request.probes]
    )
    is_observed = is_observed[:, None]

    found = Settling(*(np.zeros(len(lanes), kind) for kind in (np.int64, np.int64, bool)))
    orbits, going = pilots.launch(lanes), np.arange(len(lanes))
    has_mixed = np.full(len(lanes), is_wide)
    # A series that dies away has converged once it is negligible beside its first value.
    floor = 1.0 if is_wide else np.fmin(abs(orbits.skip(1)), 1.0)
    orbits.skip(first // 2 - 1)
    windows: list[_Window] = []
    for doublings in range(cap + 1):
        total = first << doublings
        samples = orbits.sample(total // 2, total // 2 // SAMPLES)
        with np.errstate(all="ignore"):  # an orbit may have escaped, or a logarithm be infinite
            windows.append(last := _Window.of(samples, floor, is_observed | is_wide))
            since = _settled_since(windows, is_wide)
            is_due = (since == 0) | (doublings - since >= _SINCE) | last.is_constant | is_wide
            is_calm = is_due & ~last.drifts.any(axis=0)
            is_calm &= last.is_mixed | (total >= patience) | is_wide
            if doublings == cap:
                found.is_unsettled[going] = _is_unsettled(windows, since, is_observed, is_wide)
        found.steps[going] = np.where(since > 0, first << since, least)
        found.mixed_at[going[~has_mixed[going]]] = total
        has_mixed[going] |= is_calm
        if not (left := ~is_calm | ((total <= lookout) & ~last.is_constant)).any():
            break
        if not left.all():
            going, state = going[left], part(orbits.state, np.s_[:, left])
            windows = [_Window(*(x[..., left] for x in window)) for window in windows]
            floor = floor if isinstance(floor, float) else floor[:, left]
            orbits = pilots.launch(lanes[going], state)
            orbits.restart(state, age=total)
    return found


class _Window(NamedTuple):
    """What the samples of one window show, as [series, lane] or, for the last two, as [lane]."""

    low: np.ndarray
    high: np.ndarray
    #: The first and the last decile.
    inner_low: np.ndarray
    inner_high: np.ndarray
    size: np.ndarray
    drifts: np.ndarray
    #: Whether the series must settle or, if it need not, is seen to.
    counts: np.ndarray
    is_mixed: np.ndarray
    is_constant: np.ndarray

    @classmethod
    def of(
        cls, samples: np.ndarray, floor: np.ndarray | float, must_settle: np.ndarray
    ) -> "_Window":
        """Judge samples of [series, sample, lane]."""
        series = np.ascontiguousarray(samples.transpose(0, 2, 1))
        ranked = np.sort(series)
        low, high = ranked[..., 0], ranked[..., -1]
        quarters = series.reshape(*low.shape, 4, -1)
        means = quarters.mean(axis=-1)
        size = floor + abs(means[..., 0])
        is_constant = ~(high - low > _CONVERGED * size)
        drifts = (
            np.ptp(means, axis=-1)
            > _DRIFT * quarters.std(axis=-1).mean(axis=-1) + _CONVERGED * size
        )

        changes = np.diff(series)
        squares = (changes * changes).sum(axis=-1)
        scatter = np.sqrt(squares - changes.sum(axis=-1) ** 2 / (SAMPLES - 1))
        earlier, later = series[..., 49] - series[..., 0], series[..., 98] - series[..., 49]
        counts = must_settle | (drifts & (abs(earlier) - abs(later) > _ERRORS * scatter))
        # An oscillation that dies away shows in no mean, but in its envelope.
        shrinks = (np.diff(quarters.max(axis=-1)) < 0) & (np.diff(quarters.min(axis=-1)) > 0)
        is_slow = (squares < _MIXED * SAMPLES * series.var(axis=-1)) | shrinks.all(axis=-1)
        is_mixed = ~(is_slow & counts & ~is_constant).any(axis=0)
        deciles = ranked[..., SAMPLES // 10], ranked[..., -1 - SAMPLES // 10]
        return cls(
            low, high, *deciles, size, drifts & counts, counts, is_mixed, is_constant.all(axis=0)
        )


def _settled_since(windows: list[_Window], is_wide: bool) -> np.ndarray:
    """Return each lane's first window from which on all lie within the range of the last."""
    last = windows[-1]
    margin = _MARGIN * (last.high - last.low) + _CONVERGED * last.size
    since, is_drifting = (
        np.zeros(len(last.is_mixed), np.int64),
        np.full(len(last.is_mixed), is_wide),
    )
    for number, window in enumerate(windows):
        is_outside = (window.inner_low < last.low - margin) | (
            window.inner_high > last.high + margin
        )
        # A logarithm that drifts is a factor that grows, however far the orbit may roam later.
        is_drifting &= window.drifts.any(axis=0)
        since[(is_outside & window.counts).any(axis=0) | is_drifting] = number + 1
    return np.minimum(since, len(windows) - 1)


def _is_unsettled(
    windows: list[_Window], since: np.ndarray, is_observed: np.ndarray, is_wide: bool
) -> np.ndarray:
    """Tell in which lanes something observed is still on its way in the last window."""
    before, last = windows[-2:]
    width = last.high - last.low
    is_nearly_there = (width < before.high - before.low) & (width < _NEARLY * last.size)
    is_moving = (last.drifts & is_observed & ~is_nearly_there).any(axis=0)
    return np.asarray(is_moving & (since == len(windows) - 1))
