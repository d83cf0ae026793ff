"""The tables of a comparison, and the notes that explain them."""

import math
import textwrap
from collections.abc import Mapping, Sequence

import homoclinic as hc
from homoclinic.cli.compare.measures import ENSEMBLE, Reading, Row
from homoclinic.cli.output import table

_MOST_EXPONENTS = 4
_MOST_DIGITS = 6
_WIDTH = 96
_NAMES = (
    "PRV is the Pacifico-Rovella-Viana map, which takes an orbit from one pass by a saddle-focus "
    "to the next. R-PRV has a random phase, radial is its limit for small bursts, and log-radial "
    "the logarithm of that. AP, the Arneodo-Pacifico map, is PRV's relative in one dimension."
)

#: The cells of a line, by their headings. A theory's has the heading of its measurement first.
Cells = dict[tuple[str, ...], str]


def readings(row: Row, is_mixed: bool = False) -> tuple[dict[str, Reading], dict[str, Reading]]:
    """Return what a row says of the values and then of the dynamics, by their headings."""
    name = row.observable
    of = "" if is_mixed else f" {name}"
    values = {
        f"mean{of}": row.reading(f"{name}_mean"),
        f"var{of}": row.reading(f"{name}_variance"),
        "interval": row.reading("burst_interval_mean"),
    }
    rates = {f"lambda {k + 1}": row.reading("lyapunov_exponent", k) for k in range(_MOST_EXPONENTS)}
    return {k: x for k, x in values.items() if x}, {k: x for k, x in rates.items() if x}


def figures(reading: Reading) -> tuple[str, str]:
    """Write a value with its error, and its theory, to the last digit that the error leaves."""
    value, error, theory = reading
    size = math.floor(math.log10(abs(value))) if 0 < abs(value) < math.inf else 0
    decimals = _MOST_DIGITS - 1 - size
    has_error = 10.0**-decimals <= error < math.inf
    if has_error:
        decimals = min(decimals, -math.floor(math.log10(error / 2)))
    style = f".{max(decimals, 0)}f" if -5 < size < 9 else f".{max(decimals + size, 0)}e"
    spread = f" ± {error:{style if style.endswith('f') else '.1e'}}" if has_error else ""
    return f"{value:{style}}{spread}", "-" if math.isnan(theory) else f"{theory:{style}}"


def _cells(found: Mapping[str, Reading]) -> Cells:
    cells: Cells = {}
    for heading, reading in found.items():
        cells[heading,], theory = figures(reading)
        if theory != "-":
            cells[heading, "theory"] = theory
    return cells


def _lines(row: Row, is_mixed: bool, statistics: Sequence[str]) -> list[Cells]:
    """Return the row's line in each table."""
    values, rates = map(_cells, readings(row, is_mixed))
    if "a_estimate" in row.values:
        a, low, high = (row.values[f"a_{part}"] for part in ("estimate", "low", "high"))
        rates["est. a",] = f"{a:.4f}"
        rates["est. a", "95% bounds"] = f"{low:.4f} to {high:.4f}"
    own = {}
    for key, value in row.values.items():
        owner = next((x for x in statistics if key.startswith(f"{x}_")), None)
        is_plain = owner and f"{key}_stderr" in row.values and isinstance(value, float)
        if is_plain and (reading := row.reading(key)):
            own[f"{owner}.{key.removeprefix(f'{owner}_')}"] = reading
    return [({("of",): row.observable} if is_mixed else {}) | values, rates, _cells(own)]


def tables(rows: Sequence[Row], statistics: Sequence[str]) -> list[str]:
    """Return the tables: of values, of dynamics, and of any ``statistics``. A dash is no entry."""
    is_mixed = len({row.observable for row in rows}) > 1
    swept = list(dict.fromkeys(name for row in rows for name in row.point))
    places = [
        [row.label, *(f"{row.point[name]:.12g}" if name in row.point else "-" for name in swept)]
        for row in rows
    ]
    found = []
    for lines in zip(*(_lines(row, is_mixed, statistics) for row in rows), strict=True):
        keys = list(dict.fromkeys(key for line in lines for key in line))
        firsts = [key[0] for key in keys]
        keys.sort(key=lambda key: (key[0] == "est. a", firsts.index(key[0]), len(key)))
        body = [
            [*place, *(line.get(key, "-") for key in keys)]
            for place, line in zip(places, lines, strict=True)
        ]
        found += [table([["map", *swept, *(key[-1] for key in keys)], *body])] if keys else []
    return found


def section(title: str, items: Sequence[str]) -> str:
    """Return a list under its title."""
    wrapped = (textwrap.fill(x, _WIDTH, initial_indent="- ", subsequent_indent="  ") for x in items)
    return "\n".join([title, *wrapped])


def notes(
    rows: Sequence[Row],
    maps: Mapping[str, hc.DiscreteMap],
    is_usual: bool,
    steps: int,
    ratio: float,
) -> list[str]:
    """Explain the tables, beginning with what the maps are."""
    given = [
        repr(system) if label.partition("(")[0] == type(system).__name__ else f"{label}: {system!r}"
        for label, system in maps.items()
    ]
    lines = [_NAMES] if is_usual else given
    lines.append(
        f"Each row pools {ENSEMBLE} orbits of {steps:,} steps, and ± is one standard error. A "
        "lambda is a Lyapunov exponent."
    )
    if any(isinstance(system, hc.Flow) for system in maps.values()):
        lines.append(
            "A step of a flow is a sample, taken every dt. Its exponents are per unit of its own "
            "time, and those of a map per step."
        )
    if any("a_estimate" in row.values for row in rows):
        lines.append(
            "r is the height of a step, and w = -log r. A burst is a run of steps above "
            f"{ratio:g} geometric means of r, and the interval is the mean number of quiet steps "
            "between two bursts. est. a is found from w alone. The theory takes the phase as "
            "uniform."
        )
    stayed = [row.values for row in rows if math.isnan(row.values["escaped_at"])]
    if any("a_estimate" not in row.values for row in rows):
        lines.append("Intervals, estimates of a and theory need a map with burst heights, r or w.")
    if any(math.isnan(values.get("burst_interval_mean", 0)) for values in stayed):
        lines.append(
            "An interval of nan means too few such bursts: lower --ratio, or raise --steps."
        )
    if len(stayed) < len(rows):
        lines.append("A row of nan means that orbits escaped.")
    if any(len(row.values["lyapunov_exponent"]) > _MOST_EXPONENTS for row in rows):
        lines.append("The further exponents are in the JSON and in the netCDF file.")
    return lines
