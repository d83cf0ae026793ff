"""Copies a user's code and data, so that a lazy result has the numbers that it would have now.

A rule may read a global that has changed by the time the result is computed.
"""

import sys
from dataclasses import is_dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from homoclinic.engine.tracing.copies import Copier, Original


def snapshot(value: Original) -> Original:
    """Return a copy that no later change to the user's variables can reach."""
    return _Snapshot()(value)


class _Snapshot(Copier):
    """Copies data too, and what we have made of the user's code, such as the map of a flow."""

    def copy(self, value: Any) -> Any:
        if isinstance(value, np.ndarray | set | pd.Series | pd.DataFrame | xr.DataArray):
            return self.once(value, value.copy)
        return super().copy(value)

    def copies_class(self, cls: type) -> bool:
        is_listed = vars(sys.modules.get(cls.__module__, sys)).get(cls.__name__) is cls
        is_made = cls.__module__.startswith("homoclinic") and not is_listed
        return (is_made and "__slots__" not in vars(cls)) or super().copies_class(cls)

    def copies_instance(self, value: object) -> bool:
        is_our_record = is_dataclass(value) and type(value).__module__.startswith("homoclinic")
        return is_our_record or super().copies_instance(value)
