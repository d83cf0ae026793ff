"""Turns an analyzer of a map with chunked parameters into a dask graph, one task for each chunk."""

import functools
import inspect
import itertools
import json
import sys
import uuid
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from operator import getitem
from typing import Any, ParamSpec

import numpy as np
import xarray as xr

from homoclinic import labels
from homoclinic.core import Batch, DiscreteMap, chunks_of, describe_inputs, unchunked
from homoclinic.engine import threads
from homoclinic.engine.wide import Wide
from homoclinic.errors import collecting_warnings, warn
from homoclinic.stream.orbits import dry_run

Given = ParamSpec("Given")
Arguments = dict[str, Any]
Chunks = dict[Hashable, tuple[int, ...]]
#: Takes a call's arguments and the options that it records, and gives those that all chunks share.
Settle = Callable[[Arguments, Arguments], Arguments]


def lazily(
    settle: Settle | None = None, over_starts: bool = True
) -> Callable[[Callable[Given, xr.Dataset]], Callable[Given, xr.Dataset]]:
    """Make an analyzer lazy for chunked parameters or starts. Its first argument is the map.

    The points of its sweep must be independent, and the shape of its result known beforehand. One
    that pools its starts is not lazy ``over_starts``.
    """

    def decorate(analyzer: Callable[Given, xr.Dataset]) -> Callable[Given, xr.Dataset]:
        signature = inspect.signature(analyzer)
        first = next(iter(signature.parameters))

        @functools.wraps(analyzer)
        def call(*args: Given.args, **kwargs: Given.kwargs) -> xr.Dataset:
            system = args[0] if args else kwargs.get(first)
            u0 = kwargs.get("u0") if over_starts else None
            if not isinstance(system, DiscreteMap) or not (chunks := _chunks(system, u0)):
                return analyzer(*args, **kwargs)
            arguments = signature.bind(*args, **kwargs)
            arguments.apply_defaults()
            return _defer(call, first, dict(arguments.arguments), chunks, settle)

        return call

    return decorate


def _chunks(system: DiscreteMap, u0: Any) -> Chunks:
    starts = (
        u0.values() if isinstance(u0, Mapping) else u0 if isinstance(u0, list | tuple) else [u0]
    )
    found: Chunks = {}
    for value in (*system.parameters.values(), *starts):
        found = chunks_of(value) | found
    found.pop("time", None)
    return found


def _part(value: Any, where: Mapping[Hashable, slice]) -> Any:
    """Return an argument at some points of the sweep, and in memory."""
    if isinstance(value, DiscreteMap):
        return value.replace(**_part(value.parameters, where))
    if isinstance(value, xr.DataArray):
        return unchunked(value.isel(where, missing_dims="ignore"))
    if isinstance(value, xr.Dataset):
        return value.isel(where, missing_dims="ignore").compute()
    if isinstance(value, Wide):
        return Wide(_part(value.mantissa, where), _part(value.exponent, where))
    if isinstance(value, Mapping):
        return {key: _part(item, where) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(_part(item, where) for item in value)
    return value


@dataclass(frozen=True)
class _Call:
    analyzer: Callable[..., xr.Dataset]
    arguments: Arguments

    def at(self, where: Mapping[Hashable, slice]) -> xr.Dataset:
        return self.analyzer(**_part(self.arguments, where))

    def template(self, chunks: Chunks) -> xr.Dataset:
        """Return the result at one point, with no step taken and so no meaning in its values."""
        with dry_run(), collecting_warnings(), np.errstate(all="ignore"):
            return self.at(dict.fromkeys(chunks, slice(1)))


def _task(where: dict[Hashable, slice], names: list[Hashable], call: _Call) -> dict[Any, Any]:
    # dask has a thread for each core already.
    with threads.single(), collecting_warnings() as caught:
        result = call.at(where)
    for message, category in caught:
        _tell_the_user(message, category)
    return {name: result[name].to_numpy() for name in names}


def _tell_the_user(message: str, category: type[Warning]) -> None:
    """Warn on the client, since nobody reads a worker's log."""
    if distributed := sys.modules.get("distributed"):
        try:
            distributed.get_worker()
        except ValueError:
            pass
        else:
            distributed.warn(message, category)
            return
    warn(message, category)


def _defer(
    analyzer: Callable[..., xr.Dataset],
    first: str,
    given: Arguments,
    chunks: Chunks,
    settle: Settle | None,
) -> xr.Dataset:
    loaded = _part(given, {})
    batch = Batch(loaded[first], loaded["u0"], loaded.get("seed"))
    if "seed" in given:
        given["seed"] = loaded["seed"] = batch.seed
    call = _Call(analyzer, loaded)
    template = call.template(chunks)
    options = json.loads(template.attrs["options"])
    if shared := settle and settle(given, options):
        call = _Call(analyzer, loaded | shared)
        template = call.template(chunks)

    parameters, u0, coords = describe_inputs(batch)
    whole = {name: x for name, x in loaded.items() if isinstance(x, xr.DataArray | Wide)}
    options |= {name: x for name, x in (whole | {"u0": u0}).items() if name in options}
    attrs = {"parameters": labels.to_json(parameters), "options": labels.to_json(options)}
    template = template.drop_vars([x for x in template.coords if str(x).startswith("input_")])
    variables = dict(template.variables)
    for name in variables.keys() & batch.grid.coords.keys():
        variables[name] = batch.grid.coords[name].copy(deep=False)
        variables[name].attrs = template[name].attrs
    swept = {
        name: variable
        for name, variable in variables.items()
        if chunks.keys() & variable.dims and name not in batch.grid.coords
    }
    variables |= _graph(call, swept, chunks, template.attrs["analyzer"])
    return xr.Dataset(
        {name: variables[name] for name in template.data_vars},
        {name: variables[name] for name in template.coords} | coords,
        template.attrs | attrs,
    )


def _graph(
    call: _Call, templates: dict[Hashable, xr.Variable], chunks: Chunks, label: str
) -> dict[Hashable, xr.Variable]:
    """Return the lazy variables. All of them share the one task of each chunk."""
    import dask.array
    from dask.highlevelgraph import HighLevelGraph

    name = f"{label}-{uuid.uuid4().hex}"
    edges = {dim: [0, *itertools.accumulate(sizes)] for dim, sizes in chunks.items()}
    places = [dict(zip(chunks, k, strict=True)) for k in np.ndindex(*map(len, chunks.values()))]
    tasks: dict[Any, Any] = {f"arguments-{name}": call}
    for number, place in enumerate(places):
        where = {dim: slice(*edges[dim][k : k + 2]) for dim, k in place.items()}
        tasks[name, number] = functools.partial(_task, where, list(templates)), f"arguments-{name}"
    variables = {}
    for order, (key, template) in enumerate(templates.items()):
        own = f"take-{name}{order:x}"
        layer = {
            (own, *(place.get(dim, 0) for dim in template.dims)): (getitem, (name, number), key)
            for number, place in enumerate(places)
        }
        graph = HighLevelGraph({name: tasks, own: layer}, {name: set(), own: {name}})
        sizes = [chunks.get(dim, (size,)) for dim, size in template.sizes.items()]
        meta = np.empty((0,) * template.ndim, template.dtype)
        array = dask.array.Array(graph, own, sizes, meta=meta)
        variables[key] = xr.Variable(template.dims, array, template.attrs)
    return variables
