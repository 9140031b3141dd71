"""Solvers for many parameter values, taken along the path side by side."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from ..observations.schedule import Progress, Schedule
from ..results.summary import Law, marginal
from .solver import Solver, Workspace


class Mixture:
    def __init__(
        self,
        space: Workspace,
        schedule: Schedule,
        nodes: Sequence[tuple[float, ...]],
        log_prior: np.ndarray,
        floor: float,
    ) -> None:
        self.schedule, self.log_prior, self.floor = schedule, log_prior, floor
        self.solvers = [
            Solver(space, schedule, dict(zip(space.model.priors, node, strict=True)), floor) for node in nodes
        ]
        self.living = [solver for solver in self.solvers if solver.log_likelihood > -math.inf]
        self.weights, self.log_likelihood = np.ones(1), 0.0
        space.recorded = 0

    def stops(self, progress: Progress | None) -> Iterator[int]:
        """Go through the schedule, pausing after each stop."""
        schedule = self.schedule
        spans = np.diff(schedule.time, prepend=schedule.time[0]).tolist()
        counts = np.ascontiguousarray(schedule.path.counts, float)
        remaining = (schedule.time[-1] - schedule.time).tolist()
        for stop, (row, group) in enumerate(zip(schedule.row.tolist(), schedule.group.tolist(), strict=True)):
            observed = counts[row]
            for solver in self.living:
                solver.advance(stop, spans[stop], observed, group, remaining[stop])
            if not any(solver.log_likelihood > -math.inf for solver in self.living):
                raise schedule.collapse(stop, "the path has probability zero", "the model cannot make it")
            if len(self.solvers) == 1:
                self.log_likelihood = self.solvers[0].log_likelihood
            else:
                self._reweigh()
            if progress:
                progress(stop / len(spans))
            yield stop

    def _reweigh(self) -> None:
        log_weights = self.log_prior + self.log_likelihoods()
        weights = np.exp(log_weights - log_weights.max())
        self.log_likelihood = log_weights.max() + math.log(weights.sum())
        self.weights = np.where(weights > self.floor**2, weights / weights.sum(), 0.0)
        if np.count_nonzero(self.weights) < len(self.living):
            self.living = [self.solvers[index] for index in np.flatnonzero(self.weights)]
            for index in np.flatnonzero(self.weights == 0):
                self.solvers[index].log_likelihood = -math.inf

    def log_likelihoods(self) -> np.ndarray:
        return np.array([solver.log_likelihood for solver in self.solvers])

    def pooled(self, beliefs: Sequence[np.ndarray] | None = None) -> np.ndarray:
        """One belief from those of the living solvers: by default, their current ones."""
        beliefs = beliefs or [solver.belief for solver in self.living]
        if len(beliefs) == 1:
            return beliefs[0]
        pooled = np.hstack(beliefs)
        pooled[-1] *= np.repeat(self.weights[self.weights > 0], [belief.shape[1] for belief in beliefs])
        return pooled

    def laws(self) -> list[list[Law]]:
        """Each species' law now, and then at each remembered time."""
        pasts = zip(*(solver.look_back() for solver in self.living), strict=True)
        return [
            [marginal(counts, belief[-1]) for counts in belief[:-1]]
            for belief in map(self.pooled, (None, *pasts))
        ]
