"""Reads ``threshold`` or ``ratio``, and lays its values out beside a sweep."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from homoclinic.core.starts import wide_array
from homoclinic.engine.wide import Wide
from homoclinic.grid import Grid
from homoclinic.labels import Field

RATIO_OF_W = (
    "ratio is a multiple of the geometric mean of r, but this series is w = -log r. Pass "
    "observe='r', or give a threshold on w with tail='lower'."
)


class Thresholds:
    """What the caller gave to say what counts as an event.

    Attributes
    ----------
    kind
        ``"threshold"``, or ``"ratio"`` if the values are multiples of a geometric mean.
    values
        As [point, level].
    sizes, coords
        The dimensions that the levels add.
    """

    def __init__(self, grid: Grid, threshold: Any, ratio: Any) -> None:
        if (threshold is None) == (ratio is None):
            raise TypeError(
                "Give exactly one of threshold and ratio, to say what counts as an event."
            )
        self.kind = kind = "threshold" if ratio is None else "ratio"
        given = wide_array(kind, kind, threshold if ratio is None else ratio)
        if np.isnan(given.mantissa).any():
            raise ValueError(f"{kind} may not be NaN.")
        if kind == "ratio" and not ((given.mantissa > 0) & np.isfinite(given.mantissa)).all():
            raise ValueError(f"ratio must be positive and finite, not {ratio}.")
        self.sizes: dict[Hashable, int] = {}
        self.coords: dict[Hashable, xr.Variable] = {}
        if isinstance(array := given.mantissa, xr.DataArray):
            if "time" in array.dims:
                raise ValueError(f"{kind} may not vary in time. Subtract it from the data instead.")
            Grid({"the source": grid.template(), kind: array})  # they must align
            self.sizes = {dim: size for dim, size in array.sizes.items() if dim not in grid.sizes}
            self.coords = {dim: array[dim].variable for dim in self.sizes if dim in array.coords}
        mantissa, exponent = (
            grid.flatten(part, list(self.sizes)).reshape(grid.size, -1)
            for part in (given.mantissa, given.exponent)
        )
        self.values = Wide(mantissa, exponent)

    def label(
        self, fields: dict[str, Field], name: str, levels: np.ndarray, logs: np.ndarray
    ) -> dict[str, Field]:
        """Spread fields of [point, level, ...] over the levels' dimensions, and add the levels."""
        fields = fields | {
            "event_level": Field(levels, f"level of an event in {name}"),
            "log_event_level": Field(logs, f"logarithm of the level of an event in {name}"),
        }
        return {
            key: Field(
                values.reshape(len(values), *self.sizes.values(), *values.shape[2:]),
                long_name,
                (*self.sizes, *dims),
            )
            for key, (values, long_name, dims, _) in fields.items()
        }
