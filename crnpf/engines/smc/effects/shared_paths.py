"""An unbiased likelihood of many short series of one design, from simulated paths that they all share.

No path is resampled, so a series' likelihood is the mean over the paths of the product of its rows'
densities. As for snapshots (`smc/snapshots/likelihood.py`), each individual then uses up one path, chosen by
that product, which makes the product over the individuals unbiased too. A path is simulated once for all, and
a *cell*, one distinct row at one time, gets its densities once.

Without resampling, the variance grows exponentially with the rows. So some pilot paths first show for which
series that is bearable, and `likelihood.py` gives the others filters of their own.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from crnpf.base.distinct import distinct_columns
from crnpf.base.weights import effective_sample_size
from crnpf.kernels import calls
from crnpf.kernels.network import NetworkKernels, compile_network
from crnpf.kernels.stops import Stops, join_stops, set_data
from crnpf.kernels.structure import LOG_RATIO, structure_of
from crnpf.kernels.windows import set_window
from crnpf.model.expression import CLOCK
from crnpf.model.faults import state_error
from crnpf.model.model import Model, by_name
from crnpf.observations.schedule import READ
from crnpf.problem.problem import Problem
from crnpf.vector.arrays import Integers, IntegerTable, Reals, Table, Tables, aligned
from crnpf.vector.jit import copy, entry, fill, helper
from crnpf.vector.struct import Struct

from ...simulation.paths import Paths
from ...simulation.start import draw_start
from ..start import LOG_WEIGHT
from .proposal import Proposals, draw_for_particles

MAX_ROWS = 12  # with more, few series could share
MIN_INDIVIDUALS = 16
_PATHS_PER_PARTICLE = 8  # so many shared paths cost less than one particle for each series
_PATHS_PER_INDIVIDUAL = 4  # at least, so that the last individuals still find paths that fit
_PILOT_PATHS = 2048
_MIN_PILOT_ESS = 3.0  # below which the pilots say nothing of the variance
_BLOCKS = 256  # into which the paths are dealt, so that one is chosen in two short searches
_MAX_NUMBERS = 30_000_000  # in the paths, or in a table of densities
_SECONDS_PER_DENSITY, _SECONDS_PER_FACTOR, _SECONDS_PER_STATE, _SECONDS_IN_PYTHON = 1e-8, 5e-10, 4e-8, 2e-3


class Shared(NamedTuple):
    """What the paths gave at one parameter value."""

    series: np.ndarray  # those that shared them, by their numbers in the whole problem
    log_likelihood: np.ndarray  # of each, with all its copies
    final_states: np.ndarray  # (series, pick, hidden species then variables): drawn by weight
    lowest_ess: float
    cut_off: float
    firings: float
    seconds: float  # for all but the firings


class _Cells(Struct):
    """The arguments of `_log_densities`."""

    kernels: NetworkKernels
    constants: Reals
    stops: Stops
    stop: Integers  # of each cell, like the next
    row: Integers
    states: Tables  # (row, component, path)
    log_weight: Table  # (row, path): 0, or -inf for a path that is lost
    stream: Integers
    table: Table  # (cell, path): takes the result


class _UseUp(Struct):
    """The arguments of `_use_up`."""

    table: Table  # (cell, path): densities, relative to each cell's largest
    cells_of: IntegerTable  # (series, row)
    copies: Integers
    is_left: Reals  # each path: 1 until it is used up
    uniforms: Reals  # one for each individual
    pick_uniforms: Table  # (series, further pick)
    weights: Reals  # scratch, for each path
    block_sums: Reals  # likewise; the path p is in the block p % _BLOCKS
    logs: Reals  # takes each series' sum of log mean weights
    # (series, pick): takes paths. The first is the one that its first individual used up.
    picks: IntegerTable


class SharedPaths:
    """Some `series` of a problem, which have the same stops and no observed species."""

    def __init__(self, problem: Problem, series: Sequence[int]) -> None:
        self._problem, self.series = problem, np.array(series)
        schedules = [problem.schedules[each] for each in series]
        self._schedule, self._stops = schedules[0], join_stops(schedules)
        self._copies = np.array([each.data.copies for each in schedules])
        self._times = self._schedule.time[self._schedule.action == READ]
        reads = np.flatnonzero(self._stops.action == READ)
        rows = np.tile(np.arange(self._times.size), len(series))
        seen = np.vstack([self._stops.readings.T, self._stops.given[reads].T, rows])
        _, cell_of = distinct_columns(seen)
        examples = np.unique(cell_of, return_index=True)[1]
        self._cells_of = cell_of.reshape(len(series), -1)
        self._stop_of, self._row_of = reads[examples], rows[examples]

    @property
    def individuals(self) -> int:
        return int(self._copies.sum())

    def paths_for(self, particles: int) -> int:
        """Return how many paths stand for this many `particles`: 0 if memory holds fewer than that."""
        model, least = self._problem.model, _PATHS_PER_INDIVIDUAL * self.individuals
        most = _MAX_NUMBERS // (self._times.size * (len(model.species) + len(model.variables) + 2))
        paths = max(min(_PATHS_PER_PARTICLE * particles, most), least)
        return -(-paths // _BLOCKS) * _BLOCKS if max(particles, least) <= most else 0

    def estimate(
        self, value: np.ndarray, particles: int, max_firings: float, picks: int, rng: np.random.Generator
    ) -> Shared:
        """Estimate the log-likelihoods at one parameter `value`, of those series that can share the paths."""
        size, model = self.paths_for(particles), self._problem.model
        pilots = _PathTable(self._problem, self.series[0], value, _PILOT_PATHS, max_firings, rng)
        members, effective = self._bearable(pilots, size / particles)
        logs, chosen = np.zeros(members.size), np.zeros((members.size, max(picks, 1)), np.int64)
        if not members.size:
            no_states = np.zeros((0, picks, len(model.hidden) + len(model.variables)))
            return Shared(members, logs, no_states, np.inf, 0.0, pilots.firings, pilots.seconds)
        paths = _PathTable(self._problem, self.series[0], value, size, max_firings, rng)
        is_left = np.ones(size)
        for part, cells_of, table, peaks in self._tables(paths, members):
            copies = self._copies[members[part]]
            work = _UseUp(
                table=table,
                cells_of=cells_of,
                copies=copies,
                is_left=is_left,
                uniforms=rng.random(copies.sum()),
                pick_uniforms=rng.spawn(1)[0].random((copies.size, chosen.shape[1] - 1)),
                weights=np.empty(size),
                block_sums=np.empty(_BLOCKS),
                logs=logs[part],
                picks=chosen[part],
            )
            _use_up(work)
            logs[part] += copies * peaks[cells_of].sum(axis=1)
        return Shared(
            series=self.series[members],
            log_likelihood=logs,
            final_states=paths.last_states(chosen[:, :picks]),
            lowest_ess=float(effective.min()) * size / _PILOT_PATHS,
            cut_off=paths.share_cut_off,
            firings=pilots.firings + paths.firings,
            seconds=pilots.seconds + paths.seconds,
        )

    def _bearable(self, pilots: "_PathTable", paths_per_particle: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the series whose variance would be no lower in a filter, and the pilots' ESS for each.

        The relative variance of a mean weight is about the paths over their ESS. Each row multiplies that by
        some factor, whereas in a filter those factors add up.
        """
        everyone = np.lexsort(self._cells_of.T[::-1])  # so that neighbours share cells
        effective = np.full((self._times.size + 1, everyone.size), float(_PILOT_PATHS))
        for part, cells_of, table, _ in self._tables(pilots, everyone):
            weights = np.ones((len(cells_of), _PILOT_PATHS))
            for row, cells in enumerate(cells_of.T, 1):
                weights *= table[cells]
                effective[row, part] = effective_sample_size(weights)
        is_known = effective[-1] >= _MIN_PILOT_ESS
        effective = effective[:, is_known]
        in_a_filter = (effective[:-1] / effective[1:]).sum(axis=0)
        is_bearable = _PILOT_PATHS / effective[-1] <= paths_per_particle * in_a_filter
        return everyone[is_known][is_bearable], effective[-1, is_bearable]

    def _tables(
        self, paths: "_PathTable", members: np.ndarray
    ) -> Iterator[tuple[slice, np.ndarray, np.ndarray, np.ndarray]]:
        """Yield the densities for as many of the `members` at a time as memory holds.

        Each comes as: a slice of the members, their cells as (member, row), those cells' densities relative
        to the largest as (cell, path), and the logarithm of that largest.
        """
        first, rows, room = 0, self._times.size, max(_MAX_NUMBERS // paths.size, self._times.size)
        while first < members.size:
            ahead = self._cells_of[members[first : first + max(_MAX_NUMBERS // _PILOT_PATHS, 1)]]
            first_uses = np.sort(np.unique(ahead, return_index=True)[1])
            count = first_uses[room] // rows if first_uses.size > room else len(ahead)
            cells, cells_of = np.unique(ahead[:count], return_inverse=True)
            table = paths.log_densities(self._stops, self._stop_of[cells], self._row_of[cells])
            peaks = np.nan_to_num(table.max(axis=1), neginf=0.0)
            table -= peaks[:, None]
            paths.seconds += paths.size * (
                _SECONDS_PER_DENSITY * cells.size + _SECONDS_PER_FACTOR * rows * count
            )
            yield slice(first, first + count), cells_of.reshape(count, rows), np.exp(table, out=table), peaks
            first += count


class _PathTable:
    """`size` paths at one parameter `value`, at the rows of the `example` series."""

    def __init__(
        self,
        problem: Problem,
        example: int,
        value: np.ndarray,
        size: int,
        max_firings: float,
        rng: np.random.Generator,
    ) -> None:
        schedule, self.size = problem.schedules[example], size
        start, times = schedule.data.at_start, schedule.time[schedule.action == READ]
        known = {name: np.array([each]) for name, each in {**by_name(problem.model, value), **start}.items()}
        effects = draw_for_particles(problem, known, Proposals.none(1, 0), size, rng)
        self._model = model = _at(problem.model, value)
        first, _ = draw_start(model, effects, {}, start, size, rng)
        paths = Paths(model, {}, first, size, start, rng)
        states = paths.along(schedule, times, max_firings)
        self._network = compile_network(structure_of(model, ()))
        self._names = self._network.structure.rows
        self._states = aligned((times.size, len(self._names), size))
        states |= {CLOCK: times[None], LOG_RATIO: np.zeros((1, 1))}
        for row, name in enumerate(self._names):
            self._states[:, row] = states[name].T
        is_cut_off = np.isnan(self._states[:, 0])
        self._log_weight = np.where(is_cut_off, -np.inf, effects[LOG_WEIGHT])
        self.share_cut_off = float(is_cut_off[-1].mean())
        self.firings = paths.firings
        self.seconds = _SECONDS_IN_PYTHON + _SECONDS_PER_STATE * size * schedule.time.size

    def log_densities(self, stops: Stops, stop: np.ndarray, row: np.ndarray) -> np.ndarray:
        """Return (cell, path) for the cells at each `stop`, which is that `row` of its series."""
        cells = _Cells(
            kernels=self._network.kernels,
            constants=self._network.constants(self._model.parameters),
            stops=stops,
            stop=stop,
            row=row,
            states=self._states,
            log_weight=self._log_weight,
            stream=np.zeros(1, np.int64),
            table=aligned((stop.size, self.size)),
        )
        _log_densities(cells)
        for cell in np.flatnonzero(np.isnan(cells.table.max(axis=1)))[:1]:
            state = self._states[row[cell], :, np.argmax(np.isnan(cells.table[cell]))]
            inputs = dict(zip(self._model.inputs, stops.given[stop[cell]], strict=False))
            values = {**self._model.parameters, **inputs, **dict(zip(self._names, state, strict=True))}
            time = stops.time[stop[cell]]
            raise state_error(self._model, values | {CLOCK: time}, f"at time {time:g}", self._model.readings)
        return cells.table

    def last_states(self, paths: np.ndarray) -> np.ndarray:
        """Return the hidden species and the variables of these `paths` at the last row, along a new axis."""
        return self._states[-1, : len(self._model.hidden) + len(self._model.variables)].T[paths]


def _at(model: Model, value: np.ndarray) -> Model:
    """Return the model whose unknown parameters are known to have this `value`."""
    return replace(
        model,
        parameters={**model.parameters, **dict(zip(model.priors, value.tolist(), strict=True))},
        priors={},
    )


@entry
def _log_densities(cells: _Cells) -> None:
    for cell in range(cells.stop.size):
        stop, row, logs = cells.stop[cell], cells.row[cell], cells.table[cell]
        set_data(cells.constants, cells.stops, stop)
        set_window(cells.kernels.prepare, cells.constants, cells.stops.time[stop], cells.stops.time[stop])
        copy(logs, cells.log_weight[row])
        calls.update(cells.kernels.read, cells.states[row], logs, logs.size, cells.constants, cells.stream)


@entry
def _use_up(work: _UseUp) -> None:
    """Let each individual take the mean weight of the paths that are left, and then use one of them up."""
    left, individual = 0.0, 0
    for path in range(work.is_left.size):
        left += work.is_left[path]
    for series in range(work.copies.size):
        _weigh_paths(work, series)
        for pick in range(work.pick_uniforms.shape[1]):
            work.picks[series, 1 + pick] = _choose(work, work.pick_uniforms[series, pick])
        for copy_number in range(work.copies[series]):
            total = _total(work.block_sums)
            work.logs[series] += np.log(total / left)
            if total == 0:
                break
            path = _choose(work, work.uniforms[individual])
            work.picks[series, 0] = path if copy_number == 0 else work.picks[series, 0]
            work.is_left[path] = work.weights[path] = 0.0
            work.block_sums[path % _BLOCKS] = _total(work.weights[path % _BLOCKS :: _BLOCKS])
            left -= 1
            individual += 1


@helper
def _weigh_paths(work: _UseUp, series: int) -> None:
    sums = work.block_sums
    fill(sums, 0.0)
    for first in range(0, work.weights.size, _BLOCKS):
        weights = work.weights[first : first + _BLOCKS]
        copy(weights, work.is_left[first : first + _BLOCKS])
        for row in range(work.cells_of.shape[1]):
            densities = work.table[work.cells_of[series, row]][first : first + _BLOCKS]
            for block in range(_BLOCKS):
                weights[block] *= densities[block]
        for block in range(_BLOCKS):
            sums[block] += weights[block]


@helper
def _total(values: np.ndarray) -> float:
    total = 0.0
    for i in range(values.size):
        total += values[i]
    return total


@helper
def _choose(work: _UseUp, uniform: float) -> int:
    """Return a path with probability in proportion to its weight, by inversion: first its block."""
    block, rest = _reached(work.block_sums, uniform * _total(work.block_sums))
    return block + _BLOCKS * _reached(work.weights[block::_BLOCKS], rest)[0]


@helper
def _reached(weights: np.ndarray, mass: float) -> tuple[int, float]:
    """Return the positive weight within which the running sum passes the `mass`, and how far within."""
    chosen, within = 0, 0.0
    for i in range(weights.size):
        if mass >= 0 and weights[i] > 0:
            chosen, within = i, mass
            mass -= weights[i]
    return chosen, within
