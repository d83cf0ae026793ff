"""Makes a `Flow` of a right-hand side that is written as for ``scipy.integrate.solve_ivp``."""

import functools
import inspect
import math
import numbers
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, TypeAlias, cast

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from homoclinic.arithmetic.domain import is_undefined
from homoclinic.arithmetic.values import Value
from homoclinic.core import DiscreteMap, Flow, Schedule, calls, initial, real_array, reserved_names
from homoclinic.core.parameters import array_record, is_array
from homoclinic.results import labels

#: ``rhs(t, u, **parameters)`` gives du/dt.
RightHandSide: TypeAlias = Callable[..., ArrayLike]
#: One state of a flow, in order or by name.
Point: TypeAlias = ArrayLike | Mapping[str, float]
Parameters: TypeAlias = Mapping[str, object] | None
#: What is made of a function: a flow, a map, or only a result. A map may have a parameter with one
#: of a flow's own names, and a result any argument at all.
Purpose: TypeAlias = Literal["flow", "map", "result"]


@dataclass(frozen=True)
class FunctionSpec:
    """A function, and how a flow calls it.

    Attributes
    ----------
    start
        The default start, by variable.
    arguments
        The function's name for each parameter of the flow.
    constants
        Its other arguments.
    """

    function: RightHandSide
    start: dict[str, float]
    arguments: dict[str, str]
    constants: dict[str, object]

    @property
    def name(self) -> str:
        """The name of the function."""
        return getattr(self.function, "__name__", type(self.function).__name__)


class FunctionFlow(Flow):
    """The flow of a function."""

    _spec: ClassVar[FunctionSpec]
    #: The call that made the class.
    _remake: ClassVar[Callable[[], Flow]]

    def rhs(self, *state: Value, time: Value = 0.0) -> Value:
        """Return the rates of change."""
        function, keywords = self._spec.function, arguments_of(self)
        if calls.is_traced([*state, time, *keywords.values()]):
            function = calls.with_stand_ins(getattr(function, "py_func", function))  # numba's
        # The function may write into its u, and may return the same array each time.
        slopes: Any = function(time, calls.as_array(state), **keywords)
        return list(slopes) if isinstance(slopes, list | tuple) or np.ndim(slopes) else [slopes]

    def _provenance(self) -> dict[str, object]:
        start = labels.to_json({"u0": self._spec.start})
        return super()._provenance() | {"flow": self._spec.name, "flow_options": start}

    def __reduce_ex__(self, protocol: Any) -> Any:
        if "_remake" not in vars(type(self)):  # a user's subclass
            return super().__reduce_ex__(protocol)
        return type(self)._remake, (), vars(self)


def from_function(rhs: RightHandSide, u0: Point, parameters: Parameters = None) -> Flow:
    """Return the `Flow` of a right-hand side in the style of ``scipy.integrate.solve_ivp``.

    Its parameters are those given, and the arguments of ``rhs`` whose defaults are numbers. Set
    ``dt``, the solver's keywords and any sweep with ``replace``.

    Parameters
    ----------
    rhs : callable
        ``rhs(t, u, **parameters)`` gives du/dt. The flow is forced if that depends on ``t``.
    u0 : sequence or dict
        The default start. A dict names the variables, in the order of ``u``. Otherwise they are x,
        y and z or, if there are more, x1, x2, ….
    parameters : dict, optional
        Keyword arguments of ``rhs``. Bind an array with ``functools.partial`` instead.

    Examples
    --------
    >>> def decay(t, u, rate=1.0):
    ...     return -rate * u
    >>> flow = hc.flows.from_function(decay, [1.0]).replace(rate=np.log(2), dt=1)
    >>> hc.trajectory(flow, 3).x.values.round(8)
    array([1.   , 0.5  , 0.25 , 0.125])
    """
    if isinstance(rhs, Flow):
        raise TypeError(f"{type(rhs).__name__} is a flow already. Change it with .replace.")
    return as_flow(rhs, u0, parameters, "flow")


