"""Solvers for many parameter values, taken along a series side by side."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ..base.errors import FilterCollapse, quoted
from ..observations.read import about
from ..observations.schedule import Progress, part_of
from .solver import Problem, Solver


class Mixture:
    def __init__(
        self,
        problem: Problem,
        series: int,
        nodes: Sequence[tuple[float, ...]],
        log_prior: np.ndarray,
        floor: float,
    ) -> None:
        self.problem, self.series, self.log_prior, self.floor = problem, series, log_prior, floor
        self.schedule, priors = problem.schedules[series], problem.model.priors
        self.solvers = [
            Solver(problem, series, dict(zip(priors, node, strict=True)), floor) for node in nodes
        ]
        self.living = [solver for solver in self.solvers if solver.log_likelihood > -math.inf]
        self.weights, self.log_likelihood = np.ones(1), 0.0
        problem.recorded = 0

    def stops(self, progress: Progress | None) -> Iterator[int]:
        """Go through the schedule, pausing after each stop."""
        stops, progress = self.schedule.time.size, part_of(progress, self.series, len(self.problem.schedules))
        for stop in range(stops):
            for solver in self.living:
                solver.advance(stop)
            if len(self.solvers) == 1:
                self.log_likelihood = self.solvers[0].log_likelihood
            else:
                self._reweigh()
            if self.log_likelihood == -math.inf:
                raise self._collapse(stop)
            if progress:
                progress(stop / stops)
            yield stop

    def _collapse(self, stop: int) -> FilterCollapse:
        taken = ", ".join(
            f"{quoted(name)} = {value:.10g}" for name, value in self.schedule.readings_at(stop).items()
        )
        which = about(self.schedule.data, [each.data for each in self.problem.schedules])
        return self.schedule.collapse(
            stop, f"{which or 'the path'} has probability zero", f"the model cannot make {taken or 'it'}"
        )

    def _reweigh(self) -> None:
        log_weights = self.log_prior + self.log_likelihoods()
        self.log_likelihood = log_weights.max()
        if self.log_likelihood == -math.inf:
            return
        weights = np.exp(log_weights - log_weights.max())
        self.log_likelihood += math.log(weights.sum())
        self.weights = np.where(weights > self.floor**2, weights / weights.sum(), 0.0)
        if np.count_nonzero(self.weights) < len(self.living):
            self.living = [self.solvers[index] for index in np.flatnonzero(self.weights)]
            for index in np.flatnonzero(self.weights == 0):
                self.solvers[index].log_likelihood = -math.inf

    def log_likelihoods(self) -> np.ndarray:
        return np.array([solver.log_likelihood for solver in self.solvers])

    def pooled(self, laws: Sequence[np.ndarray] | None = None) -> np.ndarray:
        """One law from those of the living solvers: by default, their current ones."""
        laws = laws or [solver.law() for solver in self.living]
        if len(laws) == 1:
            return laws[0]
        pooled = np.hstack(laws)
        pooled[-1] *= np.repeat(self.weights[self.weights > 0], [law.shape[1] for law in laws])
        return pooled

    def looking_back(self) -> list[tuple[np.ndarray, ...]]:
        """For each remembered time, each living solver's law."""
        return list(zip(*(solver.look_back() for solver in self.living), strict=True))
