"""Cells that hold a range, such as 5..9 or <2."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..base.errors import InputError, quoted
from ..model.laws import Range
from .numerals import is_numeral, read_numbers, read_optional_numbers, unquoted

_SIGNS = str.maketrans({"≤": "<=", "≥": ">=", "⩽": "<=", "⩾": ">=", "＜": "<", "＞": ">"})
_ONE_SIDED = re.compile(r"(<=?|>=?|=<|=>)\s*(.+)", re.DOTALL)
_TWO_SIDED = re.compile(r"(.*[^.])\.\.([^.].*)", re.DOTALL)
_MARKS = re.compile(r"[<>≤≥⩽⩾＜＞]|\.\.")
_OTHER_FORMS = re.compile(r"[\d.,]+\s*(\+|([-–—:…]|\.{3}|to)\s*[\d.,]+)")


def ends_of(cell: Any) -> tuple[str, str, bool] | None:
    """The text of its two ends, empty for none, and whether they are left out. None if it is no range."""
    if not (isinstance(cell, str) and _MARKS.search(cell)):
        return None
    text = cell.strip() if cell.strip()[:2] in ("=<", "=>") else unquoted(cell)
    if found := _ONE_SIDED.fullmatch(text.translate(_SIGNS)):
        sign, end = found.groups()
        ends = ("", end, "=" not in sign) if "<" in sign else (end, "", "=" not in sign)
    elif found := _TWO_SIDED.fullmatch(text):
        ends = found[1], found[2], False
    else:
        return None
    return ends if all(is_numeral(end) and "=" not in end for end in ends[:2] if end) else None


def with_ends_apart(cells: Sequence[Any], rows: np.ndarray) -> tuple[Sequence[Any], np.ndarray]:
    """Each end of a range as a cell of its own, with its row."""
    if not _may_hold_ranges(cells):
        return cells, rows
    parts = [(ends_of(cell) or (cell,))[:2] for cell in cells]
    return [part for each in parts for part in each], np.repeat(rows, list(map(len, parts)))


def _may_hold_ranges(cells: Sequence[Any]) -> bool:
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "iuf":
        return False
    return bool(_MARKS.search(" ".join(cell for cell in cells if isinstance(cell, str))))


def read_readings(
    cells: Sequence[Any], rows: np.ndarray, mark: str, what: str
) -> tuple[np.ndarray, np.ndarray]:
    """The values, and the ranges as (row, part of a Range). Each is NaN where the cell is not one."""
    ranges = np.full((len(cells), len(Range._fields)), np.nan)
    if _may_hold_ranges(cells):
        cells = list(cells)
        for at, ends in enumerate(map(ends_of, cells)):
            if ends:
                ranges[at] = _read_range(cells[at], ends, rows[at : at + 1], mark, what)
                cells[at] = None
    try:
        return read_optional_numbers(cells, rows, mark, what), ranges
    except InputError as error:
        if any(_OTHER_FORMS.fullmatch(str(cell).strip()) and not is_numeral(cell) for cell in cells):
            raise InputError(f"{error}; write a range as 5..9, <2, <=2, >30 or >=30") from None
        raise


def _read_range(cell: str, ends: tuple[str, str, bool], row: np.ndarray, mark: str, what: str) -> Range:
    low = read_numbers(ends[:1], row, mark, what)[0] if ends[0] else -math.inf
    high = read_numbers(ends[1:2], row, mark, what)[0] if ends[1] else math.inf
    if low > high:
        raise InputError(f"row {row[0]}: {what} is {quoted(cell)}, but a range begins with its lower end")
    return Range(low, high, ends[2])


def as_text(cell: float | Range) -> str:
    """As a user would write it."""
    if not isinstance(cell, Range):
        return f"{cell:.10g}"
    if math.isfinite(cell.high - cell.low):
        return f"{cell.low:.10g}..{cell.high:.10g}"
    sign, end = ("<", cell.high) if math.isinf(cell.low) else (">", cell.low)
    return f"{sign}{'' if cell.strict else '='}{end:.10g}"
