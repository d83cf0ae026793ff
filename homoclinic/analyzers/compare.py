"""One analyzer over several maps, side by side."""

import inspect
import json
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence

import numpy as np
import xarray as xr

from homoclinic.core import DiscreteMap, Parameter, time_axis_of, varies_in_time
from homoclinic.errors import (
    AssumptionWarning,
    NoLawError,
    StatisticsWarning,
    collecting_warnings,
    warn,
)
from homoclinic.results import labels
from homoclinic.stream import ONLY_FOR_MAPS, MapOrData, is_map

_OF_ORBITS = {"escaped_at", "sink_count"}  # variables that depend on no observable


def compare(
    maps: Mapping[str, MapOrData] | Iterable[DiscreteMap],
    analyzer: Callable[..., xr.Dataset],
    *args: object,
    **kwargs: object,
) -> xr.Dataset:
    """Apply an analyzer to each map, and join the results along ``system``.

    Parameters
    ----------
    maps : dict or list
        Maps or flows by their labels, or a list of different classes. A dict may hold data
        too, which is spared ``n`` and the other arguments that apply only to maps, as they
        are spared ``dim``.
    analyzer : function or Statistic
        Called as ``analyzer(map, *args, **kwargs)``.

    Returns
    -------
    Dataset
        The analyzer's variables, NaN where a map lacks one. The coordinates ``map_class``,
        ``seed``, ``observed`` and one for each fixed parameter say what each system is. A fixed
        parameter that shares its name with a variable, as ``r`` may, is called ``parameter_r``.
        Flows add ``dt``, and keep their own time. Histograms share their bins.
        A map for which there is no theory is NaN, with a warning.

    Examples
    --------
    >>> maps = {"PRV": hc.PRVMap(), "AP": hc.APMap()}
    >>> hc.compare(maps, hc.moments, 1_000_000).w_mean.round().to_series()
    system
    PRV    13.0
    AP     14.0
    Name: w_mean, dtype: float64
    """
    systems = _by_label(maps)
    if not callable(analyzer) or isinstance(analyzer, type):
        raise TypeError(
            "The analyzer must be a function such as hc.moments, or an instance of a Statistic, "
            f"not {analyzer!r}."
        )
    _check_names(systems, {})  # before any long run
    has_data = not all(map(is_map, systems.values()))
    for_maps = {name: x for name, x in kwargs.items() if not (has_data and name == "dim")}

    def apply(label: str, **changed: object) -> xr.Dataset:
        one = systems[label]
        return _apply(analyzer, one, args, (for_maps if is_map(one) else kwargs) | changed)

    results = _share_bins(_apply_each(apply, list(systems)), apply, _takes_bins(analyzer))
    _check_names(systems, results)
    joined = _join(list(results.values()))

    def along(values: Sequence[object], long_name: str) -> xr.Variable:
        return labels.coordinate("system", np.array(values), long_name)

    seeds = [result.attrs.get("seed", -1) for result in results.values()]
    coords = {
        "system": along(list(systems), "system"),
        "map_class": along([type(one).__name__ for one in systems.values()], "class of the map"),
        "seed": along(seeds, "seed, or -1 where none was used"),
    }
    if any(observed := _observed(systems, results)):
        coords["observed"] = along(observed, "what was observed")
    intervals = [
        time_axis_of(x).dt if isinstance(x, DiscreteMap) else None for x in systems.values()
    ]
    if any(intervals):
        coords["dt"] = along([dt or np.nan for dt in intervals], "time between samples of a flow")
    fixed = [_fixed(systems[label], result) for label, result in results.items()]
    for name in dict.fromkeys(name for one in fixed for name in one):
        values = [one.get(name, np.nan) for one in fixed]
        if not all(isinstance(value, float | int) for value in values):
            values = [str(one.get(name, "")) for one in fixed]
        taken = name in joined.variables or name in joined.dims or name in coords
        coords[f"parameter_{name}" if taken else name] = along(
            [value if isinstance(value, str) else float(value) for value in values], name
        )
    runs = {label: result.attrs for label, result in results.items()}
    joined.attrs = labels.provenance("compare", {}, systems=labels.to_json(runs))
    return joined.assign_coords(coords)


