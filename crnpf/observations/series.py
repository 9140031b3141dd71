"""Define `Observations`, which holds one series of data, and check a series against a model.

A series has up to three parts: the path of the continuously observed species, the `Readings` (noisy
observations at discrete times), and the `Inputs` (covariates). `table` builds it, and `schedule` turns it
into the stops of an engine. The checks here refuse data that are impossible whatever the hidden state is, so
that the user gets a row's number instead of a collapsed filter.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..base.arguments import finite_number
from ..base.errors import InputError, quoted
from ..model.censoring import Range
from ..model.conflicts import readings_line
from ..model.counts import Formula, parts_of
from ..model.expression import CLOCK, evaluate, names_in
from ..model.model import Model
from .ranges import format_cell


def regular_rows_warning(species: Iterable[str]) -> str:
    """Return the warning for observed species whose rows are evenly spaced, and so probably miss jumps."""
    return (
        "the rows are evenly spaced, so the data look like snapshots at regular times, but observed "
        f"species need a row for every jump; for snapshots, replace `observed` with {readings_line(species)}"
    )


@dataclass(frozen=True, eq=False)
class Readings:
    """The rows of readings of one series, in order of time.

    Attributes
    ----------
    names : tuple of str
        The name of each column.
    times : ndarray of shape (row,)
        When each row was taken.
    values : ndarray of shape (row, column)
        The readings, with NaN for a range or an empty cell.
    rows : ndarray of int, shape (row,)
        The number of each row in the user's file, for messages.
    resets : ndarray of bool, shape (row,)
        Whether accumulators are reset after the row, which they are unless it is also an observed jump.
    ranges : ndarray of shape (row, column, 3)
        The `Range` (low, high, strict) of each censored cell, and NaN for the others.
    inputs : ndarray of shape (row, input)
        The values of the inputs in each row.
    """

    names: tuple[str, ...] = ()
    times: np.ndarray = field(default_factory=lambda: np.zeros(0))
    values: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    rows: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    resets: np.ndarray = field(default_factory=lambda: np.zeros(0, bool))
    ranges: np.ndarray = field(default_factory=lambda: np.zeros(0))
    inputs: np.ndarray = field(default_factory=lambda: np.zeros(0))

    def __post_init__(self) -> None:
        if self.ranges.ndim == 1:  # the default, which stands for no ranges and no inputs
            object.__setattr__(self, "ranges", np.full((*self.values.shape, len(Range._fields)), np.nan))
            object.__setattr__(self, "inputs", np.zeros((len(self.values), 0)))

    @cached_property
    def is_range(self) -> np.ndarray:
        """Whether each cell is a range, with shape (row, column)."""
        return ~np.isnan(self.ranges[..., 0])

    @cached_property
    def taken(self) -> np.ndarray:
        """Whether each cell holds a value or a range, with shape (row, column)."""
        return self.is_range | ~np.isnan(self.values)

    def cells(self, row: int) -> dict[str, float | Range]:
        """Return the cells of one row that are not empty, by the name of their column."""
        return {
            name: Range(*self.ranges[row, column]) if self.is_range[row, column] else self.values[row, column]
            for column, name in enumerate(self.names)
            if self.taken[row, column]
        }


@dataclass(frozen=True, eq=False)
class Inputs:
    """The inputs (covariates) of one series, as step functions of time.

    `values` has shape (time, input). `values[k]` holds from `times[k]` on, and `values[0]` before that too.
    """

    names: tuple[str, ...] = ()
    times: np.ndarray = field(default_factory=lambda: np.zeros(1))
    values: np.ndarray = field(default_factory=lambda: np.zeros((1, 0)))

    def at(self, times: np.ndarray | float, just_before: bool = False) -> np.ndarray:
        """Return the values at `times`, or just before them, with the inputs along the last axis."""
        latest = np.searchsorted(self.times, times, side="left" if just_before else "right") - 1
        return self.values[np.maximum(latest, 0)]

    def by_name(self, values: np.ndarray) -> dict[str, Any]:
        """Split values that have the inputs along their last axis, as `at` returns them, by name."""
        return dict(zip(self.names, values.T, strict=True))

    def changes(self, names: Sequence[str]) -> np.ndarray:
        """Return the times at which any of the inputs in `names` changes its value."""
        values = self.values[:, [self.names.index(name) for name in names]]
        return np.unique(self.times[1:][(values[1:] != values[:-1]).any(axis=1)])


@dataclass(frozen=True, eq=False)
class Observations:
    """One series of data: the observed path, the readings and the inputs of one individual or experiment.

    Get it from `read_observations`, and pass it to a filter, `infer` or `likelihood`.

    Attributes
    ----------
    species : tuple of str
        The continuously observed species. It is empty if there are only readings.
    times : ndarray of float, shape (jumps + 1,)
        The start, and then the time of each observed jump. With readings alone there is only the start, which
        is NaN until it is known.
    counts : ndarray of int, shape (jumps + 1, species)
        The counts of the observed species. `counts[k]` holds from `times[k]` on.
    end : float
        The time of the last row, which is the default `t_end`.
    label : str
        The name of the series, from its column of labels or its file. It is empty for a single series.
    copies : int
        The number of individuals that a snapshot (a row of cross-sectional data) stands for; otherwise 1.
    ignored : tuple of str
        The columns of the source that were not read.

    Notes
    -----
    The other attributes and the methods serve the engines, and are not part of the public interface.

    Examples
    --------
    >>> import pandas as pd
    >>> import crnpf
    >>> table = pd.DataFrame({"time": [0, 0.5, 2], "I": [5, 6, 6], "note": ["a", "b", "c"]})
    >>> data = crnpf.read_observations(table, crnpf.load_model("seir"))
    >>> data.species, data.times.tolist(), data.counts.tolist()
    (('I',), [0.0, 0.5], [[5], [6]])
    >>> data.end, data.ignored
    (2.0, ('note',))
    """

    species: tuple[str, ...]
    times: np.ndarray
    counts: np.ndarray
    rows: np.ndarray  # for each of `times`, the number of its row in the user's file
    end: float
    regular: bool = False  # the rows of the observed species are evenly spaced, and so may miss jumps
    readings: Readings = field(default_factory=Readings)
    label: str = ""
    inputs: Inputs = field(default_factory=Inputs)
    is_snapshot: bool = False  # the series is one row, of individuals that were each seen once
    copies: int = 1
    group: str = ""  # the label that a snapshot has in the file
    ignored: tuple[str, ...] = ()
    time_columns: tuple[str, ...] = ()  # the columns of the source that gave the times

    @property
    def start(self) -> float:
        """The time at which the model's initial state holds."""
        return float(self.times[0])

    @property
    def at_start(self) -> dict[str, float]:
        """The time and the inputs at the start, by the names that they have in a formula."""
        return {CLOCK: self.start, **self.inputs.by_name(self.inputs.values[0])}

    @property
    def row_times(self) -> np.ndarray:
        """The sorted, distinct times of the start, the jumps and the rows of readings."""
        return np.union1d(self.times, self.readings.times)

    @property
    def last_reading(self) -> float:
        """The time of the last row that holds a reading, or the start if there is none."""
        return float(self.readings.times[self.readings.taken.any(axis=1)].max(initial=self.start))

    def table(self, until: float, end: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the distinct times up to `until`, and the data at them with shape (time, column).

        The columns are the observed counts and then the readings. Of several readings at one time, the last
        is given. A range is NaN, unless `end` selects its lower (0) or its upper (1) end.
        """
        cells = self.readings.values
        if end is not None:
            cells = np.where(self.readings.is_range, self.readings.ranges[..., end], cells)
        times = self.row_times[self.row_times <= until]
        values = np.full((times.size, len(self.species) + len(self.readings.names)), np.nan)
        values[:, : len(self.species)] = self.counts[np.searchsorted(self.times, times, side="right") - 1]
        for column, readings in enumerate(cells.T, len(self.species)):
            taken = ~np.isnan(readings) & (self.readings.times <= until)
            values[np.searchsorted(times, self.readings.times[taken]), column] = readings[taken]
        return times, values

    def starting_at(self, t_start: float | None) -> "Observations":
        """Return the series with its start at `t_start`, or with its own start if that is None.

        Raises an InputError if the start is unknown, is after the first row, or is not the first row of an
        observed path.
        """
        start = self.start if t_start is None else finite_number("t_start", t_start)
        if self.species:
            if start != self.start:
                raise InputError(
                    f"t_start is {start:g}, but with observed species the first row is the start, and it is "
                    f"at time {self.start:g}; add a row at time {start:g}"
                )
            return self
        row, first = self.readings.rows[0], self.readings.times[0]
        if np.isnan(start):
            raise InputError(
                f"row {row}: the first row is at time {first:g}, not 0; say when the model's initial state "
                f"holds with --t-start (t_start), such as --t-start {min(first, 0):g}"
            )
        if start > first:
            raise InputError(f"row {row}: the first row is at time {first:g}, before t_start, {start:g}")
        return replace(self, times=np.array([start]))

    @property
    def first_counts(self) -> dict[str, float]:
        """The count of each observed species at the start."""
        return dict(zip(self.species, map(float, self.counts[0]), strict=True))

    def describe_jump(self, index: int) -> str:
        """Describe the jump at `times[index]` for a message: its time, its row and the counts that change."""
        before, after = self.counts[index - 1], self.counts[index]
        changes = [
            f"{name}: {a} -> {b}" for name, a, b in zip(self.species, before, after, strict=True) if a != b
        ]
        return f"jump {index} at time {self.times[index]:.10g} (row {self.rows[index]}, {', '.join(changes)})"


def match_jumps(path: Observations, changes: Iterable[tuple[int, ...]]) -> np.ndarray:
    """Return, for each observed jump, the index in `changes` of its change in the observed counts.

    `changes` are the distinct nonzero changes that the model's reactions make. A jump that is none of them
    raises an InputError.
    """
    steps = np.diff(path.counts, axis=0)
    matched = np.full(len(steps), -1)
    for index, change in enumerate(changes):
        column = next(column for column, amount in enumerate(change) if amount)
        candidates = np.flatnonzero(steps[:, column] == change[column])
        matched[candidates[(steps[candidates] == change).all(axis=1)]] = index
    if (matched < 0).any():
        hint = (
            regular_rows_warning(path.species)
            if path.regular
            else "give each event a row of its own, even at equal times; if these are snapshots, "
            f"replace `observed` with {readings_line(path.species)}"
        )
        raise InputError(
            f"no single reaction explains {path.describe_jump(int(np.argmin(matched)) + 1)}: {hint}"
        )
    return matched


def check_start(path: Observations, model: Model) -> None:
    """Raise an InputError if the first observed counts have probability zero under the initial distribution.

    A count whose distribution depends on an unknown parameter or on a random hidden count is not checked.
    """
    observed = path.first_counts
    if model.stationary or not observed:
        return
    known = {name: value for name, value in model.parameters.items() if name not in model.priors}
    known |= path.at_start
    for name, initial in model.initial.items():
        if all(names_in(part) <= known.keys() for part in parts_of(initial)):
            if isinstance(initial, Formula):
                known[name] = float(evaluate(initial.expression, known))
            if name in observed and initial.log_probability(np.asarray(observed[name]), known) == -np.inf:
                model_says = (
                    f"starts it at {known[name]:.15g}" if name in known else "gives that probability 0"
                )
                raise InputError(
                    f"row {path.rows[0]}: the first row has {name} = {observed[name]:.15g}, "
                    f"but the model {model_says}; correct one of them (--set {name}={observed[name]:.15g})"
                )
        if name in observed:
            known[name] = observed[name]


def check_readings(model: Model, rows: np.ndarray, values: np.ndarray, ranges: np.ndarray) -> None:
    """Raise an InputError for a reading that its measurement model rules out in every state.

    An example is a fractional Poisson count. The arrays are those of `Readings`, but `rows` may also give
    the row of each cell.
    """
    if not rows.size:
        return
    for column, (name, reading) in enumerate(model.readings.items()):
        violations = reading.ruled_out(values[:, column], Range(*ranges[:, column].T), model.species)
        for rule, broken in violations.items():
            if broken.any():
                at = int(np.argmax(broken))
                kind = reading.distribution.family_name()
                cell = f"{values[at, column]:.15g}"
                cell = format_cell(Range(*ranges[at, column])) if cell == "nan" else cell
                row = rows[at, column] if rows.ndim > 1 else rows[at]
                raise InputError(
                    f"row {row}, column {quoted(name)}: the value is {cell}, but this {kind} reading {rule}"
                )
