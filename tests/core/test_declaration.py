import pytest

import homoclinic as hc


def define(base=hc.DiscreteMap, annotations=None, **body):
    usual = {"state": {"x": 0.5}, "rule": lambda self, x: x, "__annotations__": annotations or {}}
    return type("Mine", (base,), usual | body)


@pytest.mark.parametrize("name", ["dimension", "replace", "start", "jacobian", "time", "seed"])
def test_a_parameter_may_not_have_a_reserved_name(name):
    with pytest.raises(TypeError, match=f"parameter '{name}': it is reserved"):
        define(annotations={name: float}, **{name: 1.0})


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ({"a": 1.4}, r"Mine\.a = 1\.4 has no annotation.*Write `a: float = 1\.4`"),
        ({"flag": True}, "Write `flag: bool = True`"),
        ({"base": hc.HenonMap, "a": 1.2}, "has no annotation"),
        ({"annotations": {"noise": float}, "noise": 0.1}, "noise must be a dict.*reserved"),
        ({"base": hc.APMap, "annotations": {"phase": float}, "phase": 0.0}, "'phase'.*reserved"),
        ({"base": hc.APMap, "state": {"phase": 0.0}}, "'phase'.*reserved"),
        ({"state": ["x"]}, "state must be a dict"),
        ({"state": {"time": 0.0}}, "'time' cannot be a state variable.*Rename it"),
        ({"annotations": {"x": float}, "x": 1.0}, "'x' cannot be a state variable: it is a param"),
        ({"state": {"x": 1, "log_abs_x": 0}, "wide_range": True}, "the logarithm of x"),
        ({"noise": {"kick": hc.Normal()}}, "must subclass RandomMap"),
        ({"limits": {"q": (0, 1)}}, "limits names 'q', which is not a parameter"),
        ({"wide_range": "yes"}, "wide_range must be True or False"),
    ],
)
def test_a_faulty_class_is_refused_when_it_is_defined(body, message):
    with pytest.raises(TypeError, match=message):
        define(**body)


@pytest.mark.parametrize(
    ("body", "message"), [({"state": {}}, "has no state"), ({"base": hc.RandomMap}, "has no noise")]
)
def test_an_incomplete_class_makes_no_map(body, message):
    cls = define(**body)
    with pytest.raises(TypeError, match=message):
        cls()


def test_annotated_settings_are_not_parameters():
    cls = define(
        annotations={"state": dict, "wide_range": bool, "a": "float"}, a=1, wide_range=True
    )
    assert cls().parameters == {"a": 1.0}
