"""Turns options into maps and statistics. Values are read as literals, and never evaluated."""

import argparse
import ast
import re
from collections.abc import Sequence

import numpy as np
import xarray as xr

import homoclinic as hc
from homoclinic import plugins
from homoclinic.core import declared_parameters

USUAL_SWEEP = (0.85, 0.9, 0.99, 0.999)
_USUAL_MAPS: dict[str, type[hc.DiscreteMap]] = {
    "PRV": hc.PRVMap,
    "R-PRV": hc.RandomPRVMap,
    "radial": hc.RadialMap,
    "log-radial": hc.LogRadialMap,
    "AP": hc.APMap,
}
_NAME = re.compile(
    r"""(.*?\.py | [^\s:(,=]+)           # a file, or else a name or a module
        (:[\w.]+ (?![\w.]|\s*=))?        # its class, unless that is a parameter
        (?=$|[\s:(,])""",
    re.VERBOSE,
)
_SETTING = re.compile(
    r"""[\s,;:]* (\w+) \s*=\s* ("[^"]*" | '[^']*' | .*?) (?=[\s,;:]+\w+\s*= | [\s,;]*$)""",
    re.VERBOSE,
)
_EXAMPLES = {"map": "HenonMap a=1.2 b=0.3", "statistic": "file.py:Class lag=2"}


def usual(a: Sequence[float] | None) -> dict[str, hc.DiscreteMap]:
    """Return the paper's five maps, by their labels."""
    return {label: cls(a=np.unique(a or USUAL_SWEEP)) for label, cls in _USUAL_MAPS.items()}


def chosen(specs: Sequence[Sequence[str]], a: Sequence[float] | None) -> dict[str, hc.DiscreteMap]:
    """Return the maps by their labels. Each spec is the words after one ``--map``."""
    parsed = [_parse("map", words) for words in specs]
    short = [re.split(r"[:/\\]", name)[-1].removesuffix(".py") for name, _ in parsed]
    maps, is_swept = {}, False
    for (name, settings), label in zip(parsed, short, strict=True):
        if short.count(label) > 1:
            listed = ",".join(f"{key}={''.join(text.split())}" for key, text in settings.items())
            namesakes = {one for (one, _), own in zip(parsed, short, strict=True) if own == label}
            label = (name if len(namesakes) > 1 else label) + (f"({listed})" if listed else "")
        if label in maps:
            raise ValueError(f"--map {label} is given twice.")
        cls = plugins.find(plugins.MAPS, "RandomPRVMap" if name.upper() == "R-PRV" else name)
        takes_a = a is not None and "a" in declared_parameters(cls) and "a" not in settings
        maps[label] = _made(cls, settings, {"a": np.unique(a or ())} if takes_a else {})
        is_swept |= takes_a
    if a is not None and not is_swept:
        raise ValueError("--a would do nothing: each map has no parameter a, or is given its own.")
    return _swept_alike(maps)


def add_statistic_argument(parser: argparse.ArgumentParser) -> None:
    """Declare ``--statistic``."""
    parser.add_argument(
        "--statistic",
        action="append",
        nargs="+",
        default=[],
        metavar=("STATISTIC", "NAME=VALUE"),
        help="also measure this: a name from `homoclinic statistics`, or file.py:Class, and then "
        "any parameters. Repeat it for each",
    )


def statistics(specs: Sequence[Sequence[str]]) -> dict[str, hc.Statistic]:
    """Return the statistics by their classes' names. Each spec follows one ``--statistic``."""
    found: dict[str, hc.Statistic] = {}
    for name, settings in (_parse("statistic", words) for words in specs):
        cls = plugins.find(plugins.STATISTICS, name)
        if cls.__name__ in found:
            raise ValueError(
                f"--statistic {cls.__name__} is given twice. List its values, as in lag=1,2."
            )
        found[cls.__name__] = _made(cls, settings, {})
    return found


def _made(
    cls: type[plugins.Found], settings: dict[str, str], more: dict[str, object]
) -> plugins.Found:
    kinds = {name: declared.kind for name, declared in declared_parameters(cls).items()}
    if issubclass(cls, hc.Flow):
        kinds |= {name: str if name == "method" else float for name in cls._keyword_names}
    values = {k: _value(k, x, kinds[k]) if k in kinds else x for k, x in settings.items()}
    try:
        return cls(**values, **more)
    except (TypeError, OverflowError) as error:
        raise ValueError(str(error)) from error


def _parse(noun: str, words: Sequence[str]) -> tuple[str, dict[str, str]]:
    """Return a class's name, and the text of each parameter's value."""
    spec = " ".join(words).strip()
    example = f"Write --{noun} {_EXAMPLES[noun]}, with one --{noun} for each {noun}."
    if (found := _NAME.match(spec)) is None:
        raise ValueError(f"--{noun} {spec!r} does not begin with the name of a {noun}. {example}")
    rest, settings = spec[found.end() :].strip(), {}
    if rest.startswith("(") and rest.endswith(")"):
        rest = rest[1:-1]
    while rest.strip(" ,;:"):
        setting = _SETTING.match(rest)
        if setting is None:
            raise ValueError(f"In --{noun} {spec}, {rest.strip()!r} is not NAME=VALUE. {example}")
        if setting[1] in settings:
            raise ValueError(f"In --{noun} {spec}, {setting[1]} is given twice.")
        settings[setting[1]], rest = setting[2], rest[setting.end() :]
    return found[0], settings


def _value(name: str, text: str, kind: type) -> object:
    if kind is str:
        return text[1:-1] if re.fullmatch(r"""(["']).*\1""", text) else text
    if kind is bool:
        return {"true": True, "false": False}.get(text.lower(), text)
    try:
        value = ast.literal_eval(text)
    except (ValueError, TypeError, SyntaxError):
        value = None
    values = value if isinstance(value, list | tuple) else [value]
    if not all(type(item) in (int, float) for item in values):
        raise ValueError(
            f"{name}={text} is not a number, or a list such as {name}=0.8,0.9. Expressions are "
            "not evaluated."
        )
    return np.unique(values) if values is value and kind is not object else value


def _swept_alike(maps: dict[str, hc.DiscreteMap]) -> dict[str, hc.DiscreteMap]:
    """Where one map sweeps a name, make another's fixed value of it a sweep of one."""
    swept = {
        name
        for system in maps.values()
        for name, value in system.parameters.items()
        if isinstance(value, xr.DataArray) and name in value.dims
    }
    return {
        label: system.replace(
            **{
                name: [value]
                for name, value in system.parameters.items()
                if name in swept and type(value) in (int, float)
            }
        )
        for label, system in maps.items()
    }
