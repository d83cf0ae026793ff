"""The Lyapunov exponents, as means of the Jacobian over a uniform phase and the law of heights."""

import numpy as np
import xarray as xr

from homoclinic.core import DiscreteMap
from homoclinic.errors import AssumptionWarning, warn, whole_number
from homoclinic.labels import Field, numbered
from homoclinic.theory.law import Law
from homoclinic.theory.laws import Laws
from homoclinic.theory.quadrature import integrate
from homoclinic.theory.reduction import Reduced

_AT_ONCE = 64  # points


def lyapunov_spectrum(map: DiscreteMap, k: int | None = None, *, law: str = "exact") -> xr.Dataset:
    """Predict the Lyapunov exponents.

    The largest is the mean logarithm of the rule's slope in the variable that carries the height:
    ½ log(a² + b²) for a sine whose phase winds at the rate b, and log a for a random phase. In two
    dimensions, both add up to the mean of log|det J|. Any others are NaN, with a warning.

    Parameters
    ----------
    map : DiscreteMap
        As in `theory.moments`.
    k : int, optional
        Only the k largest.
    law : {"exact", "lognormal", "paper"}
        All give the same.

    Returns
    -------
    Dataset
        ``lyapunov_exponent`` over ``index``.

    Examples
    --------
    >>> hc.theory.lyapunov_spectrum(hc.PRVMap(a=0.9)).lyapunov_exponent.round(3).values
    array([  4.605, -11.784])
    """
    laws = Laws(map, law)
    count = map.dimension if k is None else whole_number("k", k, 1)
    if count > map.dimension:
        raise ValueError(f"k = {count}, but {laws.name} has only {map.dimension} exponents.")
    first, total = _declared(laws) if laws.reduced is None else _derived(laws.reduced, laws.each)
    exponents = np.full((laws.grid.size, map.dimension), np.nan)
    exponents[:, 0] = first
    if map.dimension == 2:
        exponents[:, 1] = np.where(total == -np.inf, -np.inf, total - first)
        exponents = -np.sort(-exponents)
    if np.isnan(exponents[:, :count]).any():
        warn(
            f"The height law of {laws.name} leaves an exponent open. There is no theory of a "
            "third. A law that is only declared needs HeightLaw(b=...), and for a second x_tilde.",
            AssumptionWarning,
        )
    fields = {"lyapunov_exponent": Field(exponents[:, :count], "Lyapunov exponent", ("index",))}
    coords = numbered("index", count, "index of the exponent", first=1)
    return laws.result("lyapunov_spectrum", fields, {"k": k}, coords)


def _declared(laws: Laws) -> tuple[np.ndarray, np.ndarray]:
    """Return the first exponent and the sum of two, for a law that the rule cannot confirm."""
    said = laws.declared
    b = np.where(laws.map.is_deterministic | ~np.isnan(said.b), said.b, 0)
    with np.errstate(divide="ignore"):
        return np.log(np.hypot(said.a, b)), np.log(2 * abs(b / said.x_tilde)) - laws.mean


def _derived(reduced: Reduced, laws: list[Law]) -> np.ndarray:
    """Return the same from the rule, as [2, point]."""
    found = []
    for first in range(0, len(laws), _AT_ONCE if reduced.inputs == 1 else 1):
        own = laws[first : first + (_AT_ONCE if reduced.inputs == 1 else 1)]
        states = [law.usual_states() for law in own]
        places = np.repeat(np.arange(len(own)), [len(one[0]) for one in states])
        level, sign, weight = np.concatenate(states, axis=1)
        means = _mean_logs(reduced, first + places, level, sign)
        found.append([np.bincount(places, weight * x) / np.bincount(places, weight) for x in means])
    return np.concatenate(found, axis=1)


def _mean_logs(
    reduced: Reduced, points: np.ndarray, level: np.ndarray, sign: np.ndarray
) -> np.ndarray:
    def logs(rows: np.ndarray, u: np.ndarray) -> np.ndarray:
        state = reduced.state(points[rows], level[rows], sign[rows])
        inputs = reduced.values(points[rows], u)
        image, jacobian, determinant = reduced.steps.linearise(points[rows], state, inputs)
        stretch = np.log(abs(jacobian[reduced.variable, reduced.variable]))
        # In terms of L the slope has the same mean, and hardly changes from one L to the next.
        shift = 0 if reduced.slope else reduced.level_of(image)[0] - level[rows]
        if reduced.reading:  # L is no single variable, so its slope is taken numerically
            stretch, shift = (
                np.log(abs(reduced.slope_of_step(points[rows], level[rows], sign[rows], u))),
                0,
            )
        return np.array(
            [stretch + shift, np.where(np.isfinite(determinant), determinant, 0), determinant]
        )

    with np.errstate(all="ignore"):
        atoms = integrate(logs, len(points), reduced.inputs)
        is_flat = atoms.mean(atoms.values[2] == -np.inf) > 1e-6
        first = np.where(atoms.lost > 1e-6, -np.inf, atoms.mean(atoms.values[0]))
        return np.array([first, np.where(is_flat, -np.inf, atoms.mean(atoms.values[1]))])
