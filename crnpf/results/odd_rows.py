"""Name the rows that are wildly improbable under the model: they are usually slips in a spreadsheet.

A filter's likelihood shows which rows to suspect. Each is then set against rows that are simulated from
what was known just before it, so that neither units nor a diffuse prediction make a row look odd.
"""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..base.errors import quoted
from ..model.expression import evaluate, names_in
from ..model.laws import Range, counts_in
from ..model.model import Model
from ..observations.ranges import as_text
from ..observations.read import about
from ..observations.schedule import READ, Schedule

_FALSE_ALARM = 1e-5  # roughly, for all the rows of data that the model itself made
_SUSPECT = 8.0  # by how much a row's log density must fall short of its peers', to be looked into
_DRAGGED = 0.25  # of a slip's shortfall: what the rows before it may get, as it drags the parameters along
_FEW_PEERS = 3  # rows with the same columns, below which they say nothing of each other
_MOST_LOOKED_INTO = 3  # each costs a pass of the filter
_REPLICATES = 200
_MOST_STATES = 2000  # over which a replicate's density is averaged
_RESOLVED = 20  # particles that share a row's weight, from which their density for it can be trusted
_BEYOND = 2.0  # or else, deviations by which a value must lie beyond them all
_SHOWN = (0.025, 0.975)


class Prediction(NamedTuple):
    """The law of the state just before a row."""

    state: Mapping[str, Any]  # hidden counts and variables, and the unknown parameters
    weights: np.ndarray
    sampled: bool  # by particles, which know nothing of the far tails


class _Suspect(NamedTuple):
    shortfall: float
    series: int
    stops: tuple[int, ...]  # to be tried in turn


def odd_rows(
    model: Model,
    schedules: Sequence[Schedule],
    running: Sequence[np.ndarray],
    predict: Callable[[int, int], Prediction | None],
) -> list[str]:
    """Warnings, from each series' `running` log-likelihood after each stop.

    `predict` takes the number of a series and a stop.
    """
    rows = sum(each.read.size * each.data.copies for each in schedules)
    if not rows:
        return []
    suspects, found = sorted(_suspects(model, schedules, running), reverse=True), []
    for _, series, stops in suspects[:_MOST_LOOKED_INTO]:
        schedule = schedules[series]
        for stop in stops:
            prediction = predict(series, stop)
            if prediction and (values := _odd_values(_Row(model, schedule, stop, prediction), rows)):
                found.append(_warning(schedules, schedule, stop, values))
                break
    if len(found) == _MOST_LOOKED_INTO < len(suspects):
        more = len(suspects) - len(found)
        found.append(f"{more:,} more row(s) may be improbable too; check that the model can fit the data")
    return found


def _warning(schedules: Sequence[Schedule], schedule: Schedule, stop: int, values: str) -> str:
    row = f"row {schedule.row_at(stop)} (time {schedule.time[stop]:.10g})"
    place = ", ".join(filter(None, [about(schedule.data, [each.data for each in schedules]), row]))
    advice = "check it for a slip, as the result leans on it"
    return f"{place} is wildly improbable under the model: {values}; {advice}"


def _suspects(
    model: Model, schedules: Sequence[Schedule], running: Sequence[np.ndarray]
) -> Iterator[_Suspect]:
    """A slip misleads the filter, and the next rows look odd too. So a run of them is one suspect."""
    stops = [np.flatnonzero(each.action == READ) for each in schedules]
    with np.errstate(invalid="ignore"):
        gains = np.concatenate([logs[at] - logs[at - 1] for logs, at in zip(running, stops, strict=True)])
    gains /= np.repeat([each.data.copies for each in schedules], [at.size for at in stops])
    # A range has a chance, which does not compare with a density.
    taken = np.concatenate([np.hstack([~np.isnan(each.readings), each.taken]) for each in schedules])
    shortfalls = np.split(_shortfalls(model, gains, taken), np.cumsum([at.size for at in stops])[:-1])
    for series, (shortfall, at) in enumerate(zip(shortfalls, stops, strict=True)):
        suspected = np.flatnonzero(shortfall >= _SUSPECT)
        for run in np.split(suspected, np.flatnonzero(np.diff(suspected) > 1) + 1) if suspected.size else ():
            worst = run[np.argmax(shortfall[run])]
            first = run[np.argmax(shortfall[run] >= shortfall[worst] * _DRAGGED)]
            yield _Suspect(float(shortfall[worst]), series, tuple(np.unique(at[[first, worst]]).tolist()))


def _shortfalls(model: Model, gains: np.ndarray, taken: np.ndarray) -> np.ndarray:
    """Of each row's log density, from that of the better rows with the same columns."""
    has_units = np.array([each.is_continuous for each in model.readings.values()])
    patterns, kinds = np.unique(taken, axis=0, return_inverse=True)
    shortfalls = np.zeros(gains.size)
    for kind, pattern in enumerate(patterns):
        ours = kinds.ravel() == kind
        known = gains[ours & np.isfinite(gains)]
        if known.size >= _FEW_PEERS:
            shortfalls[ours] = np.quantile(known, 0.75) - gains[ours]
        elif (pattern[: has_units.size] & has_units).any():
            shortfalls[ours] = _SUSPECT + (max(known, default=0.0) - gains[ours])
        else:
            shortfalls[ours] = -gains[ours]
    return shortfalls


