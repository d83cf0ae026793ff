"""Gives result variables names that netCDF accepts, whatever a user's series is called."""

import re
import unicodedata
from collections.abc import Hashable, Iterable

import xarray as xr


def with_saveable_names(result: xr.Dataset, ours: Iterable[Hashable]) -> xr.Dataset:
    """Rename those of our names that could not be saved. ``result[name]`` still finds them."""
    renamed: dict[Hashable, Hashable] = {}
    for name in sorted(
        x for x in ours if isinstance(x, str) and not (x.isascii() and x.isidentifier())
    ):
        new = re.sub(r"[/\x00-\x1f\x7f]|^[^\w\x80-\U0010ffff]|\s$", "_", name)
        if (new := unicodedata.normalize("NFC", new)) != name:
            new = re.sub(r"\s", "_", new)  # netCDF cannot mark a name with a space as a coordinate
            while new in result.variables or new in renamed.values():
                new = f"_{new}"
            renamed[name] = new
    if renamed:
        result = result.rename(renamed)
        # A subclass of Dataset could do the same, but would not equal the reopened file.
        result._variables = _Aliased(result._variables, renamed)
    return result


class _Aliased(dict[Hashable, xr.Variable]):
    """Variables that also answer to their names as version 0.1.0 gave them."""

    def __init__(self, variables: dict[Hashable, xr.Variable], old: dict[Hashable, Hashable]):
        super().__init__(variables)
        self._old = old

    def __missing__(self, name: Hashable) -> xr.Variable:
        if name not in self._old:
            raise KeyError(name)
        return self[self._old[name]]

    def __reduce__(self) -> tuple[object, ...]:
        return dict, (dict(self),)
