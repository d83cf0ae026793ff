"""The eigenvalues of a product of Jacobians, each to its own relative precision."""

import numpy as np

from homoclinic.arithmetic.bases import generic_basis

_TURNS = 8  # enough to part multipliers whose moduli differ a hundredfold
_PARTED = 1e-14
_NEUTRAL = 1e-7  # a modulus this near to 1 may be 1


def multipliers(jacobians: np.ndarray, log_determinants: np.ndarray | None = None) -> np.ndarray:
    """Return [cycle, index], largest modulus first, from [cycle, step, row, column].

    In the product itself, rounding would swamp the small ones. Turns of QR steps around the cycle
    bring it to block triangular form first. They are NaN where a Jacobian is not finite.
    ``log_determinants`` are those of the products, where these are known exactly, and positive.
    """
    count, period, dimension, _ = jacobians.shape
    usable = np.isfinite(jacobians).all(axis=(1, 2, 3))
    jacobians = np.where(usable[:, None, None, None], jacobians, 0)
    with np.errstate(all="ignore"):
        plain = period == 1 or dimension == 1
        product = jacobians.prod(axis=1) if plain else _triangular_product(jacobians)
        usable &= np.isfinite(product).all(axis=(1, 2))
        product[~usable] = 0
        values = np.linalg.eigvals(product).astype(complex)
        order = np.lexsort((-values.imag, -values.real, -abs(values)), axis=1)
        values = np.take_along_axis(values, order, axis=1)
        if log_determinants is not None and dimension == 1:
            values[:, 0] = np.exp(log_determinants)
        elif dimension > 1:
            # Even one step may contract beyond rounding. Its determinant still resolves that.
            signs, logs = np.linalg.slogdet(jacobians)
            sign, log = signs.prod(axis=1), logs.sum(axis=1)
            if log_determinants is not None:
                sign, log = 1, log_determinants
            others = values[:, :-1].prod(axis=1).real
            last = sign * np.sign(others) * np.exp(log - np.log(abs(others)))
            apart = (abs(values[:, -1]) < 1e-3 * abs(values[:, -2])) & np.isfinite(last)
            values[apart, -1] = last[apart]
    return np.where(usable[:, None], values, complex(np.nan, np.nan)).reshape(count, dimension)


def _triangular_product(jacobians: np.ndarray) -> np.ndarray:
    count, period, dimension, _ = jacobians.shape
    basis = np.broadcast_to(generic_basis(dimension), (count, dimension, dimension))
    for _ in range(_TURNS):
        first, triangle = basis, np.eye(dimension)
        for step in range(period):
            basis, factor = np.linalg.qr(jacobians[:, step] @ basis)
            triangle = factor @ triangle
    turn = first.swapaxes(1, 2) @ basis
    for split in range(1, dimension):
        parted = abs(turn[:, split:, :split]).max(axis=(1, 2)) < _PARTED
        turn[parted, split:, :split] = turn[parted, :split, split:] = 0
    return np.asarray(turn @ triangle)


def attract(values: np.ndarray) -> np.ndarray:
    """Tell which cycles have all their multipliers, [..., index], inside the unit circle."""
    return np.asarray(abs(values[..., 0]) < 1 - _NEUTRAL)
