"""Split a text file, a workbook, a DataFrame or a Dataset into columns of raw cells.

Files are read as people save them. The header need not be the first row: among the first few hundred, it is
the one that names most of the columns that the model needs. The delimiter of a text file, and the sheet of a
workbook, are chosen in the same way. Comments, empty rows, further rows of names or units, and a footer are
skipped. No cell is parsed as a number here. `read_observations` calls the three `from_` functions, and passes
the result to `columns`.
"""

import csv
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from ..base import limits
from ..base.errors import CrnpfWarning, InputError, quoted, suggestion
from ..base.text import decode, read_bytes
from .header import (
    LABELS,
    SERIES,
    Wanted,
    bare,
    distinct_labels,
    find_columns,
    long_columns,
    normalized,
    require_columns,
)
from .numerals import is_missing, is_numeral
from .ranges import ends_of
from .times.dates import is_date
from .times.names import is_unit_of_time, part_named, with_usual_name
from .times.periods import number_in, parse_period

Row = tuple[int, Sequence[Any]]  # a row's number in the file, from 1, and its cells
_Result = TypeVar("_Result")

_DELIMITERS = (",", ";", "\t", "|", " ")
_MAX_HEADER_ROW = 500  # far enough down for an instrument's preamble, without searching a whole large file
_OLD_EXCEL_SIGNATURE = b"\xd0\xcf\x11\xe0"
_ZIP_SIGNATURE = b"PK\x03\x04"  # an xlsx file is a zip archive
# A spreadsheet's error value, such as #N/A or #DIV/0!, in any of its languages.
_CELL_ERROR = re.compile(r"#(N/?[A-Z]|\S+[!?]|#{3,})")


@dataclass
class Columns:
    """The raw cells of one source, by column. A cell is text, or a typed value from a workbook or a table."""

    # Of the wanted columns other than the time, by name or by the keys SERIES and COUNT.
    cells: dict[str, Any]
    rows: np.ndarray  # the number of each row in the source, for messages
    others: dict[str, Any]  # the cells of the other columns, by their headers
    time_candidates: list[str]  # those of them with the best names for a time; `times` chooses
    time_parts: list[str]  # those whose names suggest a date or a part of one, such as the year
    is_time_named: bool  # by the user
    delimiter: str = ""  # empty unless the source is a text file
    # In long form: the stems under which `cells` has the values of all labels, and each index's column.
    long_stems: tuple[str, ...] = ()
    labels: dict[str, Any] = field(default_factory=dict)

    def ignored(self, used: Collection[str]) -> dict[str, Any]:
        """Return the other columns that were not `used` for the time, and are not empty."""
        unused = {label: cells for label, cells in self.others.items() if label not in used}
        return {label: cells for label, cells in unused.items() if not all(map(is_missing, cells))}


def _make_columns(
    header: Sequence[Any], wanted: Wanted, cells: Sequence[Any], rows: np.ndarray, delimiter: str
) -> Columns:
    """Sort the columns in `cells`, one for each entry of `header`, into the wanted ones and the others."""
    positions = require_columns(header, wanted)
    candidates = positions.pop("time", [])
    labels = distinct_labels(header)
    used = {at for (at,) in positions.values()}
    others = [at for at in range(len(header)) if at not in used]
    long = {stem: at for stem, (at, *_) in long_columns(header, wanted).items()}
    of_indices = {
        key.removeprefix(LABELS): positions.pop(key) for key in [*positions] if key.startswith(LABELS)
    }
    own = {name: at for name, (at,) in positions.items() if at not in long.values()} | long
    parts = [at for at in others if labels[at] not in wanted.species and part_named(normalized(labels[at]))]
    return Columns(
        cells={name: cells[at] for name, at in own.items()},
        rows=rows,
        others={labels[at]: cells[at] for at in others},
        time_candidates=[labels[at] for at in candidates],
        time_parts=[labels[at] for at in parts],
        is_time_named=wanted.time is not None,
        delimiter=delimiter,
        long_stems=tuple(long),
        labels={index: cells[at] for index, (at,) in of_indices.items()},
    )


