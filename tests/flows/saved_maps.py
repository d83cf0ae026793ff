"""The calls whose maps version 0.1.0 pickled, with their orbits, in ``flow_maps.pickle``."""

import numpy as np

import homoclinic as hc
from tests.flows.systems import driven, duffing, hopf, lorenz, pendulum, rossler

NAMES = [
    *("plain", "forced", "periodic", "swept", "swept and forced", "scheduled", "scipy"),
    *("switches", "returns", "swept returns", "scipy returns"),
]


def maps():
    strobe, returns = hc.flows.stroboscopic_map, hc.flows.return_map
    switches = {"law": "linear", "is_damped": True, "dt": 0.2}
    return {
        "plain": strobe(lorenz, (1, 1, 1), 0.25),
        "forced": strobe(duffing, {"q": 0.1, "p": 0.25}, 1, max_step=0.5),
        "periodic": strobe(duffing, (0.1, 0.25), 2 * np.pi, {"force": 0.2}),
        "swept": strobe(lorenz, (1, 1, 1), 0.25, rtol=1e-11).replace(rho=[20, 28, 35]),
        "swept and forced": strobe(driven, [0.0], 2 * np.pi).replace(omega=[1, 1.3]),
        "scheduled": strobe(lorenz, (1, 1, 1), 0.25).replace(rho=hc.Ramp(20, 30, 0, 4)),
        "scipy": strobe(driven, [0.5], 0.7, method="LSODA", atol=1e-11),
        "switches": strobe(pendulum, (2, 0), 1.5, switches),
        "returns": returns(lorenz, (1, 1, 1), {"z": 27}, direction=-1, max_time=50),
        "swept returns": returns(rossler, (1, -5, 0), {"x": 0}).replace(c=[4, 5.7]),
        "scipy returns": returns(hopf, (0.3, 0.1, 0.1), {"y": 0}, method="RK45"),
    }


def orbit(system):
    trajectory = hc.trajectory(system, 5)
    return {name: trajectory[name].to_numpy() for name in trajectory.data_vars}
