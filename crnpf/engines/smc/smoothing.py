"""Sample the hidden path given all the data, from many small, independent particle filters.

The particles of one filter descend from a few early ancestors (path degeneracy), so they say little about the
distant past. Here each small filter gives one path, traced back from a particle that is chosen by its final
weight. The path is then weighted by that filter's estimate of the likelihood. This is importance sampling
with an unbiased weight, so it is consistent however small the filters are, and every path has an ancestor of
its own.

Pilot runs size the filters so that their weights are even. `filter.py`, `posterior_paths.py` and `engine.py`
smooth with `PathSampler`. Snapshots only reweight their shared paths (`snapshots/filter.py`).
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from crnpf.base.progress import Progress
from crnpf.base.weights import effective_sample_size
from crnpf.kernels.network import Network
from crnpf.problem.problem import Problem

from .batch import Batch, gathered
from .loop.many import Filters
from .options import Options
from .start import DrawParameters

MAX_WORK = 200  # of all the small filters together, in units of the one large filter that the user asked for

# One path is drawn for this many of the user's particles, which gives about the filter's own precision.
_PARTICLES_PER_PATH = 4
_MIN_PATHS = 200  # also the number of filters that run between two reports of progress
_MAX_PATHS = 20_000
_MAX_NUMBERS = 50_000_000  # in the paths, or in one filter's genealogy
_LOG_LIKELIHOOD_VARIANCE = 0.6  # of a small filter; ESS / paths is then exp(-0.6), or about a half
_PILOT_FILTERS = 32
_FIRST_SIZE = 128  # particles of a small filter
# The factor on the particles from one set of pilots to the next. A variance from so few runs is rough.
_MIN_GROWTH = 1.5
_MAX_GROWTH = 8.0
_GROWTH_IF_SOME_DIE = 2.0


class WeightedPaths(NamedTuple):
    states: np.ndarray  # (report time, component of a particle, path)
    weights: np.ndarray  # relative to the largest

    @property
    def effective(self) -> float:
        return effective_sample_size(self.weights)


def paths_wanted(options: Options) -> int:
    """Return how many paths stand for the number of particles that the user asked for."""
    return min(options.particles // _PARTICLES_PER_PATH, _MAX_PATHS)


class PathSampler:
    """Runs small filters on a problem of one series. Each gives a path at the series' report times.

    `options` are those of the user's one large filter, and `particles` is the size of the small ones.
    """

    def __init__(
        self, problem: Problem, network: Network, options: Options, rng: np.random.Generator
    ) -> None:
        self._problem, self._network, self._options, self._rng = problem, network, options, rng
        (self.schedule,) = problem.schedules
        # A path has the rows of a state, and one more for the index of its ancestor.
        self._paths_in_memory = _MAX_NUMBERS // (
            self.schedule.report_times.size * (len(network.structure.rows) + 1)
        )
        self.max_particles = min(max(self._paths_in_memory, _FIRST_SIZE), options.particles)
        self.particles = min(_FIRST_SIZE, self.max_particles)

    def _new_batch(self) -> Batch:
        return Batch(
            self._problem, self._network, replace(self._options, particles=self.particles), keeps_paths=True
        )

    def run(
        self, count: int, values: Mapping[str, np.ndarray], draw: DrawParameters | None = None
    ) -> list[Filters]:
        """Run `count` small filters. `values` and `draw` give their parameters, as for `Batch.run`."""
        return list(self._new_batch().run(count, values, self._rng, draw))

    def _choose_size(self, run_pilots: Callable[[], float], goal: float) -> None:
        """Grow the filters until the variance of their log-likelihood, from `run_pilots`, meets the `goal`.

        The pilots enter no result, so this choice adds no bias.
        """
        while self.particles < self.max_particles and (variance := run_pilots()) > goal:
            growth = (
                np.clip(variance / goal, _MIN_GROWTH, _MAX_GROWTH)
                if variance < np.inf
                else _GROWTH_IF_SOME_DIE
            )
            self.grow(growth)

    def grow(self, factor: float) -> None:
        self.particles = min(int(self.particles * factor), self.max_particles)

    def weighted_paths(
        self, value: Mapping[str, np.ndarray], draw: DrawParameters | None, progress: Progress | None
    ) -> WeightedPaths:
        """Sample the smoothing distribution, at one parameter `value` or with those that `draw` gives."""

        def repeated(count: int) -> dict[str, np.ndarray]:
            return {name: np.full(count, number) for name, number in value.items()}

        def run_pilots() -> float:
            logs = gathered(self.run(_PILOT_FILTERS, repeated(_PILOT_FILTERS), draw), "log_likelihood")
            return float(logs.var()) if np.isfinite(logs).all() else np.inf

        self._choose_size(run_pilots, _LOG_LIKELIHOOD_VARIANCE)
        affordable = MAX_WORK * self._options.particles // self.particles
        count = max(min(paths_wanted(self._options), affordable, self._paths_in_memory), _MIN_PATHS)
        batch, logs = self._new_batch(), []
        states = np.empty((self.schedule.report_times.size, len(self._network.structure.rows) + 1, count))
        done = 0
        while done < count:
            size = min(_MIN_PATHS, count - done)
            for filters in batch.run(size, repeated(size), self._rng, draw):
                logs.append(filters.log_likelihood)
                states[..., done : done + logs[-1].size] = filters.paths
                done += logs[-1].size
            if progress:
                progress(done / count)
        log_weights = np.concatenate(logs)
        if log_weights.max() == -np.inf:
            cause = "every one of the smoother's filters died"
            raise self.schedule.collapse_error(self.schedule.last_stop, cause, "use more particles")
        return WeightedPaths(states, np.exp(log_weights - log_weights.max()))
