"""Turns a state that holds complex numbers or arrays into real variables, and back.

A complex ``z`` becomes ``z_real`` and ``z_imag``, and an array ``x`` becomes ``x[0]``, ``x[1]``, …
The engine and the analyzers know only those.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from homoclinic.arithmetic.values import Value, Values
from homoclinic.arithmetic.wide import Wide, part
from homoclinic.engine.tracing.arrays import Scalar, elementwise
from homoclinic.engine.tracing.complexes import Complex


class Real(NamedTuple):
    """A real number or array of the state: a variable, or one part of a complex one.

    Attributes
    ----------
    owner
        The state variable.
    sizes
        Its dimensions in results.
    elements
        The names of its real variables.
    """

    owner: str
    sizes: dict[str, int]
    elements: list[str]

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape that the rule sees."""
        return tuple(self.sizes.values())


class Variables:
    """The layout of a state.

    Attributes
    ----------
    reals, arrays
        Each `Real` by the name that results give it, and those among them that are arrays.
    parts
        The names of the one or two reals of each state variable.
    usual
        The class's own start of each real variable.
    """

    def __init__(self, owner: str, state: Mapping[str, Any]) -> None:
        self._owner = owner
        self.reals: dict[str, Real] = {}
        self.parts: dict[str, list[str]] = {}
        for name, value in state.items():
            shape = np.shape(value.mantissa if isinstance(value, Wide) else value)
            dims = [f"{name}_index{k if len(shape) > 1 else ''}" for k in range(len(shape))]
            is_complex = not isinstance(value, Wide) and np.iscomplexobj(value)
            self.parts[name] = [f"{name}_real", f"{name}_imag"] if is_complex else [name]
            for own in self.parts[name]:
                elements = [f"{own}{list(index) or ''}" for index in np.ndindex(shape)]
                self.reals[own] = Real(name, dict(zip(dims, shape, strict=True)), elements)
        self.arrays = {name: real for name, real in self.reals.items() if real.sizes}
        self.names = [name for real in self.reals.values() for name in real.elements]
        self.is_plain = self.names == list(state)
        self.usual: dict[str, float | Wide] = self.split(state)

    def elements(self, name: str) -> list[str]:
        """Return the real variables that a name stands for. Any other name stands for itself."""
        reals = self.parts.get(name, [name])
        return [
            x for own in reals for x in (self.reals[own].elements if own in self.reals else [own])
        ]

    def pack(self, values: Values) -> dict[str, Value]:
        """Return the state as a rule takes it, from the real variables in order."""
        if self.is_plain:
            return dict(zip(self.names, values, strict=True))
        is_traced, remaining = isinstance(values[0], Scalar), iter(values)
        reals: dict[str, Any] = {}
        for name, real in self.reals.items():
            own = [next(remaining) for _ in real.elements]
            if real.sizes and not is_traced:
                reals[name] = np.array([float(x) for x in own]).reshape(real.shape)
            else:
                reals[name] = (
                    elementwise(lambda x: x, [own]).reshape(real.shape) if real.sizes else own[0]
                )
        packed = {}
        for name, (first, *second) in self.parts.items():
            if second and is_traced:
                packed[name] = elementwise(Complex, [reals[first], reals[second[0]]])
            elif second:
                packed[name] = np.asarray(reals[first]) + 1j * np.asarray(reals[second[0]])
            else:
                packed[name] = reals[first]
        return packed

    def unpack(self, new: Values, method: str = "rule") -> list[Value]:
        """Return the real variables, from what a rule gave for each state variable."""
        if self.is_plain:
            return list(new)
        values = []
        for (name, parts), value in zip(self.parts.items(), new, strict=True):
            shape = self.reals[parts[0]].shape
            if shape and np.shape(value) not in (shape, ()):
                raise ValueError(
                    f"{self._owner}.{method} returned the shape {np.shape(value)} for {name}, "
                    f"whose shape is {shape}."
                )
            items = list(np.broadcast_to(np.asarray(value), shape).flat) if shape else [value]
            if len(parts) == 2:
                items = [getattr(x, "real", x) for x in items] + [
                    getattr(x, "imag", 0.0) for x in items
                ]
            values += items
        return values

    def split(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Return starts by real variable. A further axis of an array holds several starts."""
        found = {}
        for name, value in given.items():
            parts = self.parts.get(name, [name])
            if parts[0] not in self.reals or (len(parts) == 1 and name not in self.arrays):
                found[name] = value
                continue
            real = self.reals[parts[0]]
            if not isinstance(value, xr.DataArray | Wide):
                value = self._labelled(name, real, value)
            sides = [value, 0.0] if isinstance(value, Wide) else [value.real, value.imag]
            for own, side in zip(parts, sides if len(parts) == 2 else [value], strict=True):
                found |= zip(self.reals[own].elements, self._each(name, real, side), strict=True)
        return found

    def _labelled(self, name: str, real: Real, value: Any) -> np.ndarray | xr.DataArray:
        array = np.asarray(value)
        if array.ndim == len(real.shape) + 1:
            return xr.DataArray(array, dims=[f"{real.owner}0", *real.sizes])
        if array.dtype.kind not in "iufc":
            raise TypeError(f"The start of {self._owner}'s {name} must be numbers: {value!r:.60}.")
        return array

    def _each(self, name: str, real: Real, value: Any) -> list[Any]:
        if isinstance(value, xr.DataArray):
            if (
                value.ndim == len(real.shape)
                and value.shape == real.shape
                and value.dims[:1] == ("dim_0",)
            ):
                value = value.to_numpy()
            elif not real.sizes.keys() & value.sizes.keys():
                return [value] * len(real.elements)
        is_labelled = isinstance(value, xr.DataArray)
        shape = np.shape(value.mantissa if isinstance(value, Wide) else value)
        if (tuple(map(value.sizes.get, real.sizes)) if is_labelled else shape) not in (
            real.shape,
            (),
        ):
            raise ValueError(
                f"The start of {self._owner}'s {name} has the shape {shape}, and not {real.shape}. "
                "For many starts, add one axis in front, or pass a DataArray."
            )
        if is_labelled:
            places = (dict(zip(real.sizes, k, strict=True)) for k in np.ndindex(real.shape))
            return [value.isel(place, drop=True) for place in places]
        if isinstance(value, Wide):
            return [part(value, k if shape else ...) for k in np.ndindex(real.shape)]
        return list(np.broadcast_to(value, real.shape).flat)

    def spread(self, orbit: xr.Dataset) -> xr.Dataset:
        """Return a result with each array of the state as its elements."""
        for name, real in self.arrays.items():
            for prefix in ("", "log_abs_"):
                if prefix + name in orbit:
                    own = self._each(name, real, orbit[prefix + name])
                    elements = {
                        prefix + k: x.variable for k, x in zip(real.elements, own, strict=True)
                    }
                    orbit = orbit.drop_vars(prefix + name).assign(elements)
        return orbit
