"""Makes xarray objects from parts that are known to fit, without the checks that cost a short call.

It takes xarray's inner constructor, and its public one wherever that is not as expected.
"""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
import xarray as xr


def variable(dims: tuple[Hashable, ...], values: np.ndarray, attrs: dict[str, str]) -> xr.Variable:
    """Return a variable. Numbers are taken as they are."""
    return xr.Variable(dims, values, attrs, fastpath=values.dtype.kind in "biuf")


def dataset(
    variables: Mapping[str, xr.Variable],
    coords: Mapping[Hashable, xr.Variable],
    attrs: Mapping[str, object],
) -> xr.Dataset:
    """Return what ``xr.Dataset(variables, coords, attrs)`` does."""
    sizes: dict[Hashable, int] = {}
    every: dict[Hashable, xr.Variable] = {**variables, **coords}  # type: ignore[dict-item]
    is_plain = len(every) == len(variables) + len(coords) and hasattr(
        xr.Dataset, "_construct_direct"
    )
    for one in every.values():
        is_plain &= one.dtype.kind in "biuf"
        for dim, size in zip(one.dims, one.shape, strict=True):
            is_plain &= sizes.setdefault(dim, size) == size
    indexed = sizes.keys() & every.keys()
    if not is_plain or any(dim not in coords or coords[dim].dims != (dim,) for dim in indexed):
        return xr.Dataset(variables, coords, dict(attrs))
    indexes: dict[Hashable, xr.Index] = {}
    for name, one in coords.items():
        if name in indexed:
            index = xr.indexes.PandasIndex(
                pd.Index(one.data, name=name), name, one.dtype, fastpath=True
            )
            indexes[name], every[name] = index, index.create_variables({name: one})[name]
        else:
            every[name] = one.copy(deep=False)
    return xr.Dataset._construct_direct(every, set(coords), sizes, dict(attrs), indexes)