def from_dataset(data: xr.Dataset | xr.DataArray, wanted: Wanted) -> Columns:
    """Return the columns of a result of `crnpf.simulate`, or of any Dataset along time.

    Each simulated path becomes a series or, for snapshots, further individuals.
    """
    if isinstance(data, xr.DataArray):
        if "species" in data.dims:
            data = data.to_dataset(name="count")
        elif "column" in data.dims:
            data = data.to_dataset(name="reading")
        else:
            data = data.to_dataset(name=data.name or "count")
    simulated = {
        name: dim
        for name, dim in (("count", "species"), ("reading", "column"))
        if dim in data.dims and name in data
    }
    if simulated:
        # Keep the rows of readings, whose reaction is -1, and the observed jumps, but no hidden event.
        if "reading" in data and "reaction" in data:
            species = {*data["species"].values} - {*data["column"].values}
            counted = [name for name in wanted.names if name in species]
            jumps = np.diff(data["count"].sel(species=counted).values, axis=0).any(axis=1)
            data = data.isel(time=(data["reaction"].values == -1) | np.append(True, jumps))
        inputs = data["input_value"].to_series().items() if "input_value" in data else ()
        data = xr.Dataset(
            {
                key: column
                for name, dim in simulated.items()
                for key, column in data[name].to_dataset(dim).items()
            }
            | {name: ("time", np.full(data.sizes["time"], value)) for name, value in inputs}
        )
    across = next((dim for dim in ("path", "series") if dim in data.dims), None)
    if len(data.sizes) == 2 and across:
        frame = data.to_dataframe([across, *(dim for dim in data.dims if dim != across)]).reset_index()
        if wanted.snapshots and across == "path":
            return from_frame(frame.drop(columns=across), wanted)
        return from_frame(frame, wanted._replace(series=across))
    if len(data.sizes) != 1:
        raise InputError(f"the Dataset must hold paths along time, but its dimensions are {list(data.sizes)}")
    return from_frame(
        pd.DataFrame({name: each.values for name, each in data.variables.items() if each.ndim}), wanted
    )


def from_frame(frame: pd.DataFrame, wanted: Wanted) -> Columns:
    """Return the columns of a DataFrame, with its rows numbered from 1.

    A named index counts as a column. An index of dates or durations is the time, if no column is.
    """
    free = [label for label in map(bare, frame.columns) if label not in (*wanted.species, *wanted.names)]
    has_time = bool(with_usual_name(dict(enumerate(map(normalized, free)))))
    has_times_as_index = isinstance(frame.index, pd.DatetimeIndex | pd.TimedeltaIndex | pd.PeriodIndex)
    if has_times_as_index and not has_time and wanted.time is None:
        frame = frame.rename_axis("time").reset_index(allow_duplicates=True)
    elif any(frame.index.names):
        repeats_a_column = any(name in frame.columns for name in frame.index.names)
        frame = frame.reset_index(drop=repeats_a_column, allow_duplicates=True)
    filled = frame.notna().any(axis=1).to_numpy()
    cells = [column.to_numpy()[filled] for _, column in frame.items()]
    return _make_columns(list(frame.columns), wanted, cells, np.flatnonzero(filled) + 1, "")


def from_file(path: Path, wanted: Wanted, encoding: str | None, sheet: str | None) -> Columns:
    """Return the columns of an xlsx or a delimited text file, which is recognized by its content."""
    content = read_bytes(path, limits.DATA_BYTES)
    if _is_workbook(content):
        return _from_workbook(content, lambda sheets: _from_sheets(sheets, wanted, sheet))
    text, is_guess = decode(content, encoding)
    head = text.split("\n", _MAX_HEADER_ROW)[:_MAX_HEADER_ROW]
    # Each line is split alone, so that a stray quote in a title cannot swallow the header.
    headers = {
        delimiter: _best_header(
            [(n, next(_split([line], delimiter), (0, []))[1]) for n, line in enumerate(head, 1)], wanted
        )
        for delimiter in _DELIMITERS
        if delimiter in text or (delimiter == "," and not wanted.needs_time)
    } or {",": _best_header([(n, [line]) for n, line in enumerate(head, 1)], wanted)}
    delimiter = max(headers, key=lambda each: headers[each][0])
    number, header = headers[delimiter][1]
    lines = itertools.islice(io.StringIO(text), number, None)
    if "#" in text:
        lines = _without_comments(list(lines), number, delimiter, header, wanted)
    columns = _collect(header, _split(lines, delimiter, number, strict=True), wanted, delimiter)
    if SERIES in columns.cells and is_guess:
        _check_label_encoding(columns)
    return columns