def as_flow(
    rhs: Flow | RightHandSide,
    point: Any,
    parameters: Parameters,
    purpose: Purpose,
    what: str = "u0",
    **keywords: object,
) -> Flow:
    """Return a flow with these parameters, and with those of its ``keywords`` that are not None.

    That of a function starts at ``point``, which errors call ``what``. A `Flow` keeps its start.
    """
    if not isinstance(parameters, Mapping | None):
        raise TypeError(
            f"parameters must be a dict of the arguments of rhs, not {parameters!r:.60}."
        )
    given = {name: x for name, x in keywords.items() if x is not None}
    if isinstance(rhs, Flow):
        return rhs.replace(**{**(parameters or {}), **given})
    if isinstance(rhs, type) and issubclass(rhs, Flow):
        raise TypeError(f"Pass a flow, such as {rhs.__name__}(), and not its class.")
    if not callable(rhs) or (isinstance(rhs, type) and issubclass(rhs, DiscreteMap)):
        raise TypeError(
            f"This needs a flow, or a function rhs(t, u) that gives du/dt, not {rhs!r:.60}."
        )
    start, values = _read_start(point, what), _with_defaults(rhs, parameters or {})
    spec = _sort_arguments(rhs, start, values, purpose)
    defaults = {name: values[argument] for name, argument in spec.arguments.items()}
    body = {
        "__doc__": rhs.__doc__,
        "__module__": __name__,
        "__annotations__": (kinds := _kinds(spec, defaults)),
        "state": start,
        "_spec": spec,
        "_made_of": (spec, kinds),
        "_remake": staticmethod(
            functools.partial(from_function, rhs, start, dict(parameters or {}))
        ),
        "_sources": [getattr(rhs, "py_func", rhs), getattr(rhs, "func", None), type(rhs).__call__],
    }
    flow = cast(Flow, type(f"{_title(spec)}Function", (FunctionFlow,), body | defaults)(**given))
    if not calls.is_traced([*start.values(), *defaults.values()]):
        _check_slopes(spec, arguments_of(cast(Flow, calls.at_one_point(flow))), what)
    return flow


def arguments_of(flow: Flow) -> dict[str, Any]:
    """Return a flow's parameters as its author names them, with a function's other arguments."""
    if not isinstance(flow, FunctionFlow):
        return flow.parameters
    names = public_names(flow)
    return flow._spec.constants | {names[name]: x for name, x in flow.parameters.items()}


def public_names(flow: Flow) -> dict[str, str]:
    """Return the author's name for each parameter. One that clashed has another in the flow."""
    aliases = flow._spec.arguments if isinstance(flow, FunctionFlow) else {}
    return {name: aliases.get(name, name) for name in flow.parameters}


def name_of(flow: Flow) -> str:
    """Return the name of a flow's class, or of its function."""
    return flow._spec.name if isinstance(flow, FunctionFlow) else type(flow).__name__


def title_of(flow: Flow) -> str:
    """Return that name as the first part of another class's."""
    if isinstance(flow, FunctionFlow):
        return _title(flow._spec)
    return type(flow).__name__.removesuffix("Flow")


def provenance(flow: Flow, analyzer: str, options: Mapping[str, object]) -> dict[str, object]:
    """Return the attributes of a result that a function of `hc.flows` made of a flow."""
    arguments = arguments_of(flow)
    if not isinstance(flow, FunctionFlow):  # whose arrays are as they were passed
        arguments |= {k: array_record(x) for k, x in arguments.items() if is_array(x)}
    parameters = labels.to_json(arguments)
    return labels.provenance(analyzer, options, flow=name_of(flow), parameters=parameters)


def _title(spec: FunctionSpec) -> str:
    words = re.findall(r"[^\W_]+", getattr(spec.function, "__name__", "").replace("<lambda>", ""))
    return "".join(map(str.capitalize, words))


def _read_start(point: Any, what: str) -> dict[str, float]:
    if point is None:
        raise TypeError(f"With a function, give {what}, which also tells its number of variables.")
    named = point if isinstance(point, Mapping) else None
    state = np.array(real_array(what, point if named is None else list(named.values())), ndmin=1)
    if state.ndim != 1 or not np.isfinite(state).all():
        raise ValueError(f"{what} must be one point of one or more finite numbers.")
    usual = "xyz"[: len(state)] if len(state) < 4 else [f"x{k + 1}" for k in range(len(state))]
    return dict(zip(named or usual, state.tolist(), strict=True))


