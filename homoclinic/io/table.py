"""What every format is read into: columns of cells that are not yet interpreted."""

import numbers
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

MAX_BYTES = 2**31
MAX_COLUMNS = 2**14
#: Stands in the text of a sheet for a formula with no saved value.
UNSAVED = "#UNSAVED!"


class Segment(NamedTuple):
    """Rows that follow a repeat of the header."""

    row: int  # the first of them
    is_new: bool  # whether the header tells of a new recording, and not just of a new page
    settings: dict[str, str]
    column_settings: dict[int, dict[str, str]]  # by the position of the column


@dataclass(eq=False)
class Column:
    """Numbers, dates or strings. Among strings, an empty cell is ``""``."""

    name: str
    cells: np.ndarray
    attrs: dict[Any, Any] = field(default_factory=dict)
    lines: np.ndarray | None = None  # where each cell stands in a text file or a sheet
    point_may_group: bool = False  # whether the file comes from where 1.234 can mean 1234
    skipped: np.ndarray | None = None  # empty lines that lie irregularly among the rows
    alias: str = ""  # what a second row of the header calls it
    is_series: bool = False  # whether it is known to be no time
    segments: Sequence[Segment] = ()  # those after the first
    other_unit: tuple[int, str] | None = None  # the first row in another unit, and that unit
    packing: tuple[float, float] | None = None  # the scale and offset that were applied
    declares_gaps: bool = False  # whether the file itself says which values are missing
    #: Named values that apply to it, such as the attributes of its groups, from the nearest on.
    settings: list[Mapping[str, Any]] = field(default_factory=list)

    def place(self, row: int) -> str:
        """Say where a cell is."""
        where = f"index {row}" if self.lines is None else f"line {self.lines[row]}"
        return f"{where} of column {self.name!r:.60}" if self.name else where

    def quote(self, row: int) -> str:
        """Say what a cell holds, and where it is."""
        return f"{str(self.cells[row])!r:.60} at {self.place(row)}"

    def steps(self, values: np.ndarray) -> np.ndarray:
        """Return the differences of its values within each segment, as a clock may restart."""
        steps = np.diff(values)
        breaks = [x.row - 1 for x in self.segments if x.is_new or steps[x.row - 1] <= 0]
        steps = np.delete(steps, breaks)
        return np.asarray(steps[np.isfinite(steps)])

    def check_unit(self) -> None:
        """Refuse to join segments that are in different units."""
        if self.other_unit:
            row, unit = self.other_unit
            raise ValueError(
                f"The unit changes from {self.attrs['units']!r:.40} to {unit!r:.40} at "
                f'{self.place(row)}. Set the option "table" to 0, 1, ... for one segment.'
            )

    def check_saved(self) -> None:
        """Refuse formulas that no spreadsheet has calculated."""
        if self.cells.dtype == object and (unsaved := self.cells == UNSAVED).any():
            raise ValueError(
                f"Formulas have no saved value ({unsaved.sum()} in all, the first at "
                f"{self.place(int(unsaved.argmax()))}). Open the workbook in a spreadsheet "
                "program, and save it again."
            )


@dataclass
class Table:
    """The columns of a file, and its other named values. A format may itself choose the series."""

    columns: list[Column]
    settings: dict[str, Any] = field(default_factory=dict)
    series: Column | None = None
    counts_from_1904: bool = False  # whether it is a workbook with that system of dates


@dataclass
class Options:
    """The arguments of `read_series`."""

    column: str | int | None
    time: str | int | tuple[str | int, ...] | None
    date_format: str | None
    decimal: str | None
    missing: list[str] | None
    encoding: str | None
    sheet: str | int | None
    table: str | int | None
    flags: str | None


def check_size(size: int, what: str) -> None:
    """Refuse more bytes than the limit."""
    if size > MAX_BYTES:
        raise ValueError(
            f"{what} takes {size:,} bytes, and the limit is {MAX_BYTES:,}. Split the recording, "
            "or open it with xarray and dask and pass the array to an analyzer."
        )


def fold(name: str) -> str:
    """Return a name without its letter case, spaces and underscores."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def listing(names: Sequence[str], positions: Sequence[int] | None = None) -> str:
    """List names with their positions, for a message."""
    positions = range(len(names)) if positions is None else positions
    shown = [f"{i} ({names[i]!r:.40})" if names[i] else str(i) for i in positions[:30]]
    return ", ".join(shown) + (", ..." if len(positions) > 30 else "")


def find_column(columns: Sequence[Column], wanted: str | int, option: str) -> Column:
    """Return the column that an option means. Failing a name, an alias serves."""
    names = [column.name for column in columns]
    if isinstance(wanted, str) and not wanted.isdecimal() and fold(wanted) not in map(fold, names):
        names = [x.alias if fold(x.alias) == fold(wanted) else x.name for x in columns]
    return columns[find(names, wanted, option)]


def find(names: Sequence[str], wanted: str | int, option: str) -> int:
    """Return the position that an option means. Digits are a position, unless they are a name."""
    if isinstance(wanted, str):
        found = [i for i, name in enumerate(names) if name == wanted]
        found = found or [i for i, name in enumerate(names) if fold(name) == fold(wanted)]
        path = fold(wanted).replace(".", "/").lstrip("/")  # into groups, whole or only its end
        found = found or [i for i, name in enumerate(names) if fold(name) == path]
        found = found or [i for i, name in enumerate(names) if fold(name).endswith(f"/{path}")]
        if len(found) > 1:
            raise ValueError(
                f"The name {wanted!r} is repeated. "
                f'Set the option "{option}" to a position: {listing(names, found)}.'
            )
        if found:
            return found[0]
        if wanted.removeprefix("-").isdecimal():
            wanted = int(wanted)
    is_position = isinstance(wanted, numbers.Integral) and not isinstance(wanted, bool)
    if is_position and -len(names) <= int(wanted) < len(names):
        return int(wanted) % len(names)
    raise ValueError(
        f'The option "{option}" is {wanted!r:.60}, which the file does not have. '
        f"Choose a name or a position from {listing(names)}."
    )