def possible_tables(content: bytes) -> list[tuple[str, list[Row]]]:
    """Return the rows of a small file for each delimiter that it may have, the likeliest first.

    Comments, empty rows, and the empty cells on either side of the table are left out.
    """
    if _is_workbook(content):
        return [("", _trimmed(_from_workbook(content, _only_sheet)))]
    lines = ["" if line.lstrip().startswith("#") else line for line in decode(content).text.split("\n")]
    last = next((line for line in reversed(lines) if re.search(r"\d", line)), "")
    # A comma may be a decimal mark, and a space part of a label, so those come last.
    delimiters = [each for each in ("\t", ";", "|", ",", " ") if each in last.strip(" ")]
    return [(each, _trimmed(_split(lines, each))) for each in [*delimiters, "\t"]]


def _only_sheet(sheets: dict[str, Any]) -> list[Row]:
    for sheet in sheets.values():
        sheet.reset_dimensions()
    tables = {
        title: _trimmed(enumerate(each.iter_rows(values_only=True), 1)) for title, each in sheets.items()
    }
    filled = [title for title, rows in tables.items() if any(is_numeral(row[-1]) for _, row in rows)]
    if len(filled) > 1:
        raise InputError(f"the sheets {' and '.join(map(quoted, filled))} all hold numbers; keep only one")
    return tables[filled[0]] if filled else []


def _trimmed(rows: Iterable[Row]) -> list[Row]:
    filled = [
        (number, row, [at for at, cell in enumerate(row) if not _is_blank(cell)]) for number, row in rows
    ]
    first = min((used[0] for _, _, used in filled if used), default=0)
    return [(number, row[first : used[-1] + 1]) for number, row, used in filled if used]


def _is_workbook(content: bytes) -> bool:
    if content.startswith(_OLD_EXCEL_SIGNATURE):
        raise InputError("this is an old or encrypted Excel file; save it as xlsx or CSV")
    return content.startswith(_ZIP_SIGNATURE)


def _check_label_encoding(columns: Columns) -> None:
    """Warn of labels that were decoded with a guessed code page, and so may be misspelt.

    A letter that could not be decoded is an error, because two different labels could then become one.
    """
    remedy = "save the file as UTF-8, or name its code page with --encoding"
    labels = zip(columns.rows, columns.cells[SERIES], strict=True)
    guessed = [(row, label) for row, label in labels if label and not label.isascii()]
    for row, label in guessed:
        if "\ufffd" in label:
            raise InputError(f"row {row}: the label of its series cannot be read; {remedy}")
    if guessed:
        note = f"the file is not Unicode, so a label was read as Windows-1252: {quoted(guessed[0][1])}"
        warnings.warn(f"{note}; if that is wrong, {remedy}", CrnpfWarning, stacklevel=5)


