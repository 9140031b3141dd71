"""Many small particle filters at once: the Python side of `loop/many.py`.

A `Batch` holds one filter's memory for each thread, draws the first particles and the random streams, and
runs the filters in chunks. `engine.py` runs one filter for each parameter value to get likelihoods, and
`smoothing.py` runs many to get paths. The results do not depend on the number of threads.
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from crnpf.kernels.evolve import BAD_STATE
from crnpf.kernels.network import Network
from crnpf.kernels.stops import join_stops
from crnpf.kernels.structure import LOG_RATIO, ceiling_of
from crnpf.problem.problem import Problem
from crnpf.vector import team
from crnpf.vector.elementary import new_streams

from .conservation import free_axes
from .explosions import FiringCap, reading_ceilings
from .failures import failure
from .loop.many import Filters, run_filters
from .loop.memory import new_runs, tiles_of
from .loop.state import Reports
from .options import Options
from .start import DrawParameters, counts_at_start, draw_particles, is_random

_NUMBERS_IN_A_CHUNK = 2**21  # of first particles that are drawn ahead: 16 MB
_MIN_FILTERS_IN_A_CHUNK = 4  # so that large filters still keep a few threads busy
_SIGNAL_SLOTS = 16  # integers for each thread: enough to keep its signals on cache lines of their own


class Outputs(NamedTuple):
    """What is wanted of each filter, apart from its likelihood."""

    running: bool = False  # the log-likelihood after each stop (a time at which the filter halts)
    final_states: int = 0  # how many last hidden states of each series, chosen by weight


class Batch:
    """The memory for independent filters of one size.

    Each filter also gives `paths_each` hidden paths, at the report times.
    """

    def __init__(self, problem: Problem, network: Network, options: Options, paths_each: int = 0) -> None:
        model, self.problem, self.size = problem.model, problem, options.particles
        self._structure = network.structure
        self._paths_each = paths_each
        self._path_length = problem.schedules[0].report_times.size if paths_each else 0
        self._seen_at_start = counts_at_start(model, problem.series)
        at_start = [data.at_start for data in problem.series]
        self._at_start = {name: np.array([each[name] for each in at_start]) for name in at_start[0]}
        self._starts_per_series = self.size if is_random(model) or self._structure.unknown else 1
        self._signals = np.zeros((options.threads, _SIGNAL_SLOTS), np.int64)
        # With a random start, every hidden count may differ between the particles.
        hidden = len(model.hidden)
        axes = free_axes(model, np.eye(hidden, hidden + 1, 1) * (self._starts_per_series > 1))
        stops, on_one_thread = join_stops(problem.schedules), replace(options, threads=1)
        ceilings = reading_ceilings(problem, stops.readings)
        self._runs = []
        for signals in self._signals:
            reports = Reports(running=np.empty(stops.time.size))
            (run,) = new_runs(model, network, stops, on_one_thread, axes, reports, signals, self._path_length)
            for column, ceiling in enumerate(ceilings):
                run.lockstep.constants[self._structure.inputs.index(ceiling_of(column))] = ceiling
            self._runs.append(run)
        # An empty batch compiles the loop on this thread, where Ctrl-C can interrupt it.
        run_filters(self._runs[0], Filters(next_filter=np.zeros(1, np.int64)))

    def run(
        self,
        count: int,
        values: Mapping[str, np.ndarray],
        rng: np.random.Generator,
        draw: DrawParameters | None = None,
        cap: FiringCap = FiringCap(),  # noqa: B008 (immutable)
        outputs: Outputs = Outputs(),  # noqa: B008
        series: np.ndarray | None = None,
    ) -> Iterator[Filters]:
        """Run `count` filters, and yield their results in chunks.

        `values` has each filter's value of the parameters that its particles share, and `draw` gives the
        particles any that they carry themselves. A filter goes through all the series, or else through its
        one of `series`. Raises a RunError if the model is undefined in some state.
        """
        all_series = np.broadcast_to(
            np.arange(len(self.problem.schedules)), (count, len(self.problem.schedules))
        )
        series_of = all_series if series is None else series[:, None]
        chunk = self.filters_at_once(series_of.shape[1])
        for first in range(0, count, chunk):
            size = min(chunk, count - first)
            own_values = {name: column[first : first + size] for name, column in values.items()}
            filters = self._set_up(series_of[first : first + size], own_values, rng, draw, outputs)
            self._signals[:] = 0
            for run in self._runs:
                run.lockstep.max_total_firings = cap.firings * self.size
                run.lockstep.max_firings_if_suspect = cap.firings_if_suspect
            team.run_team(partial(self._work, filters), min(len(self._runs), size), self._signals)
            self._check_states()
            yield filters

    def filters_at_once(self, series_each: int) -> int:
        """Return the size of a chunk, for filters that go through this many series."""
        numbers_each = series_each * self._starts_per_series * (len(self._structure.rows) + 1)
        return max(_NUMBERS_IN_A_CHUNK // numbers_each, _MIN_FILTERS_IN_A_CHUNK)

    def cancel(self) -> None:
        """From another thread, stop the filters that are running now."""
        self._signals[:, team.STATUS] = team.CANCELLED

    def _work(self, filters: Filters, thread: int) -> None:
        run_filters(self._runs[thread], filters)

    def _check_states(self) -> None:
        """Raise a RunError if a particle of any filter reached a state in which the model is undefined."""
        problem = self.problem
        for run in self._runs:
            if run.signals[team.STATUS] == BAD_STATE:
                series = int(problem.series_of(run.stop))
                schedule, first_stop = problem.schedules[series], problem.first_stops[series]
                raise failure(problem.model, self._structure, schedule, run, first_stop)

    def _set_up(
        self,
        series_of: np.ndarray,
        values: Mapping[str, np.ndarray],
        rng: np.random.Generator,
        draw: DrawParameters | None,
        outputs: Outputs,
    ) -> Filters:
        """Return filters that each go through the consecutive series in a row of `series_of`."""
        model, structure, (count, series) = self.problem.model, self._structure, series_of.shape
        shared_values = np.array([values[name] for name in structure.varied], float).reshape(-1, count)
        filters = Filters(
            next_filter=np.zeros(1, np.int64),
            first_value_slot=structure.first_varied,
            values=shared_values.T.copy(),
            first_series=series_of[:, 0].copy(),
            starts=self._first_particles(series_of, values, rng, draw),
            log_ratio_row=structure.rows.index(LOG_RATIO) if model.effects else -1,
            starts_per_series=self._starts_per_series,
            autocatalytic_rows=np.array(
                [structure.rows.index(name) for name in structure.autocatalytic], np.int64
            ),
            streams=new_streams(count * (tiles_of(self.size) + 1), rng),
            path_picks=rng.random(count),
            log_likelihood=np.empty(count),
            by_series=np.full((count, series), math.nan),
            firings=np.empty(count),
            cut_off=np.empty(count),
            lowest_ess=np.empty(count),
            missed_data=np.empty(count, np.int64),
            paths=np.zeros((self._path_length, len(structure.rows) + 1, count * self._paths_each)),
        )
        if outputs.running:
            filters.running = np.empty((count, self.problem.stop_count))
        if outputs.final_states:
            # From a stream of their own, so that asking for a forecast leaves the posterior as it is.
            filters.final_picks = rng.spawn(1)[0].random((count, series * outputs.final_states))
            filters.final_states = np.zeros(
                (*filters.final_picks.shape, len(model.hidden) + len(model.variables))
            )
        return filters

    def _first_particles(
        self,
        series_of: np.ndarray,
        values: Mapping[str, np.ndarray],
        rng: np.random.Generator,
        draw: DrawParameters | None,
    ) -> np.ndarray:
        """Return the table `Filters.starts`."""

        def for_each_column(by_series: np.ndarray) -> np.ndarray:
            return np.repeat(by_series[series_of], self._starts_per_series)

        rows, count = self._structure.rows, len(series_of)
        columns = series_of.shape[1] * self._starts_per_series
        parameters = {name: np.repeat(column, columns) for name, column in values.items()}
        if draw:
            parameters |= draw(count * columns, False, rng)
        seen = {name: for_each_column(counts) for name, counts in self._seen_at_start.items()}
        start = {name: for_each_column(each) for name, each in self._at_start.items()}
        starts = np.empty((len(rows) + 1, count * columns))
        draw_particles(self.problem.model, rows, parameters, seen, start, starts, starts[-1], rng)
        return starts


def gathered(chunks: list[Filters], field: str) -> np.ndarray:
    """Return one of the results of all the filters in these `chunks`, by filter."""
    return np.concatenate([getattr(chunk, field) for chunk in chunks])
