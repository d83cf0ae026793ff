"""Puts the result of `analyze` into words, and into numbers for programs."""

import json
from typing import Any

import numpy as np
import xarray as xr

from homoclinic.bundles import part_of
from homoclinic.cli.output import table
from homoclinic.inference.analyze.readings import MOST

ABRUPT = "No return levels: the peaks end abruptly, or are too few."
_HORIZONS = [1, 5, 20, 50]
_ESTIMATE = "a_estimate", "a_low", "a_high", "p_value"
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


def _scalars(result: xr.Dataset) -> dict[str, object]:
    return {str(name).removeprefix("x_"): x.item() for name, x in result.items() if not x.dims}


def numbers(found: xr.Dataset) -> dict[str, Any]:
    """Return the result as plain values. What was not found is None."""
    data = {name: found.attrs[name] for name in ("threshold", "threshold_choice")}
    for name in ("moments", "exceedances", "intervals", "bursts"):
        data |= _scalars(part_of(found, name))
    data["return_time_units"] = found.bursts_return_time.units
    data |= dict.fromkeys(("gpd_shape", "gpd_scale", "gpd_log_likelihood", "return_levels"))
    data["no_tail"] = found.attrs.get("no_tail")
    if tail := part_of(found, "tail"):
        data |= {name: x for name, x in _scalars(tail).items() if name.startswith("gpd")}
        data["gpd_run"] = json.loads(tail.options)["run"]
    if levels := part_of(found, "levels"):
        decades = levels.period[::-10][:2].values[::-1]
        data["return_levels"] = [_scalars(levels.sel(period=x).reset_coords()) for x in decades]
        data["period_units"] = levels.period.units
    data |= dict.fromkeys((*_ESTIMATE, "reading", "forecast"))
    data["readings"] = [
        {"reading": label, "objection": row["objection"] or None}
        | {name: row[name] for name in (*_ESTIMATE, "method") if row["method"]}
        for label, row in part_of(found, "readings").to_dataframe().to_dict("index").items()
    ]
    if best := part_of(found, "estimate"):
        data |= {name: best[name].item() for name in _ESTIMATE}
        data |= {"reading": best.w.long_name, "method": best.method}
    if forecast := part_of(found, "forecast"):
        data["forecast"] = {
            "event": forecast.event,
            "step": forecast.step,
            "safe_steps": forecast.safe_steps.item(),
            "horizon": _HORIZONS,
            "event_probability": forecast.event_probability.sel(horizon=_HORIZONS).values.tolist(),
        }
    data["drift"] = _scalars(part_of(found, "drift")) or None
    saddles = part_of(found, "saddles")
    data["saddles"], data["no_saddle"] = (
        saddles.to_dataframe().to_dict("records"),
        saddles.attrs.get("no_saddle"),
    )
    return data | {"model_fits": found.model_fits.item(), "verdict": found.verdict.item()}


def paragraphs(found: xr.Dataset) -> list[str]:
    """Return the report."""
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
    if data["return_levels"]:
        tail = [
            f"Level passed once in {row['period']:g} {data['period_units']}: "
            f"{row['return_level']:.6g}{_bounds(row['return_level_low'], row['return_level_high'])}"
            for row in data["return_levels"]
        ]
    threshold = f"Threshold {str(found.threshold).removesuffix('.0')}, {found.threshold_choice}."
    on_the_flow = _on_saddles(data["saddles"])
    return [threshold, table(rows), "\n".join(tail), *on_the_flow, *_on_the_model(found, data)]


def on_statistics(results: dict[str, xr.Dataset]) -> list[str]:
    """Return a table for each statistic that was asked for. Arrays are only named."""
    tables = []
    for title, result in results.items():
        rows = [(title, "value", "standard error")]
        for name, x in result.items():
            if (error := result.get(f"{name}_stderr")) is not None:
                cells = (
                    (f"{x.size} values", "")
                    if x.dims
                    else (f"{x.item():.6g}", f"{error.item():.2g}")
                )
                rows.append((f"  {name}", *cells))
        tables.append(table(rows))
    return tables


def _bounds(low: float, high: float) -> str:
    return "" if np.isnan(low) else f" (95%: {low:.6g} to {high:.6g})"


def _on_saddles(saddles: list[dict[str, Any]]) -> list[str]:
    rows = [["Saddle-focus at the level", "a", "95% bounds", "b", "95% bounds", "spiral"]]
    for one in saddles:
        cells = [
            text
            for x in "ab"
            for text in (
                f"{one[x + '_estimate']:.4f}",
                f"{one[x + '_low']:.4f} to {one[x + '_high']:.4f}",
            )
        ]
        rows.append([f"  {one['saddle_level']:.6g}", *cells, one["spiral"]])
    return [table(rows)] if saddles else []


def _on_the_model(found: xr.Dataset, data: dict[str, Any]) -> list[str]:
    rows = [["The log-radial law, tried on", "a", "95% bounds", "p-value", ""]]
    for trial in data["readings"]:
        cells = ["-"] * 3
        if "p_value" in trial:
            bounds = f"{trial['a_low']:.4f} to {trial['a_high']:.4f}"
            cells = [f"{trial['a_estimate']:.4f}", bounds, f"{trial['p_value']:.3f}"]
        rows.append([f"  {trial['reading']}", *cells, trial["objection"] or "it fits"])
    lines = [table(rows)]
    if found.readings_count.max() > MOST:
        lines.append(f"A p-value is that of the last {MOST} steps at most.")
    if data["drift"]:
        advice = "There is no forecast. hc.estimate(..., window='auto') follows a through time."
        return ["\n".join(lines), data["verdict"], advice]
    if not found.model_fits:
        return [
            "\n".join(lines),
            f"{data['verdict']} So the law's a means nothing, and there is no forecast.",
        ]
    forecast = data["forecast"]
    chances = ", ".join(
        f"{chance:.3g} within {steps}"
        for steps, chance in zip(_HORIZONS, forecast["event_probability"], strict=True)
    )
    safe = forecast["safe_steps"]
    text = f"Forecast: the chance of {forecast['event']} is\n"
    text += f"{chances} {forecast['step']}s of the last one recorded."
    if safe and data["method"] == "envelope":  # noise on the last value would void the promise
        span = "at all" if safe == np.inf else f"in the next {safe:g}"
        text += f"\nThe law allows none {span}."
    return ["\n".join(lines), data["verdict"], text]