def _by_label(maps: object) -> dict[str, MapOrData]:
    if isinstance(maps, DiscreteMap | str) or not isinstance(maps, Iterable):
        raise TypeError("compare takes a dict or a list of maps.")
    pairs = maps.items() if isinstance(maps, Mapping) else [(type(m).__name__, m) for m in maps]
    systems = {str(label): one for label, one in pairs}
    if len(systems) < len(pairs):
        raise ValueError("Two of the maps would have the same label. Pass a dict that names each.")
    if not systems:
        raise ValueError("There are no maps to compare.")
    return systems


def _apply_each(apply: Callable[[str], xr.Dataset], names: list[str]) -> dict[str, xr.Dataset]:
    """Leave the result empty for a map without a law, unless none has one."""
    results, lawless = {}, []
    for label in names:
        try:
            results[label] = apply(label)
        except NoLawError as error:
            results[label] = xr.Dataset()
            lawless.append((label, error))
    if len(lawless) == len(names):
        raise lawless[0][1]
    for label, reason in lawless:
        warn(f"The result for {label} is NaN. {reason}", AssumptionWarning)
    return results


def _observables(result: xr.Dataset) -> list[str]:
    is_ours = "format_version" in result.attrs
    said = json.loads(result.attrs.get("options", "{}")).get("observe") if is_ours else None
    return [said] if isinstance(said, str) else list(said or ())


def _observed(systems: Mapping[str, MapOrData], results: Mapping[str, xr.Dataset]) -> list[str]:
    """Say what each system observed, and warn where one variable holds unlike things of maps."""
    said = {label: _observables(result) for label, result in results.items()}
    observed = {label: ", ".join(x) for label, x in said.items()}
    single = [k for k, x in said.items() if is_map(systems[k]) and len(x) == 1]
    for name in {name for label in single for name in results[label].data_vars} - _OF_ORBITS:
        seen = {label: observed[label] for label in single if name in results[label]}
        if len(set(seen.values())) > 1:
            listed = ", ".join(f"{x} in {label}" for label, x in seen.items())
            warn(
                f"Unlike things are compared: {listed}. Name one that all have, with observe=.",
                StatisticsWarning,
            )
            break
    return list(observed.values())


def _takes_bins(analyzer: Callable[..., xr.Dataset]) -> bool:
    return {"bins", "seed"} <= inspect.signature(analyzer).parameters.keys()


def _share_bins(
    results: dict[str, xr.Dataset], apply: Callable[..., xr.Dataset], can_repeat: bool
) -> dict[str, xr.Dataset]:
    """Count again, in bins that span them all, where each system chose its own."""
    edges: dict[str, list[np.ndarray]] = {}
    for result in results.values():
        for dim in (f"{x}" for x in result.dims if f"{x}_left" in result.coords):
            own = np.r_[result[f"{dim}_left"], result[f"{dim}_right"][-1:]]
            edges.setdefault(dim.removesuffix("_bin"), []).append(own)
    if all(np.array_equal(x, found[0]) for found in edges.values() for x in found):
        return results
    if not can_repeat:
        warn("The systems have unlike bins. Give the analyzer their edges.", StatisticsWarning)
        return results
    shared = {
        name: np.linspace(min(map(min, found)), max(map(max, found)), len(found[0]))
        for name, found in edges.items()
    }
    with collecting_warnings():  # the same orbits have given theirs
        return {
            label: apply(label, bins=shared, seed=result.attrs.get("seed"))
            for label, result in results.items()
        }


