"""Says whether there is a saddle-focus, and whether the bursts follow the paper's law."""

from collections.abc import Hashable

import xarray as xr

from homoclinic.inference.analyze.readings import FEWEST
from homoclinic.inference.saddles import ROUGH


def verdict_of(on_the_law: dict[str, xr.Dataset], saddles: xr.Dataset) -> str:
    """Put both findings into words. Only a sampled flow can show a saddle-focus."""
    reason, fit = saddles.attrs.get("no_saddle"), on_the_law.get("estimate")
    if fit is not None and (drift := on_the_law.get("drift")):
        return (
            f"Verdict: a drifts, between about {drift.a_least.item():.3f} and "
            f"{drift.a_most.item():.3f}, in {fit.w.long_name}. The steps have the edge of the "
            "paper's law, but no one a describes them all."
        ) + ("" if reason else f" There {_listed(saddles)}.")
    if fit is not None and "forecast" in on_the_law:
        text = f"Verdict: this looks like homoclinic bursting, in {fit.w.long_name}."
        return text if reason else f"{text} There {_listed(saddles)}."
    if reason == ROUGH and fit is None:
        return f"Verdict: it takes more than {FEWEST} values to tell homoclinic bursting."
    if reason == ROUGH:
        return "Verdict: this does not look like homoclinic bursting."
    law = "The bursts do not follow the paper's law."
    if fit is None:
        law = "We cannot tell whether the bursts follow the paper's law: they are too few."
    if reason:
        return f"Verdict: we cannot tell whether there is a saddle-focus: {reason}. {law}"
    return f"Verdict: there {_listed(saddles)}. {law}"


def _listed(saddles: xr.Dataset) -> str:
    def value(row: dict[Hashable, float], name: str) -> str:
        low, high = row[f"{name}_low"], row[f"{name}_high"]
        if high > 1.5 * low:
            return f"{name} from {low:.2g} to {high:.2g}"
        return f"{name} = {row[f'{name}_estimate']:.3g}"

    rows = saddles.to_dataframe().to_dict("records")
    each = [f"{value(row, 'a')} and {value(row, 'b')}" for row in rows]
    if len(each) == 1:
        return f"is a saddle-focus with {each[0]}"
    return f"is a saddle-focus at each of {len(each)} levels, with {'; '.join(each)}"
