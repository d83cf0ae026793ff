"""Vector kernels written by hand, each for one map: the limit that a traced rule can approach.

They check nothing and label nothing. PRV runs in (x, log|z|), with h = 1 and φ = z̃ = 0, so the
sign of z drops out. Each loop over a group's lanes uses one flat buffer, which lets it vectorise.
"""

import math

import numba
import numpy as np

GROUP = 64
RESCALED = 20  # steps of PRV between scalings of a tangent vector. Hénon takes five times as many
B, X_TILDE = 100.0, 0.5

LN2, LN2_TAIL = math.log(2), 2.3190468138462996e-17
HALF_PI, HALF_PI_TAIL = math.pi / 2, 6.123233995736766e-17
ROUNDER = 1.5 * 2.0**52
ROOT_HALF = int(np.float64(0.5**0.5).view(np.int64))
EXP = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
ATANH = tuple(2 / k for k in range(21, 0, -2))
SIN = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(8, -1, -1))
COS = tuple((-1) ** k / math.factorial(2 * k) for k in range(8, -1, -1))

OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "nogil": True}
inline, kernel = numba.njit(forceinline=True, **OPTIONS), numba.njit(**OPTIONS)


@inline
def bits(x):
    return np.float64(x).view(np.int64)


@inline
def from_bits(k):
    return np.int64(k).view(np.float64)


@inline
def polynomial(x, coefficients):
    """Horner's scheme on the odd and the even terms, which halves the chain."""
    square, one, other = x * x, coefficients[0], coefficients[1]
    for k in range(2, len(coefficients) - 1, 2):
        one, other = one * square + coefficients[k], other * square + coefficients[k + 1]
    if len(coefficients) % 2:
        return other * x + (one * square + coefficients[-1])
    return one * x + other


@inline
def exp(x):
    x = max(x, -700.0)
    shifted = x * (1 / LN2) + ROUNDER
    k = shifted - ROUNDER
    return from_bits(bits(polynomial(x - k * LN2 - k * LN2_TAIL, EXP)) + (bits(shifted) << 52))


@inline
def log(x):
    moved = bits(x) + ((1023 << 52) - ROOT_HALF)
    k = from_bits(np.int64(np.uint64(moved) >> np.uint64(52)) | 1075 << 52) - (2.0**52 + 1023)
    mantissa = from_bits((moved & (2**52 - 1)) + ROOT_HALF)
    s = (mantissa - 1) / (mantissa + 1)
    return k * LN2 + s * polynomial(s * s, ATANH)


@inline
def sin_cos(x):
    shifted = x * (1 / HALF_PI) + ROUNDER
    k, turns = shifted - ROUNDER, bits(shifted)
    r = x - k * HALF_PI - k * HALF_PI_TAIL
    sine, cosine = r * polynomial(r * r, SIN), polynomial(r * r, COS)
    sine, cosine = (cosine, sine) if turns & 1 else (sine, cosine)
    return (
        from_bits(bits(sine) ^ (turns & 2) << 62),
        from_bits(bits(cosine) ^ ((turns + 1) & 2) << 62),
    )


@kernel
def prv_bifurcation(values, start, transient, samples):
    """Fill ``samples`` with x, as [group, time, lane]."""
    work = np.empty(3 * GROUP)
    a, x, height = 0, GROUP, 2 * GROUP
    for group in range(len(values)):
        work[:x], work[x:height], work[height:] = values[group], start[0], np.log(start[1])
        for time in range(-transient, samples.shape[1]):
            for k in range(GROUP):
                sine, cosine = sin_cos(B * work[height + k])
                before, contracted = work[x + k], work[a + k] * work[height + k]
                work[x + k] = before * exp(contracted) * cosine + X_TILDE
                work[height + k] = contracted + log(abs(before * sine))
            if time >= 0:
                for k in range(GROUP):
                    samples[group, time, k] = work[x + k]


@kernel
def logistic_bifurcation(values, start, transient, samples):
    """Fill ``samples`` with x, as [group, time, lane]."""
    work = np.empty(2 * GROUP)
    for group in range(len(values)):
        work[:GROUP], work[GROUP:] = values[group], start[0]
        for time in range(-transient, samples.shape[1]):
            for k in range(GROUP):
                work[GROUP + k] = work[k] * work[GROUP + k] * (1 - work[GROUP + k])
            if time >= 0:
                for k in range(GROUP):
                    samples[group, time, k] = work[GROUP + k]


@kernel
def prv_spectrum(values, start, transient, n):
    """Return both exponents of one group. The second is from the determinant, b |z|^a / sin θ."""
    work = np.zeros(8 * GROUP)
    a, x, height, dx = 0, GROUP, 2 * GROUP, 3 * GROUP
    dheight, product, growth, volume = 4 * GROUP, 5 * GROUP, 6 * GROUP, 7 * GROUP
    work[:x], work[x:height], work[height:dx], work[dx:growth] = (
        values,
        start[0],
        np.log(start[1]),
        1,
    )
    for time in range(-transient, n, RESCALED):
        for _ in range(RESCALED):
            for k in range(GROUP):
                sine, cosine = sin_cos(B * work[height + k])
                before, contracted = work[x + k], work[a + k] * work[height + k]
                factor, gain = exp(contracted), log(abs(before * sine))
                work[x + k], work[height + k] = (
                    before * factor * cosine + X_TILDE,
                    contracted + gain,
                )
                turn, shift = B * before * work[dheight + k], work[dx + k]
                stretch = shift + before * work[a + k] * work[dheight + k]
                work[dx + k] = factor * (stretch * cosine - turn * sine)
                work[dheight + k] = (stretch * sine + turn * cosine) / (before * sine)
                work[volume + k] += contracted - gain
                work[product + k] *= B * before
        for k in range(GROUP):
            length = abs(work[dx + k]) + abs(work[dheight + k])
            work[dx + k], work[dheight + k] = work[dx + k] / length, work[dheight + k] / length
            work[growth + k] = work[growth + k] + log(length) if time >= 0 else 0.0
            work[volume + k] = work[volume + k] + log(abs(work[product + k])) if time >= 0 else 0.0
            work[product + k] = 1
    return work[growth:volume] / n, (work[volume:] - work[growth:volume]) / n


@kernel
def henon_spectrum(values, start, transient, n):
    """Return both exponents of one group. The second comes from the determinant, which is fixed."""
    work = np.zeros(6 * GROUP)
    a, x, y, dx, dy, growth = 0, GROUP, 2 * GROUP, 3 * GROUP, 4 * GROUP, 5 * GROUP
    work[:x], work[x:y], work[y:dx], work[dx:growth] = values, start[0], start[1], 1
    for time in range(-transient, n, 5 * RESCALED):
        for _ in range(RESCALED):
            for k in range(GROUP):
                u, v, du, dv = work[x + k], work[y + k], work[dx + k], work[dy + k]
                for _ in range(5):
                    slope = work[a + k] * u
                    u, v, du, dv = 1 - slope * u + v, 0.3 * u, dv - 2 * slope * du, 0.3 * du
                work[x + k], work[y + k], work[dx + k], work[dy + k] = u, v, du, dv
        for k in range(GROUP):
            length = abs(work[dx + k]) + abs(work[dy + k])
            work[dx + k], work[dy + k] = work[dx + k] / length, work[dy + k] / length
            work[growth + k] = work[growth + k] + log(length) if time >= 0 else 0.0
    return work[growth:] / n, np.log(0.3) - work[growth:] / n
