"""The abstract maps that all others descend from."""

from __future__ import annotations

import inspect
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, Self, dataclass_transform

import numpy as np

from homoclinic.core import parameters as values
from homoclinic.core.declaration import Declaration, declare
from homoclinic.core.distributions import Distribution
from homoclinic.core.heights import HeightLaw
from homoclinic.core.stepper import Stepper, jacobian_at
from homoclinic.engine.wide import Wide


class _Signature:
    """Shows a class's parameters to ``help`` and to notebooks."""

    def __get__(self, instance: object, owner: type[DiscreteMap]) -> inspect.Signature:
        empty, keyword = inspect.Parameter.empty, inspect.Parameter.KEYWORD_ONLY
        return inspect.Signature(
            [
                inspect.Parameter(
                    name, keyword, default=empty if one.default is values.REQUIRED else one.default
                )
                for name, one in owner._declaration.parameters.items()
            ]
        )


@dataclass_transform(kw_only_default=True, frozen_default=True)
class DiscreteMap(ABC):
    """A map in discrete time, as an immutable value.

    A subclass declares

    - its parameters, as annotated class attributes with their defaults;
    - ``state``, a dict of the state variables and their default start;
    - ``rule(self, <state variables>)``, which returns the new state;

    and it may add

    - methods marked ``@observable``;
    - ``limits``, a dict of the open interval that each parameter must lie in;
    - ``wide_range = True``, for arithmetic that neither underflows nor overflows;
    - its own `default_start`, `settling_time` and `height_law`.

    It inherits `replace`, `parameters`, `dimension`, `is_deterministic`, `jacobian` and `start`.
    A parameter may be a number, an array to sweep over, or a function of time.

    Examples
    --------
    >>> class Henon(hc.DiscreteMap):
    ...     a: float = 1.4
    ...     b: float = 0.3
    ...     state = {"x": 0.1, "y": 0.1}
    ...
    ...     def rule(self, x, y):
    ...         return 1 - self.a * x**2 + y, self.b * x
    >>> Henon(a=1.2)
    Henon(a=1.2, b=0.3)
    """

    state: ClassVar[Mapping[str, float | Wide]] = {}
    noise: ClassVar[Mapping[str, Distribution]] = {}
    limits: ClassVar[Mapping[str, tuple[float, float]]] = {}
    wide_range: ClassVar[bool] = False

    _declaration: ClassVar[Declaration] = Declaration({}, ())
    _has_phase: ClassVar[bool] = False
    _is_random: ClassVar[bool] = False
    __signature__ = _Signature()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        reserved = {*vars(DiscreteMap), *(("phase", "randomized") if cls._has_phase else ())}
        cls._declaration = declare(cls, reserved)
        if cls.noise and not cls._is_random:
            raise TypeError(f"{cls.__name__} declares noise, so it must subclass RandomMap.")
        if cls._has_phase and "phase" in cls.state:
            raise TypeError(
                f"{cls.__name__} may not call a state variable 'phase': it is reserved."
            )

    def __init__(self, /, *positional: Any, **parameters: Any) -> None:
        owner, declared = type(self).__name__, self._declaration.parameters
        choices = f"Choose from {', '.join(declared)}." if declared else "It has none."
        if positional:
            raise TypeError(f"{owner} takes its parameters by keyword. {choices}")
        if not self.state:
            raise TypeError(f'{owner} has no state. Declare it, as in `state = {{"x": 0.1}}`.')
        if self._is_random and not self.noise:
            raise TypeError(
                f'{owner} has no noise. Declare it, as in `noise = {{"kick": hc.Normal(0, 1)}}`.'
            )
        for name in parameters:
            if name not in declared:
                raise TypeError(f"{owner} has no parameter {name!r}. {choices}")
        for name, one in declared.items():
            value = parameters.get(name, one.default)
            if value is values.REQUIRED:
                raise TypeError(f"{owner}'s parameter {name} has no default, so it must be given.")
            vars(self)[name] = values.accept(owner, name, one, value)

    @abstractmethod
    def rule(self, *args: Any, **kwargs: Any) -> Any:
        """Return the state one step later, given the state variables and then any noise."""

    def default_start(self) -> Any:
        """Return the start of an orbit, in any form that ``u0`` takes. By default it is `state`."""
        return dict(self.state)

    def settling_time(self) -> Any:
        """Return the default transient.

        Unless this is overridden, a wide-range map then runs on until its logarithms stop drifting.
        """
        return 1000

    def height_law(self) -> HeightLaw | None:
        """Return the law of ``w`` that theory and estimators may assume, if there is one."""
        return None

    @property
    def parameters(self) -> dict[str, Any]:
        """The parameters, by name."""
        return {name: vars(self)[name] for name in self._declaration.parameters}

    @property
    def dimension(self) -> int:
        """The number of state variables."""
        return len(self.state)

    @property
    def is_deterministic(self) -> bool:
        """Whether the map is free of noise."""
        return not self.noise

    def replace(self, /, **parameters: Any) -> Self:
        """Return the same map with other values of some parameters.

        Examples
        --------
        >>> hc.HenonMap().replace(a=[1.0, 1.2])
        HenonMap(a=[1.0, 1.2], b=0.3)
        """
        return type(self)(**self.parameters | parameters)

    def jacobian(self, u: Any = None, *, seed: int = 0) -> np.ndarray:
        """Return the derivative of the rule at the state ``u``, as [new variable, old variable].

        Any swept dimensions come first. A random map takes the noise of the first step of ``seed``.

        Examples
        --------
        >>> hc.HenonMap().jacobian([1, 0])
        array([[-2.8,  1. ],
               [ 0.3,  0. ]])
        """
        return jacobian_at(self, u, seed)

    def start(self, u0: Any = None, seed: int | None = None) -> Stepper:
        """Return a stepper, which takes one orbit forward under your control.

        Examples
        --------
        >>> hc.LogisticMap(r=2).start(0.25).step().current_state
        (0.375,)
        """
        return Stepper(self, u0, seed)

    @classmethod
    def _inputs(cls) -> list[str]:
        """Name what the rule takes after the state."""
        return ["phase"] if cls._has_phase else list(cls.noise)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(
            f"{type(self).__name__} is immutable. For another {name}, use .replace({name}=...)."
        )

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable.")

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, DiscreteMap) or type(other) is not type(self):
            return NotImplemented
        return all(map(values.same, self.parameters.values(), other.parameters.values()))

    def __hash__(self) -> int:
        return hash((type(self), *(getattr(v, "shape", v) for v in self.parameters.values())))

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={values.show(v)}" for name, v in self.parameters.items())
        return f"{type(self).__name__}({listed})"

    def _repr_latex_(self) -> str:
        """Show a notebook the equations and the parameters."""
        from homoclinic.core.equations.display import latex

        return latex(self)


class RandomMap(DiscreteMap):
    """A map whose rule also takes noise, drawn afresh at each step.

    A subclass declares ``noise``, a dict of `Normal` or `Uniform` laws. Its ``rule`` takes those
    variables after the state. All else is as in `DiscreteMap`.

    Examples
    --------
    >>> class NoisyLogistic(hc.RandomMap):
    ...     r: float = 3.7
    ...     sigma: float = 0.001
    ...     state = {"x": 0.3}
    ...     noise = {"kick": hc.Normal(0, 1)}
    ...
    ...     def rule(self, x, kick):
    ...         return self.r * x * (1 - x) + self.sigma * kick
    >>> NoisyLogistic().is_deterministic
    False
    """

    _is_random = True
