"""The chance of an event within so many steps from the present."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from homoclinic import labels
from homoclinic.analyzers.exceedances import exceedances
from homoclinic.core import (
    DiscreteMap,
    Numbers,
    Start,
    Wide,
    calls,
    declaration_of,
    initial,
    require_map,
    time_dependence,
    tracked,
)
from homoclinic.errors import NoLawError, one_of, whole_number
from homoclinic.inference.forecasting import ensemble as members
from homoclinic.inference.forecasting import present as now
from homoclinic.labels import Coords, Field
from homoclinic.limits import require_memory
from homoclinic.stream import Levels, MapStream, RunOptions
from homoclinic.theory.events import Events
from homoclinic.theory.laws import Laws

_FAR_BEYOND = 3.3  # the bound on w, in standard deviations of a step. Noise is seldom so large


def forecast(
    map: DiscreteMap,
    w: Start,
    horizon: ArrayLike = 20,
    *,
    threshold: Numbers | None = None,
    ratio: Numbers | None = None,
    method: str = "auto",
    tail: str = "upper",
    observe: str | None = None,
    ensemble: int = 10_000,
    seed: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Give the chance of at least one event within each horizon, from the present value of w.

    Parameters
    ----------
    map : DiscreteMap
    w : float, list, DataArray or dict
        The present value of ``w = -log r``, or of the observable where the map has no w. Each
        value of a list or a series gets a forecast of its own. A dict is the whole present state,
        as is a list with one value for each of several state variables, if there is no w. The
        present is time 0 of any parameter that changes.
    horizon : int or list
        Every number of steps up to this one, or those listed.
    threshold, ratio, tail, observe
        As in `exceedances`: events are in ``r``, or else in the first variable.
    method : {"auto", "exact", "ensemble"}
        ``"exact"`` uses the transfer operator of the map's law of heights. ``"ensemble"`` runs the
        map on, from the given state or else from the states of a long run that show the nearest
        values. ``"auto"`` is exact wherever it can be.
    ensemble, seed, progress
        The number of members, and as in `moments`. The exact method has no use for them.

    Returns
    -------
    Dataset
        ``event_probability`` over ``horizon``, the level used, and ``safe_steps``, within which
        the law allows no event. From an ensemble, that is only the time before any member had one,
        and the probability has a ``_stderr``, which takes the level as fixed.

    Examples
    --------
    >>> found = hc.forecast(hc.PRVMap(a=0.9), 13.17, horizon=[4, 10, 50], ratio=10)
    >>> found.event_probability.round(2).values, found.safe_steps.item()
    (array([0.  , 0.11, 0.56]), 4.0)
    """
    require_map(map)
    horizons = now.listed_horizons(horizon)
    if np.ndim(horizon) == 0:
        require_memory(4 * int(horizons[0]), "List the horizons that you need.")
        horizons = np.arange(1, horizons[0] + 1)
    names = calls.observers(type(map))
    is_state = isinstance(w, Mapping) and not (isinstance(w, xr.Dataset) and "w" in w)
    is_state |= "w" not in names and 1 < map.dimension == _listed_count(w)
    is_state |= (
        "w" not in names and not declaration_of(map).variables.is_plain and _is_whole(map, w)
    )
    frozen = map.replace(**{name: initial(value) for name, value in map.parameters.items()})
    obstacles = {
        "it changes in time": time_dependence(map) is not None,
        "it is given a state, and not w": is_state,
        "its events are not large values of r": (tail, observe or "r") != ("upper", "r"),
    }
    obstacle = next((reason for reason, holds in obstacles.items() if holds), None)
    if one_of("method", method, ("auto", "exact", "ensemble")) == "exact" and obstacle:
        raise ValueError(
            f"{type(map).__name__} has no exact forecast: {obstacle}. Use method='ensemble'."
        )
    now.check(map, w, is_state)
    name = "w" if "w" in names else observe or next(iter(names))
    if not is_state and not declaration_of(map).variables.is_plain:
        if name not in names:
            raise ValueError(
                f"{name} is not one number. Observe {next(iter(names))}, or pass the whole state."
            )
        observe = observe or (None if "r" in names else name)
    present = None if is_state else now.read(map, w, name)
    coords: Coords = {"horizon": labels.coordinate("horizon", horizons, "steps ahead")}
    if present is not None and method != "ensemble" and not obstacle:
        try:
            laws = Laws(map, "exact", "shape")
        except NoLawError as reason:
            if method == "exact":
                raise ValueError(f"There is no exact forecast. {reason}") from None
        else:
            return _from_law(laws, present, horizons, threshold, ratio, coords)

    count = whole_number("ensemble", ensemble, 1)
    require_memory((8 + 4 * map.dimension) * count, "Take a smaller ensemble.")
    u0, steps = w if is_state else None, int(horizons.max())
    stream = MapStream(map, RunOptions(steps, "time", u0, 0, count, seed, progress=progress))
    climate, stride = members.long_run(frozen, count, stream.batch.seed)
    options: dict[str, object] = {
        "threshold": threshold,
        "ratio": ratio,
        "tail": tail,
        "horizon": horizon,
    }
    if threshold is None and ratio is not None:
        found = exceedances(
            frozen,
            climate.n,
            ratio=ratio,
            tail=tail,
            observe=observe,
            ensemble=climate.ensemble,
            seed=climate.seed,
        )
        if found.log_event_level.isnull().any():
            raise ValueError(
                f"ratio needs the geometric mean of a long run, but orbits of {stream.name} escape "
                "or end on a singular point. Give a threshold instead."
            )
        threshold, ratio = Wide.from_log(found.log_event_level.reset_coords(drop=True)), None
    levels = Levels(stream, observe, threshold, ratio, tail)
    options |= {"observe": levels.name, "method": "ensemble"}
    coords |= levels.coords
    if present is None:
        fields = levels.label(members.run_on(stream, levels, horizons))
        return stream.result("forecast", fields, options, coords).assign_attrs(method="ensemble")

    starts = now.Starts(stream.grid, present, {*coords})
    analogues = members.Analogues(MapStream(frozen, climate), str(present.name), stride)
    parts, escaped_at = [], stream.outcomes.escaped_at.copy()
    for values in starts.values.T:
        stream.batch.carried, is_far = analogues.nearest(np.nan_to_num(values), count)
        stream.warn_where(
            is_far & ~np.isnan(values),
            f"A long run of {stream.name} seldom comes near the present {present.name}",
            ", so the forecast is from other values. Pass the whole state, as a dict.",
        )
        parts.append(members.run_on(stream, levels, horizons))
        escaped_at = np.fmin(escaped_at, stream.outcomes.escaped_at)
    stream.outcomes.escaped_at[:] = escaped_at
    stacked = {
        name: field._replace(values=np.stack([part[name].values for part in parts], axis=2))
        for name, field in parts[0].items()
    }
    fields = levels.label(starts.label(stacked))
    result = stream.result("forecast", fields, options | starts.options, coords | starts.coords)
    return result.assign_attrs(method="ensemble")


