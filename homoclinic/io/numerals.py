"""Numbers and missing values, as people spell them."""

import re
from collections import Counter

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
_FLAGGED = re.compile(
    r"([<>]=?|[~≈*])? ?([-+−]?[.,]?\d[\d.,]*(?:[eE][-+]?\d+)?) ?"
    r"([A-Za-z]{1,2}|[*#?!†‡$&@^]{1,3}|[(\[][A-Za-z*]{1,2}[)\]])?"
)
#: What follows a number as a remark on its row: a comment, or a word with a capital.
_NOTED = re.compile(r"(\S+)\s+(?:#.+|[A-Z][A-Za-z]{3}\D*)")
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


def split_flag(cell: str) -> tuple[str, str]:
    """Split '2.05M' into '2.05' and 'M'. Any other cell comes back whole, with no flag."""
    match = _FLAGGED.fullmatch(cell) if len(cell) < 400 else None
    if match and is_number(match[2]):
        return match[2], (match[1] or "") + (match[3] or "")
    return cell, ""


def is_flagged(cell: str) -> bool:
    """Tell whether a cell is a number with a flag, and no name such as '3D', '0.5m' or '1.5V'."""
    number, flag = split_flag(cell)
    is_letter = len(flag) == 1 and flag.isupper() and flag != "V"
    return bool(flag) and (not flag.isalpha() or (is_letter and not number.isdecimal()))


def without_note(cell: str) -> str:
    """Cut '2.5 Provisional' down to its number."""
    match = _NOTED.fullmatch(cell)
    is_noted = match and (is_number(split_flag(match[1])[0]) or is_missing(match[1]))
    return match[1] if match and is_noted else cell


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
        return any(is_number(cell) or is_flagged(cell) for cell in some_cells(column))
    return column.cells.dtype.kind in "biuf" and not np.isnan(column.cells).all()


def to_numbers(
    column: Column, decimal: str | None, missing: list[str] | None = None, flags: str | None = None
) -> np.ndarray:
    """Return a column as float64, with NaN for what is missing. Times have no ``missing``."""
    if column.cells.dtype == object:
        values = _parse(column, decimal, missing, flags)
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
        if column.packing:  # unpacked, a code has the rounding error of the scale
            scale, offset = column.packing
            tolerance = min(1e-6 * (abs(number) + abs(offset)), abs(scale) / 2)
            values[abs(values - number) <= tolerance] = np.nan
        if abs(number) >= 1e19:  # a fill value, which is printed to few digits or to many
            values[abs(values / number - 1) < 1e-5] = np.nan
    return values


def _parse(
    column: Column, decimal: str | None, missing: list[str] | None, flags: str | None
) -> np.ndarray:
    column.check_saved()
    gaps = _MISSING | {word.strip().lower() for word in missing or ()}
    cells = [cell.strip().replace("−", "-") for cell in column.cells]
    cells = ["nan" if cell.lower() in gaps or cell == "MM" else cell for cell in cells]
    if missing is not None:
        _settle_flags(column, cells, missing, flags)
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


def _settle_flags(column: Column, cells: list[str], missing: list[str], flags: str | None) -> None:
    """Replace each flagged cell by its number or by NaN. No flag says which by itself."""
    unsettled: dict[int, str] = {}
    for row, cell in enumerate(cells):
        if cell != "nan" and not (cell[-1].isdigit() and cell[0] not in "<>~≈*"):
            number, flag = split_flag(cell)
            if flag:
                is_gap = flag in missing or flags == "drop"
                cells[row] = "nan" if is_gap else number
                if not is_gap and flags is None:
                    unsettled[row] = flag
    if unsettled:
        counts = Counter(unsettled.values()).most_common(30)
        raise ValueError(
            f"Numbers such as {column.quote(next(iter(unsettled)))} carry flags: "
            f"{', '.join(f'{count} with {flag!r}' for flag, count in counts)}. A flag may mean "
            '"estimated" or "invalid". Set the option "flags": flags="keep" reads the numbers, and '
            'flags="drop" makes them gaps. To drop only some, list their flags in "missing" too.'
        )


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
