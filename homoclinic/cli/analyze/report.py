"""Puts the result of `analyze` into words, and into numbers for programs."""

from typing import Any

import numpy as np
import xarray as xr

from homoclinic.bundles import part_of
from homoclinic.cli.analyze import measures
from homoclinic.cli.output import table
from homoclinic.inference.analyze.readings import MOST

_HORIZONS = [1, 5, 20, 50]
_ESTIMATE = "a_estimate", "a_low", "a_high", "p_value"


def numbers(found: xr.Dataset) -> dict[str, Any]:
    """Return the result as plain values. What was not found is None."""
    data = measures.numbers(found)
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
    data["drift"] = measures.scalars(part_of(found, "drift")) or None
    saddles = part_of(found, "saddles")
    data["saddles"], data["no_saddle"] = (
        saddles.to_dataframe().to_dict("records"),
        saddles.attrs.get("no_saddle"),
    )
    return data | {"model_fits": found.model_fits.item(), "verdict": found.verdict.item()}


def paragraphs(found: xr.Dataset) -> list[str]:
    """Return the report."""
    data = numbers(found)
    on_the_flow = _on_saddles(data["saddles"])
    return [*measures.paragraphs(found), *on_the_flow, *_on_the_model(found, data)]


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
