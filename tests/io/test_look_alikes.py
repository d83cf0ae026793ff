"""Files in which a title looks like a table, a channel like a clock, or a date like a number."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from tests.io.layouts import NAN, rows

HOURS = pd.date_range("2001-01-01", periods=30, freq="h")


@pytest.mark.parametrize("off", ["NaN", "", "out of range"])
@pytest.mark.parametrize("is_timed", [True, False])
def test_a_last_channel_without_values_does_not_shift_the_names(read, off, is_timed):
    ecg = [4, 1, 7, 3, 2, 9, 5, 8]
    body = [f"{k / 2}\t" * is_timed + f"{x}\t80.5\t{off}" for k, x in enumerate(ecg)]
    head = ["Interval=\t0.5 s", "ChannelTitle=\tECG\tBP\tSpare", "UnitName=\tmV\tmmHg\t*"]
    series = read(rows(*head, *body), "ECG")
    assert_array_equal(series, ecg)
    assert_allclose(series.time, np.arange(8) / 2)
    assert series.units == "mV"


@pytest.mark.parametrize("head", ["t,a,v\ns,K,{}", "ChannelTitle=,a,v\nUnitName=,K,{}"])
def test_segments_in_different_units_are_not_joined(read, head):
    text = rows(head.format("mV"), "0,7,150", "1,3,250", head.format("V"), "0,5,0.3", "1,6,0.2")
    with pytest.raises(ValueError, match=r"from 'mV' to 'V' at line 7.*\"table\""):
        read(text, "v")
    series = read(text, "v", table=1)
    assert (series.values.tolist(), series.units) == ([0.3, 0.2], "V")
    with pytest.warns(match="New segments"):
        assert_array_equal(read(text, "a"), [7, 3, NAN, 5, 6])


@pytest.mark.parametrize(("written", "seconds"), [("1,000 ms", 1), ("2,500 us", 0.0025)])
def test_an_interval_with_thousands_in_a_file_with_decimal_points(read, written, seconds):
    assert_allclose(read(rows(f"# Interval: {written}", "v", "1.5", "2.5")).time, [0, seconds])


@pytest.mark.parametrize("mark", ",;")
@pytest.mark.parametrize("cell", ["NaN", "2001o10100"])
@pytest.mark.parametrize("row", [0, 12])
def test_one_bad_cell_does_not_turn_compact_dates_into_numbers(read, mark, cell, row):
    stamps = list(HOURS.strftime("%Y%m%d%H"))
    stamps[row] = cell
    with pytest.raises(ValueError, match=f"line {row + 2} of column 'MESS_DATUM'"):
        read(rows(f"MESS_DATUM{mark}v", *(f"{x}{mark}1.5" for x in stamps)), "v")


def test_compact_dates_that_were_saved_as_floats(read):
    series = read(rows("MESS_DATUM;v", *HOURS.strftime("%Y%m%d%H.0;1.5")))
    assert_array_equal(series.time, HOURS)


def test_the_start_of_a_period_is_its_time_even_after_the_end(read):
    body = (f"{x:%Y%m%d%H}30,{x:%Y%m%d%H}00,1.5" for x in HOURS)
    assert_array_equal(read(rows("TIMESTAMP_END,TIMESTAMP_START,v", *body)).time, HOURS)


@pytest.mark.parametrize(("step", "form"), [("D", "%Y %j 1.5"), ("6h", "101 %Y %j %H 1.5")])
def test_an_unnamed_year_and_day_of_the_year(read, step, form):
    times = pd.date_range("2003-12-28", periods=30, freq=step)
    assert_array_equal(read(rows(*times.strftime(form))).time, times)


def test_commented_names_above_an_empty_last_column(read):
    series = read(rows("# STN,YYYYMMDD,RH,EV24", "260,20010101,5,  ", "260,20010102,7,  "), "RH")
    assert (series.values.tolist(), series.time.dt.day.values.tolist()) == ([5, 7], [1, 2])


@pytest.mark.parametrize(
    "titles", ["3 channels\n2024 export\n\nRows,2", "2024 export\n\n\n12\nGain,2"]
)
def test_a_short_table_below_titles_that_start_with_numbers(read, titles):
    assert_array_equal(read(rows(titles, "Year,v", "1950,2.5", "1951,1.5"), 1), [2.5, 1.5])


@pytest.mark.parametrize(
    ("titles", "mark"), [("Station;North\n", ";"), ("Time series\nlat lon\n51.2 3.4\n", " ")]
)
def test_a_title_is_not_taken_for_the_names_of_some_columns(read, titles, mark):
    series = read(rows(titles, *(mark.join([f"2003-01-2{k}", "2.5", "ok"]) for k in range(5))))
    assert (series.name, len(series)) == ("x", 5)


def test_a_remark_below_repeated_names_starts_no_segment(read):
    text = rows("a,v", "7,1.5", "3,2.5", "a,v", "# new gauge", "5,0.5", "6,4.5")
    assert_array_equal(read(text, "v"), [1.5, 2.5, 0.5, 4.5])


def test_a_row_of_totals_need_not_fit_the_columns(read):
    with pytest.warns(match="Line 4 sums up"):
        assert_array_equal(read(rows("Year,v", "1950,2.5", "1951,1.5", "Total,,,4")), [2.5, 1.5])


def test_a_comment_that_replaces_that_of_the_first_header_starts_a_segment(read):
    text = rows("a,v", "# Trial 1", "7,1.5", "3,2.5", "a,v", "# Trial 2", "5,0.5", "6,4.5")
    with pytest.warns(match="New segments"):
        assert_array_equal(read(text, "v"), [1.5, 2.5, NAN, 0.5, 4.5])


@pytest.mark.parametrize("remark", ["ERR,ERR\nERR,ERR", "\nSensor,removed"])
@pytest.mark.parametrize("times", [HOURS, range(30)])
@pytest.mark.parametrize(("row", "column"), [(15, "v"), (28, None), (2, None)])
def test_a_remark_among_the_rows_does_not_cut_the_series_short(read, remark, times, row, column):
    body = [f"{time},1.5" for time in times]
    with pytest.raises(ValueError, match="may be a remark among the rows"):
        read(rows("time,v", *body[:row], remark, *body[row:]), column)
    comment = "\n".join(f"# {line}" for line in remark.split("\n"))
    assert len(read(rows("time,v", *body[:row], comment, *body[row:]), column)) == 30
    assert len(read(rows("time,v", *body[:row], remark, *body[row:]), column, table=0)) == row


def test_a_spectrum_below_a_series_is_another_table(read):
    text = rows("t,v", "0,1.5", "1,2.5", "2,3.5", "", "f,power", "0,9.5", "1,8.5", "2,7.5")
    assert_array_equal(read(text, "v"), [1.5, 2.5, 3.5])
    assert_array_equal(read(text, "power"), [9.5, 8.5, 7.5])


def test_gaps_beside_remarks_are_no_names(read):
    body = [f"s{k},{'NA' if 24 < k < 28 else k},ok" for k in range(30)]
    series = read(rows("site,v,note", *body), "v")
    assert_array_equal(series, [NAN if 24 < k < 28 else k for k in range(30)])
