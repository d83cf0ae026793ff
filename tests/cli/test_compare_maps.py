import json

import numpy as np
import pytest
import xarray as xr
from matplotlib import image

from homoclinic.cli.main import main
from tests import user_maps

OWN = """
import homoclinic as hc
from scipy import special

class Shrink(hc.DiscreteMap):
    label: str = "none"
    flip: bool = False
    state = dict.fromkeys("pqstu", 1.0)

    def rule(self, *u):
        return [x / (k + 2) for k, x in enumerate(u)]

class Bessel(hc.DiscreteMap):
    state = {"x": 0.1}

    def rule(self, x):
        return special.j0(float(x))

class Signed(hc.DiscreteMap):
    state = {"r": 0.1}

    def rule(self, r):
        return 1 - 2 * r * r

class Faulty(Signed):
    def rule(self, r):
        return undefined * r
"""


@pytest.fixture(autouse=True)
def own_file(tmp_path, monkeypatch):
    (tmp_path / "own.py").write_text(OWN)
    monkeypatch.chdir(tmp_path)


def report(capsys, *arguments, steps=("--steps", "2e4")):
    assert main(["compare", *steps, "--json", *arguments]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.mark.parametrize(
    "words",
    [
        ["HenonMap", "a=1.2", "b=-0.1"],
        ["HenonMap(a=1.2, b=-0.1)"],
        ["HenonMap:a=1.2,b=-1e-1"],
        ["henon a = 1.2 b=-.1"],
        [f"{user_maps.__file__}:Henon:a=1.2:b=-0.1"],
        [f"{user_maps.__file__}:Henon(b=-0.1,a=1.2)"],
        ["tests.user_maps:Henon", "a=1.2,", "b=-0.1"],
    ],
)
def test_each_way_to_write_a_map_sets_its_parameters(words, capsys):
    (row,) = report(capsys, "--map", *words)["results"]
    assert row["parameters"] == {"a": 1.2, "b": -0.1}
    assert sum(row["lyapunov_exponent"]) == pytest.approx(np.log(0.1))


def test_unlike_maps_share_a_table_and_a_file(capsys):
    maps = ["--map", "APMap", "--map", "HenonMap", "a=1.4", "--map", "LogisticMap"]
    assert main(["compare", "--steps", "2e4", *maps, "--a", "0.9", "0.95", "--out", "out"]) == 0
    printed = capsys.readouterr()
    rows = [line.split() for line in printed.out.splitlines()[1:5]]
    assert printed.err == ""
    assert [row[:3] for row in rows] == [
        ["APMap", "0.9", "w"],
        ["APMap", "0.95", "w"],
        ["HenonMap", "1.4", "x"],
        ["LogisticMap", "-", "x"],
    ]
    # The arcsine law has the variance 1/8.
    assert [float(rows[3][k]) for k in (3, 7)] == pytest.approx([0.5, 0.125], abs=0.01)
    assert rows[3][-3:] == ["-"] * 3
    saved = xr.load_dataset("out/compare.nc")
    assert saved.w_mean.sel(system="APMap", a=0.9) == pytest.approx(20 * np.log(2), abs=0.2)
    largest = saved.lyapunov_exponent.sel(system="HenonMap", index=1)
    np.testing.assert_allclose(largest, [np.nan, np.nan, 0.419], atol=0.01)
    assert image.imread("out/compare.png").std() > 0


def test_any_parameter_is_swept_by_a_list_and_one_class_may_come_twice(capsys):
    found = report(capsys, "--map", "TentMap:slope=1.5,1.9", "--map", "TentMap(slope=[1.7])")
    rows = found["results"]
    assert [row["system"] for row in rows[1:]] == ["TentMap(slope=1.5,1.9)", "TentMap(slope=[1.7])"]
    exponents = [row["lyapunov_exponent"][0] for row in rows]
    assert exponents == pytest.approx(np.log([1.5, 1.9, 1.7]))


def test_a_map_of_five_dimensions_with_switches(capsys):
    spec = ["own.py:Shrink", "label='a b=c'", "flip=true"]
    (row,) = report(capsys, "--map", *spec, "--out", "out")["results"]
    assert row["parameters"] == {"label": "a b=c", "flip": True}
    assert row["lyapunov_exponent"] == pytest.approx(-np.log([2, 3, 4, 5, 6]))


def test_a_rule_in_python_takes_fewer_steps_and_says_so(capsys):
    found = report(capsys, "--map", "own.py:Bessel", steps=())
    assert found["steps"] == 2000
    assert "--steps is only 2000" in found["warnings"][0]
    assert found["results"][0]["x_mean"] == pytest.approx(0.83365685)  # J₀(x) = x


def test_an_r_of_both_signs_is_not_taken_for_a_height(capsys):
    found = report(capsys, "--map", "own.py:Signed")
    assert found["results"][0]["r_variance"] == pytest.approx(0.5, abs=0.01)
    assert "not always positive" in found["warnings"][0]


def test_a_map_whose_orbits_escape_is_explained(capsys):
    assert main(["compare", "--steps", "100", "--map", "ShilnikovMap", "--out", "out"]) == 0
    printed = capsys.readouterr().out
    assert "orbits escaped" in printed
    assert "too few such bursts" not in printed


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["Nothing"], "There is no map 'Nothing'. Choose from APMap"),
        (["a=1"], "does not begin with the name"),
        (["HenonMap", "LogisticMap"], "one --map for each"),
        (["HenonMap", "c=1"], "no parameter 'c'"),
        (["HenonMap", "a=1", "a=2"], "a is given twice"),
        (["HenonMap", "a="], "is not a number"),
        (["HenonMap", "a=1.2", "1.3"], "is not a number"),
        (["HenonMap", "a=open('made','w')"], "not evaluated"),
        (["HenonMap", "a=[]"], "no values"),
        (["PRVMap", "a=2"], "between 0 and 1"),
        (["CatMap", "--map", "CatMap"], "given twice"),
        (["CatMap", "--a", "0.9"], "--a would do nothing"),
        (["absent.py:Map"], "absent.py: No such file"),
        (["own.py:Other"], "Its maps are: Shrink, Bessel"),
        (["own.py"], "name the class"),
        (["own.py:special"], "not a map"),
        (["own.py:Faulty", "--steps", "9"], "Faulty: NameError"),
    ],
)
def test_a_bad_map_gives_one_line_and_leaves_nothing(words, message, capsys, tmp_path):
    assert main(["compare", "--map", *words]) == 2
    printed = capsys.readouterr()
    assert (printed.out, printed.err.count("\n")) == ("", 1)
    assert message in printed.err
    assert [path.name for path in tmp_path.iterdir()] == ["own.py"]


def test_a_flow_stands_beside_a_map_with_exponents_in_its_own_time(capsys):
    words = "--map", "LorenzFlow", "dt=0.5", "rtol=1e-8", "--map", "HenonMap", "--out", "."
    flow, henon = report(capsys, *words, steps=("--steps", "2000"))["results"]
    assert flow["lyapunov_exponent"] == pytest.approx([0.906, 0, -14.57], abs=0.02)
    assert sum(henon["lyapunov_exponent"]) == pytest.approx(np.log(0.3))
    saved = xr.load_dataset("compare.nc")
    np.testing.assert_array_equal(saved["dt"], [0.5, np.nan])
    assert "units" not in saved.lyapunov_exponent.attrs