def _from_law(
    laws: Laws,
    present: xr.DataArray,
    horizons: np.ndarray,
    threshold: Numbers | None,
    ratio: Numbers | None,
    coords: Coords,
) -> xr.Dataset:
    events = Events(laws, threshold, ratio, "upper", "r")
    laws.warn_where(events.violations())
    laws.take_errors()  # of the stationary chance, which a forecast does not use
    coords |= events.coords
    starts = now.Starts(laws.grid, present, {*coords})
    moments = [law.moments for law in laws.each]
    floors = [
        x.least - _FAR_BEYOND * np.sqrt(x.variance * (1 - x.autocorrelation**2)) for x in moments
    ]
    beyond = "the present w is far below the least that the law allows (is it r, and not -log r?)"
    laws.warn_where({beyond: np.less(starts.values, np.c_[floors])})
    shape = (*events.w.shape, starts.values.shape[1])
    require_memory(4 * int(np.prod(shape)) * len(horizons), "List fewer horizons, or values of w.")
    chances, safe = np.empty((*shape, len(horizons))), np.empty(shape)
    for (point, k), level in tracked(list(np.ndenumerate(events.w)), "level"):
        law = laws.each[point]
        chances[point, k], safe[point, k] = law.forecast(level, starts.values[point], horizons)
    fields = {
        "event_probability": Field(chances, "probability of an event", ("horizon",)),
        "safe_steps": Field(safe, "steps within which there can be no event"),
    }
    options = events.options | starts.options | {"horizon": horizons, "method": "exact"}
    fields = events.label(starts.label(fields))
    return laws.result("forecast", fields, options, coords | starts.coords).assign_attrs(
        analyzer="forecast", method="exact"
    )


def _is_whole(system: DiscreteMap, value: Any) -> bool:
    """Tell whether a bare value is the one state variable, which is complex or an array."""
    (usual, *others) = system.state.values()
    return not others and (np.shape(value), np.iscomplexobj(value)) == (
        np.shape(usual),
        np.iscomplexobj(usual),
    )


def _listed_count(value: object) -> int:
    if isinstance(value, np.ndarray):
        return len(value) if value.ndim == 1 else 0
    return len(value) if isinstance(value, list | tuple) else 0
