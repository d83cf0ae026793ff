"""Says whether there is a saddle-focus, and whether the bursts follow the paper's law."""

import math
from collections.abc import Hashable
from typing import Any

import xarray as xr

from homoclinic.analyze.law import Trial
from homoclinic.analyze.objections import FEWEST
from homoclinic.estimation.saddles.recording import COARSE, ROUGH

# The distance of a return, in standard deviations. Flows near a homoclinic loop come within 0.01 to
# 0.08 of a saddle-focus, and Lorenz's attractor, which has no such loop, within 0.2 of its foci.
_CLOSE = 0.1
_RIVALS = (
    "The law beats linear noise with Gaussian, exponential, log-normal or milder gamma kicks. "
    "Kicks with as sharp an edge, such as gamma ones of shape 0.5, are not ruled out."
)

Row = dict[Hashable, Any]


def verdict_of(trials: list[Trial], saddles: xr.Dataset) -> tuple[str, str]:
    """Return the kind of the verdict, and its words. Only a sampled flow can show a saddle."""
    last, reason = trials[-1], saddles.attrs.get("no_saddle")
    label, on_saddles = last.reading.label, "" if reason else f" There {_listed(saddles)}"
    if last.drift:
        least, most = last.drift.a_least.item(), last.drift.a_most.item()
        return "homoclinic", (
            f"Verdict: this looks like homoclinic bursting, but a drifts, between about "
            f"{least:.3f} and {most:.3f}, in {label}. {_RIVALS}{on_saddles}"
        )
    if not last.objection:
        text = f"Verdict: this looks like homoclinic bursting, in {label}. {_RIVALS}{on_saddles}"
        return "homoclinic", text
    if reason == ROUGH:  # its samples are then the steps, if anything is
        return _on_a_map([trial for trial in trials if trial.reading.step == "sample"])
    law = _on_bursts(trials)
    if reason and reason.startswith(COARSE) and not _doubt(trials):
        law = "So we cannot tell either whether its bursts follow the paper's law."
    if reason:
        text = f"Verdict: we cannot tell whether there is a saddle-focus: {reason}. {law}"
        return "undecided", text
    if (saddles.shilnikov_condition & (saddles.closest_approach < _CLOSE)).any():
        return "homoclinic", (
            f"Verdict: there {_listed(saddles)} The signal keeps returning to within {_CLOSE:.0%} "
            "of its standard deviation of a saddle-focus with a < 1, so this looks like homoclinic "
            f"chaos of Shilnikov's kind. That does not prove a homoclinic orbit. {law}"
        )
    return "undecided", (
        f"Verdict: there {_listed(saddles)} We cannot tell whether the motion is homoclinic: that "
        f"takes a < 1, and returns to within {_CLOSE:.0%} of the signal's standard deviation. {law}"
    )


def _on_a_map(trials: list[Trial]) -> tuple[str, str]:
    if all(trial.contest is None and not _is_out(trial) for trial in trials):
        return "undecided", (
            f"Verdict: we cannot tell, as it takes more than {FEWEST} values in a row, or pairs of "
            "successive ones, to tell homoclinic bursting."
        )
    if doubt := _doubt(trials):
        return "undecided", f"Verdict: we cannot tell whether this is homoclinic bursting. {doubt}"
    return "other", (
        "Verdict: this does not look like homoclinic bursting. Its values do not follow the "
        "paper's law, and it is no smooth or oscillating signal."
    )


def _on_bursts(trials: list[Trial]) -> str:
    cannot_tell = "We cannot tell whether the bursts follow the paper's law"
    if doubt := _doubt(trials):
        return f"{cannot_tell}. {doubt}"
    if not any(_is_out(trial) for trial in trials if trial.reading.step == "burst"):
        return f"{cannot_tell}: they are too few."
    return "The bursts do not follow the paper's law."


def _is_out(trial: Trial) -> bool:
    return bool(trial.objection and trial.objection.rules_out)


def _doubt(trials: list[Trial]) -> str:
    """Return the objection to the first reading that was tested and left open, if any was."""
    doubts = (
        f"In {reading.label}, {objection.text}."
        for reading, objection, contest, *_ in trials
        if contest and objection and not objection.rules_out
    )
    return next(doubts, "")


def _listed(saddles: xr.Dataset) -> str:
    rows = saddles.to_dataframe().to_dict("records")
    unit = saddles.beta_estimate.units
    if len(rows) == 1:
        return (
            f"is a saddle-focus with {_indices(rows[0])}. Its eigenvalues, in {unit}, are "
            f"{_eigenvalues(rows[0])}. Shilnikov's condition, a < 1, {_condition(rows[0])}."
        )
    each = (
        f"That at {row['saddle_level']:.3g} has {_indices(row)}, so a < 1 {_condition(row)}, and "
        f"the eigenvalues {_eigenvalues(row)}."
        for row in rows
    )
    return f"is a saddle-focus at each of {len(rows)} levels. {' '.join(each)} Rates are in {unit}."


def _condition(row: Row) -> str:
    return "holds" if row["a_high"] < 1 else "fails" if row["a_low"] > 1 else "may or may not hold"


def _is_loose(row: Row, name: str) -> bool:
    """Tell whether only the bounds can be quoted."""
    return not (row[f"{name}_high"] < 1.5 * row[f"{name}_low"] and row[f"{name}_estimate"] > 0)


def _indices(row: Row) -> str:
    return " and ".join(
        f"{name} from {row[f'{name}_low']:.2g} to {row[f'{name}_high']:.2g}"
        if _is_loose(row, name)
        else f"{name} = {row[f'{name}_estimate']:.3g}"
        for name in "ab"
    )


def _eigenvalues(row: Row) -> str:
    sign = 1 if row["spiral"] == "inward" else -1
    real = f"{sign * row['beta_estimate']:.3g}"
    if math.isinf(row["beta_high"]):
        real = f"one beyond {sign * row['beta_low']:.2g}"
    elif _is_loose(row, "beta"):
        real = f"one from {sign * row['beta_low']:.2g} to {sign * row['beta_high']:.2g}"
    return f"{-sign * row['alpha_estimate']:.3g} ± {row['omega_estimate']:.3g}i and {real}"
