"""Prints the speed of Lorenz's flow in homoclinic and in tsdynamics.

Run ``python tests/benchmarks/peers.py --venv DIR``, and then this file with the Python of DIR.
"""

import warnings

import numpy as np
import tsdynamics as ts
from timing import best_times, print_machine, print_table

import homoclinic as hc

RHO = np.linspace(25, 40, 64)
BEST = {"final_time": 1000, "solver": "dop853", "dt": 0.5, "rtol": 1e-9, "atol": 1e-11}


def lorenz(t, u, sigma=10, rho=28, beta=8 / 3):
    x, y, z = u
    return sigma * (y - x), x * (rho - z) - y, x * y - beta * z


def spectrum(rho, **tolerances):
    system = hc.flows.stroboscopic_map(lorenz, (1, 1, 1), 0.5, **tolerances)
    return hc.lyapunov_spectrum(system.replace(rho=rho), 2000)


def their_spectrum(rho):
    return ts.analysis.lyapunov_spectrum(ts.systems.Lorenz({"rho": rho}, ic=[1, 1, 1]), **BEST)


def row(title, ours, theirs, rounds):
    own, other = best_times({"ours": ours, "theirs": theirs}, rounds).values()
    return [title, f"{1e3 * own:.1f}", f"{1e3 * other:.1f}", f"{other / own:.1f}×"]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print_machine()
    theirs, plane = ts.systems.Lorenz(ic=[1, 1, 1]), ("z", 27.0, "down")
    rows = [
        row(
            "200 crossings of z = 27",
            lambda: hc.flows.poincare_section(lorenz, (1, 1, 1), {"z": 27}, 200, direction=-1),
            lambda: ts.analysis.poincare_section(theirs, plane=plane, crossings=200, dt=0.001),
            20,
        ),
        row("the spectrum over 1000 units", lambda: spectrum(28), lambda: their_spectrum(28.0), 9),
        row("at 64 values of ρ", lambda: spectrum(RHO), lambda: list(map(their_spectrum, RHO)), 2),
    ]
    print_table(["ms", "homoclinic", "tsdynamics", "ratio"], rows)
