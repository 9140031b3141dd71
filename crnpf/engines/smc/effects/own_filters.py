"""Run one particle filter for each of some series, with the random effects drawn from a fitted proposal.

A proposal is fitted in rounds of small *pilot* filters. Each gives one draw of the effects, chosen by weight,
and those are weighted by their filters' likelihoods. The weights are tempered, so that a third of the pilots
count however noisy or sharp the likelihood is. Their mean and covariance give the next round's proposal. The
pilots enter no result, so the last filter's estimate stays unbiased.

A *job* is one series at one parameter value. `likelihood.py` and `smc/filter.py` are the callers.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from crnpf.base.weights import effective_sample_size
from crnpf.kernels.network import compile_network
from crnpf.kernels.structure import structure_of
from crnpf.model.model import by_name
from crnpf.problem.problem import Problem

from ...simulation.costs import SECONDS_PER_PARTICLE_AND_STOP, SECONDS_PER_STOP
from ..batch import Batch, Outputs
from ..explosions import FiringCap
from ..options import Options
from ..start import DrawParameters
from .proposal import Proposals, draw_for_particles, normal_quantiles

_MIN_PARTICLES_FOR_PILOTS = 128  # with fewer, the pilots would cost several times what the filter does
_PILOTS, _MORE_PILOTS_PER_DRAW = 16, 8
_PILOT_SHARE, _MIN_PILOT_SIZE = 1 / 64, 16  # the size of a pilot: as a share of the filter's, and at least
_MAX_ROUNDS = 10  # each can narrow a proposal about threefold
_POWERS = np.append(2.0 ** -np.arange(24), 0.0)  # to which the pilots' likelihoods may be raised
_EFFECTIVE_SHARE = 1 / 3
# A proposal has settled if a round narrows it by less than this factor, and moves it by less than this many
# standard deviations. If that holds of the first round, the effects' own distribution will do.
_SETTLED_NARROWING, _SETTLED_MOVE = 2.0, 1.5
_WIDE_SEARCH = 2.0  # standard deviations of the next proposal, if all the first pilots die
_SECONDS_PER_DRAW = 3e-8


class Jobs(NamedTuple):
    values: np.ndarray  # (job, unknown parameter)
    series: np.ndarray

    def take(self, jobs: np.ndarray | slice) -> "Jobs":
        return Jobs(self.values[jobs], self.series[jobs])


class Runs(NamedTuple):
    """What some filters found. The first axis of each array goes by filter."""

    log_likelihood: np.ndarray
    final_states: np.ndarray  # (filter, pick, hidden species then variables): drawn by weight
    lowest_ess: np.ndarray
    missed_data: np.ndarray
    cut_off: np.ndarray
    firings: np.ndarray
    seconds: np.ndarray  # for all but the firings


# The fields of `Runs` that `Filters` has too, with one number for each filter.
_NUMBERS = ["log_likelihood", "lowest_ess", "missed_data", "cut_off", "firings"]


class OwnFilters:
    """The filters and pilots of a problem at these `options`. `autocatalytic` is as in a `FiringCap`."""

    def __init__(self, problem: Problem, options: Options, autocatalytic: tuple[str, ...] = ()) -> None:
        self._problem, self._options, model = problem, options, problem.model
        structure = structure_of(model, model.observed, varied=model.priors, autocatalytic=autocatalytic)
        self._network, self._batches = compile_network(structure), dict[int, Batch]()
        self._first_inputs = {
            name: np.array([data.at_start[name] for data in problem.series]) for name in model.inputs
        }
        self.draws = sum(draw.distribution.is_continuous() for draw in model.effect_draws)

    def prepare(self) -> None:
        """Compile the loop, in a thread that Ctrl-C can reach."""
        self._batch(self._options.particles)

    def _batch(self, size: int) -> Batch:
        if size not in self._batches:
            self._batches[size] = Batch(
                self._problem, self._network, Options(size, threads=self._options.threads)
            )
        return self._batches[size]

    def cancel(self) -> None:
        for batch in list(self._batches.values()):
            batch.cancel()

    def _known(self, jobs: Jobs) -> dict[str, np.ndarray]:
        """Return each job's unknown parameters and first inputs, by name."""
        inputs = {name: each[jobs.series] for name, each in self._first_inputs.items()}
        return by_name(self._problem.model, jobs.values) | inputs

    def estimate(self, jobs: Jobs, cap: FiringCap, picks: int, rng: np.random.Generator) -> Runs:
        """Run a filter for each job, which gives this many `picks` of its last states.

        The cost includes that of the pilots.
        """
        proposals, firings, seconds = self._fit_proposals(jobs, cap, rng)
        runs = self._run(jobs, proposals, self._options.particles, cap, picks, rng)
        return runs._replace(firings=runs.firings + firings, seconds=runs.seconds + seconds)

    def draw_for(self, series: int, rng: np.random.Generator) -> DrawParameters | None:
        """Return the function that draws from a series' proposal, if it needs one, at known parameters."""
        job = Jobs(np.zeros((1, 0)), np.array([series]))
        proposal, _, _ = self._fit_proposals(job, FiringCap(), rng)
        return partial(self._draw, job, proposal) if proposal.is_fitted[0] else None

    def _fit_proposals(
        self, jobs: Jobs, cap: FiringCap, rng: np.random.Generator
    ) -> tuple[Proposals, np.ndarray, np.ndarray]:
        """Return each job's proposal, and the firings and the other seconds that its pilots took."""
        count, particles = jobs.series.size, self._options.particles
        proposals, (firings, seconds) = Proposals.none(count, self.draws), np.zeros((2, count))
        if not self.draws or particles < _MIN_PARTICLES_FOR_PILOTS:
            return proposals, firings, seconds
        pilots = _PILOTS + _MORE_PILOTS_PER_DRAW * self.draws
        size = max(int(particles * _PILOT_SHARE), _MIN_PILOT_SIZE)
        unsettled = np.arange(count)
        for _ in range(_MAX_ROUNDS):
            if not unsettled.size:
                break
            job_of = np.repeat(unsettled, pilots)
            runs = self._run(jobs.take(job_of), proposals.take(job_of), size, cap, 1, rng)
            firings += np.bincount(job_of, runs.firings, count)
            seconds += np.bincount(job_of, runs.seconds, count)
            z = self._picked_quantiles(jobs.take(job_of), runs).reshape(-1, pilots, self.draws)
            unsettled = _improve(proposals, unsettled, z, runs.log_likelihood.reshape(-1, pilots))
        return proposals, firings, seconds

    def _picked_quantiles(self, jobs: Jobs, runs: Runs) -> np.ndarray:
        """Return the normal quantiles of the effects that each filter picked; 0 if it died."""
        model, is_alive = self._problem.model, np.isfinite(runs.log_likelihood)
        picked = dict(zip((*model.hidden, *model.variables), runs.final_states[is_alive, 0].T, strict=True))
        z = np.zeros((is_alive.size, self.draws))
        z[is_alive] = normal_quantiles(self._problem, self._known(jobs.take(is_alive)) | picked)
        return z

    def _run(
        self,
        jobs: Jobs,
        proposals: Proposals,
        size: int,
        cap: FiringCap,
        picks: int,
        rng: np.random.Generator,
    ) -> Runs:
        problem, batch = self._problem, self._batch(size)
        stops = np.diff(problem.first_stops)[jobs.series]
        seconds = stops * (SECONDS_PER_STOP + SECONDS_PER_PARTICLE_AND_STOP * size)
        seconds += _SECONDS_PER_DRAW * size * len(problem.model.effect_draws)
        shape = jobs.series.size, picks, len(problem.model.hidden) + len(problem.model.variables)
        runs = Runs(
            final_states=np.zeros(shape), seconds=seconds, **{name: np.empty(shape[0]) for name in _NUMBERS}
        )
        for alike in (np.flatnonzero(proposals.is_fitted == flag) for flag in (False, True)):
            for first in range(0, alike.size, at_once := batch.filters_at_once(1)):
                own = alike[first : first + at_once]
                draw = partial(self._draw, jobs.take(own), proposals.take(own))
                values = by_name(problem.model, jobs.values[own])
                (filters,) = batch.run(
                    own.size, values, rng, draw, cap, Outputs(final_states=picks), jobs.series[own]
                )
                for name in _NUMBERS:
                    getattr(runs, name)[own] = getattr(filters, name)
                if picks:
                    runs.final_states[own] = filters.final_states
        return runs

    def _draw(
        self, jobs: Jobs, proposals: Proposals, particles: int, _ordered: bool, rng: np.random.Generator
    ) -> dict[str, np.ndarray]:
        return draw_for_particles(
            self._problem, self._known(jobs), proposals, particles // jobs.series.size, rng
        )


