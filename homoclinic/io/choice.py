"""Chooses the series and its times among the columns of a table."""

import re
from dataclasses import replace

import numpy as np

from homoclinic.io.dates import MONTHS
from homoclinic.io.numerals import has_numbers, is_number, some_cells, to_numbers
from homoclinic.io.roles import given_roles, is_constant, leading_column, time_roles
from homoclinic.io.sampling import Sampling, find_sampling
from homoclinic.io.segments import sampled_times
from homoclinic.io.table import Column, Options, Table, find_column, fold, listing
from homoclinic.io.times import Times, read_times

_SPARSE = 64  # rows at the top, beyond which a column of settings has no cell


def choose(table: Table, options: Options, notes: list[str]) -> tuple[Column, Times | None]:
    """Return the column of values, and the times if the file holds a clock."""
    columns = table.columns
    if table.counts_from_1904 and options.date_format == "excel":
        options = replace(options, date_format="excel1904")
    if options.column is None and (months := _months_of_years(columns, options)):
        columns = months
        options = replace(options, time="none" if options.time == "none" else None)
    series = table.series
    if series is None and options.column is not None:
        series = find_column(columns, options.column, "column")
    roles = time_roles(columns, options.decimal, series)
    given = _time_columns(columns, options) if table.series is None else []
    series = series or _only_series(columns, [*roles, *given])
    roles = {
        x: role
        for x, role in roles.items()
        if x is not series and len(x.cells) == len(series.cells)
    }
    if len(given) > 1:
        roles = given_roles(given, roles, options.decimal)
    if options.time == "none":
        return series, None
    if table.series is not None:  # the format itself says what the time is
        given = [column for column in columns if column is not series]
    lead = given[0] if given else leading_column(columns, roles, series)
    if lead is not None and len(lead.cells) != len(series.cells):
        raise ValueError(f"There are {len(lead.cells)} times for {len(series.cells)} values.")
    times = read_times(lead, roles, options.date_format, options.decimal) if lead else None
    sampling = find_sampling([series.attrs, *series.settings, table.settings])
    if sampling and (times is None or not given):
        times = _with_sampling(times, sampling, series, columns)
    if times is None and (clock := _possible_clock(columns, series, options)) is not None:
        notes.append(
            f"The rows are numbered, but column {listing([x.name for x in columns], [clock])} "
            'rises like a clock. Give it as the option "time", or set that to "none".'
        )
    return series, times


def _with_sampling(
    times: Times | None, sampling: Sampling, series: Column, columns: list[Column]
) -> Times:
    """Let the settings give the time, unless a column tells more than a count of the rows."""
    attrs = {"units": sampling.units} if sampling.units else {}
    # Where channels differ in their step, a column of times is that of the channel after it.
    steps = {x: own.interval for x in columns if (own := find_sampling(x.settings[:1]))}
    are_unlike = series.lines is not None and series in steps and len(set(steps.values())) > 1
    if times is not None and are_unlike:
        first = next((x for x in columns[columns.index(times.column) :] if x in steps), series)
        times = times if steps[first] == steps[series] else None
    if times is None:
        place = columns.index(series) if series in columns else -1
        return Times(sampled_times(series, place, sampling, are_unlike), attrs, series)
    if _counts_rows(times):
        return Times(sampling.start + sampling.interval * times.values, attrs, times.column)
    return times


def _time_columns(columns: list[Column], options: Options) -> list[Column]:
    time = options.time
    if time is None or time == "none":
        return []
    if isinstance(time, str) and fold(time) not in [fold(column.name) for column in columns]:
        time = tuple(part.strip() for part in time.split(","))
    return [
        find_column(columns, one, "time") for one in (time if isinstance(time, tuple) else [time])
    ]


def _only_series(columns: list[Column], taken: list[Column]) -> Column:
    names = [column.name for column in columns]
    found = [i for i, column in enumerate(columns) if column not in taken]
    if not found:
        raise ValueError(
            f"There are times but no values: the columns are {listing(names)}. "
            'If one of them is the series, give it as the option "column".'
        )
    for test in (_is_no_station, has_numbers, _is_no_setting):
        found = [i for i in found if test(columns[i])] or found
    # What stands before the time, and is the same in every row, says where the rows are from.
    first_time = min(map(columns.index, taken), default=0)
    found = [i for i in found if i >= first_time or not is_constant(columns[i])] or found
    if len(found) > 1:
        raise ValueError(
            'Several columns could be the series. Set the option "column" to a name or a '
            f"position from {listing(names, found)}."
        )
    return columns[found[0]]


def _is_no_station(column: Column) -> bool:
    is_named = re.search(r"(^|[\W_])(id|no|nr|number|site|station|stn)$", column.name, re.I)
    return not (is_named and (column.cells == column.cells[0]).all())


def _is_no_setting(column: Column) -> bool:
    """Tell a series from settings that stand beside the top rows."""
    cells = column.cells
    is_empty = cells == "" if cells.dtype == object else cells != cells
    return bool(column.name or len(cells) <= _SPARSE or not is_empty[_SPARSE:].all())


def _counts_rows(times: Times) -> bool:
    values = times.values
    is_bare = values.dtype.kind in "iuf" and "units" not in times.attrs
    return is_bare and bool((times.column.steps(values) == 1).all())


def _possible_clock(columns: list[Column], series: Column, options: Options) -> int | None:
    """Return the place of a column that rises evenly, and does not just count the rows."""
    for place, column in enumerate(columns):
        cells = column.cells
        if column is series or len(cells) != len(series.cells) or len(cells) < 10:
            continue
        if cells.dtype == object and not all(map(is_number, some_cells(column)[:20] or [""])):
            continue
        try:
            values = to_numbers(replace(column, cells=cells[:10_000]), options.decimal)
        except ValueError:
            continue
        steps = np.diff(values) * np.sign(values[1] - values[0])
        is_even = steps.min() > 0 and np.mean(abs(steps / np.median(steps) - 1) < 0.15) > 0.8
        if is_even and not (values[0] in (0, 1) and (steps == 1).all()):
            return place
    return None


def _months_of_years(columns: list[Column], options: Options) -> list[Column] | None:
    """Turn a table with a row for each year and a column for each month into three columns."""
    names = [fold(column.name) for column in columns]
    numbers = [str(month) for month in range(1, 13)]
    for first in range(1, min(len(columns) - 11, 6)):
        own = names[first : first + 12]
        spelled = sum(x[:3] == month for x, month in zip(own, MONTHS, strict=True))
        is_bare = len(columns) == 13 and not any(names)
        if spelled < 7 and [x.lstrip("0") for x in own] != numbers and not is_bare:
            continue
        year = columns[first - 1]
        years = to_numbers(year, options.decimal)
        is_yearly = (years % 1 == 0).all() and years.min() >= 1000 and years.max() <= 2500
        if not is_yearly or (is_bare and not (abs(np.diff(years)) == 1).all()):
            return None
        rows = np.arange(len(years))[:: 1 if years[0] <= years[-1] else -1]
        values = [x.cells[rows] for x in columns[first:][:12]]
        if any(cells.dtype == object for cells in values):
            values = [x if x.dtype == object else x.astype(str).astype(object) for x in values]
        lines = None if year.lines is None else year.lines[rows].repeat(12)
        series = replace(columns[first], lines=lines, skipped=None, segments=())
        return [
            Column("year", years[rows].repeat(12), lines=lines),
            Column("month", np.tile(np.arange(1, 13), len(rows)), lines=lines),
            replace(series, name="", cells=np.transpose(values).ravel(), is_series=True),
        ]
    return None
