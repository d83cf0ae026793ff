"""Checks a least-squares fit against its own errors, and corrects, widens or withholds it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from homoclinic.core import declaration_of
from homoclinic.estimation.fitting import diagnosis
from homoclinic.estimation.fitting.family import MapFamily
from homoclinic.estimation.fitting.measurement import Triples
from homoclinic.estimation.fitting.pairs import Pairs
from homoclinic.estimation.fitting.solver import Fit

# In standard errors: evidence that widens the errors, changes the method, and proves a misfit.
_DOUBTED, _REJECTED, _CERTAIN = 2.2, 3.3, 4.75
_NEARLY = 0.05  # the largest relative residual of a map that is only slightly wrong
_NOTICED = 0.01  # the share of the errors' variance from which rounding is allowed for
_DOMINANT = 0.25  # and that from which the errors follow the lattice, and so pass no test

_DEPENDS_ON_STATE = (
    "the errors of prediction depend on the state, so this is a local minimum, or a fixed "
    "parameter or the map itself is wrong. An instance with a better guess may help"
)
_SWAMPED = "the orbit has noise of measurement, and no values of the parameters allow for it"
_PERSISTS = (
    "each error of prediction passes into the next ones, as after a low-pass filter or with a "
    "parameter that drifts. Undo the filter, or fit shorter stretches"
)


def checked(family: MapFamily, pairs: Pairs, fit: Fit, free: Sequence[str]) -> Fit:
    """Return the fit that may be given. Its ``doubt`` says why its errors are wider, if need be."""
    if fit.failure or not diagnosis.EXACT <= fit.residual < np.inf or not fit.influence:
        return fit
    if declaration_of(family.cls).has_phase or not Triples.suffice(pairs):
        is_rounded = bool(pairs.resolution.any())
        misfit = "" if is_rounded else _misfit(pairs, fit.errors, fit.scores)
        if is_rounded or not family.cls.noise:
            fit = _uncorrected(fit, len(pairs))
        return _judged(fit, misfit, len(pairs))

    triples = Triples(family, pairs, fit)
    evidence, rounding = triples.evidence(), triples.explained_share(pairs.resolution**2 / 12)
    if evidence.min() < -_CERTAIN and rounding < _DOMINANT:
        return _judged(fit, _PERSISTS, len(pairs))
    if evidence.max() > _REJECTED or rounding > _NOTICED:
        if (corrected := triples.refit(free)) is None:  # as where the rule jumps
            if rounding > 0 and not family.cls.noise:
                return _uncorrected(fit, len(pairs))
            return _judged(fit, _SWAMPED, len(pairs))
        if corrected.scores is None or rounding > _DOMINANT:
            return corrected
        misfit = _misfit(triples.previous, corrected.scores, corrected.scores)
        if diagnosis.memory(triples.pairs, corrected.scores, 2) > _CERTAIN:
            misfit = _PERSISTS
        return _judged(corrected, misfit, len(pairs))
    if abs(evidence).max() > _DOUBTED and (corrected := triples.refit(free)):
        fit = _reaching(fit, corrected)
    misfit = _misfit(pairs, fit.errors, fit.scores)
    if not misfit and fit.scores is not None and diagnosis.varies_with_state(pairs, fit.scores**2):
        return replace(fit, failure=diagnosis.UNEVEN_ERRORS)
    return _judged(fit, misfit, len(pairs))


def _misfit(states: Pairs, errors: np.ndarray, scores: np.ndarray | None) -> str:
    is_off = diagnosis.is_systematic(states, errors)
    is_off = is_off or (scores is not None and diagnosis.varies_with_state(states, scores))
    return _DEPENDS_ON_STATE if is_off else ""


def _judged(fit: Fit, misfit: str, count: int) -> Fit:
    """Errors that are not random do not average out, so all steps together count as one."""
    if not misfit:
        return fit
    if fit.residual > _NEARLY:
        return replace(fit, failure=misfit)
    return replace(_widened(fit, np.sqrt(count)), doubt=misfit)


def _uncorrected(fit: Fit, count: int) -> Fit:
    """Noise biases a slope by up to twice residual², whereas its error is residual / √n."""
    return _widened(fit, np.hypot(1, 2 * fit.residual * np.sqrt(count)))


def _widened(fit: Fit, factor: float) -> Fit:
    return replace(fit, influence={name: row * factor for name, row in fit.influence.items()})


def _reaching(fit: Fit, other: Fit) -> Fit:
    """Add to each error the distance to another fit."""
    influence = {
        name: np.append(row, other.values[name] - fit.values[name])
        for name, row in fit.influence.items()
    }
    return replace(fit, influence=influence)