def _with_defaults(rhs: RightHandSide, given: Mapping[str, object]) -> dict[str, object]:
    """Return the arguments after (t, u) whose defaults are numbers, updated by those given."""
    signature = inspect.signature(rhs)
    try:
        signature.bind(0.0, None, **given)
    except TypeError as error:
        raise TypeError(
            f"rhs is called as rhs(t, u, **parameters), but it takes {signature}: {error}."
        ) from None
    rest = list(signature.parameters.values())[2:]
    defaults = {one.name: one.default for one in rest if isinstance(one.default, numbers.Real)}
    return {**defaults, **given}


def _sort_arguments(
    rhs: RightHandSide, start: dict[str, float], values: dict[str, object], purpose: Purpose
) -> FunctionSpec:
    """Decide which arguments become parameters of the flow, and under which names."""
    spec = FunctionSpec(rhs, start, {}, {})
    of_flows, of_maps = reserved_names(Flow), {*reserved_names(DiscreteMap), *start}
    for name, value in values.items():
        is_parameter = isinstance(value, numbers.Real | str | xr.DataArray | Schedule)
        is_hidden = name.startswith("_") or (isinstance(value, float) and math.isinf(value))
        if is_hidden or (purpose == "result" and (name in of_maps or not is_parameter)):
            spec.constants[name] = value
        elif not is_parameter:
            raise TypeError(
                f"The parameter {name} must be one number, not {value!r:.60}. To sweep it, call "
                f".replace({name}=...) on the {purpose}. Bind anything else with functools.partial."
            )
        elif name in of_maps or (purpose == "flow" and name in of_flows):
            meaning = "is a variable too" if name in start else f"is reserved in a {purpose}"
            raise TypeError(
                f"{spec.name} has the parameter {name!r}, but that name {meaning}. Rename it, or "
                "call the function from a lambda that does."
            )
        else:
            spec.arguments[_unused(name, {*values, *start}) if name in of_flows else name] = name
    return spec


def _unused(name: str, taken: Collection[str]) -> str:
    return _unused(f"{name}_", taken) if name in taken else name


def _kinds(spec: FunctionSpec, defaults: Mapping[str, object]) -> dict[str, type]:
    """Return each parameter's type. A whole number is a float, unless it counts or indexes."""
    kinds = {k: type(x) if isinstance(x, bool | str) else float for k, x in defaults.items()}
    plain = {
        spec.arguments[name]: _one_value(value) for name, value in defaults.items()
    } | spec.constants
    if calls.is_traced(plain.values()):
        return kinds
    for name, value in defaults.items():
        if isinstance(value, numbers.Integral) and kinds[name] is float:
            try:
                _slopes_at_start(spec, plain | {spec.arguments[name]: float(value)})
            except (TypeError, IndexError):
                kinds[name] = int
    return kinds


def _one_value(value: object) -> object:
    first = initial(value)
    return float(first.min()) if isinstance(first, xr.DataArray) else first


def _slopes_at_start(spec: FunctionSpec, keywords: Mapping[str, object]) -> np.ndarray:
    """Return du/dt, which is NaN where `math` and Python's own floats raise."""
    start = np.array(list(spec.start.values()))
    try:
        return np.asarray(spec.function(0.0, start, **keywords), np.float64)
    except (OverflowError, ZeroDivisionError, ValueError) as error:
        if not is_undefined(error):
            raise
        return np.full(len(start), np.nan)


def _check_slopes(spec: FunctionSpec, keywords: Mapping[str, object], what: str) -> None:
    slopes, count = _slopes_at_start(spec, keywords), len(spec.start)
    if slopes.shape != (count,) and not slopes.size == count == 1:
        raise ValueError(
            f"{spec.name} returned the shape {slopes.shape}, but {what} has {count} values."
        )
    if not np.isfinite(slopes).all():
        raise ValueError(f"{spec.name} is not finite at {what}.")
