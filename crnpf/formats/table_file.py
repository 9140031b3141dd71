"""Read the tables that a model file names, as in `contacts[age, other]: {file: contacts.csv}`.

A table's rows are the first index, and its columns the second. It may have their labels, in a first column
and a first row, and those are matched by name; without them, the order is that of the indices. A table in
long form has a column for each index instead, and one for the values, and serves for any number of indices.

`load` calls `with_tables`, which puts the numbers in the place of the file's name. So they are part of the
model, and nothing needs the file later.
"""

import math
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..base import limits
from ..base.errors import CrnpfWarning, InputError, quoted, within
from ..base.text import read_bytes
from ..model.indices import read_indices
from ..model.plain import at, mapping_of, text_of
from ..model.subscripts import split_name
from ..model.templates import TemplateReader
from ..observations.header import bare, normalized
from ..observations.labels import LabelMatcher
from ..observations.numerals import decimal_mark, is_missing, is_numeral, read_numbers
from ..observations.sources import Row, possible_tables

_SECTIONS = ("species", "parameters")


def with_tables(content: Any, folder: Path) -> Any:
    """Return a model's content with the values of its tables, whose files lie in `folder`."""
    if not isinstance(content, Mapping):
        return content
    reader = TemplateReader(read_indices(content.get("indices")))

    def value_of(name: str, value: Any) -> Any:
        if not (isinstance(value, Mapping) and "file" in value):
            return value
        with at(name, f"the table of {name}"):
            file = text_of(mapping_of(value, "a table", ["file"])["file"])
            indices = list(reader.name(text_of(name)).ranges)
            if not indices:
                raise InputError("only a name with an index can take its values from a table")
            _, subscripts = split_name(name)
            for index in indices:
                if subscripts.count(index) > 1:
                    raise InputError(f"it has {index} twice; add a second index, as in `other: {index}`")
            matchers = [LabelMatcher(index, reader.indices[index]) for index in indices]
            content = read_bytes(folder / file, limits.MODEL_BYTES)
            with within(file):
                return _values(content, name.partition("[")[0].strip(), matchers).tolist()

    sections = {key: content[key] for key in _SECTIONS if isinstance(content.get(key), Mapping)}
    return {**content} | {
        key: {name: value_of(name, value) for name, value in entries.items()}
        for key, entries in sections.items()
    }


def _values(content: bytes, stem: str, matchers: Sequence[LabelMatcher]) -> np.ndarray:
    """Return the table with an axis for each index. Try each delimiter, the likeliest first."""
    errors = []
    for delimiter, rows in possible_tables(content):
        try:
            return _Table(rows, delimiter, stem, matchers).values()
        except InputError as error:
            errors.append(error)
    raise errors[0]


