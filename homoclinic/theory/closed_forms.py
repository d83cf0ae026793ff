"""The moments of w, and the Lyapunov exponents."""

import numpy as np
import xarray as xr

from homoclinic.core import DiscreteMap
from homoclinic.errors import AssumptionWarning, warn, whole_number
from homoclinic.labels import Field, numbered
from homoclinic.theory import innovation
from homoclinic.theory.laws import Laws


def moments(map: DiscreteMap, law: str = "exact") -> xr.Dataset:
    """Predict the stationary moments of ``w = -log r``.

    The j-th cumulant of w is that of η times g^j / (1 - a^j), where g is a for the PRV form and 1
    for the AP form.

    Parameters
    ----------
    map : DiscreteMap
        Any map with a ``height_law()``.
    law : {"exact", "lognormal", "paper"}
        ``"lognormal"`` takes w for normal, with the exact mean and variance. ``"paper"`` does so
        with the variance as printed in Nakagawa (2025), which is 10% too large.

    Returns
    -------
    Dataset
        ``w_mean``, ``w_variance``, ``w_skewness``, ``w_kurtosis`` (excess) and
        ``w_autocorrelation``, as `hc.moments` names them. ``w_min`` is the hard bound: no burst
        is higher than ``exp(-w_min)``.

    Examples
    --------
    >>> hc.theory.moments(hc.PRVMap(a=[0.9, 0.999])).w_mean.round(2).values
    array([  13.17, 1385.6 ])
    """
    laws = Laws(map, law)
    exact = law == "exact"

    def standardised(order: int) -> np.ndarray:
        cumulant = innovation.cumulant(order) * laws.gain**order / -np.expm1(order * np.log(laws.a))
        return np.asarray(exact * cumulant / laws.variance ** (order / 2))

    fields = {
        "w_mean": Field(laws.mean, "mean of w"),
        "w_variance": Field(laws.variance, "variance of w"),
        "w_skewness": Field(standardised(3), "skewness of w"),
        "w_kurtosis": Field(standardised(4), "excess kurtosis of w"),
        "w_autocorrelation": Field(laws.a, "lag-1 autocorrelation of w"),
        "w_min": Field(np.where(exact, laws.least, -np.inf), "least value of w"),
    }
    return laws.result("moments", fields, {})


def lyapunov_spectrum(map: DiscreteMap, k: int | None = None, *, law: str = "exact") -> xr.Dataset:
    """Predict the Lyapunov exponents.

    The largest is ½ log(a² + b²) for a phase that winds at the rate b, and log a for a random one.
    On a section (x, z) about x̃, the two add up to log(2b/|x̃|) - E[w], and a random phase makes
    the second -inf. An exponent that the law does not determine is NaN, with a warning.

    Parameters
    ----------
    map : DiscreteMap
        Any map with a ``height_law()``.
    k : int, optional
        Only the k largest.
    law : {"exact", "lognormal", "paper"}
        All give the same, as only the mean of w enters.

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
    winds = map.is_deterministic or ~np.isnan(laws.b)
    exponents = np.full((laws.grid.size, map.dimension), np.nan)
    exponents[:, 0] = np.log(np.where(winds, np.hypot(laws.a, laws.b), laws.a))
    if map.dimension == 2:
        with np.errstate(divide="ignore"):
            total = np.log(2 * abs(np.where(winds, laws.b, 0) / laws.x_tilde)) - laws.mean
        exponents[:, 1] = total - exponents[:, 0]
    if np.isnan(exponents[:, :count]).any():
        warn(
            f"The height law of {laws.name} leaves an exponent open. The first needs "
            "HeightLaw(b=...), a second needs x_tilde too, and there is no theory of a third.",
            AssumptionWarning,
        )
    fields = {"lyapunov_exponent": Field(exponents[:, :count], "Lyapunov exponent", ("index",))}
    coords = numbered("index", count, "index of the exponent", first=1)
    return laws.result("lyapunov_spectrum", fields, {"k": k}, coords)