def _apply(
    analyzer: Callable[..., xr.Dataset],
    source: MapOrData,
    args: Sequence[object],
    kwargs: Mapping[str, object],
) -> xr.Dataset:
    if not is_map(source):
        call = inspect.signature(analyzer).bind(source, *args, **kwargs)
        for name in call.arguments.keys() & set(ONLY_FOR_MAPS):
            call.arguments[name] = None
        args, kwargs = call.args[1:], call.kwargs
    result = analyzer(source, *args, **kwargs)
    if isinstance(result, xr.DataArray) and result.name is not None:
        result = result.to_dataset()
    if not isinstance(result, xr.Dataset):
        advice = " A plot takes one for each system as a dict." * hasattr(result, "pdf")
        raise TypeError(
            f"The analyzer must return a Dataset, not a {type(result).__name__}.{advice}"
        )
    return result


def _parameters(system: MapOrData) -> dict[str, Parameter]:
    return system.parameters if isinstance(system, DiscreteMap) else {}


def _fixed(system: MapOrData, result: xr.Dataset) -> dict[str, Parameter]:
    """Return the parameters that neither the map nor the analyzer sweeps."""
    return {
        name: value
        for name, value in _parameters(system).items()
        if not isinstance(value, xr.DataArray) and name not in result.dims
    }


def _check_names(systems: Mapping[str, MapOrData], results: Mapping[str, xr.Dataset]) -> None:
    """Refuse a join that would put one map's values under another's labels."""
    swept: dict[Hashable, str] = {}
    dims: dict[Hashable, str] = {}
    for label, one in systems.items():
        for name, value in _parameters(one).items():
            if own := set(getattr(value, "dims", ())) - {"time"}:
                swept[name] = label
                dims |= dict.fromkeys(own, label)
    for label, result in results.items():
        if "system" in result.dims:
            raise ValueError(f"{label} has a dimension 'system' already. Rename it.")
        dims = dict.fromkeys(result.dims, label) | dims
    swept |= dims
    for label, one in systems.items():
        result = results.get(label, xr.Dataset())
        roles = dict.fromkeys(result.coords.keys() & dims.keys(), "a coordinate")
        roles |= dict.fromkeys(result.data_vars, "a variable")
        for name, value in _parameters(one).items():
            own = set(getattr(value, "dims", ()))
            if not own - {"time"}:
                roles[name] = (
                    "a varying parameter" if varies_in_time(value) else "a fixed parameter"
                )
            elif name in dims and name not in own:
                roles[name] = "swept along another dimension"
        for clash in sorted((roles.keys() & swept.keys()) - set(result.dims), key=str):
            raise ValueError(
                f"{clash!r} is swept in {swept[clash]} but is {roles[clash]} of {label}, so "
                "joining them would mislabel one. Sweep it alike in both, or analyze them apart."
            )


def _join(results: list[xr.Dataset]) -> xr.Dataset:
    """Concatenate, with NaN for each variable or coordinate that a result lacks."""
    auxiliary = {name for one in results for name in one.coords if name not in one.dims}
    aligned = xr.align(*(one.reset_coords() for one in results), join="outer")
    variables = {}
    for name in dict.fromkeys(name for one in aligned for name in one.data_vars):
        present = [one.variables[name] for one in aligned if name in one]
        sizes = {dim: size for variable in present for dim, size in variable.sizes.items()}
        missing = xr.Variable((), np.nan)
        parts = [one.variables.get(name, missing).set_dims(sizes) for one in aligned]
        if name in auxiliary and all(part.equals(parts[0]) for part in parts):
            variables[name] = present[0]
        else:
            values = np.stack([part.data for part in parts])
            variables[name] = xr.Variable(("system", *sizes), values, _shared_attributes(present))
    indexes = {dim: one.variables[dim] for one in reversed(aligned) for dim in one.xindexes}
    joined = xr.Dataset(variables, indexes).set_coords(auxiliary)
    for dim in indexes:
        present = [one.variables[dim] for one in results if dim in one.xindexes]
        joined.variables[dim].attrs = _shared_attributes(present)
    return joined


def _shared_attributes(variables: list[xr.Variable]) -> dict[Hashable, object]:
    """Return those of the first, but no unit that another lacks, as a map's does beside a flow."""
    attrs = dict(variables[0].attrs)
    if len({variable.attrs.get("units") for variable in variables}) > 1:
        attrs.pop("units", None)
    return attrs
