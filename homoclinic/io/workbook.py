"""One sheet of an xlsx workbook, as the text that a spreadsheet would export."""

import csv
import io
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import timedelta
from pathlib import Path
from typing import Any

from homoclinic.io.characters import plain_characters
from homoclinic.io.numerals import is_number
from homoclinic.io.table import UNSAVED, check_size, find, listing


def sheet_text(file: Path, sheet: str | int | None) -> tuple[str, int]:
    """Return a sheet with tabs between its cells, and the year from which its dates count."""
    with _opened(file, saved_values=True) as book:
        place = _choose_sheet(book.worksheets, sheet)
        rows, blanks = _cells(book.worksheets[place])
    if blanks:
        with _opened(file, saved_values=False) as formulas:
            for i, row in enumerate(formulas.worksheets[place].iter_rows()):
                for k, cell in enumerate(row):
                    if cell.data_type == "f" and (i, k) in blanks:
                        rows[i][k] = UNSAVED
    text, width = io.StringIO(), max(map(len, rows), default=1)
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerows(row + [""] * (width - len(row)) if any(row) else [] for row in rows)
    return plain_characters(text.getvalue()), book.epoch.year


@contextmanager
def _opened(file: Path, saved_values: bool) -> Iterator[Any]:
    try:
        import openpyxl  # type: ignore[import-untyped, import-not-found]
    except ImportError:
        raise ValueError(
            'Reading a workbook needs the extra "xlsx": pip install "homoclinic[xlsx]". '
            "Or save the sheet as CSV."
        ) from None
    # openpyxl warns of styles and extensions that it drops, which hold no values.
    with (
        warnings.catch_warnings(action="ignore", category=UserWarning),
        file.open("rb") as stream,
        closing(openpyxl.load_workbook(stream, read_only=True, data_only=saved_values)) as book,
    ):
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # some programs declare too few rows
        yield book


def _choose_sheet(sheets: list[Any], wanted: str | int | None) -> int:
    names = [sheet.title for sheet in sheets]
    if wanted is not None:
        return find(names, wanted, "sheet")
    places = [i for i, sheet in enumerate(sheets) if _has_numbers(sheet)]
    if len(places) > 1:
        raise ValueError(
            'Several sheets hold numbers. Set the option "sheet" to one of '
            f"{listing(names, places)}."
        )
    return places[0] if places else 0


def _has_numbers(sheet: Any) -> bool:
    rows = sheet.iter_rows(max_row=2000, values_only=True)
    return any(cell is not None and is_number(str(cell)) for row in rows for cell in row)


def _cells(sheet: Any) -> tuple[list[list[str]], set[tuple[int, int]]]:
    """Return the cells as text, and where one is stored without a value, as a formula may be."""
    rows, blanks, width = list[list[str]](), set(), 1
    for i, row in enumerate(sheet.iter_rows()):
        rows.append([_text(cell.value) for cell in row])
        width = max(width, len(row))
        check_size(8 * width * len(rows), "The sheet")
        for k, cell in enumerate(row):
            # A formula that gave "" has the type of a string. A cell that is absent has no row.
            if cell.value is None and cell.data_type == "n" and hasattr(cell, "row"):
                blanks.add((i, k))
    return rows, blanks


def _text(value: object) -> str:
    if isinstance(value, timedelta) and value.days > 0:
        hours, rest = str(value - timedelta(value.days)).split(":", 1)
        return f"{24 * value.days + int(hours)}:{rest}"
    return "" if value is None else " ".join(str(value).split())