def _improve(
    proposals: Proposals, jobs: np.ndarray, z: np.ndarray, log_likelihoods: np.ndarray
) -> np.ndarray:
    """Refit the `proposals` of these `jobs` to their pilots, in place. Return the jobs that need more."""
    has_lived = np.isfinite(log_likelihoods).any(axis=1)
    lost, found = jobs[~has_lived & ~proposals.is_fitted[jobs]], jobs[has_lived]
    proposals.root[lost] = _WIDE_SEARCH * np.eye(z.shape[-1])
    fitted, has_settled = _refitted(
        proposals.take(found), z[has_lived], _tempered(log_likelihoods[has_lived])
    )
    needs_one = ~has_settled | proposals.is_fitted[found]
    proposals.mean[found[needs_one]] = fitted.mean[needs_one]
    proposals.root[found[needs_one]] = fitted.root[needs_one]
    return np.union1d(found[~has_settled], lost)


def _tempered(log_likelihoods: np.ndarray) -> np.ndarray:
    """Return weights for each job's pilots: their likelihoods, to the highest power that leaves enough."""
    relative = log_likelihoods - log_likelihoods.max(axis=1, keepdims=True)
    is_alive = np.isfinite(relative)
    weights = np.exp(_POWERS[:, None, None] * np.where(is_alive, relative, 0.0)) * is_alive
    has_enough = effective_sample_size(weights) >= _EFFECTIVE_SHARE * is_alive.sum(axis=1)
    chosen = weights[np.argmax(has_enough, axis=0), np.arange(len(relative))]
    return chosen / chosen.sum(axis=1, keepdims=True)


def _refitted(old: Proposals, z: np.ndarray, weights: np.ndarray) -> tuple[Proposals, np.ndarray]:
    """Return the proposals that fit the weighted quantiles `z`, (job, pilot, draw), and which have settled.

    The old covariance counts as one more pilot, so that a few cannot make the new one collapse.
    """
    old_root = np.where(old.is_fitted[:, None, None], old.root, np.eye(z.shape[-1]))
    mean = np.einsum("jp,jpd->jd", weights, z)
    offsets, effective = z - mean[:, None], effective_sample_size(weights)[:, None, None]
    scatter = effective * np.einsum("jp,jpd,jpe->jde", weights, offsets, offsets)
    variances, axes = np.linalg.eigh((scatter + old_root @ old_root.swapaxes(1, 2)) / effective)
    root = axes * np.sqrt(variances)[:, None]
    narrowing = np.linalg.norm(np.linalg.solve(root, old_root), 2, axis=(1, 2))
    move = np.abs(np.linalg.solve(old_root, (mean - old.mean)[..., None])).max(axis=(1, 2), initial=0.0)
    return Proposals(mean, root), (narrowing < _SETTLED_NARROWING) & (move < _SETTLED_MOVE)
