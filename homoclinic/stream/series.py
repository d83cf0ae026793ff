"""Turns data of any kind into named DataArrays."""

from collections.abc import Hashable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr


def named_series(data: Any, dim: Hashable) -> dict[str, xr.DataArray]:
    """Return each series of real numbers that runs along ``dim``. A missing value is NaN."""
    if not isinstance(data, xr.DataArray | xr.Dataset) and not isinstance(dim, str):
        raise _first_axis_only(dim)
    if isinstance(data, pd.DataFrame):
        numeric = data.select_dtypes(["number", "bool"])
        names = pd.Index([str(name) for name in numeric.columns])
        if names.has_duplicates:
            raise ValueError(
                f"Two columns are called {names[names.duplicated()][0]!r}. Rename one."
            )
        data = xr.Dataset({str(name): _as_array(column, dim) for name, column in numeric.items()})
    if isinstance(data, xr.Dataset):
        series = {
            str(name): array
            for name, array in data.data_vars.items()
            if dim in array.dims and array.dtype.kind in "biuf"
        }
        if not series:
            raise ValueError(
                f"The Dataset has no numbers along {dim!r}. Pass dim= one of {list(data.dims)}."
            )
        return series
    array = _as_array(data, dim)
    if array.dims == ("dim_0",) and dim != "dim_0":
        array = array.rename(dim_0=dim)
    if dim not in array.dims:
        raise ValueError(
            f"The data have no dimension {dim!r}. Pass dim= one of {list(array.dims)}."
        )
    if array.dtype.kind not in "biuf":
        raise TypeError(f"The source must be a map or real numbers, not {array.dtype} values.")
    return {"x" if array.name is None else str(array.name): array}


def _as_array(data: Any, dim: Hashable) -> xr.DataArray:
    if isinstance(data, xr.DataArray):
        return data
    if isinstance(data, pd.Series):
        numeric = pd.api.types.is_any_real_numeric_dtype(data) or pd.api.types.is_bool_dtype(data)
        values = data.to_numpy(np.float64, na_value=np.nan) if numeric else data.to_numpy()
        times = {} if data.index.nlevels > 1 else {dim: (dim, data.index)}
        return xr.DataArray(values, times, [dim], data.name)
    values = data if hasattr(data, "chunks") else np.asanyarray(data)
    if isinstance(getattr(values, "_meta", None), np.ma.MaskedArray):
        import dask.array  # older versions of xarray would drop a lazy mask

        values = dask.array.ma.filled(values.astype(np.float64), np.nan)
    if values.ndim == 0:
        raise TypeError(f"The source must be a map or a series of numbers, not {data!r:.60}.")
    if values.dtype == object and all(x is None or isinstance(x, Real) for x in values.flat):
        values = values.astype(np.float64)
    if values.ndim == 2 and 1 in values.shape:  # a row or a column is one series
        values = values.reshape(-1)
    if values.ndim > 1 and dim not in ("time", "dim_0"):
        raise _first_axis_only(dim)
    dims = [dim, *(f"dim_{axis}" for axis in range(1, values.ndim))]
    return xr.DataArray(values, dims=dims, name="x")  # or a dask array would lend its hash


def _first_axis_only(dim: Hashable) -> TypeError:
    return TypeError(
        f"dim={dim!r} names no dimension: in unlabelled data, time runs along the first axis. "
        "Transpose them, or pass an xarray.DataArray."
    )
