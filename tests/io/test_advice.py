"""A message names the option that settles its doubt, and that option does settle it."""

import re

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import homoclinic as hc
from tests.io.layouts import NAN, rows

NUMBERED = {"time": "none"}
CLOCKED = rows("jd,v", *(f"{7.5 + k},{k % 3}" for k in range(12)))


@pytest.mark.parametrize(
    ("text", "given", "cause", "advised", "values"),
    [
        ("t,v\n1,5\n1,3\n", {}, "is repeated", NUMBERED, [5, 3]),
        ("t,v\n1,5\n,3\n", {}, "time is missing", NUMBERED, [5, 3]),
        ("t,v\n1,5\n2,3\n3,4\n1e12,2\n", {}, "leaps", NUMBERED, [5, 3, 4, 2]),
        ("t,v\n1,5\n2,3\n3,4\n5,2\n", {}, "Rows are missing", NUMBERED, [5, 3, 4, 2]),
        ("year,month,v\n1950,12,5\n1950,13,3\n", {}, "not a valid month", NUMBERED, [5, 3]),
        ("t,time,v\n1,2,5\n2,4,3\n", {}, "could be the time", {"time": "t"}, [5, 3]),
        (CLOCKED, {"column": "v"}, "rises like a clock", {"time": "jd"}, [0, 1, 2] * 4),
        ("t,a,b\n0,1,5\n1,2,3\n", {}, "could be the series", {"column": "b"}, [5, 3]),
        ("t,a,a\n0,1,5\n1,2,3\n", {"column": "a"}, "is repeated", {"column": 2}, [5, 3]),
        ("Year\n1923\n1924\n", {}, "times but no values", {"column": "Year"}, [1923, 1924]),
        ("t,v\n0,5\n1,dry\n2,3\n", {}, "not a number", {"missing": "dry"}, [5, NAN, 3]),
        (
            "v\n5\n\n# wet\ndry\n3\n4\n",
            {},
            "not a number",
            {"missing": ["dry", ""]},
            [5, NAN, NAN, 3, 4],
        ),
        ("t,v\n0,5*\n1,3\n", {}, "carry flags", {"flags": "keep"}, [5, 3]),
        ("t,v\n0,5*\n1,3\n", {}, "carry flags", {"flags": "drop"}, [NAN, 3]),
        ("v\n5,5M\n3,25\n", {}, "decimal comma", {"decimal": ",", "flags": "keep"}, [5.5, 3.25]),
        (
            "date,v\n30/01/24 23:00,5\n31/01/24 00:00,3\n",
            {},
            'as in "%d/%m/%y"',
            {"date_format": "%d/%m/%y"},
            [5, 3],
        ),
        ("date,v\n1950,5\n1951,3\n", {}, 'such as "%Y"', {"date_format": "%Y"}, [5, 3]),
    ],
)
def test_following_the_advice_gives_the_series(read, text, given, cause, advised, values):
    with pytest.raises((ValueError, UserWarning), match=re.escape(cause)) as caught:
        read(text, **given)
    assert f'option "{next(iter(advised))}"' in str(caught.value)
    assert_array_equal(read(text, **given | advised), values)


def test_a_line_that_is_made_a_comment_is_skipped(read):
    text = rows("t,v", "0,5", "1,3", "2,4,6", "2,2", "3,1", "4,0")
    with pytest.raises(ValueError, match=r"Line 4 .* start it with #"):
        read(text)
    assert_array_equal(read(text.replace("2,4,6", "#2,4,6")), [5, 3, 2, 1, 0])


def test_each_variable_that_a_message_lists_can_be_read(tmp_path):
    for group, mode in (("north", "w"), ("south", "a")):
        data = xr.Dataset({"flow": ("time", np.array([5.0, 3.0]) + (group == "south"))})
        data.to_netcdf(tmp_path / "a.nc", mode, group=group)
    with pytest.raises(ValueError, match='option "column"') as caught:
        hc.read_series(tmp_path / "a.nc")
    listed = re.findall(r"\('(.*?)'\)", str(caught.value))
    assert_array_equal([hc.read_series(tmp_path / "a.nc", x) for x in listed], [[5, 3], [6, 4]])
