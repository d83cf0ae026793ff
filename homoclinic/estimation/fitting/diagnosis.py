"""Judges whether a fit can be believed."""

import numpy as np

from homoclinic.estimation.fitting.family import MapFamily
from homoclinic.estimation.fitting.pairs import Pairs
from homoclinic.estimation.fitting.solver import Fit

#: A relative residual below this is rounding.
EXACT = 1e-7
#: A deterministic map that leaves a larger one has explained too little.
POOR = 0.5

UNEVEN_ERRORS = (
    "the size of the errors depends on the state otherwise than the map's noise does, so that "
    "noise is not the orbit's. Let it enter the rule in another way, or fit the map without it"
)

_GROUPS, _LEAST_IN_GROUP = 8, 20
_MOST_SEARCHED = 2**16  # states, whose neighbours are found within a moment
_FALSE_ALARM = 1e-6  # nominal: squares are skewed, which makes it more frequent


def is_systematic(pairs: Pairs, errors: np.ndarray) -> bool:
    """Tell whether neighbouring states have like errors, which noise would not give them."""
    from scipy.spatial import KDTree

    pairs, errors = pairs.take(np.s_[:_MOST_SEARCHED]), errors[:, :_MOST_SEARCHED]
    states = np.asarray(pairs.before)
    if not isinstance(pairs.before, np.ndarray):
        states = pairs.before.sign * (pairs.before.log_abs - pairs.before.log_abs.min() + 1)
    ranks = [np.unique(row, return_inverse=True)[1] for row in np.nan_to_num(states)]
    places, first = np.unique(np.transpose(ranks), axis=0, return_index=True)
    if len(places) < 10:
        return False
    nearest = np.asarray(KDTree(places).query(places, 2)[1])[:, 1]
    signs = np.sign(errors[:, first]) * (abs(errors[:, first]) > EXACT)
    agreement = (signs * signs[:, nearest]).mean(axis=1)
    # Most neighbours are mutual, which raises the standard error to about 1.3 / √n.
    return bool(agreement.max() > max(0.2, 4.5 / np.sqrt(len(places))))


def varies_with_state(pairs: Pairs, scores: np.ndarray) -> bool:
    """Tell whether the mean of any row differs between ranges of a state variable, by F-tests."""
    from scipy.special import fdtrc

    count = min(_GROUPS, len(pairs) // _LEAST_IN_GROUP)
    if count < 2:
        return False
    centred, freedom = scores - scores.mean(axis=1, keepdims=True), len(pairs) - count
    for order in np.argsort(np.asarray(pairs.before), axis=1):
        groups = np.array_split(centred[:, order], count, axis=1)
        between = sum(group.shape[1] * group.mean(axis=1) ** 2 for group in groups)
        ratio = between / ((centred**2).sum(axis=1) - between) * freedom / (count - 1)
        if (fdtrc(count - 1, freedom, ratio) < _FALSE_ALARM).any():
            return True
    return False


def memory(pairs: Pairs, errors: np.ndarray, lag: int) -> float:
    """Return by how many standard errors any variable's errors are correlated at this lag."""
    terms = (errors[:, lag:] * errors[:, :-lag])[:, pairs.place[lag:] - pairs.place[:-lag] == lag]
    # A noise that enters two errors correlates the terms too, by at most a half.
    ratios = terms.sum(axis=1) / (np.sqrt(1.5) * np.linalg.norm(terms, axis=1))
    return float(np.nan_to_num(abs(ratios)).max())


def failure(family: MapFamily, pairs: Pairs, fit: Fit) -> str | None:
    """Say why no estimate of this fit may be given, if that is so."""
    if fit.failure:
        return fit.failure
    # Rounding leaves about a step / √12 on each state, which the rule stretches a few times.
    rounding = np.nan_to_num(pairs.resolution / np.asarray(pairs.after).std(axis=1)).max()
    if not fit.residual < (1.5 if family.cls.noise else min(POOR + rounding, 1)):
        return (
            "the best fit that was found predicts little of the next state. It is a local minimum, "
            "or the orbit is too noisy or not of this map. Try an instance with a better guess"
        )
    for name in fit.influence:
        if name not in fit.unknown and not family.allows(name, fit.values[name]):
            return f"the best fit puts {name} outside its limits"
    return None
