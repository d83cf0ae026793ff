"""Sampled flows with known saddle-foci, and signals that have none."""

import functools

import numpy as np
from scipy.signal import lfilter

import homoclinic as hc


def arneodo(t, u):
    x, y, z = u
    return y, z, 0.581663 * x - x**3 - y - 0.4 * z


def rossler(t, u):
    x, y, z = u
    return -y - z, x + 0.38 * y, 0.3 * x - 4.82 * z + x * z


def chua(t, u):
    x, y, z = u
    diode = -5 / 7 * x - 3 / 14 * (abs(x + 1) - abs(x - 1))
    return 15.6 * (y - x - diode), x - y + z, -28 * y


def cubic_chua(t, u):
    x, y, z = u
    return 10 * (y - x**3 + 0.143 * x), x - y + z, -16 * y


def lorenz(t, u):
    x, y, z = u
    return 10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z


def shimizu(t, u):
    x, y, z = u
    return y, x - 0.75 * y - x * z, x * x - 0.45 * z


def van_der_pol(t, u):
    return u[1], 4 * (1 - u[0] ** 2) * u[1] - u[0]


#: The start, the time between samples, and guesses of the equilibria.
FLOWS = {
    arneodo: ((0.01, 0, 0), 0.2, [(0, 0, 0), (0.8, 0, 0), (-0.8, 0, 0)]),
    rossler: ((1, 0, 0), 0.1, [(0, 0, 0)]),
    chua: ((0.01, 0, 0), 0.04, [(0, 0, 0), (1.5, 0, -1.5), (-1.5, 0, 1.5)]),
    cubic_chua: ((0.01, 0, 0), 0.05, [(0, 0, 0), (0.4, 0, -0.4), (-0.4, 0, 0.4)]),
    lorenz: ((1, 1, 1), 0.02, [(8, 8, 27), (-8, -8, 27)]),
    shimizu: ((0.1, 0, 0), 0.2, [(0.7, 0, 1), (-0.7, 0, 1)]),
    van_der_pol: ((2, 0), 0.1, []),
}


@functools.cache
def truths(flow):
    """Return (x, a, b, spiral) of each saddle-focus, from its eigenvalues."""
    points = [hc.flows.equilibrium(flow, guess) for guess in FLOWS[flow][2]]
    return [(x.position[0].item(), x.a.item(), x.b.item(), x.spiral.item()) for x in points]


def recording(flow, noise=0.0, seed=0, n=50_000):
    start, dt, _ = FLOWS[flow]
    system = hc.flows.stroboscopic_map(flow, np.add(start, 1e-4 * seed), dt)
    x = hc.trajectory(system, n - 1, transient=5000, observe="x").x.values
    return x + noise * x.std() * np.random.default_rng(seed).normal(size=n)


def shuffled(x, seed):
    spectrum = np.fft.rfft(x)
    turns = np.random.default_rng(seed).uniform(size=len(spectrum))
    return np.fft.irfft(spectrum * np.exp(2j * np.pi * turns))


def without_saddles(seed, n=50_000):
    t, (white, other) = np.arange(n), np.random.default_rng(seed).normal(size=(2, n))
    wandering = np.sin(0.2 * t + 0.02 * other.cumsum())
    return {
        "white": white,
        "AR(1)": lfilter([1], [1, -0.98], white),
        "AR(3)": lfilter([1], np.poly([0.97 * np.exp(0.2j), 0.97 * np.exp(-0.2j), 0.9]), white),
        "cycle": np.sin(0.2 * t) + 0.05 * white,
        "wandering cycle": wandering * (1 + lfilter([0.03], [1, -0.99], white)),
        "relaxation": recording(van_der_pol, 0.01, seed, n),
        "two sines": np.sin(0.2 * t) + np.sin(0.2 * 2**0.5 * t + seed),
        "beats": np.sin(0.2 * t) + 0.9 * np.sin(0.2173 * t + seed) + 0.01 * white,
    } | {
        f"shuffled {flow.__name__}": shuffled(recording(flow, 0.01 * (seed % 2), seed, n), seed)
        for flow in (arneodo, rossler, chua)
    }