def _without_comments(
    lines: list[str], offset: int, delimiter: str, header: Sequence[Any], wanted: Wanted
) -> Any:
    """Return the lines below the header, with each comment replaced by an empty line.

    A row of data may also start with #, if its first cell is a spreadsheet's error or a label such as #3.
    Such a line has no space after the #, and as many cells as the header. Labels are taken as data if every
    line starts with #. If only some do, and they are in the column of series, an InputError asks which is
    meant. `offset` is the number of the header's row.
    """
    marked = {index: line.strip() for index, line in enumerate(lines) if line.lstrip().startswith("#")}
    positions = find_columns(header, wanted)
    cells = {index: next(_split([line], delimiter), (0, [""]))[1] for index, line in marked.items()}
    rows = {index for index, row in cells.items() if len(row) == len(header) and marked[index][1:2].strip()}
    kept = {index for index in rows if _CELL_ERROR.fullmatch(cells[index][0].strip())}
    labelled = {index for index in rows - kept if any(map(_looks_numeric, cells[index][1:]))}
    if labelled and [0] not in (at for name, at in positions.items() if name != SERIES):
        if len(marked) == sum(bool(line.strip()) for line in lines):
            kept |= labelled
        elif positions.get(SERIES) == [0]:
            raise InputError(
                f"row {offset + min(labelled) + 1}: {quoted(cells[min(labelled)][0])} could be a label or a "
                "comment; put a label in quotes, or a space after a comment's #"
            )
    return ("" if index in marked and index not in kept else line for index, line in enumerate(lines))


def _split(lines: Iterable[str], delimiter: str, offset: int = 0, strict: bool = False) -> Iterator[Row]:
    """Split lines into rows of cells, numbered from `offset` + 1. Bad quoting raises only if `strict`."""
    kept = (line.lstrip(" ") for line in lines)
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
    return not _is_blank(cell) and bool(re.match(r"\s*[-+]?[.,]?\d", str(cell)) or ends_of(cell))


def _best_header(rows: Sequence[Row], wanted: Wanted) -> tuple[tuple[int, bool], Row]:
    """Return the score and the row of the most likely header.

    The score is the number of required columns that the row names, and then whether data follow right below
    it. Of rows with equal scores, the first wins.
    """
    filled = [row for row in rows if not all(map(_is_blank, row[1]))]
    best: tuple[tuple[int, bool], Row] = (-1, False), (0, [])
    for row, below in itertools.pairwise([*filled, best[1]]):
        if all(_looks_numeric(cell) or _is_blank(cell) for cell in row[1]) and best[0][0] >= 0:
            continue
        columns = find_columns(row[1], wanted)
        found = [columns[name][0] for name in wanted.required if columns.get(name)]
        has_data = any(position < len(below[1]) and _looks_numeric(below[1][position]) for position in found)
        if (len(found), has_data) > best[0]:
            best = (len(found), has_data), row
        if best[0] == (len(wanted.required), True):
            break
    return best


def _could_be_a_time(cell: Any) -> bool:
    if _looks_numeric(cell) or is_date(cell) or _CELL_ERROR.fullmatch(str(cell).strip()):
        return True
    return bool(parse_period(cell) or number_in(cell, "month") or number_in(cell, "week"))


def _collect(header: Sequence[Any], body: Iterable[Row], wanted: Wanted, delimiter: str) -> Columns:
    """Gather the table in `body` into columns, skipping empty rows and padding short ones."""
    if not header:
        raise InputError("the file is empty")
    positions = require_columns(header, wanted)
    if wanted.line_list and _looks_numeric(header[positions["time"][0]]):
        raise InputError("a line list needs a header above its first case, such as time or date")
    width = max(i for i, cell in enumerate(header) if not _is_blank(cell)) + 1
    filled = [(number, row) for number, row in body if row and not all(map(_is_blank, row))]
    time_at = positions.get("time", [])
    values_at = [positions[name][0] for name in wanted.names if name in positions]
    table = list(
        itertools.dropwhile(lambda row: _is_part_of_header(row[1], header, [*time_at, 0][0]), filled)
    )
    if time_at and values_at:
        table = _above_footer(table, time_at, values_at)
    for number, row in table if delimiter else ():
        if len(row) > width and any(map(_looks_numeric, row[width:])):
            raise InputError(
                f"row {number} has more numbers than the header has names; "
                "with decimal commas, separate the columns with semicolons"
            )
        if delimiter == " " and len(row) < width:
            raise InputError(f"row {number} has fewer values than the header has names")
    cells = [[row[at] if at < len(row) else None for _, row in table] for at in range(width)]
    rows = np.array([number for number, _ in table], dtype=np.int64)
    return _make_columns(header[:width], wanted, cells, rows, delimiter)


