"""Files, DataFrames and Datasets to columns of raw cells."""

import csv
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..base import limits
from ..base.errors import InputError, quoted, suggestion
from ..base.text import decode, read_bytes
from ..model.model import Model
from .header import find_columns, is_time_unit, require_columns
from .numerals import is_missing

Row = tuple[int, Sequence[Any]]

_DELIMITERS = (",", ";", "\t", "|", " ")
_HEADER_WITHIN = 500  # rows


@dataclass
class Columns:
    cells: dict[str, Any]
    rows: np.ndarray
    time_label: str
    delimiter: str = ""


def from_dataset(data: xr.Dataset | xr.DataArray, model: Model) -> Columns:
    if isinstance(data, xr.DataArray):
        data = data.to_dataset(name="count" if "species" in data.dims else data.name or "count")
    if "count" in data and "species" in data["count"].dims:
        data = data["count"].to_dataset("species")
    if len(data.sizes) != 1:
        raise InputError(
            f"the Dataset must hold one path along time, but its dimensions are {list(data.sizes)}"
        )
    return from_frame(
        pd.DataFrame({name: each.values for name, each in data.variables.items() if each.ndim}), model
    )


def from_frame(frame: pd.DataFrame, model: Model) -> Columns:
    """Rows are numbered from 1."""
    if not find_columns(list(frame.columns), model)["time"]:
        dated = isinstance(frame.index, pd.DatetimeIndex | pd.TimedeltaIndex)
        frame = (frame.rename_axis("time") if dated else frame).reset_index(allow_duplicates=True)
    positions = require_columns(list(frame.columns), model)
    filled = frame.notna().any(axis=1).to_numpy()
    cells = {name: frame.iloc[:, position].to_numpy()[filled] for name, position in positions.items()}
    return Columns(cells, np.flatnonzero(filled) + 1, str(frame.columns[positions["time"]]))


def from_file(path: Path, model: Model, encoding: str | None, sheet: str | None) -> Columns:
    content = read_bytes(path, limits.DATA_BYTES)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an old or encrypted Excel file; save it as xlsx or CSV")
    if content.startswith(b"PK\x03\x04"):
        return _from_workbook(content, model, sheet)
    text = decode(content, encoding)
    head = text.split("\n", _HEADER_WITHIN)[:_HEADER_WITHIN]
    # Each line is split alone, so that a stray quote in a title cannot swallow the header.
    headers = {
        delimiter: _best_header(
            [(n, next(_split([line], delimiter), (0, []))[1]) for n, line in enumerate(head, 1)], model
        )
        for delimiter in _DELIMITERS
        if delimiter in text
    } or {",": _best_header([(n, [line]) for n, line in enumerate(head, 1)], model)}
    delimiter = max(headers, key=lambda each: headers[each][0])
    number, header = headers[delimiter][1]
    body = _split(itertools.islice(io.StringIO(text), number, None), delimiter, number, strict=True)
    return _collect(header, body, model, delimiter)


def _split(lines: Iterable[str], delimiter: str, offset: int = 0, strict: bool = False) -> Iterator[Row]:
    kept = ("" if strict and line.lstrip().startswith("#") else line.lstrip(" ") for line in lines)
    reader = csv.reader(kept, delimiter=delimiter, skipinitialspace=True, strict=strict)
    number = offset + 1
    try:
        for cells in reader:
            yield number, cells[1:] if cells[:1] == ["#"] and delimiter == " " else cells
            number = offset + reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise InputError(f"row {number}: a quote is misplaced or never closed ({error})") from None


def _is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def _looks_numeric(cell: Any) -> bool:
    return not _is_blank(cell) and bool(re.match(r"\s*[-+]?[.,]?\d", str(cell)))


def _best_header(rows: Sequence[Row], model: Model) -> tuple[tuple[int, bool], Row]:
    """The row that names most of the wanted columns; of equals, the first that has data right below."""
    filled = [row for row in rows if not all(map(_is_blank, row[1]))]
    best: tuple[tuple[int, bool], Row] = (-1, False), (0, [])
    for row, below in itertools.pairwise([*filled, best[1]]):
        if all(_looks_numeric(cell) or _is_blank(cell) for cell in row[1]) and best[0][0] >= 0:
            continue
        found = [positions[0] for positions in find_columns(row[1], model).values() if positions]
        has_data = any(position < len(below[1]) and _looks_numeric(below[1][position]) for position in found)
        if (len(found), has_data) > best[0]:
            best = (len(found), has_data), row
        if best[0] == (len(model.observed) + 1, True):
            break
    return best


def _holds_units(row: Sequence[Any], time_column: int) -> bool:
    under_time = row[time_column] if time_column < len(row) else None
    return (is_missing(under_time) or is_time_unit(under_time)) and not any(map(_looks_numeric, row))


def _collect(header: Sequence[Any], body: Iterable[Row], model: Model, delimiter: str) -> Columns:
    if not header:
        raise InputError("the file is empty")
    positions = require_columns(header, model)
    width = max(i for i, cell in enumerate(header) if not _is_blank(cell)) + 1
    cells: dict[str, list[Any]] = {name: [] for name in positions}
    rows: list[int] = []
    for number, row in body:
        if (not row or _is_blank(row[0])) and all(map(_is_blank, row)):
            continue
        if not rows and _holds_units(row, positions["time"]):
            continue
        if delimiter and len(row) > width and any(map(_looks_numeric, row[width:])):
            raise InputError(
                f"row {number} has more numbers than the header has names; "
                "with decimal commas, separate the columns with semicolons"
            )
        if delimiter == " " and len(row) < width:
            raise InputError(f"row {number} has fewer values than the header has names")
        rows.append(number)
        for name, position in positions.items():
            cells[name].append(row[position] if position < len(row) else None)
    return Columns(cells, np.array(rows, dtype=np.int64), str(header[positions["time"]]), delimiter)


def _from_workbook(content: bytes, model: Model, sheet: str | None) -> Columns:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive, warnings.catch_warnings():
            if sum(member.file_size for member in archive.infolist()) > limits.DATA_BYTES:
                raise InputError(
                    f"the workbook unpacks to more than the limit of {limits.DATA_BYTES // 10**6:,} MB"
                )
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            return _from_sheets({each.title: each for each in book.worksheets}, model, sheet)
    except InputError:
        raise
    except Exception as error:  # a damaged workbook can raise almost anything
        raise InputError(f"this is not a readable xlsx workbook ({quoted(error)})") from None


def _from_sheets(sheets: dict[str, Any], model: Model, wanted: str | None) -> Columns:
    if wanted is not None and wanted not in sheets:
        raise InputError(f"there is no sheet {quoted(wanted)}{suggestion(wanted, sheets)}")
    headers = {}
    for title in sheets if wanted is None else [wanted]:
        sheets[title].reset_dimensions()  # some writers state them wrongly
        top = itertools.islice(sheets[title].iter_rows(values_only=True), _HEADER_WITHIN)
        headers[title] = _best_header(list(enumerate(top, 1)), model)
    complete = [title for title, (score, _) in headers.items() if score == (len(model.observed) + 1, True)]
    if len(complete) > 1:
        raise InputError(f"the sheets {' and '.join(map(quoted, complete))} all fit; pick one with --sheet")
    title = max(headers, key=lambda each: headers[each][0])
    number, header = headers[title][1]
    body = enumerate(sheets[title].iter_rows(min_row=number + 1, values_only=True), number + 1)
    return _collect(header, body, model, "")
