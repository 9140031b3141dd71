"""Join data in long form, which have a row for each time and label, into one row for each time.

    day  age  cases              day  cases[0-4]  cases[65+]
    7    0-4  3         ->       7    3           5
    7    65+  5                  14               9
    14   65+  9

A label that is missing at a time leaves an empty cell. A column without the index, such as the temperature,
may repeat its value in each row of a time, or give it once. `columns` parses the long table, and calls this.
"""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..base.errors import CrnpfWarning, InputError, quoted
from ..model.model import Model
from ..model.subscripts import split_name, with_subscripts
from .labels import LabelMatcher
from .series import check_readings
from .sources import Columns
from .table import ParsedRows


class _Spread(NamedTuple):
    """The cells of the joined table, for the readings or for the inputs."""

    cells: np.ndarray  # (joined row, name, number); NaN where it is empty
    rows: np.ndarray  # (joined row, name): the row of the file from which each came


class LongForm:
    """The labels in the rows of a source that has columns of labels.

    `readings` and `inputs` are the columns to parse: the model's names, with one stem for all its elements.
    """

    def __init__(self, columns: Columns, model: Model) -> None:
        self._model, self._rows, self._stems = model, columns.rows, columns.long_stems
        self._positions = {
            index: LabelMatcher(index, model.indices[index]).positions(cells, columns.rows)
            for index, cells in columns.labels.items()
        }
        labels = np.column_stack(list(self._positions.values()))
        self._combination = np.unique(labels, axis=0, return_inverse=True)[1].ravel()
        self.readings, self.inputs = (
            list(dict.fromkeys(map(self._column_of, names))) for names in (model.readings, model.inputs)
        )

    def _column_of(self, name: str) -> str:
        stem, subscripts = split_name(name)
        return stem if subscripts and stem in self._stems else name

    def by_label(self, groups: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Split the positions of each series' rows by their labels. The order of times is judged in these."""
        parts = []
        for at in groups:
            order = at[np.argsort(self._combination[at], kind="stable")]
            parts += np.split(order, np.flatnonzero(np.diff(self._combination[order])) + 1)
        return parts

    def joined(self, table: ParsedRows, groups: Sequence[np.ndarray]) -> tuple[ParsedRows, list[np.ndarray]]:
        """Return the table with one row for each series and time, and the positions of each series' rows.

        A label that a time has twice starts a further row, as a repeated reading does in any table.
        """
        series, repeat = np.zeros((2, table.times.size))
        for number, at in enumerate(groups):
            series[at] = number
        for at in self.by_label(groups):
            in_order = at[np.argsort(table.times[at], kind="stable")]
            times = table.times[in_order]
            repeat[in_order] = np.arange(at.size) - np.searchsorted(times, times)
        keys = np.column_stack([series, table.times + 0.0, repeat])
        _, firsts, target = np.unique(keys, axis=0, return_index=True, return_inverse=True)

        model = self._model
        cells = np.concatenate([table.values[..., None], table.ranges], axis=-1)
        readings = self._spread(cells, self.readings, list(model.readings), target.ravel())
        inputs = self._spread(table.inputs[..., None], self.inputs, model.inputs, target.ravel())
        values, ranges = readings.cells[..., 0], readings.cells[..., 1:]
        check_readings(model, readings.rows, values, ranges)
        whole = table.take(firsts)._replace(values=values, ranges=ranges, inputs=inputs.cells[..., 0])
        return whole, np.split(np.arange(firsts.size), np.flatnonzero(np.diff(series[firsts])) + 1)

    def _spread(
        self, cells: np.ndarray, columns: list[str], names: Sequence[str], target: np.ndarray
    ) -> _Spread:
        """Move `cells`, (row, column, number), each to its joined row `target` and to its name."""
        shape = target.max() + 1, len(names)
        spread = _Spread(np.full((*shape, cells.shape[-1]), np.nan), np.zeros(shape, np.int64))
        position_of = {name: position for position, name in enumerate(names)}
        for column, own in zip(columns, np.moveaxis(cells, 1, 0), strict=True):
            given = np.flatnonzero(~np.isnan(own).all(axis=1))
            name_at = self._names_in_rows(column, given, position_of)
            given, name_at = given[name_at >= 0], name_at[name_at >= 0]
            place = target[given], name_at
            spread.cells[place], spread.rows[place] = own[given], self._rows[given]
            kept = spread.cells[place]
            differs = ((kept != own[given]) & ~(np.isnan(kept) & np.isnan(own[given]))).any(axis=1)
            if differs.any():
                at = int(np.argmax(differs))
                lacking = [index for index in self._positions if index not in self._indices_of(column)]
                raise InputError(
                    f"rows {self._rows[given[at]]} and {spread.rows[place][at]} have the same time but "
                    f"different values of {quoted(column)}, which in the model is the same for every "
                    f"{' and '.join(lacking)}"
                )
        return spread

    def _indices_of(self, column: str) -> tuple[str, ...]:
        return self._model.column_indices[column] if column in self._stems else ()

    def _names_in_rows(self, column: str, given: np.ndarray, position_of: dict[str, int]) -> np.ndarray:
        """Return the position of the name that each of the `given` rows has a value of, or -1 if of none."""
        indices = self._indices_of(column)
        if not indices:
            return np.full(given.size, position_of[column])
        for index in indices:
            if (unlabelled := given[self._positions[index][given] < 0]).size:
                raise InputError(
                    f"row {self._rows[unlabelled[0]]}: {quoted(column)} has a value, but no {index}"
                )
        _, firsts, which = np.unique(self._combination[given], return_index=True, return_inverse=True)
        names = [
            with_subscripts(
                column, (self._model.indices[each][self._positions[each][row]] for each in indices)
            )
            for row in given[firsts]
        ]
        if unread := [name for name in dict.fromkeys(names) if name not in position_of]:
            more = f" and {len(unread) - 1:,} more" if len(unread) > 1 else ""
            note = (
                f"the model does not read {unread[0]}{more}, so those values of {quoted(column)} are ignored"
            )
            warnings.warn(note, CrnpfWarning, stacklevel=6)
        return np.array([position_of.get(name, -1) for name in names], np.int64)[which]
