"""Snapshots with one start share their particles, which nothing weighs before their row: plain paths.

A power of one estimate would be biased. So each individual in turn takes the mean density of the particles
that are left, and then uses one up, chosen by that density. The product is unbiased: it estimates the mean
over all ways of giving each individual a particle of its own.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..base.arguments import check_array_size
from ..base.distinct import distinct_columns, positions_of_each
from ..model.expression import CLOCK, evaluate, names_in
from ..model.faults import reading_error
from ..model.laws import Range
from ..model.model import Model, by_name
from ..observations.schedule import READ, RESET, Schedule
from ..simulation.paths import Paths
from ..simulation.start import draw_start
from ..vector.jit import entry
from .doubt import ALARM, FORGIVEN

BIAS_WARNING = (
    "there are fewer than two particles for each individual that shares a start, so the likelihood of the "
    "snapshots is biased"
)
_PARTICLES_FOR_EACH = 2  # individual, from which they are used up; with fewer, most runs would run out
_SORTING = 20  # of a particle at one time, in events
_AT_ONCE = 2_000_000  # numbers: states of paths, or densities


class Tally(NamedTuple):
    """For each value of the parameters. `Tasks` describes them."""

    log_likelihood: np.ndarray
    events: np.ndarray
    cut: np.ndarray
    lowest_ess: np.ndarray
    missed: np.ndarray

    def with_(self, other: "Tally") -> "Tally":
        sums = Tally(*map(np.add, self, other))
        return sums._replace(lowest_ess=np.minimum(self.lowest_ess, other.lowest_ess))


def cohorts_of(model: Model, schedules: Sequence[Schedule]) -> list["Cohort"]:
    groups: dict[tuple[object, ...], list[Schedule]] = {}
    for each in schedules:
        if each.data.is_snapshot:
            resets = each.time[each.action == RESET].tobytes(), each.zeroed[each.action == RESET].tobytes()
            groups.setdefault((each.data.origin(model), *resets, each.cuts.tobytes()), []).append(each)
    return [Cohort(model, group) for group in groups.values()]


def fewest_unbiased(cohorts: Sequence["Cohort"]) -> int:
    return _PARTICLES_FOR_EACH * max((each.individuals for each in cohorts), default=0)


class Rows:
    """Of snapshots at one time."""

    def __init__(self, model: Model, schedules: Sequence[Schedule]) -> None:
        self.model, self.schedules, self.time = model, schedules, schedules[0].data.end
        self.copies = np.array([each.data.copies for each in schedules])
        self.values, self.ranges, self.inputs = (
            np.concatenate([getattr(each.data.readings, name) for each in schedules])
            for name in ("values", "ranges", "inputs")
        )
        used = set().union(*(names_in(part) for each in model.readings.values() for part in each.arguments))
        self.read = [name for name in (*model.hidden, *model.variables) if name in used]

    def distinct(self, states: Mapping[str, np.ndarray]) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The states that the readings can tell apart, and each particle's."""
        size = len(states[self.model.hidden[0]])
        found, which = distinct_columns(np.array([states[name] for name in self.read]).reshape(-1, size))
        return dict(zip(self.read, found, strict=True)), which

    def log_densities(self, rows: slice, known: Mapping[str, np.ndarray], states: int) -> np.ndarray:
        """(row, state). `known` has the states and the unknown parameters."""
        model, inputs = self.model, self.inputs[rows]
        shared: dict[str, Any] = {**model.parameters, **known, CLOCK: self.time}
        logs = np.zeros((len(inputs), states))
        for column, (name, reading) in enumerate(model.readings.items()):
            values, ranges = self.values[rows, column], self.ranges[rows, column]
            is_value, is_range = ~np.isnan(values), ~np.isnan(ranges[:, 0])
            self._check(name, shared | self._inputs(inputs[is_value | is_range]))
            logs[is_value] += reading.log_densities(
                values[is_value, None], shared | self._inputs(inputs[is_value])
            )
            for row in np.flatnonzero(is_range):
                own = dict(zip(model.inputs, inputs[row], strict=True))
                logs[row] += reading.log_densities(Range(*ranges[row]), shared | own)
        return logs

    def are_missed(self, rows: slice, known: Mapping[str, np.ndarray], nearest: np.ndarray) -> np.ndarray:
        """Whether even the `nearest` state's log density is far below the best that any could give."""
        shared: dict[str, Any] = {
            **self.model.parameters,
            **known,
            CLOCK: self.time,
            **self._inputs(self.inputs[rows]),
        }
        best = np.zeros(nearest.size)
        for column, reading in enumerate(self.model.readings.values()):
            values = self.values[rows, column, None]
            logs = np.fmax.reduce(reading.best_log_densities(values, shared), axis=1)
            best += np.where(np.isnan(values[:, 0]), 0.0, logs)
        return best - nearest > ALARM + FORGIVEN * len(self.model.readings)

    def _inputs(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(self.model.inputs, rows.T[:, :, None], strict=True))

    def _check(self, name: str, values: Mapping[str, np.ndarray]) -> None:
        valid = evaluate(self.model.readings[name].valid, values)
        if not valid.all():
            valid, *arrays = np.broadcast_arrays(valid, *values.values())
            culprit = {key: each.flat[np.argmin(valid)] for key, each in zip(values, arrays, strict=True)}
            raise reading_error(self.model, culprit, f"at time {self.time:g}", name)

    def in_parts(self, states: int) -> Iterator[slice]:
        step = max(_AT_ONCE // states, 1)
        return (slice(first, first + step) for first in range(0, len(self.copies), step))


class Cohort:
    def __init__(self, model: Model, schedules: Sequence[Schedule]) -> None:
        self.model, self.schedules = model, schedules
        seen = [each for each in schedules if each.read.size]  # t_end may leave some out
        self.individuals = sum(each.data.copies for each in seen)
        self.times, which = np.unique([each.data.end for each in seen], return_inverse=True)
        groups = positions_of_each(which) if seen else []
        self.rows = [Rows(model, [seen[each] for each in group]) for group in groups]

    def simulate(
        self,
        drawn: Mapping[str, np.ndarray],
        size: int,
        times: np.ndarray,
        patience: float,
        rng: np.random.Generator,
    ) -> tuple[dict[str, np.ndarray], float]:
        """Each species and variable as (path, time), and the events that this took."""
        model, schedule = self.model, self.schedules[0]
        check_array_size("the particles at all times", size * times.size * len(model.species))
        start = schedule.data.at_start
        paths = Paths(model, drawn, draw_start(model, drawn, {}, start, size, rng)[0], size, start, rng)
        return paths.on_grid(
            times, schedule.resets_on(times), patience=patience, rows=schedule.cuts
        ), paths.events

    def estimate(
        self, values: np.ndarray, particles: int, patience: float, rng: np.random.Generator
    ) -> Tally:
        tally = Tally(*np.zeros((5, len(values))))
        tally.lowest_ess[:] = particles
        step = max(_AT_ONCE // (particles * max(self.times.size, 1)), 1)
        for first in range(0, len(values) if self.rows else 0, step):
            chosen = values[first : first + step]
            drawn = by_name(self.model, np.repeat(chosen, particles, axis=0))
            states, events = self.simulate(drawn, len(chosen) * particles, self.times, patience, rng)
            tally.events[first : first + step] = events / len(chosen) + particles * self.times.size * _SORTING
            for at, value in enumerate(chosen):
                own = {name: each[at * particles : (at + 1) * particles] for name, each in states.items()}
                logs, tally.lowest_ess[first + at], tally.missed[first + at] = self._weigh(own, value, rng)
                tally.log_likelihood[first + at] = sum(each.sum() for each in logs)
                tally.cut[first + at] = np.isnan(own[self.model.hidden[0]][:, -1]).mean()
        return tally

    def running(self, values: np.ndarray, particles: int, rng: np.random.Generator) -> list[np.ndarray]:
        """Each series' log-likelihood after each stop, at one value."""
        logs: dict[int, float] = {}
        if self.rows:
            drawn = by_name(self.model, np.tile(values, (particles, 1)))
            states, _ = self.simulate(drawn, particles, self.times, np.inf, rng)
            for rows, found in zip(self.rows, self._weigh(states, values, rng)[0], strict=True):
                logs |= zip(map(id, rows.schedules), found, strict=True)
        return [
            np.where(np.cumsum(each.action == READ), logs.get(id(each), 0.0), 0.0) for each in self.schedules
        ]

    def _weigh(
        self, states: Mapping[str, np.ndarray], values: np.ndarray, rng: np.random.Generator
    ) -> tuple[list[np.ndarray], float, bool]:
        """For each time, the log-likelihood of each row with its copies.

        And the lowest effective size, and whether no particle came near some row.
        """
        any_row = states[self.model.hidden[0]]
        is_left, found, lowest = np.ones(len(any_row), bool), [], float(len(any_row))
        uses_up, is_missed = len(any_row) >= _PARTICLES_FOR_EACH * self.individuals, False
        for slot, rows in enumerate(self.rows):
            alive = np.flatnonzero(is_left & ~np.isnan(any_row[:, slot]))
            found.append(np.full(len(rows.copies), -np.inf))
            if not alive.size:
                continue
            distinct, which = rows.distinct({name: each[alive, slot] for name, each in states.items()})
            counts, members = np.bincount(which), alive[np.argsort(which, kind="stable")]
            firsts = np.cumsum(counts) - counts
            for part in rows.in_parts(counts.size):
                known = distinct | by_name(self.model, values)
                logs = rows.log_densities(part, known, counts.size)
                is_missed |= bool(rows.are_missed(part, known, logs.max(axis=1)).any())
                peaks, copies = np.nan_to_num(logs.max(axis=1)), rows.copies[part]
                weights = np.exp(logs - peaks[:, None])
                with np.errstate(all="ignore"):
                    lowest = min(lowest, np.nan_to_num((weights @ counts) ** 2 / (weights**2 @ counts)).min())
                    if uses_up:
                        chances, sums = rng.random((int(copies.sum()), 2)), np.empty(copies.size)
                        _use_up(weights, copies, counts, firsts, members, is_left, chances, sums)
                    else:
                        sums = copies * np.log(weights @ counts / is_left.sum())
                    found[-1][part] = sums + copies * peaks
        return found, lowest, is_missed


@entry
def _use_up(
    weights: np.ndarray,
    copies: np.ndarray,
    counts: np.ndarray,
    firsts: np.ndarray,
    members: np.ndarray,
    is_left: np.ndarray,
    chances: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Each state has `counts` particles left, which stand among the `members` from its first on."""
    left, individual = 0, 0
    for particle in range(is_left.size):
        left += is_left[particle]
    for row in range(len(weights)):
        sums[row] = 0.0
        for _ in range(copies[row]):
            total = 0.0
            for state in range(counts.size):
                total += weights[row, state] * counts[state]
            sums[row] += np.log(total / left)
            if total == 0:
                break
            chosen, rest = 0, chances[individual, 0] * total
            for state in range(counts.size):
                if rest >= 0 and weights[row, state] * counts[state] > 0:
                    chosen, rest = state, rest - weights[row, state] * counts[state]
            place = firsts[chosen] + int(chances[individual, 1] * counts[chosen])
            is_left[members[place]] = False
            counts[chosen] -= 1
            members[place] = members[firsts[chosen] + counts[chosen]]
            left, individual = left - 1, individual + 1
