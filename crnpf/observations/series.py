"""One series of data, and its checks against a model."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..base.arguments import finite_number
from ..base.errors import InputError, quoted
from ..model.counts import Formula, parts_of
from ..model.expression import CLOCK, evaluate, names_in
from ..model.laws import Range
from ..model.model import Model
from .ranges import as_text


def readings_line(species: Iterable[str]) -> str:
    return f"`readings: {{{', '.join(f'{name}: {name}' for name in species)}}}`"


def snapshot_note(species: Iterable[str]) -> str:
    return (
        "the rows are evenly spaced, so the data look like snapshots at regular times, but observed "
        f"species need a row for every jump; for snapshots, replace `observed` with {readings_line(species)}"
    )


@dataclass(frozen=True, eq=False)
class Readings:
    """`values[k]` were taken at `times[k]`, and read from `rows[k]`. NaN is a range or an empty cell."""

    names: tuple[str, ...] = ()
    times: np.ndarray = field(default_factory=lambda: np.zeros(0))
    values: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    rows: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    resets: np.ndarray = field(default_factory=lambda: np.zeros(0, bool))  # the row is not a jump
    ranges: np.ndarray = field(default_factory=lambda: np.zeros(0))  # (row, column, part of a Range), or NaN
    inputs: np.ndarray = field(default_factory=lambda: np.zeros(0))  # (row, input)

    def __post_init__(self) -> None:
        if self.ranges.ndim == 1:
            object.__setattr__(self, "ranges", np.full((*self.values.shape, len(Range._fields)), np.nan))
            object.__setattr__(self, "inputs", np.zeros((len(self.values), 0)))

    @cached_property
    def is_range(self) -> np.ndarray:
        return ~np.isnan(self.ranges[..., 0])

    @cached_property
    def taken(self) -> np.ndarray:
        return self.is_range | ~np.isnan(self.values)

    def cells(self, row: int) -> dict[str, float | Range]:
        """Those that are not empty."""
        return {
            name: Range(*self.ranges[row, column]) if self.is_range[row, column] else self.values[row, column]
            for column, name in enumerate(self.names)
            if self.taken[row, column]
        }


@dataclass(frozen=True, eq=False)
class Inputs:
    """`values[k]` hold from `times[k]` on, and the first of them before that too."""

    names: tuple[str, ...] = ()
    times: np.ndarray = field(default_factory=lambda: np.zeros(1))
    values: np.ndarray = field(default_factory=lambda: np.zeros((1, 0)))

    def at(self, times: np.ndarray | float, just_before: bool = False) -> np.ndarray:
        latest = np.searchsorted(self.times, times, side="left" if just_before else "right") - 1
        return self.values[np.maximum(latest, 0)]

    def by_name(self, values: np.ndarray) -> dict[str, Any]:
        return dict(zip(self.names, values.T, strict=True))

    def changes(self, names: Sequence[str]) -> np.ndarray:
        """The times at which any of those does."""
        values = self.values[:, [self.names.index(name) for name in names]]
        return np.unique(self.times[1:][(values[1:] != values[:-1]).any(axis=1)])


@dataclass(frozen=True, eq=False)
class Observations:
    """The start and each jump after it: `counts[k]` holds from `times[k]` on, and was read from `rows[k]`.

    With readings alone there are no jumps, and the start is NaN until it is known.
    """

    species: tuple[str, ...]
    times: np.ndarray
    counts: np.ndarray
    rows: np.ndarray
    end: float
    regular: bool = False
    readings: Readings = field(default_factory=Readings)
    label: str = ""
    inputs: Inputs = field(default_factory=Inputs)
    is_snapshot: bool = False  # one row, of individuals that were seen once
    copies: int = 1  # of such individuals, that it stands for
    group: str = ""  # their label in the file
    ignored: tuple[str, ...] = ()  # the file's other columns

    @property
    def start(self) -> float:
        return float(self.times[0])

    @property
    def at_start(self) -> dict[str, float]:
        """The clock and the inputs."""
        return {CLOCK: self.start, **self.inputs.by_name(self.inputs.values[0])}

    def origin(self, model: Model) -> tuple[float, ...]:
        """Equal for series whose paths have the same law, until an input changes or something is seen."""
        first = self.at_start
        return self.start, *self.counts[0].tolist(), *(first[name] for name in model.starting_inputs)

    @property
    def row_times(self) -> np.ndarray:
        """The start, each jump and each row of readings."""
        return np.union1d(self.times, self.readings.times)

    @property
    def last_reading(self) -> float:
        """Its time, or the start."""
        return float(self.readings.times[self.readings.taken.any(axis=1)].max(initial=self.start))

    def table(self, until: float, end: int | None = None) -> tuple[np.ndarray, np.ndarray]:
        """One row for each distinct time: the observed counts, then the last of each reading.

        With `end`, a range gives its lower (0) or upper (1) one, in place of NaN.
        """
        cells = self.readings.values
        cells = (
            cells if end is None else np.where(self.readings.is_range, self.readings.ranges[..., end], cells)
        )
        times = self.row_times[self.row_times <= until]
        values = np.full((times.size, len(self.species) + len(self.readings.names)), np.nan)
        values[:, : len(self.species)] = self.counts[np.searchsorted(self.times, times, side="right") - 1]
        for column, readings in enumerate(cells.T, len(self.species)):
            taken = ~np.isnan(readings) & (self.readings.times <= until)
            values[np.searchsorted(times, self.readings.times[taken]), column] = readings[taken]
        return times, values

    def starting_at(self, t_start: float | None) -> "Observations":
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
        return dict(zip(self.species, map(float, self.counts[0]), strict=True))

    def describe_jump(self, index: int) -> str:
        before, after = self.counts[index - 1], self.counts[index]
        changes = [
            f"{name}: {a} -> {b}" for name, a, b in zip(self.species, before, after, strict=True) if a != b
        ]
        return f"jump {index} at time {self.times[index]:.10g} (row {self.rows[index]}, {', '.join(changes)})"


def match_jumps(path: Observations, changes: Iterable[tuple[int, ...]]) -> np.ndarray:
    """For each jump, the index of its change among `changes`."""
    steps = np.diff(path.counts, axis=0)
    matched = np.full(len(steps), -1)
    for index, change in enumerate(changes):
        column = next(column for column, amount in enumerate(change) if amount)
        candidates = np.flatnonzero(steps[:, column] == change[column])
        matched[candidates[(steps[candidates] == change).all(axis=1)]] = index
    if (matched < 0).any():
        hint = (
            snapshot_note(path.species)
            if path.regular
            else "give each event a row of its own, even at equal times; if these are snapshots, "
            f"replace `observed` with {readings_line(path.species)}"
        )
        raise InputError(
            f"no single reaction explains {path.describe_jump(int(np.argmin(matched)) + 1)}: {hint}"
        )
    return matched


def check_start(path: Observations, model: Model) -> None:
    """Refuse a first row that the model's initial state rules out, whatever its random parts are."""
    if model.stationary or not (seen := path.first_counts):
        return
    known = {name: value for name, value in model.parameters.items() if name not in model.priors}
    known |= path.at_start
    for name, law in model.initial.items():
        if all(names_in(part) <= known.keys() for part in parts_of(law)):
            if isinstance(law, Formula):
                known[name] = float(evaluate(law.expression, known))
            if name in seen and law.log_probability(np.asarray(seen[name]), known) == -np.inf:
                model_says = f"starts it at {known[name]:.15g}" if name in known else "gives that no chance"
                raise InputError(
                    f"row {path.rows[0]}: the first row has {name} = {seen[name]:.15g}, "
                    f"but the model {model_says}; correct one of them (--set {name}={seen[name]:.15g})"
                )
        if name in seen:
            known[name] = seen[name]


def check_readings(model: Model, rows: np.ndarray, values: np.ndarray, ranges: np.ndarray) -> None:
    """Refuse a value that its law rules out, whatever the state."""
    for column, (name, reading) in enumerate(model.readings.items() if rows.size else ()):
        for rule, broken in reading.ruled_out(
            values[:, column], Range(*ranges[:, column].T), model.species
        ).items():
            if broken.any():
                at, kind = int(np.argmax(broken)), reading.family.replace("exact", "noiseless")
                cell = f"{values[at, column]:.15g}"
                cell = as_text(Range(*ranges[at, column])) if cell == "nan" else cell
                raise InputError(
                    f"row {rows[at]}, column {quoted(name)}: the value is {cell}, "
                    f"but this {kind} reading {rule}"
                )


def check_events(model: Model) -> None:
    for event in model.events:
        for name, _ in event.assignments:
            if name in model.observed:
                raise InputError(
                    f"the event {event} sets {name}, but the jumps of an observed species must come from "
                    f"reactions; read it at the data's rows instead, with {readings_line([name])}"
                )