def _is_part_of_header(row: Sequence[Any], header: Sequence[Any], time_at: int) -> bool:
    """Return whether a row below the header gives units, or the names again in other words."""
    if any(normalized(bare(a)) == normalized(bare(b)) != "" for a, b in zip(row, header, strict=False)):
        return not any(map(is_numeral, row)) and not _has(_could_be_a_time, row, [time_at])
    under_time = row[time_at] if time_at < len(row) else None
    is_blank = is_missing(under_time) and not _CELL_ERROR.fullmatch(str(under_time).strip())
    return (is_blank or is_unit_of_time(bare(under_time))) and not any(map(_looks_numeric, row))


def _above_footer(table: list[Row], time_at: Sequence[int], values_at: Sequence[int]) -> list[Row]:
    """Return the rows above any block that follows the table, such as an instrument's results.

    Such a block begins after an empty row, with neither a time nor a value in their columns. It is dropped
    with a warning, unless it goes on to a row with a time.
    """
    for at, ((before, _), (number, row)) in enumerate(itertools.pairwise(table), 1):
        if (
            number == before + 1
            or _has(_could_be_a_time, row, time_at)
            or _has(_looks_numeric, row, values_at)
        ):
            continue
        first_text = next(cell for cell in row if not _is_blank(cell))
        block = f"row {number}: the block that begins with {quoted(first_text)}"
        if any(_has(_could_be_a_time, later, time_at) for _, later in table[at:]):
            raise InputError(
                f"{block} interrupts the table; delete it or, if another series follows, join the tables "
                "with a column of labels for --series"
            )
        warnings.warn(f"{block} lies below the table, and was not read", CrnpfWarning, stacklevel=6)
        return table[:at]
    return table


def _has(test: Callable[[Any], bool], row: Sequence[Any], positions: Sequence[int]) -> bool:
    return any(at < len(row) and test(row[at]) for at in positions)


def _from_workbook(content: bytes, read: Callable[[dict[str, Any]], _Result]) -> _Result:
    """Open a workbook, and return what `read` makes of its worksheets, by title."""
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive, warnings.catch_warnings():
            if sum(member.file_size for member in archive.infolist()) > limits.DATA_BYTES:
                raise InputError(
                    f"the workbook unpacks to more than the limit of {limits.DATA_BYTES // 10**6:,} MB"
                )
            warnings.simplefilter("ignore")  # about styles and extensions, which hold no data
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            return read({each.title: each for each in book.worksheets})
    except InputError:
        raise
    except Exception as error:  # a damaged workbook can raise almost anything
        raise InputError(f"this is not a readable xlsx workbook ({quoted(error)})") from None


def _from_sheets(sheets: dict[str, Any], wanted: Wanted, sheet: str | None) -> Columns:
    """Return the columns of the worksheet `sheet` or, by default, of the one whose header fits best."""
    if sheet is not None and sheet not in sheets:
        raise InputError(f"there is no sheet {quoted(sheet)}{suggestion(sheet, sheets)}")
    headers = {}
    for title in sheets if sheet is None else [sheet]:
        sheets[title].reset_dimensions()  # some writers state them wrongly
        top = itertools.islice(sheets[title].iter_rows(values_only=True), _MAX_HEADER_ROW)
        headers[title] = _best_header(list(enumerate(top, 1)), wanted)
    complete = [title for title, (score, _) in headers.items() if score == (len(wanted.required), True)]
    if len(complete) > 1:
        raise InputError(f"the sheets {' and '.join(map(quoted, complete))} all fit; pick one with --sheet")
    title = max(headers, key=lambda each: headers[each][0])
    number, header = headers[title][1]
    body = enumerate(sheets[title].iter_rows(min_row=number + 1, values_only=True), number + 1)
    return _collect(header, body, wanted, "")
