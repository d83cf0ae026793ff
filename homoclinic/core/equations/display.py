"""Lays out what a notebook shows of a map: its name, its equations and its parameters."""

import itertools
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr

from homoclinic.core.base import DiscreteMap
from homoclinic.core.declaration import declaration_of
from homoclinic.core.distributions import Normal, Uniform
from homoclinic.core.equations.formulas import Formulas, formulas_of
from homoclinic.core.equations.idioms import tidied
from homoclinic.core.equations.printer import Printer
from homoclinic.core.equations.spelling import Name, number, spelled, text
from homoclinic.core.parameters import Parameter
from homoclinic.engine.lock import LOCK
from homoclinic.engine.tracing.graph import Symbol, ordered

# Sizes count the symbols and operations that would be printed.
_LARGEST_REPEATED = 9
_LARGEST_LINE = 44
_MOST_LINES = 40
_PARAMETERS_IN_A_LINE = 6


def latex(system: DiscreteMap) -> str:
    """Return the display. Whatever is wrong with a rule is left for a run to report."""
    cls = type(system)
    observables = [*declaration_of(cls).observables, "r", "w"]
    names = spelled(
        dict.fromkeys([*cls.state, *declaration_of(cls).inputs, *system.parameters, *observables])
    )
    time = next((letter for letter in "ntkjm" if letter not in names), r"\mathrm{step}")
    try:
        with LOCK, warnings.catch_warnings(action="ignore"):
            formulas = formulas_of(system)
        lines = [] if formulas is None else _equations(system, formulas, names, time)
    except Exception:
        lines = []
    if not lines:
        lines = [r"& \text{The rule cannot be traced, so its equations are not shown.}"]
    elif len(lines) > _MOST_LINES:
        lines = [r"& \text{The rule is too long to show.}"]
    lines += [rf"{names[name].at(time)} &\sim {_law(law)}" for name, law in cls.noise.items()]
    values = [f"{names[name].at()} {_value(value)}" for name, value in system.parameters.items()]
    for start in range(0, len(values), _PARAMETERS_IN_A_LINE):
        lines.append("& " + r", \quad ".join(values[start : start + _PARAMETERS_IN_A_LINE]))
    title = text(cls.__name__).replace("mathrm", "mathbf", 1)
    body = " \\\\\n".join([f"& {title}", *lines])
    return f"$\\displaystyle \\begin{{aligned}}\n{body}\n\\end{{aligned}}$"


def _equations(
    system: DiscreteMap, formulas: Formulas, names: dict[str, Name], time: str
) -> list[str]:
    printer = Printer(
        {
            symbol.index: names[name].at() if name in system.parameters else names[name].at(time)
            for name, symbol in formulas.inputs.items()
        }
    )
    letters = _free_names(names)

    def define(left: Sequence[str], right: Sequence[Symbol]) -> list[str]:
        parts = []
        for part in _parts(right, printer):
            shown = printer(part)
            printer.names[part.index] = next(letters)
            parts.append(f"{printer.names[part.index]} &= {shown}")
        return [f"{a} &= {printer(b)}" for a, b in zip(left, right, strict=True)] + parts

    sides = {names[name].at(f"{time}+1"): value for name, value in formulas.rule.items()}
    if formulas.phase is not None:
        sides[names["phase"].at(time)] = formulas.phase
    lines = define(list(sides), tidied(list(sides.values())))
    for name, expression in formulas.observables.items():
        (value,) = tidied([expression])
        lines += define([names[name].at(time)], [value])
        if value.arguments:  # so that w is written in terms of r
            printer.names[value.index] = names[name].at(time)
    return lines


def _free_names(names: dict[str, Name]) -> Iterator[str]:
    stems = {name.stem for name in names.values()}
    stem = next((letter for letter in "uvqsg" if letter not in stems), r"\mathcal{U}")
    return (f"{stem}_{{{count}}}" for count in itertools.count(1))


def _parts(roots: Sequence[Symbol], printer: Printer) -> list[Symbol]:
    """Choose the subexpressions that get a name and a line, each after those that it uses."""
    symbols = ordered(roots)
    uses = Counter(root.index for root in roots)
    uses.update(index for symbol in symbols for index in {x.index for x in symbol.arguments})
    sizes: dict[int, int] = {}
    chosen: set[int] = set()

    def choose(symbol: Symbol) -> None:
        chosen.add(symbol.index)
        sizes[symbol.index] = 1

    def size_of(symbol: Symbol) -> int:
        own = [sizes[argument.index] for argument in symbol.arguments]
        if symbol.operation == "where":  # its cases stand one above another
            return 1 + max(own[0] + own[1], own[2])
        is_square = symbol.operation == "multiply" and symbol.arguments[0] is symbol.arguments[1]
        return 1 + (own[0] if is_square else sum(own))

    for symbol in symbols:
        if symbol.index in printer.names:
            sizes[symbol.index] = 1
            continue
        while size_of(symbol) > _LARGEST_LINE:
            choose(max(symbol.arguments, key=lambda argument: sizes[argument.index]))
        sizes[symbol.index] = size_of(symbol)
        if uses[symbol.index] > 1 and sizes[symbol.index] > _LARGEST_REPEATED:
            choose(symbol)
    return [symbol for symbol in symbols if symbol.index in chosen]


def _law(law: object) -> str:
    if isinstance(law, Uniform):
        return rf"\mathrm{{Uniform}}\left({number(law.low)}, {number(law.high)}\right)"
    if isinstance(law, Normal):
        mean, std = number(law.mean), number(law.std)
        return rf"\mathrm{{Normal}}\left(\text{{mean }} {mean}, \text{{ std }} {std}\right)"
    return text(repr(law))


def _value(value: Parameter) -> str:
    """Typeset what follows a parameter's name."""
    if isinstance(value, xr.DataArray):
        values = value.to_numpy().ravel()
        if value.dims == (value.name,) and len(values) <= 4:
            return rf"\in \left\{{{', '.join(map(number, values))}\right\}}"
        sizes = text(", ".join(f"{dim}: {size}" for dim, size in value.sizes.items()))
        return rf"\in \left[{number(np.min(values))}, {number(np.max(values))}\right] \ ({sizes})"
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    return f"= {number(value) if is_number else text(str(value))}"
