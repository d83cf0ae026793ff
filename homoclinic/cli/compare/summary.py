"""The table of a comparison, and the notes that explain it."""

import math
from collections.abc import Mapping, Sequence

import homoclinic as hc
from homoclinic.cli.compare.measures import ENSEMBLE, Row
from homoclinic.cli.output import table

_MOST_EXPONENTS = 4


def _cells(row: Row, is_mixed: bool, statistics: Sequence[str]) -> dict[str, str]:
    """Return the cells that follow the parameters, by their headings."""
    values, name = row.values, row.observable
    of, style = "" if is_mixed else f" {name}", ".2f" if name == "w" else ".4g"
    cells = {"of": name} if is_mixed else {}
    cells[f"mean{of}"] = format(values[f"{name}_mean"], style)
    cells[f"var{of}"] = format(values[f"{name}_variance"], style)
    for index, exponent in enumerate(values["lyapunov_exponent"][:_MOST_EXPONENTS], 1):
        cells[f"lambda {index}"] = f"{exponent:.3f}"
    if "a_estimate" in values:
        cells["interval"] = f"{values['interval_mean']:.2f}"
        cells["est. a"] = f"{values['a_estimate']:.4f}"
    for key, value in values.items():
        owner = next((x for x in statistics if key.startswith(f"{x}_")), None)
        if owner and f"{key}_stderr" in values and isinstance(value, float):
            cells[f"{owner}.{key.removeprefix(f'{owner}_')}"] = f"{value:.4g}"
    return cells


def tabulate(rows: Sequence[Row], statistics: Sequence[str]) -> str:
    """Return the table. A dash stands where a column does not apply."""
    is_mixed = len({row.observable for row in rows}) > 1
    cells = [_cells(row, is_mixed, statistics) for row in rows]
    swept = list(dict.fromkeys(name for row in rows for name in row.point))
    headings = list(dict.fromkeys(heading for line in cells for heading in line))
    headings.sort(
        key=lambda heading: (
            heading.partition(".")[0] in statistics,
            heading in ("interval", "est. a"),
        )
    )
    lines = [
        [
            row.label,
            *(f"{row.point[name]:.12g}" if name in row.point else "-" for name in swept),
            *(line.get(heading, "-") for heading in headings),
        ]
        for row, line in zip(rows, cells, strict=True)
    ]
    return table([["map", *swept, *headings], *lines])


def notes(
    rows: Sequence[Row], maps: Mapping[str, hc.DiscreteMap], steps: int, ratio: float
) -> list[str]:
    """Return the lines below the table. They begin by spelling out the ``maps`` given."""
    lines = [
        repr(system) if label.partition("(")[0] == type(system).__name__ else f"{label}: {system!r}"
        for label, system in maps.items()
    ]
    pooled = f"Each row pools {ENSEMBLE} orbits of {steps:,} steps."
    if any("a_estimate" in row.values for row in rows):
        lines += [
            f"w = -log r. {pooled} The interval is the",
            f"mean number of quiet steps between bursts above {ratio:g} geometric means of r.",
        ]
    else:
        lines.append(pooled)
    stayed = [row.values for row in rows if math.isnan(row.values["escaped_at"])]
    if any("a_estimate" not in row.values for row in rows):
        lines.append("Intervals and estimates of a need a map with burst heights, r or w.")
    if any(math.isnan(values.get("interval_mean", 0)) for values in stayed):
        lines.append(
            "An interval of nan means too few such bursts: lower --ratio, or raise --steps."
        )
    if len(stayed) < len(rows):
        lines.append("A row of nan means that orbits escaped.")
    if any(len(row.values["lyapunov_exponent"]) > _MOST_EXPONENTS for row in rows):
        lines.append("The further exponents are in the JSON and in the netCDF file.")
    return lines
