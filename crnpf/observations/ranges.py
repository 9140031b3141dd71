"""Parse censored observations: cells that hold a range, such as 5..9, <2 or >=30.

A range becomes a `Range(low, high, strict)`, with an infinite end if it is one-sided. `strict` says that the
finite end is excluded. In the likelihood, the probability of the range takes the place of the density.
`columns` calls `read_readings` for each column of readings.
"""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..base.errors import InputError, quoted
from ..model.censoring import Range
from .numerals import is_numeral, read_numbers, read_optional_numbers, unquoted

_SIGNS = str.maketrans({"≤": "<=", "≥": ">=", "⩽": "<=", "⩾": ">=", "＜": "<", "＞": ">"})
_ONE_SIDED = re.compile(r"(<=?|>=?|=<|=>)\s*(.+)", re.DOTALL)
_TWO_SIDED = re.compile(r"(.*[^.])\.\.([^.].*)", re.DOTALL)
_MARKS = re.compile(r"[<>≤≥⩽⩾＜＞]|\.\.")
# Ways of writing a range that are not accepted, such as 5-9 or 30+. The error then shows the right form.
_OTHER_FORMS = re.compile(r"[\d.,]+\s*(\+|([-–—:…]|\.{3}|to)\s*[\d.,]+)")


def ends_of(cell: Any) -> tuple[str, str, bool] | None:
    """Split a range into (low, high, strict), or return None if the cell is not a range.

    The ends are still text, and a missing end is "".
    """
    if not (isinstance(cell, str) and _MARKS.search(cell)):
        return None
    text = cell.strip() if cell.strip()[:2] in ("=<", "=>") else unquoted(cell)
    one_sided = _ONE_SIDED.fullmatch(text.translate(_SIGNS))
    two_sided = None if one_sided else _TWO_SIDED.fullmatch(text)
    if one_sided:
        sign, end = one_sided.groups()
        strict = "=" not in sign
        ends = ("", end, strict) if "<" in sign else (end, "", strict)
    elif two_sided:
        ends = two_sided[1], two_sided[2], False
    else:
        return None
    return ends if all(is_numeral(end) and "=" not in end for end in ends[:2] if end) else None


def with_ends_apart(cells: Sequence[Any], rows: np.ndarray) -> tuple[Sequence[Any], np.ndarray]:
    """Return a column and its row numbers with each range split into two cells, to infer the decimal mark."""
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
    """Parse a column of readings, and return its values and its ranges.

    The values have shape (row,), and are NaN for a range or an empty cell. The ranges have shape (row, 3),
    with the fields of a `Range`, and are NaN for any other cell. The arguments are those of `read_numbers`.
    """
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


def format_cell(cell: float | Range) -> str:
    """Format a value or a range as a user would write it, for messages."""
    if not isinstance(cell, Range):
        return f"{cell:.10g}"
    if math.isfinite(cell.high - cell.low):
        return f"{cell.low:.10g}..{cell.high:.10g}"
    sign, end = ("<", cell.high) if math.isinf(cell.low) else (">", cell.low)
    return f"{sign}{'' if cell.strict else '='}{end:.10g}"
