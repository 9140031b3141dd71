"""Cells to numbers, with a decimal point or a decimal comma."""

import itertools
import numbers
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..base.errors import InputError, quoted

_OTHER = {".": ",", ",": "."}
_NUMERAL = {
    mark: re.compile(
        rf"[-+]?(([0-9]+|[1-9][0-9]{{0,2}}([{other} '’][0-9]{{3}})+)"
        rf"(\{mark}[0-9]*)?|\{mark}[0-9]+)([eE][-+]?[0-9]+)?"
    )
    for mark, other in _OTHER.items()
}
_SPACES = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u2009": " ", "−": "-"})
_MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "none", "-", "?")


def unquoted(cell: str) -> str:
    """Spreadsheets keep a number as text with '12 or ="12"."""
    return cell.translate(_SPACES).strip().removeprefix("'").removeprefix("=").strip("\"'").strip()


def is_numeral(cell: Any) -> bool:
    if isinstance(cell, str):
        return any(pattern.fullmatch(unquoted(cell)) for pattern in _NUMERAL.values())
    return isinstance(cell, numbers.Real) and not isinstance(cell, bool | np.timedelta64)


def is_missing(cell: Any) -> bool:
    return cell.strip().lower() in _MISSING if isinstance(cell, str) else pd.isna(cell) is True


def decimal_mark(columns: Iterable[tuple[Sequence[Any], np.ndarray]], delimiter: str) -> str:
    """The mark that the first telling cell shows, of columns with their rows. `1,234` alone tells nothing."""
    doubtful: dict[str, tuple[int, str]] = {}
    for cells, rows in columns:
        if isinstance(cells, np.ndarray) and cells.dtype.kind != "O":
            continue
        for row, cell in zip(rows, cells, strict=True):
            if isinstance(cell, str) and ("." in cell or "," in cell):
                fits = [mark for mark, pattern in _NUMERAL.items() if pattern.fullmatch(unquoted(cell))]
                if len(fits) == 1:
                    return fits[0]
                if fits:
                    doubtful.setdefault("," if "," in cell else ".", (row, cell))
    customary = "," if delimiter == ";" else "."
    if _OTHER[customary] in doubtful:
        row, cell = doubtful[_OTHER[customary]]
        raise InputError(
            f"row {row}: in {quoted(cell)} the mark could separate decimals or thousands; say which is the "
            "decimal mark with --decimal"
        )
    return customary


def read_numbers(cells: Sequence[Any], rows: np.ndarray, mark: str, what: str) -> np.ndarray:
    values = _quickly(cells, mark)
    if values is None or not np.isfinite(values).all():
        values = np.array([_number(cell, row, mark, what) for row, cell in zip(rows, cells, strict=True)])
    return values


def read_optional_numbers(cells: Sequence[Any], rows: np.ndarray, mark: str, what: str) -> np.ndarray:
    """NaN for a cell that is empty, or says so."""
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


def _quickly(cells: Sequence[Any], mark: str) -> np.ndarray | None:
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "iuf":
        return cells.astype(float)
    try:
        text = "|".join(cells)
        if text.count("|") != len(cells) - 1 or not re.fullmatch(rf"[-+0-9eE| {mark}]*", text):
            return None
        return np.array(text.replace(",", ".").split("|"), dtype=float)
    except (TypeError, ValueError):
        return None


def _number(cell: Any, row: int, mark: str, what: str) -> float:
    if is_missing(cell):
        raise InputError(f"row {row}: {what} is missing")
    value = np.nan
    if isinstance(cell, str) and _NUMERAL[mark].fullmatch(text := unquoted(cell)):
        value = float(re.sub(rf"[{_OTHER[mark]} '’]", "", text).replace(",", "."))
    elif isinstance(cell, str) and is_numeral(cell):
        raise InputError(f"row {row}: {what} is {quoted(cell)}, but elsewhere the decimal mark is '{mark}'")
    elif is_numeral(cell):
        value = float(cell)
    if not np.isfinite(value):
        raise InputError(f"row {row}: {what} is {quoted(cell)}, which is not a finite number")
    return value
