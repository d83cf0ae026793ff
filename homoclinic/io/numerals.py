"""Numbers and missing values, as people spell them."""

import re

import numpy as np

from homoclinic.io.table import Column

_MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "-nan", "nat", "<na>", "null", "none", "missing"}
    | {"*" * count for count in range(1, 13)}
    | {"-", "--", "---", "–", "—", ".", "..", "...", "?"}
    | {"#n/a", "#nv", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
)
_NUMBER = re.compile(
    r"[-+−]?((\d{1,3}([ '’]\d{3})+|\d+|[.,]\d+)([.,]\d+)*[.,]?([ed][-+−]?\d+)?|inf(inity)?)", re.I
)
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{mark} '’]\d{{3}})+({re.escape(other)}\d*)?")
    for mark, other in (",.", ".,")
}


def is_missing(cell: str) -> bool:
    """Tell whether a cell is empty, or a usual word for no value."""
    return cell.strip().lower() in _MISSING or cell.strip() == "MM"


def is_number(cell: str) -> bool:
    """Tell whether a cell is a number under some convention."""
    return len(cell) < 400 and _NUMBER.fullmatch(cell.strip()) is not None


def some_cells(column: Column) -> list[str]:
    """Return the first strings of a column that are not missing."""
    found = []
    for cell in column.cells:
        if not is_missing(cell):
            found.append(cell.strip())
        if len(found) == 1000:
            break
    return found


def has_numbers(column: Column) -> bool:
    """Tell whether a column could be the series."""
    if column.cells.dtype == object:
        return any(map(is_number, some_cells(column)))
    return column.cells.dtype.kind in "biuf" and not np.isnan(column.cells).all()


def to_numbers(column: Column, decimal: str | None, missing: list[str] | None = None) -> np.ndarray:
    """Return a column as float64, with NaN for what is missing. Times have no ``missing``."""
    if column.cells.dtype == object:
        values = _parse(column, decimal, missing)
    elif column.cells.dtype.kind in "biuf":
        values = np.array(column.cells, np.float64)
    else:
        raise ValueError(f"{column.quote(0)} is not a real number.")
    for code in filter(is_number, missing or ()):
        number = np.array(float(code.replace(",", ".")))
        # In single precision, -99.9 is another number than in double.
        if column.cells.dtype.kind == "f":
            number = number.astype(column.cells.dtype)
        values[values == number] = np.nan
        if abs(number) >= 1e19:  # a fill value, which is printed to few digits or to many
            values[abs(values / number - 1) < 1e-5] = np.nan
    return values


def _parse(column: Column, decimal: str | None, missing: list[str] | None) -> np.ndarray:
    gaps = _MISSING | {word.strip().lower() for word in missing or ()}
    cells = [cell.strip().replace("−", "-") for cell in column.cells]
    cells = ["nan" if cell.lower() in gaps or cell == "MM" else cell for cell in cells]
    decimal = decimal or _decimal_mark(column, cells)
    group = "," if decimal == "." else "."
    values = np.empty(len(cells))
    for row, cell in enumerate(cells):
        try:
            if group in cell or "_" in cell:
                raise ValueError
            values[row] = float(cell.replace(decimal, "."))
        except ValueError:
            if _GROUPED[group].fullmatch(cell):
                values[row] = float(re.sub(f"[{group} '’]", "", cell).replace(decimal, "."))
            elif re.fullmatch(r"[-+]?\d*\.\d*[dD][-+]?\d+", cell):  # Fortran's exponent
                values[row] = float(cell.lower().replace("d", "e"))
            elif is_number(cell):
                raise ValueError(
                    f"{column.quote(row)} is not a number with the decimal mark {decimal!r}. "
                    'Correct it, or set the option "decimal".'
                ) from None
            elif _is_accountants(cell):
                raise ValueError(
                    f"{column.quote(row)} is not a number. If it is negative, write it with a "
                    "minus sign in front."
                ) from None
            else:
                advice = 'give it as the option "missing" to make it a gap'
                if missing is None:
                    advice = "start the line with # if it is a comment"
                raise ValueError(
                    f"{column.quote(row)} is not a number. Correct it, or {advice}."
                ) from None
    return values


def _is_accountants(cell: str) -> bool:
    match = re.fullmatch(r"\((.*)\)|(.*)-", cell)
    return match is not None and is_number(match[1] or match[2] or "")


def _decimal_mark(column: Column, cells: list[str]) -> str:
    """Take the mark from the first cell that can be read in only one way."""
    doubtful = None
    for row, cell in enumerate(cells):
        if ("," in cell or "." in cell) and is_number(cell):
            last, other = ",." if cell.rfind(",") > cell.rfind(".") else ".,"
            if cell.count(last) > 1:
                return other
            if other in cell or not _GROUPED[last].fullmatch(cell):
                return last
            if doubtful is None and (last == "," or column.point_may_group):
                doubtful = row
    if doubtful is not None:
        raise ValueError(
            f"{column.quote(doubtful)} may have a decimal mark or a thousands separator. "
            'Set the option "decimal" to the decimal mark of the file, "." or ",".'
        )
    return "."
