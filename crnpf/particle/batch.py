"""Many small filters in one compiled call: for likelihoods, and for smoothing."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ..kernels.evolve import BAD_STATE, TOO_MANY_EVENTS
from ..kernels.network import Network
from ..kernels.stops import join_stops
from ..kernels.structure import CROWD_SLOT, ceiling_of
from ..model.model import Model
from ..observations.schedule import Schedule
from ..vector import team
from ..vector.arrays import Integers, Reals, Table, Tables
from ..vector.elementary import new_streams
from ..vector.jit import atomic_increment, atomic_read, copy, entry, fill, helper
from ..vector.struct import Struct
from ..vector.team import CANCELLED, RUNNING, STATUS
from .ancestry import trace_back
from .conservation import Axes, free_axes
from .engine import steps
from .failures import failure
from .legs import FIRST_REACH
from .memory import new_runs, tiles_of
from .options import Options
from .start import DrawParameters, counts_at_start, draw_particles, is_random
from .state import Reports, Run, current

_CHUNK_VALUES = 2**21  # numbers drawn ahead at one time
_FAR_ABOVE = 4  # times its column's largest value: the mean of a reading from which a particle is suspect


class Tasks(Struct):
    """Each task is one filter over all the series."""

    taken: Integers  # the counter from which threads take them
    first_varied: int
    values: Table  # (task, varied parameter)
    starts: Table  # (dynamic rows then the log weight; task, series and particle)
    width: int  # particles drawn for one start: all of them, or one that stands for all
    runaway: Integers  # rows
    streams: Integers
    picks: Reals  # a uniform number each, to choose the path
    log_likelihood: Reals
    events: Reals
    cut: Reals  # the share of the particles that were culled, summed over the stops; 1 if it was given up
    lowest_ess: Reals
    missed: Integers  # whether its doubt raised the alarm
    paths: Tables  # (report time, row, task)
    final_picks: Table  # (task, series), if the next is wanted
    final_states: Tables  # (task, series, hidden species then variables)


@entry
def _work(run: Run, tasks: Tasks) -> None:
    memory, count = run.lockstep, tasks.log_likelihood.size
    while atomic_read(run.signals, STATUS) == RUNNING:
        task = atomic_increment(tasks.taken, 0)
        if task >= count:
            return
        streams = tasks.streams[task * (run.particles.streams.size + 1) :]
        run.stream[0], run.lowest_ess, run.doubt.alarm = streams[0], run.particles.size, 0
        memory.events, memory.culled, total = 0.0, 0, 0.0
        copy(run.particles.streams, streams[1 : run.particles.streams.size + 1])
        copy(memory.constants[tasks.first_varied :], tasks.values[task])
        for series in range(run.stops.first.size - 1):
            _restart(run, tasks, task, series)
            steps(run, run.stops.first[series + 1] - 1)
            total += run.weights.log_likelihood
            if run.signals[STATUS] != RUNNING:
                total = -np.inf
                break
            if len(tasks.final_picks):
                _keep_final_state(run, tasks, task, series)
        status = run.signals[STATUS]
        tasks.log_likelihood[task], tasks.events[task] = total, memory.events
        tasks.cut[task] = 1.0 if status == TOO_MANY_EVENTS else memory.culled / run.particles.size
        tasks.lowest_ess[task] = run.lowest_ess if status == RUNNING else 0.0
        tasks.missed[task] = run.doubt.alarm > 0
        if status == RUNNING and len(tasks.paths):
            trace_back(run, _pick(run, tasks.picks[task]), 0, tasks.paths, task)
        if status not in (RUNNING, CANCELLED, BAD_STATE):
            run.signals[STATUS] = RUNNING


@helper
def _restart(run: Run, tasks: Tasks, task: int, series: int) -> None:
    size, state, dynamic = run.particles.size, run.particles.states[0], run.settings.dynamic
    first = (task * (run.stops.first.size - 1) + series) * tasks.width
    for row in range(dynamic + 1):
        target = state[row][:size] if row < dynamic else run.particles.log_weight[:size]
        if tasks.width == 1:
            fill(target, tasks.starts[row, first])
        else:
            copy(target, tasks.starts[row][first : first + size])
    crowd = 1000.0
    for row in tasks.runaway:
        crowd += 3 * state[row, 0]
    run.lockstep.constants[CROWD_SLOT] = crowd
    run.stop, run.half, run.due, run.reach = run.stops.first[series], 0, False, FIRST_REACH / 16
    run.time, run.recorded, run.retry.stop, run.ancestry.latest = (
        run.stops.time[run.stop],
        run.stop - 1,
        run.stop,
        -1,
    )
    run.weights.log_offset, run.weights.ess = 0.0, size


@helper
def _keep_final_state(run: Run, tasks: Tasks, task: int, series: int) -> None:
    particle = _pick(run, tasks.final_picks[task, series])
    for row in range(tasks.final_states.shape[2]):
        tasks.final_states[task, series, row] = current(run)[row, particle]


@helper
def _pick(run: Run, chance: float) -> int:
    """One particle, by its weight."""
    log_weight, weights, chosen, reached = run.particles.log_weight, run.weights, 0, 0.0
    for i in range(run.particles.size):
        if log_weight[i] > -np.inf and reached <= chance * run.particles.size:
            chosen, reached = i, reached + np.exp(log_weight[i] + weights.log_offset - weights.log_likelihood)
    return chosen


class Batch:
    """The memory for independent filters of one size. The results do not depend on the number of threads."""

    def __init__(
        self,
        model: Model,
        network: Network,
        schedules: Sequence[Schedule],
        options: Options,
        history: int = 0,
    ) -> None:
        self.model, self.structure, self.schedules, self.history = (
            model,
            network.structure,
            schedules,
            history,
        )
        self.size, self.seen = options.particles, counts_at_start(model, [each.data for each in schedules])
        self.keeps_final_states = False
        self.width = self.size if is_random(model) or self.structure.unknown else 1
        self.signals = np.zeros((options.threads, 16), np.int64)  # a cache line or two for each thread
        stops, alone = join_stops(schedules), replace(options, threads=1)
        self.runs = [
            new_runs(
                model,
                network,
                stops,
                alone,
                self._axes(),
                Reports(running=np.empty(stops.time.size)),
                signals,
                history,
            )[0]
            for signals in self.signals
        ]
        ranges = np.concatenate([each.data.readings.ranges for each in schedules])
        for column, values in enumerate(stops.readings.T):
            ends = ranges[:, column, 1]  # a range without one leaves no ceiling
            ceiling = _FAR_ABOVE * np.fmax.reduce(np.abs(np.append(values, ends)), initial=0.0)
            for run in self.runs:
                run.lockstep.constants[self.structure.inputs.index(ceiling_of(column))] = ceiling or math.inf
        _work(self.runs[0], Tasks(taken=np.zeros(1, np.int64)))  # only compiles, where Ctrl-C can reach it

    def _axes(self) -> Axes | None:
        """With a random start, every hidden count may differ between particles."""
        hidden = len(self.model.hidden)
        return free_axes(self.model, np.eye(hidden, hidden + 1, 1) * (self.width > 1))

    def chunks(
        self,
        count: int,
        values: Mapping[str, np.ndarray],
        rng: np.random.Generator,
        draw: DrawParameters | None = None,
        allowance: float = math.inf,
        patience: float = math.inf,
    ) -> Iterator[Tasks]:
        """Run `count` filters, with these `values`, and at most `allowance` events a particle on average.

        One that is far above the readings is culled once it has had `patience` events since the last stop.
        """
        per_task = len(self.schedules) * self.width * (len(self.structure.rows) + 1)
        step = max(_CHUNK_VALUES // per_task, 4)
        for first in range(0, count, step):
            size = min(step, count - first)
            tasks = self._tasks(
                size, {name: each[first : first + size] for name, each in values.items()}, rng, draw
            )
            self.signals[:] = 0
            for run in self.runs:
                run.lockstep.allowance, run.lockstep.suspects_patience = allowance * self.size, patience
            team.run_team(partial(self._share, tasks), min(len(self.runs), size), self.signals)
            for run in self.runs:
                if run.signals[STATUS] == BAD_STATE:
                    series = int(np.searchsorted(run.stops.first, run.stop, side="right")) - 1
                    raise failure(
                        self.model, self.structure, self.schedules[series], run, run.stops.first[series]
                    )
            yield tasks

    def running(
        self, values: Mapping[str, np.ndarray], rng: np.random.Generator, allowance: float
    ) -> list[np.ndarray]:
        """Of one filter: each series' log-likelihood after each of its stops."""
        run = self.runs[0]
        run.reports.running[:] = -np.inf
        next(self.chunks(1, values, rng, allowance=allowance))
        return np.split(run.reports.running.copy(), run.stops.first[1:-1])

    def _share(self, tasks: Tasks, rank: int) -> None:
        _work(self.runs[rank], tasks)

    def _tasks(
        self,
        count: int,
        values: Mapping[str, np.ndarray],
        rng: np.random.Generator,
        draw: DrawParameters | None,
    ) -> Tasks:
        rows, columns = self.structure.rows, len(self.schedules) * self.width
        starts = np.empty((len(rows) + 1, count * columns))
        parameters = {name: np.repeat(each, columns) for name, each in values.items()}
        parameters |= draw(count * columns, False, rng) if draw else {}

        def spread(per_series: np.ndarray) -> np.ndarray:
            return np.tile(np.repeat(per_series, self.width), count)

        seen = {name: spread(counts) for name, counts in self.seen.items()}
        at_start = [each.data.at_start for each in self.schedules]
        start = {name: spread(np.array([each[name] for each in at_start])) for name in at_start[0]}
        draw_particles(self.model, rows, parameters, seen, start, starts, starts[-1], rng)
        finals = (count if self.keeps_final_states else 0, len(self.schedules))
        return Tasks(
            taken=np.zeros(1, np.int64),
            first_varied=self.structure.first_varied,
            values=np.array([values[name] for name in self.structure.varied], float)
            .reshape(-1, count)
            .T.copy(),
            starts=starts,
            width=self.width,
            runaway=np.array([rows.index(name) for name in self.structure.runaway], np.int64),
            streams=new_streams(count * (tiles_of(self.size) + 1), rng),
            picks=rng.random(count),
            log_likelihood=np.empty(count),
            events=np.empty(count),
            cut=np.empty(count),
            lowest_ess=np.empty(count),
            missed=np.empty(count, np.int64),
            paths=np.zeros((self.history, len(rows) + 1, count)),
            # From a stream of their own, so that a forecast leaves the posterior as it is.
            final_picks=rng.spawn(1)[0].random(finals) if self.keeps_final_states else np.zeros(finals),
            final_states=np.zeros((*finals, len(self.model.hidden) + len(self.model.variables))),
        )
