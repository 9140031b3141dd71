"""One series of data, and its checks against a model."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from ..base.arguments import finite_number
from ..base.errors import InputError, quoted
from ..model.counts import Formula, parts_of
from ..model.expression import evaluate, names_in
from ..model.model import Model


def readings_line(species: Iterable[str]) -> str:
    return f"`readings: {{{', '.join(f'{name}: {name}' for name in species)}}}`"


def snapshot_note(species: Iterable[str]) -> str:
    return (
        "the rows are evenly spaced, so the data look like snapshots at regular times, but observed "
        f"species need a row for every jump; for snapshots, replace `observed` with {readings_line(species)}"
    )


@dataclass(frozen=True, eq=False)
class Readings:
    """`values[k]` were taken at `times[k]`, and read from `rows[k]`. NaN is a reading not taken."""

    names: tuple[str, ...] = ()
    times: np.ndarray = field(default_factory=lambda: np.zeros(0))
    values: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    rows: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))
    resets: np.ndarray = field(default_factory=lambda: np.zeros(0, bool))  # the row is not a jump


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

    @property
    def start(self) -> float:
        return float(self.times[0])

    @property
    def row_times(self) -> np.ndarray:
        """The start, each jump and each row of readings."""
        return np.union1d(self.times, self.readings.times)

    def table(self, until: float) -> tuple[np.ndarray, np.ndarray]:
        """One row for each distinct time: the observed counts, then the last of each reading."""
        times = self.row_times[self.row_times <= until]
        values = np.full((times.size, len(self.species) + len(self.readings.names)), np.nan)
        values[:, : len(self.species)] = self.counts[np.searchsorted(self.times, times, side="right") - 1]
        for column, readings in enumerate(self.readings.values.T, len(self.species)):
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


def series_of(
    model: Model, times: np.ndarray, counts: np.ndarray, values: np.ndarray, rows: np.ndarray, label: str = ""
) -> Observations:
    """From rows with the observed `counts` and the `values` of the readings."""
    gaps = np.diff(times)
    if (gaps < 0).any():
        at = int(np.argmax(gaps < 0)) + 1
        raise InputError(
            f"row {rows[at]}: time goes backwards, from {times[at - 1]:.10g} to {times[at]:.10g}"
            + (
                "; if a column tells several series apart, name it with --series"
                if times[at] <= times[0] and not label
                else ""
            )
        )
    keep = np.concatenate([[True], (counts[1:] != counts[:-1]).any(axis=1)])
    # The last gap may be short, and times may be rounded.
    regular = gaps.size >= 4 and gaps[0] > 0 and bool(np.ptp(gaps[:-1]) <= 0.04 * gaps[0])
    no_jump = ~keep | (np.arange(keep.size) == 0)
    read = (no_jump & bool(model.readings or model.resets)) | ~np.isnan(values).all(axis=1)
    readings = Readings(tuple(model.readings), times[read], values[read], rows[read], no_jump[read])
    starts = times[keep] if model.observed or times[0] == 0 else np.array([np.nan])
    regular = bool(regular and keep.sum() > 1)
    return Observations(
        model.observed, starts, counts[keep], rows[keep], float(times[-1]), regular, readings, label
    )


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
    if not (seen := path.first_counts):
        return
    known = {name: value for name, value in model.parameters.items() if name not in model.priors}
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


def check_readings(readings: Readings, model: Model) -> None:
    """Refuse a value that its law rules out, whatever the state."""
    for (name, reading), values in zip(model.readings.items(), readings.values.T, strict=False):
        for rule, broken in reading.ruled_out(values, model.species).items():
            if broken.any():
                at, kind = int(np.argmax(broken)), reading.family.replace("exact", "noiseless")
                raise InputError(
                    f"row {readings.rows[at]}, column {quoted(name)}: the value is {values[at]:.15g}, "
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
