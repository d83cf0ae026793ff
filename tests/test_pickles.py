"""Pickles of version 0.1.0 keep loading, and new ones name only public paths.

``saved/format-1/objects.pickle`` holds what `objects` gave in that version, with an orbit of each
map. It is never written again.
"""

import pickle
import pickletools
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import homoclinic as hc
from tests.flows.systems import hopf

SAVED = Path(__file__).parent / "saved" / "format-1" / "objects.pickle"


def objects():
    names = [name for name in hc.__all__ if name.endswith("Map")]
    abstract = {"DiscreteMap", "InfiniteModalMap", "PolarMap", "RandomMap"}
    return {name: getattr(hc, name)() for name in names if name not in abstract} | {
        "sweep": hc.PRVMap(a=[0.8, 0.9], h=xr.DataArray([1.0, 1.1], {"case": ["p", "q"]})),
        "twin": hc.APMap(a=0.95).randomized(),
        "scheduled": hc.RadialMap(a=hc.Sinusoid(0.9, 0.01, 50), c=hc.Ramp(0.4, 0.5, 0, 10)),
        "noise": (hc.Normal(1, 2), hc.Uniform(0, 3)),
        "law": hc.HeightLaw(0.9, 0.5, "ap"),
        "wide": hc.Wide.from_log(-5000.0),
        "focus": hc.SaddleFocus(0.9, 1, 100),
        "class": hc.HenonMap,
        "returns": hc.flows.return_map(hopf, (0.3, 0, 0), {"y": 0}),
    }


def orbit(system):
    found = hc.trajectory(system, 3, seed=1)
    return np.array([found[name] for name in system.state])


@pytest.mark.filterwarnings("ignore:The orbit of ShilnikovMap left")
@pytest.mark.parametrize("name", objects())
def test_a_released_pickle_loads_and_gives_the_same_orbit(name):
    loaded, orbits = pickle.loads(SAVED.read_bytes())
    assert loaded[name] == objects()[name]
    if name in orbits:
        np.testing.assert_allclose(orbit(loaded[name]), orbits[name], rtol=1e-7, atol=1e-12)


@pytest.mark.parametrize("name", [name for name in objects() if name != "returns"])
def test_a_new_pickle_names_only_public_paths(name):
    packed = pickle.dumps(objects()[name])
    words = [word for _, word, _ in pickletools.genops(packed) if isinstance(word, str)]
    assert {word for word in words if word.startswith("homoclinic")} == {"homoclinic"}
    assert pickle.loads(packed) == objects()[name]
