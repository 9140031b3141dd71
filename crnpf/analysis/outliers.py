"""Name the rows of data that are wildly improbable under the model. Most are typing errors.

The running log-likelihood gives each row's predictive density, and a row whose density is far below that of
its *peers*, the rows with readings in the same columns, is a suspect. A density alone proves little, since it
depends on the units and on how diffuse the prediction was. So each suspect gets a predictive check: it is set
against replicates that are simulated from the hidden state just before it. Any engine can give that state.

Both filters and `crnpf.infer` call `find_outliers`, at one central value of the unknown parameters. A *stop*
is a time at which an engine halts; each row has one.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..base.errors import RunError, quoted
from ..engines.accuracy import FOR_AN_OUTLIER
from ..engines.base import Engine
from ..engines.states import HiddenStates, StateQuery, StateRequest
from ..model.censoring import Range, counts_in
from ..model.expression import evaluate, names_in
from ..model.model import Model, by_name
from ..observations.ranges import format_cell
from ..observations.schedule import READ, Schedule
from ..problem.problem import Problem
from ..results.fit import named_states

_FALSE_ALARM = 1e-5  # roughly the probability of any warning, for data that the model itself made
_SUSPECT_SHORTFALL = 8.0  # by how much a row's log density must fall short of its peers', to be looked into
_PEER_QUANTILE = 0.75  # this quantile of the peers' log densities stands for them; outliers cannot move it
# An outlier drags the parameters along, so the rows before it may fall short by this share of its shortfall.
_DRAGGED_SHARE = 0.25
_MIN_PEERS = 3  # rows with the same columns, below which they say nothing of each other
_MAX_LOOKED_INTO = 3  # each costs a pass of the filter
_REPLICATES = 200  # enough for the mean and the standard deviation of their log density
_PILOT_REPLICATES = 20  # these clear most rows, at a tenth of the cost
_MAX_STATES = 2000  # over which a replicate's density is averaged
_MIN_RESOLVING = 20  # particles that share a row's weight, from which their density for it can be trusted
_SDS_BEYOND = 2.0  # or else, standard deviations by which a reading must lie beyond them all
_SHOWN = (0.025, 0.975)  # the quantiles of the replicates that a warning gives


class _Prediction(NamedTuple):
    """The distribution of the hidden state just before a row."""

    state: Mapping[str, Any]  # hidden counts and variables, and the unknown parameters
    weights: np.ndarray
    sampled: bool  # by particles, which know nothing of the far tails


class _Suspect(NamedTuple):
    """One or more consecutive rows that are improbable."""

    shortfall: float  # of the worst one's log density, from that of its peers
    series: int
    stops: tuple[int, ...]  # to be tried in turn


def find_outliers(
    engine: Engine,
    value: np.ndarray,
    rng: np.random.Generator,
    *,
    running: np.ndarray | None = None,
    settings: Any = None,
) -> list[str]:
    """Return a warning for each of the worst outliers, at one `value` of the unknown parameters.

    `running` is the log-likelihood of each stop's series after that stop. If it is not known yet, the
    `engine` computes it, with these `settings` and the `rng`.
    """
    problem = engine.problem
    rows = sum(schedule.read.size * schedule.data.copies for schedule in problem.schedules)
    if not rows:
        return []
    if running is None:
        running = engine.running_for_outliers(value, settings, rng)
    by_series = np.split(running, problem.first_stops[1:-1])
    suspects, found = sorted(_suspects(problem.model, problem.schedules, by_series), reverse=True), []
    for _, series, stops in suspects[:_MAX_LOOKED_INTO]:
        schedule = problem.schedules[series]
        for stop in stops:
            prediction = _predict(engine, value, schedule.just_before(stop))
            if prediction and (
                values := _outlying_values(_Row(problem.model, schedule, stop, prediction), rows)
            ):
                found.append(_warning(problem, series, stop, values))
                break
    if len(found) == _MAX_LOOKED_INTO < len(suspects):
        more = len(suspects) - len(found)
        found.append(f"{more:,} more row(s) may be improbable too; check that the model can fit the data")
    return found


def _predict(like: Engine, value: np.ndarray, schedule: Schedule) -> _Prediction | None:
    """Return the state's distribution at the end of a `schedule`, by an engine of `like`'s type.

    It is None if that fails.
    """
    model = like.problem.model
    engine = like.for_problem(Problem(model, [schedule]))
    request = StateRequest([StateQuery.smoothed(0, np.array([schedule.last_stop]))], FOR_AN_OUTLIER)
    try:
        reply = HiddenStates.joined(
            list(engine.hidden_states(value[None], request, np.random.default_rng(0)))
        )
    except RunError:
        return None
    state = named_states(model, reply.states) | by_name(model, value)
    return _Prediction(state, reply.weights, sampled=not engine.is_exact)


def _warning(problem: Problem, series: int, stop: int, values: str) -> str:
    schedule = problem.schedules[series]
    row = f"row {schedule.row_at(stop)} (time {schedule.time[stop]:.10g})"
    place = ", ".join(filter(None, [problem.describe_series(series), row]))
    advice = "check it for a typing error, as the result depends on it"
    return f"{place} is wildly improbable under the model: {values}; {advice}"


def _suspects(
    model: Model, schedules: Sequence[Schedule], running: Sequence[np.ndarray]
) -> Iterator[_Suspect]:
    """Yield the stretches of rows whose log predictive density falls far short of their peers'.

    One wrong row misleads the filter, and the next rows look like outliers too. So consecutive ones make one
    suspect.
    """
    stops = [np.flatnonzero(each.action == READ) for each in schedules]
    with np.errstate(invalid="ignore"):
        log_densities = np.concatenate(
            [logs[at] - logs[at - 1] for logs, at in zip(running, stops, strict=True)]
        )
    log_densities /= np.repeat([each.data.copies for each in schedules], [at.size for at in stops])
    # A censored reading has a probability, which does not compare with a density.
    taken = np.concatenate([np.hstack([~np.isnan(each.readings), each.taken]) for each in schedules])
    shortfalls = np.split(_shortfalls(model, log_densities, taken), np.cumsum([at.size for at in stops])[:-1])
    for series, (shortfall, at) in enumerate(zip(shortfalls, stops, strict=True)):
        suspected = np.flatnonzero(shortfall >= _SUSPECT_SHORTFALL)
        for run in np.split(suspected, np.flatnonzero(np.diff(suspected) > 1) + 1) if suspected.size else ():
            worst = run[np.argmax(shortfall[run])]
            first = run[np.argmax(shortfall[run] >= shortfall[worst] * _DRAGGED_SHARE)]
            yield _Suspect(float(shortfall[worst]), series, tuple(np.unique(at[[first, worst]]).tolist()))


def _shortfalls(model: Model, log_densities: np.ndarray, taken: np.ndarray) -> np.ndarray:
    """Return by how much each row's log density falls short of the better rows with the same columns.

    With too few such rows, a row of counts is compared with probability 1. A density has units and no such
    reference, so a row with a continuous reading is then always a suspect.
    """
    has_units = np.array([each.is_continuous for each in model.readings.values()])
    patterns, kinds = np.unique(taken, axis=0, return_inverse=True)
    shortfalls = np.zeros(log_densities.size)
    for kind, pattern in enumerate(patterns):
        ours = kinds.ravel() == kind
        known = log_densities[ours & np.isfinite(log_densities)]
        if known.size >= _MIN_PEERS:
            shortfalls[ours] = np.quantile(known, _PEER_QUANTILE) - log_densities[ours]
        elif (pattern[: has_units.size] & has_units).any():
            shortfalls[ours] = _SUSPECT_SHORTFALL + (max(known, default=0.0) - log_densities[ours])
        else:
            shortfalls[ours] = -log_densities[ours]
    return shortfalls


class _Row:
    """The readings that were taken at a stop, and the distinct states that may have made them."""

    def __init__(self, model: Model, schedule: Schedule, stop: int, prediction: _Prediction) -> None:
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
        """Return a mask of the states to keep: those where the reading's spread is 0, or else all the others.

        The first kind give a probability, which does not compare with a density, so only one kind is kept. It
        is the first if one of those matches the reading exactly, or if there is no other.
        """
        reading, values = self.readings[column], self.values(states)
        is_sharp = np.broadcast_to(evaluate(reading.is_point_mass, values) != 0, valid.shape)
        hits = valid & is_sharp & (reading.log_densities(self.taken[column], values) == 0)
        return is_sharp if hits.any() or is_sharp[valid].all() else ~is_sharp

    def values(self, states: np.ndarray) -> dict[str, Any]:
        return self.shared | dict(zip(self.names, states, strict=True))

    def draw_states(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self.states[:, rng.choice(self.weights.size, count, p=self.weights)]

    def log_densities(self, row: Mapping[str, Any], states: np.ndarray) -> np.ndarray:
        """Return the log density of the cells of a `row`, with the `states` along the last axis."""
        values = self.values(states)
        logs = sum(self.readings[name].log_densities(value, values) for name, value in row.items())
        return logs + np.zeros(states.shape[1])


def _outlying_values(row: _Row, rows: int) -> str:
    """Describe the readings that make the row an outlier among this many `rows`; "" if it is none."""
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
    threshold = math.log(rows / _FALSE_ALARM)
    if not _is_outlier(row, row.taken, replicates, threshold, rng):
        return ""
    if row.sampled and not _particles_can_tell(row):
        return ""
    # If no column is to blame alone, it is their combination.
    blamed = [
        name
        for name, value in row.taken.items()
        if _is_outlier(row, {name: value}, replicates, threshold / 2, rng)
    ]
    return "; ".join(_in_words(name, row, replicates[name]) for name in blamed or row.taken)


def _most_usual(cell: Range, replicates: np.ndarray) -> float:
    """Return the most typical reading in a censored range: if that is an outlier, all of the range is."""
    is_whole = not (replicates % 1).any()
    low, high = counts_in(cell) if is_whole else cell[:2]
    inside = replicates[(replicates >= low) & (replicates <= high)]
    if inside.size:
        return float(inside[np.argmin(np.abs(inside - np.median(replicates)))])
    return float(np.clip(replicates[0], low, high))


def _is_outlier(
    row: _Row,
    values: Mapping[str, float],
    replicates: Mapping[str, np.ndarray],
    threshold: float,
    rng: np.random.Generator,
) -> bool:
    """Return whether these columns' log density is more than `threshold` below the replicates' mean.

    The unit is the replicates' standard deviation, if that is above 1.
    """
    states, log_weights = row.states, np.log(row.weights)
    actual = np.logaddexp.reduce(row.log_densities(values, states) + log_weights)
    if log_weights.size > _MAX_STATES:
        states = row.draw_states(_MAX_STATES, rng)
        log_weights = np.full(_MAX_STATES, -math.log(_MAX_STATES))

    def falls_short(count: int, by: float) -> bool:
        by_state = row.log_densities({name: replicates[name][:count, None] for name in values}, states)
        usual = np.logaddexp.reduce(by_state + log_weights, axis=1)
        usual = usual[np.isfinite(usual)]
        return bool(usual.size and usual.mean() - actual > by * max(usual.std(), 1))

    return falls_short(_PILOT_REPLICATES, threshold / 2) and falls_short(_REPLICATES, threshold)


def _in_words(column: str, row: _Row, replicates: np.ndarray) -> str:
    low, high = np.quantile(replicates, _SHOWN, method="nearest")
    seen = f"{quoted(column)} is {format_cell(row.cells[column])}"
    return (
        seen
        if low < row.taken[column] < high
        else f"{seen}, where about {low:.3g} to {high:.3g} was expected"
    )


def _particles_can_tell(row: _Row) -> bool:
    """Return whether the particles are evidence against the row.

    A sharp reading may simply have missed the particles, which is no fault of the row.
    """
    by_state = row.log_densities(row.taken, row.states)
    if by_state.max() > -np.inf and row.copies[by_state >= by_state.max() - 1].sum() >= _MIN_RESOLVING:
        return True
    for name, reading in row.readings.items():
        means = evaluate(reading.mean, row.values(row.states)) + np.zeros(row.weights.size)
        margin = _SDS_BEYOND * math.sqrt(row.weights @ (means - row.weights @ means) ** 2)
        if not means.min() - margin <= row.taken[name] <= means.max() + margin:
            return True
    return False
