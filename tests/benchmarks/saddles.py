"""Prints the errors of `estimate_saddle`, and how often its bounds cover the truth.

Run ``python -m tests.benchmarks.saddles [recordings]`` from the root of the repository.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import homoclinic as hc
from tests.benchmarks.timing import print_table
from tests.inference.recordings import FLOWS, recording, truths, without_saddles


def trial(task):
    """Return the relative errors and the coverage of a and b, and the count of false finds."""
    flow, noise, seed = task
    warnings.simplefilter("ignore")
    x = recording(flow, noise, seed)
    found = hc.estimate_saddle(x)
    misses = abs(found.saddle_level.values[:, None] - [one[0] for one in truths(flow)]) / x.std()
    false = (misses.min(axis=1) > 0.15).sum()
    if not (misses[:, 0] < 0.15).any():
        return np.nan, np.nan, 0, 0, false
    own, pairs = (
        found.isel(saddle=misses[:, 0].argmin()),
        list(zip("ab", truths(flow)[0][1:3], strict=True)),
    )
    errors = [abs(own[f"{key}_estimate"].item() / true - 1) for key, true in pairs]
    covered = [own[f"{key}_low"].item() <= true <= own[f"{key}_high"].item() for key, true in pairs]
    return *errors, 1, all(covered), false


def false_finds(seed):
    warnings.simplefilter("ignore")
    return [
        name for name, x in without_saddles(seed).items() if hc.estimate_saddle(x).sizes["saddle"]
    ]


if __name__ == "__main__":
    count, rows = int(sys.argv[1]) if sys.argv[1:] else 100, []
    with ProcessPoolExecutor() as pool:
        for number, flow in enumerate(flow for flow in FLOWS if truths(flow)):
            for noise, size in ((0, count // 10), (0.01, count if number < 3 else count // 5)):
                table = np.array(list(pool.map(trial, [(flow, noise, k) for k in range(size)])))
                errors = [
                    f"{np.nanmedian(table[:, :2].max(axis=1)):.2%}",
                    f"{np.nanmax(table[:, :2]):.2%}",
                ]
                counts = (f"{x:.0f}" for x in table[:, 2:].sum(axis=0))
                rows.append([flow.__name__, f"{noise:.0%}", str(size), *counts, *errors])
        header = [
            "flow",
            "noise",
            "recordings",
            "found",
            "covered",
            "false",
            "median error",
            "largest",
        ]
        print_table(header, rows)
        finds = [name for names in pool.map(false_finds, range(count // 10)) for name in names]
        print(f"Found in {count // 10} of each signal that has none: {finds}")
