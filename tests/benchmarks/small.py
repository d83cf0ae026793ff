"""Prints the fixed cost of short calls, and the speed of fits on a field.

Run ``python tests/benchmarks/small.py``.
"""

import cProfile
import os
import pstats
import subprocess
import sys
import tempfile
import time
import warnings

import numpy as np
import xarray as xr
from scipy import stats
from timing import best_times, print_machine, print_table

import homoclinic as hc

CELLS, LOOPED = 2500, 50


def short_call(analyzer, system):
    result = analyzer(system, 100)
    parts = [
        {name: (x.dims, x.values, x.attrs) for name, x in own.items()}
        for own in (result.data_vars, result.coords)
    ]
    calls = {
        "call": lambda: analyzer(system, 100),
        "built": lambda: xr.Dataset(*parts, result.attrs),
    }
    call, built = best_times(calls, 200).values()
    with cProfile.Profile() as profile:
        analyzer(system, 100)
    count = pstats.Stats(profile).total_calls
    return f"{1e3 * call:.2f} ms, {call / built:.1f}×, {count} calls"


def single_steps(system, state):
    stepper = system.start()
    calls = {
        "step": lambda: [stepper.step() for _ in range(100)],
        "jacobian": lambda: [system.jacobian(state) for _ in range(100)],
    }
    step, jacobian = best_times(calls, 10).values()
    return f"{1e4 * step:.1f} µs", f"{10 * jacobian:.1f} ms"


def diagrams():
    def diagram(lowest, count, transient):
        values = np.linspace(lowest, 4, count)
        return lambda: hc.bifurcation(hc.LogisticMap(), "r", values, transient=transient)

    calls = {
        "2000 values from 2.5 to 4, `transient=1000`": diagram(2.5, 2000, 1000),
        "the same, by default": diagram(2.5, 2000, None),
        "2001 values from 0 to 4, by default": diagram(0, 2001, None),
    }
    rows = [[name, f"{1e3 * x:.1f}"] for name, x in best_times(calls, 20).items()]
    print_table(["logistic diagram", "ms"], rows)


def field():
    maxima = stats.genextreme.rvs(-0.1, 30, 8, (CELLS, 30), random_state=1)
    data = xr.DataArray(maxima, dims=("cell", "time"))
    fit = hc.fit_gev(data)
    calls = {
        "scipy": lambda: [stats.genextreme.fit(row) for row in maxima[:LOOPED]],
        "`fit_gev`": lambda: hc.fit_gev(data),
        "`return_levels`, with bounds": lambda: hc.return_levels(fit, [10, 100]),
    }
    best = best_times(calls, 3)
    loop = best.pop("scipy") * CELLS / LOOPED
    return [[name, f"{seconds:.2f}", f"{loop / seconds:.0f}×"] for name, seconds in best.items()]


def estimates(n, cells):
    w = hc.trajectory(hc.PRVMap(a=0.9), n, ensemble=cells, seed=1).w
    calls = {
        "loop": lambda: [hc.estimate(w[k]) for k in range(LOOPED)],
        "field": lambda: hc.estimate(w),
    }
    loop, whole = best_times(calls, 3).values()
    return [f"{cells} cells of {n} values", f"{whole:.2f}", f"{loop * cells / LOOPED / whole:.1f}×"]


def cold_and_warm():
    seconds = []
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"HOMOCLINIC_CACHE_DIR": cache, "NUMBA_CACHE_DIR": cache}
        for _ in range(2):
            start = time.perf_counter()
            command = [sys.executable, "-m", "homoclinic", "compare"]
            subprocess.run(command, env=environment, check=True, capture_output=True)
            seconds.append(time.perf_counter() - start)
    return [f"{seconds[0]:.1f}", f"{seconds[1]:.1f}", f"{seconds[0] / seconds[1]:.1f}×"]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print_machine()
    analyzers = (hc.trajectory, hc.moments, hc.lyapunov_spectrum)
    print_table(
        [
            "100 steps, and against `xr.Dataset(...)`",
            *(f"`{x.__name__}`" for x in analyzers),
            "`step`",
            "`jacobian`",
        ],
        [
            [name, *(short_call(x, system) for x in analyzers), *single_steps(system, (0.5, 0.1))]
            for name, system in {"PRV": hc.PRVMap(), "Hénon": hc.HenonMap()}.items()
        ],
    )
    diagrams()
    print_table(
        [f"{CELLS} cells of 30 maxima", "seconds", "against a loop of scipy's fit"], field()
    )
    print_table(
        ["`estimate`", "seconds", "against a loop over the cells"],
        [estimates(1000, CELLS), estimates(100, 100)],
    )
    print_table(
        ["`homoclinic compare`: seconds with empty caches", "warm", "ratio"], [cold_and_warm()]
    )
