"""Parse cells as numbers, written with a decimal point or a decimal comma.

One decimal mark holds for a whole file, and the other character may separate thousands. The mark is inferred
from the first cell that is valid with only one of them. A file whose numbers could be read either way gets
the mark that is customary for its delimiter, or an error that asks for --decimal. `columns`, `ranges` and
`times` use this module.
"""

import itertools
import numbers
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..base.errors import InputError, quoted

_OTHER_MARK = {".": ",", ",": "."}
# For each decimal mark, a number with an optional sign, thousands separators and exponent.
_NUMERAL = {
    mark: re.compile(
        rf"[-+]?(([0-9]+|[1-9][0-9]{{0,2}}([{other} '’][0-9]{{3}})+)"
        rf"(\{mark}[0-9]*)?|\{mark}[0-9]+)([eE][-+]?[0-9]+)?"
    )
    for mark, other in _OTHER_MARK.items()
}
_SPACES = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u2009": " ", "−": "-"})
_MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "none", "-", "?")


def unquoted(cell: str) -> str:
    """Strip the quoting with which spreadsheets keep a number as text, as in '12 or ="12"."""
    return cell.translate(_SPACES).strip().removeprefix("'").removeprefix("=").strip("\"'").strip()


def is_numeral(cell: Any) -> bool:
    """Return whether a cell is a number, or text that is one with either decimal mark."""
    if isinstance(cell, str):
        return any(pattern.fullmatch(unquoted(cell)) for pattern in _NUMERAL.values())
    return isinstance(cell, numbers.Real) and not isinstance(cell, bool | np.timedelta64)


def is_missing(cell: Any) -> bool:
    """Return whether a cell is empty, NaN, or a word for a missing value such as NA."""
    return cell.strip().lower() in _MISSING if isinstance(cell, str) else pd.isna(cell) is True


def decimal_mark(
    columns: Iterable[tuple[Sequence[Any], np.ndarray]],
    delimiter: str,
    remedy: str = "say which is the decimal mark with --decimal",
) -> str:
    """Infer the decimal mark, "." or ",", from columns that are given as (cells, row numbers).

    A cell such as `1,234` is valid with either mark, and so decides nothing. If no cell decides, the mark is
    the comma in a file with semicolons between its columns, and otherwise the point. An undecided cell that
    has the other mark then raises an InputError, which ends with the `remedy`.
    """
    ambiguous: dict[str, tuple[int, str]] = {}
    for cells, rows in columns:
        if isinstance(cells, np.ndarray) and cells.dtype.kind != "O":
            continue
        for row, cell in zip(rows, cells, strict=True):
            if isinstance(cell, str) and ("." in cell or "," in cell):
                fits = [mark for mark, pattern in _NUMERAL.items() if pattern.fullmatch(unquoted(cell))]
                if len(fits) == 1:
                    return fits[0]
                if fits:
                    ambiguous.setdefault("," if "," in cell else ".", (row, cell))
    customary = "," if delimiter == ";" else "."
    if _OTHER_MARK[customary] in ambiguous:
        row, cell = ambiguous[_OTHER_MARK[customary]]
        raise InputError(
            f"row {row}: in {quoted(cell)} the mark could separate decimals or thousands; {remedy}"
        )
    return customary


def read_numbers(cells: Sequence[Any], rows: np.ndarray, mark: str, what: str) -> np.ndarray:
    """Parse a column of finite numbers, whose decimal mark is `mark`.

    A cell that is missing or invalid raises an InputError, which gives its number from `rows` and describes
    the column as `what`, such as "the time".
    """
    values = _parse_plain_column(cells, mark)
    if values is None or not np.isfinite(values).all():
        values = np.array([_parse_cell(cell, row, mark, what) for row, cell in zip(rows, cells, strict=True)])
    return values


def read_optional_numbers(cells: Sequence[Any], rows: np.ndarray, mark: str, what: str) -> np.ndarray:
    """Parse a column as `read_numbers` does, but return NaN for each missing cell."""
    values = np.full(len(cells), np.nan)
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "iuf":
        given = ~np.isnan(cells)
        present: Any = cells[given]
    else:
        given = np.array([not is_missing(cell) for cell in cells])
        present = list(itertools.compress(cells, given))
    if given.any():
        values[given] = read_numbers(present, rows[given], mark, what)
    return values


def _parse_plain_column(cells: Sequence[Any], mark: str) -> np.ndarray | None:
    """Parse a whole column at once, which is fast, or return None if any cell is not a plain number."""
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "iuf":
        return cells.astype(float)
    try:
        text = "|".join(cells)
        if text.count("|") != len(cells) - 1 or not re.fullmatch(rf"[-+0-9eE| {mark}]*", text):
            return None
        return np.array(text.replace(",", ".").split("|"), dtype=float)
    except (TypeError, ValueError):
        return None


def _parse_cell(cell: Any, row: int, mark: str, what: str) -> float:
    if is_missing(cell):
        raise InputError(f"row {row}: {what} is missing")
    value = np.nan
    text = unquoted(cell) if isinstance(cell, str) else ""
    if _NUMERAL[mark].fullmatch(text):
        value = float(re.sub(rf"[{_OTHER_MARK[mark]} '’]", "", text).replace(",", "."))
    elif isinstance(cell, str) and is_numeral(cell):
        raise InputError(f"row {row}: {what} is {quoted(cell)}, but elsewhere the decimal mark is '{mark}'")
    elif is_numeral(cell):
        value = float(cell)
    if not np.isfinite(value):
        raise InputError(f"row {row}: {what} is {quoted(cell)}, which is not a finite number")
    return value
