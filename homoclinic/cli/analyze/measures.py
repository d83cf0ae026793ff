"""Reports the moments, exceedances, bursts and tail that `analyze` measured."""

import json
from typing import Any

import numpy as np
import xarray as xr

from homoclinic.cli.output import table
from homoclinic.results.bundles import part_of

ABRUPT = "No return levels: the peaks end abruptly, or are too few."
_DAY = 86_400  # seconds
_SECTIONS = {
    "Values": {
        "count": "number",
        "mean": "mean",
        "variance": "variance",
        "skewness": "skewness",
        "kurtosis": "excess kurtosis",
        "autocorrelation": "lag-1 autocorrelation",
        "min": "least",
        "max": "greatest",
    },
    "Exceedances": {
        "exceedance_count": "exceedances",
        "exceedance_probability": "probability",
        "event_count": "events (runs of exceedances)",
        "extremal_index": "extremal index",
        "interval_count": "intervals",
        "interval_mean": "mean interval (quiet samples)",
        "interval_variance": "variance of the interval",
    },
    "Bursts": {
        "burst_count": "number",
        "burst_end_level": "level at which one ends",
        "height_mean": "mean height",
        "return_time_mean": "mean return time ({unit})",
    },
    "Tail (generalised Pareto, of {peaks})": {
        "gpd_shape": "shape",
        "gpd_scale": "scale",
        "gpd_log_likelihood": "log-likelihood",
    },
}


def scalars(result: xr.Dataset) -> dict[str, object]:
    """Return the variables that are single values, without the name of the series."""
    return {str(name).removeprefix("x_"): x.item() for name, x in result.items() if not x.dims}


def numbers(found: xr.Dataset) -> dict[str, Any]:
    """Return the measures as plain values. What was not found is None."""
    data = {name: found.attrs[name] for name in ("threshold", "threshold_choice")}
    for name in ("moments", "exceedances", "intervals", "bursts"):
        data |= scalars(part_of(found, name))
    data["return_time_units"] = found.bursts_return_time.units
    data |= dict.fromkeys(("gpd_shape", "gpd_scale", "gpd_log_likelihood", "return_levels"))
    data["carrier"] = scalars(part_of(found, "carrier")) or None
    data["burst_run"] = json.loads(found.bursts_options).get("run")
    data["tail_threshold"] = found.tail_threshold.item()
    data["tail_threshold_choice"] = found.tail_threshold_choice
    data["dead_count"] = found.get("tail_dead_count", xr.DataArray(0)).item()
    data["no_tail"] = found.attrs.get("no_tail")
    if "gpd_shape" in (tail := part_of(found, "tail")):
        data |= {name: x for name, x in scalars(tail).items() if name.startswith("gpd")}
        data["gpd_run"] = json.loads(tail.options)["run"]
    if levels := part_of(found, "levels"):
        decades = levels.period[::-10][:2].values[::-1]
        data["return_levels"] = [scalars(levels.sel(period=x).reset_coords()) for x in decades]
        data["period_units"] = levels.period.units
    return data


def paragraphs(found: xr.Dataset) -> list[str]:
    """Return the measures in words."""
    data = numbers(found)
    words = {
        "unit": data["return_time_units"],
        "peaks": "each event's peak" if data.get("gpd_run") else "all exceedances",
    }
    if words["unit"] == "s" and data["return_time_mean"] > 2 * _DAY:
        words["unit"], data["return_time_mean"] = "days", data["return_time_mean"] / _DAY
    rows = [("", "value", "standard error")]
    for title, lines in _SECTIONS.items():
        if known := {key: label for key, label in lines.items() if data[key] is not None}:
            rows.append((title.format(**words), "", ""))
        for key, label in known.items():
            error = data.get(f"{key}_stderr", np.nan)
            value = str(data[key]) if isinstance(data[key], int) else f"{data[key]:.6g}"
            rows.append((f"  {label.format(**words)}", value, f"{error:.2g}" * (error >= 0)))
    tail = [f"The tail was not fitted. {data['no_tail']}" if data["no_tail"] else ABRUPT]
    if not data["no_tail"] and np.isnan(data["gpd_rate"]):
        tail = ["No return levels: the rate of the events is not known."]
    if data["return_levels"]:
        tail = [
            f"Level passed once in {row['period']:g} {data['period_units']}: "
            f"{row['return_level']:.6g}{_bounds(row['return_level_low'], row['return_level_high'])}"
            for row in data["return_levels"]
        ]
    threshold = f"Threshold {_plain(found.threshold)}, {found.threshold_choice}."
    return [threshold, table(rows), *_on_the_carrier(data), "\n".join([*_on_the_fit(data), *tail])]


def _plain(level: float) -> str:
    return str(level).removesuffix(".0")


def _on_the_carrier(data: dict[str, Any]) -> list[str]:
    if not (carrier := data["carrier"]):
        return []
    return [
        f"The {data['burst_count']} bursts are the slow ones. They group {carrier['crest_count']} "
        f"crests of a fast oscillation, of period {carrier['period']:.3g} "
        f"{data['return_time_units']}.\nA burst ends after {data['burst_run']} quiet samples. "
        "--run 1 counts each crest."
    ]


def _on_the_fit(data: dict[str, Any]) -> list[str]:
    """Say above what the tail was fitted, and for which flaws of the sensor it allows."""
    if data["no_tail"]:
        return []
    lines = [f"Tail above {_plain(data['tail_threshold'])}, {data['tail_threshold_choice']}."]
    if data["gpd_resolution"]:
        lines.append(f"The fit allows for rounding to steps of {data['gpd_resolution']:.3g}.")
    if not np.isnan(data["gpd_ceiling"]):
        lines.append(f"The fit takes the values at {data['gpd_ceiling']:.6g} as clipped.")
    if data["dead_count"]:
        lines.append(f"It leaves out {data['dead_count']} samples in which the sensor was dead.")
    return lines


def _bounds(low: float, high: float) -> str:
    return "" if np.isnan(low) else f" (95%: {low:.6g} to {high:.6g})"