class _Row:
    """The readings that were taken at a stop, and the distinct states that may have made them."""

    def __init__(self, model: Model, schedule: Schedule, stop: int, prediction: Prediction) -> None:
        self.cells, self.sampled = schedule.readings_at(stop), prediction.sampled
        self.taken = {name: cell for name, cell in self.cells.items() if not isinstance(cell, Range)}
        self.readings = {name: model.readings[name] for name in self.cells}
        self.shared = {**model.parameters, **schedule.known_before(stop)}
        used = set().union(*(names_in(part) for each in self.readings.values() for part in each.arguments))
        self.names, weights = sorted(used & prediction.state.keys()), prediction.weights
        states = np.array([np.broadcast_to(prediction.state[name], weights.shape) for name in self.names])
        states = states.reshape(len(self.names), weights.size)
        valid = weights > 0
        for reading in self.readings.values():
            valid &= evaluate(reading.valid, self.values(states)) != 0
        for name, reading in self.readings.items():
            if reading.is_continuous and name in self.taken:
                valid &= self._of_its_kind(name, states, valid)
        self.states, which, self.copies = np.unique(
            states[:, valid], axis=1, return_inverse=True, return_counts=True
        )
        self.weights = np.bincount(which.ravel(), weights[valid]) / weights[valid].sum()

    def _of_its_kind(self, column: str, states: np.ndarray, valid: np.ndarray) -> np.ndarray:
        """A spread of 0 gives a chance, which does not compare with a density. So keep to one kind."""
        reading, values = self.readings[column], self.values(states)
        is_sharp = np.broadcast_to(evaluate(reading.arguments[1], values) == 0, valid.shape)
        hits = valid & is_sharp & (reading.log_densities(self.taken[column], values) == 0)
        return is_sharp if hits.any() or is_sharp[valid].all() else ~is_sharp

    def values(self, states: np.ndarray) -> dict[str, Any]:
        return self.shared | dict(zip(self.names, states, strict=True))

    def draw_states(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self.states[:, rng.choice(self.weights.size, count, p=self.weights)]

    def log_densities(self, row: Mapping[str, Any], states: np.ndarray) -> np.ndarray:
        """With the states along the last axis."""
        values = self.values(states)
        logs = sum(self.readings[name].log_densities(value, values) for name, value in row.items())
        return logs + np.zeros(states.shape[1])


def _odd_values(row: _Row, rows: int) -> str:
    """In words, or nothing if the row is not odd after all."""
    if not row.weights.size:  # the reading is undefined in every state
        return ""
    rng = np.random.default_rng(0)
    sources = row.draw_states(_REPLICATES, rng)
    replicates = {
        name: each.draw(row.values(sources), (_REPLICATES,), rng) for name, each in row.readings.items()
    }
    for name, cell in row.cells.items():
        if isinstance(cell, Range):
            row.taken[name] = _most_usual(cell, replicates[name])
    surprise = math.log(rows / _FALSE_ALARM)
    if not _is_odd(row, row.taken, replicates, surprise, rng):
        return ""
    if row.sampled and not _particles_can_tell(row):
        return ""
    # If no column is to blame alone, it is their combination.
    blamed = [
        name
        for name, value in row.taken.items()
        if _is_odd(row, {name: value}, replicates, surprise / 2, rng)
    ]
    return "; ".join(_in_words(name, row, replicates[name]) for name in blamed or row.taken)


def _most_usual(cell: Range, replicates: np.ndarray) -> float:
    """A value that stands for a range: it is odd only if all of the range is."""
    is_whole = not (replicates % 1).any()
    low, high = counts_in(cell) if is_whole else cell[:2]
    inside = replicates[(replicates >= low) & (replicates <= high)]
    if inside.size:
        return float(inside[np.argmin(np.abs(inside - np.median(replicates)))])
    return float(np.clip(replicates[0], low, high))


def _is_odd(
    row: _Row,
    values: Mapping[str, float],
    replicates: Mapping[str, np.ndarray],
    surprise: float,
    rng: np.random.Generator,
) -> bool:
    """Whether these columns' log density is that far below the replicates', in units of their spread."""
    states, log_weights = row.states, np.log(row.weights)
    actual = np.logaddexp.reduce(row.log_densities(values, states) + log_weights)
    if log_weights.size > _MOST_STATES:
        states = row.draw_states(_MOST_STATES, rng)
        log_weights = np.full(_MOST_STATES, -math.log(_MOST_STATES))
    by_state = row.log_densities({name: replicates[name][:, None] for name in values}, states)
    usual = np.logaddexp.reduce(by_state + log_weights, axis=1)
    usual = usual[np.isfinite(usual)]
    return bool(usual.size and usual.mean() - actual > surprise * max(usual.std(), 1))


def _in_words(column: str, row: _Row, replicates: np.ndarray) -> str:
    low, high = np.quantile(replicates, _SHOWN, method="nearest")
    seen = f"{quoted(column)} is {as_text(row.cells[column])}"
    return (
        seen
        if low < row.taken[column] < high
        else f"{seen}, where about {low:.3g} to {high:.3g} was expected"
    )


def _particles_can_tell(row: _Row) -> bool:
    """A sharp reading may simply have missed the particles, which is no fault of the row."""
    by_state = row.log_densities(row.taken, row.states)
    if by_state.max() > -np.inf and row.copies[by_state >= by_state.max() - 1].sum() >= _RESOLVED:
        return True
    for name, reading in row.readings.items():
        means = evaluate(reading.mean, row.values(row.states)) + np.zeros(row.weights.size)
        margin = _BEYOND * math.sqrt(row.weights @ (means - row.weights @ means) ** 2)
        if not means.min() - margin <= row.taken[name] <= means.max() + margin:
            return True
    return False