class _Table:
    """The filled `rows` of a file, which hold the values of `stem` over the indices of the `matchers`."""

    def __init__(self, rows: list[Row], delimiter: str, stem: str, matchers: Sequence[LabelMatcher]) -> None:
        self._rows, self._delimiter, self._stem, self._matchers = rows, delimiter, stem, matchers
        self._shape = tuple(len(each.labels) for each in matchers)

    def values(self) -> np.ndarray:
        wanted = {normalized(each.index) for each in self._matchers}
        for position, (_, cells) in enumerate(self._rows):
            if wanted <= set(map(_name_in, cells)) and len(cells) > len(wanted):
                return self._long_form(cells, self._below(position))
            if columns := self._matrix_columns(cells):
                return self._named_matrix(columns, self._below(position))
            if self._heads_a_column(position):
                return self._named_column(list(map(_name_in, cells)), self._below(position))
        if len(self._matchers) == 1:
            return self._column()
        if len(self._matchers) > 2:
            names = ", ".join(each.index for each in self._matchers)
            raise InputError(f"with more than two indices it needs the columns {names}, and one of values")
        return self._matrix()

    def _below(self, header: int) -> list[Row]:
        """Return the rows below a header, padded to its width, without any notes at the end."""
        body, width = self._rows[header + 1 :], len(self._rows[header][1])
        while body and self._is_a_note(body[-1][1]):
            body.pop()
        for number, cells in body:
            if any(map(is_numeral, cells[width:])):
                raise InputError(f"row {number} has {len(cells)} cells, but the header has {width}")
        return [(number, [*cells, *[None] * (width - len(cells))]) for number, cells in body]

    def _is_a_note(self, cells: Sequence[Any]) -> bool:
        has_a_label = any(each.position(cell) is not None for each in self._matchers for cell in cells)
        return not (has_a_label or any(map(is_numeral, cells)))

    def _matrix_columns(self, header: Sequence[Any]) -> list[int]:
        """Return the column of the first index and that of each label of the second, if a header has all."""
        names, index = list(map(_name_in, header)), normalized(self._matchers[0].index)
        if len(self._matchers) != 2 or index not in names:
            return []
        labels = list(map(self._matchers[1].position, header))
        if any(labels.count(position) != 1 for position in range(self._shape[1])):
            return []
        return [names.index(index), *map(labels.index, range(self._shape[1]))]

    def _named_matrix(self, columns: list[int], body: list[Row]) -> np.ndarray:
        of_labels, *of_values = columns
        order, mark = self._order(body, of_labels), self._mark(body, of_values)
        return np.column_stack([self._numbers(body, column, mark) for column in of_values])[order]

    def _heads_a_column(self, position: int) -> bool:
        """Return whether a row is the whole header of a table of one index, and names the values."""
        if len(self._matchers) != 1 or position + 1 == len(self._rows):
            return False
        (_, header), (_, below) = self._rows[position : position + 2]
        return len(header) >= max(len(below), 2) and normalized(self._stem) in map(_name_in, header)

    def _named_column(self, names: list[str], body: list[Row]) -> np.ndarray:
        self._check_length(body)
        return self._in_order(body, names, names.index(normalized(self._stem)))

    def _check_length(self, body: list[Row]) -> None:
        count, index = self._shape[0], self._matchers[0].index
        if len(body) != count:
            raise InputError(f"it needs {count} rows of numbers, one for each {index}, but has {len(body)}")

    def _split(self) -> tuple[Row | None, list[Row]]:
        """Return the row above the values, if there is one, and the rows of values. Titles are left out."""
        count = self._shape[0]
        with_numbers = [at for at, (_, cells) in enumerate(self._rows) if self._holds_numbers(cells)]
        first, last = (with_numbers[0], with_numbers[-1]) if with_numbers else (0, -1)
        first += last - first == count and self._may_be_header(self._rows[first][1])
        body = self._rows[first : last + 1]
        self._check_length(body)
        for number, cells in body:
            if len(cells) != len(body[0][1]):
                raise InputError(
                    f"row {number} has {len(cells)} cells, but row {body[0][0]} has {len(body[0][1])}"
                )
        return self._rows[first - 1] if first else None, body

    @staticmethod
    def _holds_numbers(cells: Sequence[Any]) -> bool:
        """Return whether most cells of a row are numbers, apart from a first one, which may be a label."""
        values = cells[1:] or cells
        return 2 * sum(map(is_numeral, values)) >= len(values)

    def _may_be_header(self, cells: Sequence[Any]) -> bool:
        """Return whether a row of numbers has the second index's labels, which may be numbers too."""
        across = self._matchers[-1]
        labels = cells[-len(across.labels) :]
        return len(self._matchers) == 2 and all(across.position(cell) is not None for cell in labels)

    def _column(self) -> np.ndarray:
        header, body = self._split()
        width = len(body[0][1])
        if width == 1 and self._delimiter and self._may_have_two_columns(header, body):
            raise InputError("its commas may divide columns or mark decimals; write it with decimal points")
        names = [*[""] * width, *map(_name_in, header[1] if header else ())][-width:]
        if normalized(self._stem) in names:
            column = names.index(normalized(self._stem))
        elif width <= 2:
            column = width - 1
        else:
            raise InputError(
                f"it has {width} columns, so the one with the values must be headed {self._stem}"
            )
        return self._in_order(body, names, column)

    def _in_order(self, body: list[Row], names: list[str], column: int) -> np.ndarray:
        """Return the numbers in a column, in the order of the index's labels."""
        values = self._numbers(body, column)
        of_labels = self._column_of_labels(body, names, column)
        return values if of_labels is None else values[self._order(body, of_labels)]

    def _may_have_two_columns(self, header: Row | None, body: list[Row]) -> bool:
        """Return whether lines such as 1,30 may be a label and a value, and so not one number."""
        if not all("," in cell for _, (cell,) in body):
            return False
        return "," in header[1][0] if header else any(map(is_numeral, self._matchers[0].labels))

    def _column_of_labels(self, body: list[Row], names: list[str], of_values: int) -> int | None:
        """Return the column that should hold the labels, or None if all others hold further quantities."""
        (matcher,) = self._matchers
        columns = {at: [cells[at] for _, cells in body] for at in range(len(names)) if at != of_values}
        others = {at: cells for at, cells in columns.items() if not all(map(is_missing, cells))}
        positions = {at: tuple(map(matcher.position, cells)) for at, cells in others.items()}
        complete = [at for at in others if set(positions[at]) == set(range(len(body)))]
        if len({positions[at] for at in complete}) > 1:
            raise InputError(f"several columns may hold its labels; head the right one {matcher.index}")
        if complete:
            return complete[0]
        # No column has all the labels. A headed column of numbers is another quantity; of the rest, the one
        # with most labels is returned, so that `_order` reports its fault.
        is_named = normalized(self._stem) in names and not any(map(is_numeral, matcher.labels))
        faulty = [at for at in others if not (is_named and names[at] and all(map(is_numeral, others[at])))]
        return min(faulty, key=lambda at: positions[at].count(None), default=None)

    def _matrix(self) -> np.ndarray:
        header, body = self._split()
        width, count, across = len(body[0][1]), self._shape[1], self._matchers[1]
        if width not in (count, count + 1):
            raise InputError(
                f"it needs {count} columns of numbers, one for each {across.index}, but has {width} columns"
            )
        mark = self._mark(body, range(width - count, width))
        values = np.column_stack(
            [self._numbers(body, column, mark) for column in range(width - count, width)]
        )
        rows = self._order(body, 0) if width > count else None
        is_a_title = header and len(header[1]) == 1 and count > 1
        columns = self._column_order(header) if header and not is_a_title else None
        if self._matchers[0].labels == across.labels:  # a square table's labels hold for both its sides
            rows, columns = (columns if rows is None else rows), (rows if columns is None else columns)
        values = values if rows is None else values[rows]
        return values if columns is None else values[:, columns]

    def _column_order(self, header: Row) -> np.ndarray:
        (number, cells), (down, across) = header, self._matchers
        labels = cells[-len(across.labels) :]
        order = _each_once(across, labels, [number] * len(labels))
        if len(cells) > len(labels) and _name_in(cells[0]) == normalized(across.index):
            warnings.warn(
                f"the table of {self._stem} has {across.index} above its first column, but its rows are "
                f"taken for {down.index}, the first index; check that it is not transposed",
                CrnpfWarning,
                stacklevel=2,
            )
        return order

    def _long_form(self, header: Sequence[Any], body: list[Row]) -> np.ndarray:
        names = list(map(_name_in, header))
        label_columns = [names.index(normalized(each.index)) for each in self._matchers]
        others = [column for column in range(len(names)) if column not in label_columns]
        candidates = [column for column in others if names[column] == normalized(self._stem)] or others
        if len(candidates) != 1:
            raise InputError(f"beside its labels it needs one column of values, or one headed {self._stem}")
        values = np.full(self._shape, math.nan)
        numbers = [number for number, _ in body]
        positions = [
            _labelled(matcher, [cells[column] for _, cells in body], numbers)
            for matcher, column in zip(self._matchers, label_columns, strict=True)
        ]
        for number, value, *place in zip(
            numbers, self._numbers(body, candidates[0]), *positions, strict=True
        ):
            if not math.isnan(values[tuple(place)]):
                raise InputError(f"row {number} has the labels of an earlier row")
            values[tuple(place)] = value
        for gap in np.argwhere(np.isnan(values)):
            labels = (
                f"{each.index} = {each.labels[at]}" for each, at in zip(self._matchers, gap, strict=True)
            )
            raise InputError(f"it has no row for {', '.join(labels)}")
        return values

    def _order(self, body: list[Row], column: int) -> np.ndarray:
        return _each_once(self._matchers[0], [cells[column] for _, cells in body], [row for row, _ in body])

    def _mark(self, body: list[Row], columns: Sequence[int]) -> str:
        rows = np.array([number for number, _ in body])
        cells = (([cells[column] for _, cells in body], rows) for column in columns)
        return decimal_mark(cells, self._delimiter, remedy="write it with a decimal point and no other mark")

    def _numbers(self, body: list[Row], column: int, mark: str | None = None) -> np.ndarray:
        rows = np.array([number for number, _ in body])
        cells = [cells[column] if column < len(cells) else None for _, cells in body]
        return read_numbers(
            cells, rows, mark or self._mark(body, [column]), f"the value in column {column + 1}"
        )


def _name_in(cell: Any) -> str:
    return normalized(bare(cell))


def _labelled(matcher: LabelMatcher, cells: Sequence[Any], rows: Sequence[int]) -> np.ndarray:
    positions = matcher.positions(cells, rows)
    if (positions < 0).any():
        raise InputError(f"row {rows[int(np.argmin(positions))]}: a label of {matcher.index} is missing")
    return positions


def _each_once(matcher: LabelMatcher, cells: Sequence[Any], rows: Sequence[int]) -> np.ndarray:
    """Return where in the `cells` each label stands. Raise an InputError unless they hold each one once."""
    positions = _labelled(matcher, cells, rows)
    for position, label in enumerate(matcher.labels):
        if position not in positions:
            raise InputError(f"it lacks the label {quoted(label)} of {matcher.index}")
    if len(positions) > len(matcher.labels):
        repeated = matcher.labels[int(np.argmax(np.bincount(positions)))]
        raise InputError(f"it has the label {quoted(repeated)} of {matcher.index} more than once")
    return np.argsort(positions)
