"""Equilibria of a flow, and whether they are saddle-foci."""

import functools
from collections.abc import Mapping

import numpy as np
import xarray as xr

from homoclinic.flows.field import Point, RightHandSide, VectorField, jacobian, read_flow
from homoclinic.results.labels import coordinate

_NEUTRAL = 1e-9  # a smaller real part, relative to the largest eigenvalue, counts as zero
_REAL = 1e-5  # an error ε in the Jacobian splits a double eigenvalue by √ε


def equilibrium(
    rhs: RightHandSide, guess: Point, *, parameters: Mapping[str, object] | None = None
) -> xr.Dataset:
    """Find an equilibrium near a guess, and tell from its eigenvalues what kind it is.

    A saddle-focus has the leading eigenvalues -α ± iω and β, or their negatives if orbits spiral
    outward. In both cases a = α/β and b = ω/β. Shilnikov's condition, a < 1, implies chaos if there
    is also a homoclinic orbit, which is not looked for.

    Parameters
    ----------
    rhs : callable
        ``rhs(t, u, **parameters)`` gives du/dt. It may not depend on ``t``.
    guess : sequence or dict
        A dict names the variables, in the order of ``u``. Otherwise they are x, y and z or, if
        there are more, x1, x2, ….
    parameters : dict, optional
        Keyword arguments of ``rhs``.

    Returns
    -------
    Dataset
        ``position`` over ``variable``; ``eigenvalue_real`` and ``eigenvalue_imag`` over ``index``,
        the largest real part first; and ``basis``, whose columns are the eigenvectors, or the real
        and imaginary parts of a complex one. ``kind`` is "saddle-focus", "saddle", "bifocus",
        "sink", "source" or "non-hyperbolic". For a saddle-focus, ``spiral`` is "inward" or
        "outward", with ``a``, ``b`` and ``shilnikov_condition``. For any other kind these are
        "none", NaN, NaN and False.

    Examples
    --------
    >>> def rossler(t, u, a=0.2, b=0.2, c=5.7):
    ...     x, y, z = u
    ...     return -y - z, x + a * y, b + z * (x - c)
    >>> point = hc.flows.equilibrium(rossler, (0, 0, 0))
    >>> point.kind.item(), point.spiral.item(), round(point.a.item(), 4)
    ('saddle-focus', 'outward', 0.0171)
    """
    field, start = read_flow(rhs, "guess", guess, parameters)
    field.require_autonomous(start)
    with np.errstate(all="ignore"):
        position, matrix = _root(field, start)
    values, vectors = np.linalg.eig(matrix)
    order = np.lexsort((-values.imag, -values.real))
    values, vectors = values[order], vectors[:, order]
    basis = np.where(values.imag < 0, -vectors.imag, vectors.real)
    kind, spiral, a, b = _classify(values)
    variables = {
        "position": coordinate("variable", position, "position of the equilibrium"),
        "eigenvalue_real": coordinate("index", values.real, "real part of the eigenvalue"),
        "eigenvalue_imag": coordinate("index", values.imag, "imaginary part of the eigenvalue"),
        "basis": coordinate(("variable", "index"), basis, "real basis of eigenvectors"),
        "kind": coordinate((), kind, "kind of equilibrium"),
        "spiral": coordinate((), spiral, "direction of the spiral of a saddle-focus"),
        "a": coordinate((), a, "saddle index α/β"),
        "b": coordinate((), b, "winding rate ω/β"),
        "shilnikov_condition": coordinate((), a < 1, "whether it is a saddle-focus with a < 1"),
    }
    coords = {
        "variable": coordinate("variable", list(field.names), "state variable"),
        "index": coordinate("index", np.arange(1, len(start) + 1), "index of the eigenvalue"),
    }
    return xr.Dataset(variables, coords, field.provenance("equilibrium", {"guess": guess}))


def _root(field: VectorField, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the equilibrium and the Jacobian there."""
    from scipy.optimize import root

    slope, derivative = functools.partial(field, 0.0), functools.partial(jacobian, field)
    found = root(slope, start, jac=derivative, tol=1e-14).x
    matrix = jacobian(field, found)
    # scipy's own verdict is often "no progress" at an exact root, so the residual decides.
    size = max(abs(found).max(), abs(start).max()) or 1.0
    allowed = 1e-10 * size * abs(matrix).sum(axis=1) + 1e-20 * abs(field(0, start))
    if not (np.isfinite(matrix).all() and (abs(field(0, found)) <= allowed).all()):
        raise ValueError(
            f"No equilibrium of {field.name} was found from {start.tolist()}: the search ended "
            f"where |du/dt| is {np.linalg.norm(field(0, found)):.3g}. Try another guess."
        )
    return found, matrix


def _classify(values: np.ndarray) -> tuple[str, str, float, float]:
    """Judge by the eigenvalues nearest to the imaginary axis. They come largest first."""
    if (abs(values.real) <= _NEUTRAL * abs(values).max()).any():
        return "non-hyperbolic", "none", np.nan, np.nan
    growing, decaying = values[values.real > 0], values[values.real < 0]
    if not (len(growing) and len(decaying)):
        return "source" if len(growing) else "sink", "none", np.nan, np.nan
    leading = growing[-1], decaying[0]
    outward, inward = (bool(abs(x.imag) > _REAL * abs(x)) for x in leading)
    if outward == inward:
        return "bifocus" if inward else "saddle", "none", np.nan, np.nan
    line, focus = leading if inward else leading[::-1]
    a, b = abs(focus.real / line.real), abs(focus.imag / line.real)
    return "saddle-focus", "inward" if inward else "outward", float(a), float(b)
