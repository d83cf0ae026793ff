"""Prints what a user's statistic costs beside `moments` and numpy, and how its memory grows.

Run ``python tests/benchmarks/user_statistic.py`` on Linux or macOS.
"""

import numpy as np
from scaling import growth
from timing import best_times, print_machine, print_table

import homoclinic as hc

MEMBERS, STEPS, PIECE = 64, 200_000, 2**14


class Irreversibility(hc.Statistic):
    window = 2

    def terms(self, x):
        before, now = x
        return {"square": (now - before) ** 2, "cube": (now - before) ** 3}

    def finish(self, square, cube):
        return {"increment_skewness": cube / square**1.5}


class Roughness(Irreversibility):
    """Its terms cost so little that the framework's own share shows."""

    def terms(self, x):
        return {"square": (x[1] - x[0]) ** 2}

    def finish(self, square):
        return {"roughness": square**0.5}


def cost():
    system, run = hc.LogRadialMap(), {"ensemble": MEMBERS, "seed": 1}
    w = hc.trajectory(system, STEPS, observe="w", transient=None, **run).w.values.ravel()

    def numpy_alone(statistic):
        """In pieces that stay in the cache, which is numpy at its quickest."""
        for first in range(0, len(w) - PIECE, PIECE):
            x = w[first : first + PIECE], w[first + 1 : first + PIECE + 1]
            for term in statistic.terms(x).values():
                term.sum()

    rows = []
    for statistic in (Irreversibility(), Roughness()):
        calls = {
            "statistic": lambda one=statistic: one(system, STEPS, **run),
            "moments": lambda: hc.moments(system, STEPS, **run),
            "numpy": lambda one=statistic: numpy_alone(one),
        }
        times = np.array(list(best_times(calls, 5).values())) * 1e9 / w.size
        cells = [*(f"{x:.1f}" for x in times), f"{times[0] / times[1:].sum():.2f}"]
        rows.append([type(statistic).__name__, *cells])
    header = f"ns a step, on {MEMBERS} orbits", "statistic", "`moments`", "numpy's terms"
    print_table([*header, "statistic / (both)"], rows)

    calls = {
        "`moments`": lambda: hc.moments(system, STEPS, **run),
        "`autocorrelation`, 100 lags": lambda: hc.autocorrelation(system, STEPS, **run),
        "1000 lags": lambda: hc.autocorrelation(system, STEPS, 1000, **run),
        "`power_spectrum`": lambda: hc.power_spectrum(system, STEPS, **run),
    }
    times = best_times(calls, 5)
    print_table(["", *times], [["ns a step", *(f"{x * 1e9 / w.size:.1f}" for x in times.values())]])


if __name__ == "__main__":
    print_machine()
    growth(Irreversibility(), "`Irreversibility`", rounds=1)  # first: a child inherits the peak
    cost()
