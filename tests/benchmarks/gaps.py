"""How far scattered gaps move the statistics of spells, against the same record without them.

Run from the root of the project: python -m tests.benchmarks.gaps
"""

import warnings

import numpy as np
from scipy import signal

import homoclinic as hc
from tests.benchmarks.timing import print_table
from tests.defects import gappy

N = 400_000
STATISTICS = {
    "mean interval": ("interval_mean", hc.interevent_intervals, {}),
    "its variance": ("interval_variance", hc.interevent_intervals, {}),
    "mean duration": ("duration_mean", hc.burst_durations, {}),
    "its variance ": ("duration_variance", hc.burst_durations, {}),
    "mean interval, `run=10`": ("interval_mean", hc.interevent_intervals, {"run": 10}),
    "extremal index, `run=10`": ("extremal_index", hc.exceedances, {"run": 10}),
}


def records(rng):
    return {
        "independent": rng.random(N),
        "AR(1) with 0.9": signal.lfilter([1], [1, -0.9], rng.normal(size=N)),
        "smooth": signal.lfilter([1], np.poly([0.97] * 3), rng.normal(size=N)),
        "log-radial": -hc.trajectory(hc.LogRadialMap(a=0.95), N, seed=1, transient=None).w.values,
        "logistic": hc.trajectory(hc.LogisticMap(r=3.9), N).x.values,
    }


def worst_shifts(missing):
    """Return, for each statistic, the largest shift over the records: relative, and in errors."""
    rng, cells = np.random.default_rng(0), []
    for name, analyzer, options in STATISTICS.values():
        shifts = []
        for x in records(np.random.default_rng(1)).values():
            level = np.quantile(x, 0.97)
            clean, cut = (
                analyzer(y, threshold=level, **options) for y in (x, gappy(x, rng, missing))
            )
            if cut[f"{name}_stderr"] > 0:
                shift = abs(cut[name] - clean[name]).item()
                shifts.append((shift / clean[name].item(), shift / cut[f"{name}_stderr"].item()))
        cells.append("{:.1%}, {:.1f}".format(*np.max(shifts, axis=0)) if shifts else "withheld")
    return cells


if __name__ == "__main__":
    warnings.simplefilter("ignore", hc.StatisticsWarning)
    rows = [[f"{share:.0%}", *worst_shifts(share)] for share in (0.01, 0.1, 0.3, 0.7)]
    print_table(["missing", *STATISTICS], rows)
