"""Counter-based noise: Philox4x32-10 (Salmon, Moraes, Dror and Shaw, 2011).

A draw is a function of the seed, the ensemble member, the step and the noise variable, so no
order of execution can change it. The same code runs on numpy arrays and writes a kernel.
"""

import functools
from collections.abc import Sequence
from typing import Any, Protocol, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike


class Integers(Protocol):
    """Unsigned 64-bit integers: a numpy array, or a vector of a kernel that is being written."""

    def __add__(self, other: Any, /) -> Self: ...
    def __mul__(self, other: Any, /) -> Self: ...
    def __and__(self, other: Any, /) -> Self: ...
    def __or__(self, other: Any, /) -> Self: ...
    def __xor__(self, other: Any, /) -> Self: ...
    def __lshift__(self, other: Any, /) -> Self: ...
    def __rshift__(self, other: Any, /) -> Self: ...


Word = TypeVar("Word", bound=Integers)

_WORD = 2**32 - 1
_MULTIPLIERS = (0xD2511F53, 0xCD9E8D57)
_KEY_STEPS = (0x9E3779B9, 0xBB67AE85)

#: The bits of 1.0. With 52 random bits below them they make a float from 1 to 2.
ONE = 1023 << 52
#: Taking this from such a float centres it in its cell, so that it is never 0 or 1.
ALMOST_ONE = 1 - 2.0**-53


@functools.lru_cache(maxsize=16)
def key_of(seed: int) -> tuple[int, int]:
    """Mix a seed of any size into two 32-bit words."""
    low, high = np.random.SeedSequence(seed).generate_state(2)
    return int(low), int(high)


def keys_by_value(key: tuple[int, int], values: np.ndarray) -> np.ndarray:
    """Derive a key of its own for each float, as [word, value]. Equal floats get equal keys."""
    bits = (values + 0.0).view(np.uint64)  # which makes -0 into 0
    zeros = np.zeros_like(bits)
    words = philox((bits, bits >> 32, zeros, zeros), [zeros + word for word in key])
    return np.array(words[:2], np.float64)


def philox(counter: Sequence[Word], key: Sequence[Word]) -> tuple[Word, Word, Word, Word]:
    """Return four random words for four counter words. Each word is held in 64 bits."""
    a, b, c, d = counter
    for turn in range(10):
        low, high = ((k + turn * step) & _WORD for k, step in zip(key, _KEY_STEPS, strict=True))
        first, second = (a & _WORD) * _MULTIPLIERS[0], (c & _WORD) * _MULTIPLIERS[1]
        a, b, c, d = (second >> 32) ^ b ^ low, second, (first >> 32) ^ d ^ high, first
    return a & _WORD, b & _WORD, c & _WORD, d & _WORD


def float_bits(step: Word, member: Word, channel: Word, key: Sequence[Word]) -> tuple[Word, Word]:
    """Return the bits of two independent floats that are uniform from 1 to 2."""
    a, b, c, d = philox((step, step >> 32, member, channel), key)
    return a << 20 | b >> 12 | ONE, c << 20 | d >> 12 | ONE


def uniforms(
    step: ArrayLike, member: ArrayLike, channel: ArrayLike, key: Sequence[ArrayLike]
) -> list[np.ndarray]:
    """Return the two uniform draws that a kernel makes at these counters."""
    words = np.broadcast_arrays(*(np.atleast_1d(x) for x in (step, member, channel, *key)))
    steps, members, channels, *keys = (word.astype(np.uint64) for word in words)
    return [x.view(np.float64) - ALMOST_ONE for x in float_bits(steps, members, channels, keys)]
