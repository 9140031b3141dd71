"""Sample the hidden path given all the data, from many independent particle filters.

The particles of one filter descend from a few of its first ones (path degeneracy), so they say little about
the distant past. Here each of many filters gives some paths, traced back from particles that are chosen by
their final weights. The paths are then weighted by their filter's estimate of the likelihood. This is
importance sampling with an unbiased weight, so it is consistent however small the filters are.

Paths that descend from the same first particle are a *family*, and count as one in the effective sample size:

    ESS = (sum of all weights)^2 / sum over families of (the family's weight)^2

That is the precision at the earliest times, where it is lowest. Pilot runs size the filters so that several
families survive in each. `filter.py`, `posterior_paths.py` and `engine.py` smooth with `PathSampler`.
Snapshots only reweight their shared paths (`snapshots/filter.py`).
"""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from crnpf.base.progress import Progress
from crnpf.base.weights import effective_sample_size
from crnpf.kernels.network import Network
from crnpf.problem.problem import Problem

from .batch import Batch
from .loop.many import Filters
from .options import Options
from .start import DrawParameters

MAX_WORK = 200  # of all the small filters together, in units of the one large filter that the user asked for

# At least one path is drawn for this many of the user's particles, and one effective path for that many. This
# gives about the filter's own precision.
_PARTICLES_PER_PATH = 4
_PARTICLES_PER_EFFECTIVE_PATH = 10
_MIN_PATHS = 200
_MAX_PATHS = 20_000
_MAX_NUMBERS = 50_000_000  # in the paths, or in one filter's genealogy
_FIRST_SIZE = 128  # particles of a small filter
_PILOT_FILTERS = 8
_FILTERS_AT_ONCE = 8  # the fewest that run between two looks at the effective sample size
# With this many effective families in a filter, uneven likelihoods waste about a tenth of the work.
_FAMILIES_PER_FILTER = 5.0
_PATHS_PER_FAMILY = 4  # so that choosing the paths adds little noise to the families' weights
_MAX_PATHS_EACH = 32  # of one filter
# The factor on the particles from one set of pilots to the next. An estimate from so few runs is rough.
_MIN_GROWTH = 1.5
_MAX_GROWTH = 8.0


class WeightedPaths(NamedTuple):
    states: np.ndarray  # (report time, component of a particle, path)
    weights: np.ndarray  # relative to the largest
    effective: float


class _Sample:
    """The paths of the filters so far."""

    def __init__(self) -> None:
        self.filters = self.paths = 0
        self._states: list[np.ndarray] = []
        self._log_weights: list[np.ndarray] = []
        self._of_families: list[np.ndarray] = []  # their log weights

    def add(self, chunks: Iterable[Filters]) -> None:
        for chunk in chunks:
            ancestors = chunk.paths[0, -1].reshape(chunk.log_likelihood.size, -1)
            for log_likelihood, own in zip(chunk.log_likelihood, ancestors, strict=True):
                self._of_families.append(log_likelihood + np.log(np.unique(own, return_counts=True)[1]))
            self._states.append(chunk.paths)
            self._log_weights.append(np.repeat(chunk.log_likelihood, ancestors.shape[1]))
            self.filters += len(ancestors)
            self.paths += ancestors.size

    @property
    def effective(self) -> float:
        """The effective number of families: 0 if every filter has died."""
        logs = np.concatenate([[-np.inf], *self._of_families])
        return effective_sample_size(np.exp(logs - logs.max())) if logs.max() > -np.inf else 0.0

    def weighted(self) -> WeightedPaths:
        logs = np.concatenate(self._log_weights)
        return WeightedPaths(np.concatenate(self._states, axis=-1), np.exp(logs - logs.max()), self.effective)


def paths_wanted(options: Options) -> int:
    """Return how many paths stand for the number of particles that the user asked for."""
    return min(options.particles // _PARTICLES_PER_PATH, _MAX_PATHS)


class PathSampler:
    """Runs small filters on a problem of one series. Each gives paths at the series' report times.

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

    def _new_batch(self, paths_each: int) -> Batch:
        return Batch(
            self._problem, self._network, replace(self._options, particles=self.particles), paths_each
        )

    def run(self, count: int, values: Mapping[str, np.ndarray]) -> list[Filters]:
        """Run `count` small filters at these parameter `values`, for one path from each."""
        return list(self._new_batch(1).run(count, values, self._rng))

    def grow(self, factor: float) -> None:
        self.particles = min(int(self.particles * factor), self.max_particles)

    def weighted_paths(
        self, value: Mapping[str, np.ndarray], draw: DrawParameters | None, progress: Progress | None
    ) -> WeightedPaths:
        """Sample the smoothing distribution, at one parameter `value` or with those that `draw` gives."""

        def run(batch: Batch, count: int) -> Iterable[Filters]:
            values = {name: np.full(count, number) for name, number in value.items()}
            return batch.run(count, values, self._rng, draw)

        families = self._choose_size(run)
        min_paths = max(paths_wanted(self._options), _MIN_PATHS)
        max_paths = max(self._paths_in_memory, _MIN_PATHS)
        min_effective = min_paths * _PARTICLES_PER_PATH / _PARTICLES_PER_EFFECTIVE_PATH
        paths_per_family = np.clip(max_paths / min_effective, 1, _PATHS_PER_FAMILY)
        paths_each = int(np.clip(paths_per_family * families, 1, _MAX_PATHS_EACH))
        affordable = max(MAX_WORK * self._options.particles // self.particles, _MIN_PATHS)
        max_filters = min(affordable, math.ceil(max_paths / paths_each))

        batch, sample, done = self._new_batch(paths_each), _Sample(), 0.0
        while done < 1:
            count = max(int(sample.filters * (1 - done) / 2), _FILTERS_AT_ONCE)  # fewer, as the end nears
            sample.add(run(batch, min(count, max_filters - sample.filters)))
            done = max(
                min(sample.paths / min_paths, sample.effective / min_effective), sample.filters / max_filters
            )
            if progress:
                progress(min(done, 1.0))
        if not sample.effective:
            cause = "every one of the smoother's filters died"
            raise self.schedule.collapse_error(self.schedule.last_stop, cause, "use more particles")
        return sample.weighted()

    def _choose_size(self, run: Callable[[Batch, int], Iterable[Filters]]) -> float:
        """Grow the filters until enough families survive in each, and return that effective number.

        The pilots enter no result, so this choice adds no bias.
        """
        paths_each = min(max(self._paths_in_memory // _PILOT_FILTERS, 1), _MAX_PATHS_EACH)
        while True:
            pilots = _Sample()
            pilots.add(run(self._new_batch(paths_each), _PILOT_FILTERS))
            families = pilots.effective / _PILOT_FILTERS
            if families >= min(_FAMILIES_PER_FILTER, paths_each / 2) or self.particles == self.max_particles:
                return families
            self.grow(
                np.clip(_FAMILIES_PER_FILTER / max(families, 1 / _PILOT_FILTERS), _MIN_GROWTH, _MAX_GROWTH)
            )
