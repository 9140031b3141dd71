"""The particle filter behind the `Engine` interface.

A log-likelihood is the estimate of one filter at that parameter value, and is unbiased as long as no particle
is *cut off*, that is, dropped because its counts explode (`explosions.py`). Series that were followed in time
run in a `Batch`. *Snapshots*, individuals that were seen once, use paths that are shared by their *cohort*:
all those with the same start. Models with random effects go to `effects/`.

Hidden states come from one large filter where they are filtering distributions, and from many small filters
where they look back (`smoothing.py`) or are averaged over many parameter values (`posterior_paths.py`).

A *stop* is a time at which a filter halts, mostly for an observation.
"""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from crnpf.base.errors import within
from crnpf.kernels.network import Network, compile_network
from crnpf.kernels.structure import structure_of
from crnpf.model.model import by_name
from crnpf.observations.schedule import Schedule
from crnpf.problem.groups import snapshot_cohorts
from crnpf.problem.problem import Problem

from ..base import Engine
from ..likelihoods import LikelihoodRequest, Likelihoods, Status
from ..simulation.costs import SECONDS_PER_PARTICLE_AND_STOP, SECONDS_PER_STOP, seconds_per_firing
from ..states import HiddenStates, StateDiagnostics, StateRequest
from . import warnings
from .batch import Batch, Outputs, gathered
from .effects.likelihood import EffectsLikelihood
from .explosions import FiringCap, fixed_cap
from .loop.many import Filters
from .options import Options
from .population import Population
from .posterior_paths import PosteriorPaths, SampledPaths
from .smoothing import PathSampler
from .snapshots.likelihood import Cohort, Estimates
from .snapshots.paths import running_log_likelihood
from .start import at_value

_DEFAULT_PARTICLES = 2000  # for a caller that gives no settings, and so needs only a rough answer
_PILOT_PARTICLES = 32  # enough to count the firings of a usual run
_MAX_CUT_OFF = 0.5  # the share of the particles that may be cut off; past it, the rest give no estimate
# A filter has collapsed if its effective sample size falls below this share of its particles, clipped to the
# range that the next two constants give. One particle alone always counts as a collapse, and five are enough
# to go on from.
_COLLAPSED_SHARE = 0.005
_MIN_COLLAPSED_SIZE = 1.01
_MAX_COLLAPSED_SIZE = 5.0


class SmcSettings(NamedTuple):
    """The settings for likelihoods. Those for hidden states are an `Options`."""

    particles: int = _DEFAULT_PARTICLES
    cap: FiringCap = FiringCap()


class SmcEngine(Engine):
    """The engine for any model, by simulation."""

    name = "smc"
    is_exact = False
    why_too_low = "almost no particle came near one of the rows or jumps"

    def __init__(self, problem: Problem, threads: int = 1) -> None:
        super().__init__(problem, threads)
        self._followed = [series for series, data in enumerate(problem.series) if not data.is_snapshot]
        self._batch: Batch | None = None  # for the series that were followed in time, at the latest settings
        self._batch_is_for: tuple[int, tuple[str, ...]] | None = None
        self._with_effects: EffectsLikelihood | None = None  # likewise
        self._with_effects_is_for: tuple[int, tuple[str, ...]] | None = None
        self._averaging_samplers: dict[int, PosteriorPaths] = {}  # by series
        # By series: the stops and report times that its sampler is for.
        self._questions: dict[int, tuple[int, bytes]] = {}

    @cached_property
    def _cohorts(self) -> list[Cohort]:
        problem = self.problem
        return [Cohort(problem, series) for series in snapshot_cohorts(problem.model, problem.schedules)]

    @property
    def min_unbiased_particles(self) -> int:
        """The fewest particles with which the likelihood of the snapshots is unbiased."""
        if self.problem.model.effects:
            return 0
        return max((cohort.min_unbiased_particles for cohort in self._cohorts), default=0)

    def _network(self, autocatalytic: tuple[str, ...] = ()) -> Network:
        model = self.problem.model
        return compile_network(
            structure_of(model, model.observed, varied=model.priors, autocatalytic=autocatalytic)
        )

    def _batch_for(self, settings: SmcSettings) -> Batch:
        if not (self._batch and self._batch_is_for == (settings.particles, settings.cap.autocatalytic)):
            options = Options(settings.particles, threads=self.threads)
            self._batch = Batch(
                self.problem.subset(self._followed), self._network(settings.cap.autocatalytic), options
            )
            self._batch_is_for = settings.particles, settings.cap.autocatalytic
        return self._batch

    def _with_effects_for(self, settings: SmcSettings) -> EffectsLikelihood:
        if not (
            self._with_effects
            and self._with_effects_is_for == (settings.particles, settings.cap.autocatalytic)
        ):
            options = Options(settings.particles, threads=self.threads)
            self._with_effects = EffectsLikelihood(self.problem, options, settings.cap.autocatalytic)
            self._with_effects_is_for = settings.particles, settings.cap.autocatalytic
        return self._with_effects

    def _likelihoods_with_effects(
        self, values: np.ndarray, request: LikelihoodRequest, settings: SmcSettings, rng: np.random.Generator
    ) -> Likelihoods:
        """The first draw of the effects and the final state come from one particle."""
        estimator = self._with_effects_for(settings)
        found = estimator.estimate(
            values, settings.cap, max(request.effect_draws, int(request.final_states)), rng
        )
        reply = self._reply([found.estimates], found.estimates.by_series, settings.particles, found.seconds)
        if request.effect_draws:
            reply.effects = estimator.effects_in(values, found.final_states)
        if request.final_states:
            reply.final_states = found.final_states[:, :, 0]
        return reply

    def _log_likelihoods(
        self, values: np.ndarray, request: LikelihoodRequest, rng: np.random.Generator
    ) -> Likelihoods:
        problem, model, settings = self.problem, self.problem.model, request.settings or SmcSettings()
        if model.effects and request.stops is None:
            return self._likelihoods_with_effects(values, request, settings, rng)
        outputs = Outputs(running=request.stops is not None, final_states=request.final_states)
        by_series = np.empty((len(values), len(problem.schedules)))
        parts, chunks = [], []
        if self._followed:
            batch = self._batch_for(settings)
            chunks = list(
                batch.run(len(values), by_name(model, values), rng, cap=settings.cap, outputs=outputs)
            )
            parts.append(
                Estimates(*(gathered(chunks, field) for field in ("log_likelihood", *Estimates._fields[1:])))
            )
            by_series[:, self._followed] = parts[-1].by_series
        for cohort in self._cohorts:
            parts.append(cohort.estimate(values, settings.particles, settings.cap.firings, rng))
            by_series[:, cohort.series] = parts[-1].by_series

        at_stops = problem.stop_count * (
            SECONDS_PER_STOP + SECONDS_PER_PARTICLE_AND_STOP * settings.particles
        )
        reply = self._reply(parts, by_series, settings.particles, at_stops)
        if outputs.running:
            reply.running = self._running(by_series, chunks)[:, request.stops]
        if outputs.final_states:  # a snapshot has no forecast, and so gets none
            shape = *by_series.shape, len(model.hidden) + len(model.variables)
            reply.final_states = np.full(shape, np.nan)
            if chunks:
                reply.final_states[:, self._followed] = gathered(chunks, "final_states")
        return reply

    def _reply(
        self, parts: list[Estimates], by_series: np.ndarray, particles: int, other_seconds: np.ndarray | float
    ) -> Likelihoods:
        """`other_seconds` are for all but the firings."""

        def summed(field: str) -> np.ndarray:
            return sum((getattr(part, field) for part in parts), np.zeros(len(by_series)))

        total, cut_off = summed("total"), summed("cut_off")
        has_exploded = (cut_off > _MAX_CUT_OFF) | ((cut_off > 0) & np.isneginf(total))
        collapsed_size = np.clip(_COLLAPSED_SHARE * particles, _MIN_COLLAPSED_SIZE, _MAX_COLLAPSED_SIZE)
        lowest_ess = np.min([part.lowest_ess for part in parts], axis=0)
        return Likelihoods.of(
            np.where(has_exploded[:, None], np.nan, by_series),
            total=np.where(has_exploded, np.nan, total),
            status=np.where(has_exploded, Status.EXPLODED, Status.COMPUTED),
            may_be_low=(lowest_ess < collapsed_size) | (summed("missed_data") > 0),
            cut_off=cut_off,
            lowest_ess=lowest_ess,
            seconds=summed("firings") * seconds_per_firing(self.problem.model) + other_seconds,
        )

    def _running(self, by_series: np.ndarray, chunks: list[Filters]) -> np.ndarray:
        """Return the log-likelihoods after all the stops, from the batch's and from the snapshots' totals."""
        problem = self.problem
        running = np.empty((len(by_series), problem.stop_count))
        is_followed = np.isin(problem.series_of(np.arange(problem.stop_count)), self._followed)
        if chunks:
            running[:, is_followed] = gathered(chunks, "running")
        for cohort in self._cohorts:
            for series in cohort.series:
                own_stops = slice(*problem.first_stops[series : series + 2])
                running[:, own_stops] = running_log_likelihood(
                    problem.schedules[series], by_series[:, [series]]
                )
        return running

    def firings_per_particle(self, reply: Likelihoods, particles: int | np.ndarray) -> np.ndarray:
        """Return roughly how many firings one particle had, at each parameter value of a `reply`."""
        return reply.seconds / seconds_per_firing(self.problem.model) / particles

    def fixed_settings(self, particles: int, cut_explosions: bool) -> SmcSettings:
        """Return the settings for likelihoods at any parameter values.

        With `cut_explosions`, the cap on firings is set by a pilot filter at the values that the model
        states.
        """

        def usual_firings(cap: FiringCap) -> float | None:
            pilot = SmcSettings(min(particles, _PILOT_PARTICLES), cap)
            request, rng = LikelihoodRequest(settings=pilot), np.random.default_rng(0)
            reply = self.log_likelihoods(self.problem.stated_values, request, rng)
            if reply.status[0] == Status.EXPLODED:
                return None
            return 0.0 if reply.cut_off[0] else float(self.firings_per_particle(reply, pilot.particles)[0])

        return SmcSettings(
            particles, fixed_cap(self.problem.model, usual_firings) if cut_explosions else FiringCap()
        )

    def likelihood_warnings(self, reply: Likelihoods, settings: SmcSettings) -> Iterator[str]:
        remedy = warnings.remedy(self.problem.model)
        if settings.particles < self.min_unbiased_particles:
            yield f"{warnings.SNAPSHOT_BIAS}; {remedy}"
        if reply.cut_off.any():
            yield (
                "particles were cut off as explosive, so some values may be too low, and any that was given "
                "up got NaN; cut_explosions=False follows them to the end"
            )
        if np.isneginf(reply.total).any():
            yield "every particle died at some values; their -inf is no proof that they are impossible"
        if (np.isfinite(reply.total) & reply.may_be_low).any():
            yield warnings.missed_data("one of the rows or jumps", remedy, likelihoods_at="some values")

    def prepare(self, values: np.ndarray, settings: SmcSettings | None) -> None:
        if self.problem.model.effects:
            self._with_effects_for(settings or SmcSettings()).own_filters.prepare()
        elif self._followed:
            self._batch_for(settings or SmcSettings())

    def cancel(self) -> None:
        if self._batch:
            self._batch.cancel()
        if self._with_effects:
            self._with_effects.own_filters.cancel()

    def _hidden_states(
        self, values: np.ndarray, request: StateRequest, rng: np.random.Generator
    ) -> Iterator[HiddenStates]:
        model, options = self.problem.model, request.settings or Options(_DEFAULT_PARTICLES)
        rows = len(model.hidden) + len(model.variables)
        for query in request.queries:
            for given in np.unique(query.given).tolist():
                stops = query.stops[query.given == given]
                wanted = np.flatnonzero(query.last_wanted(len(values)) >= given)
                whole = self.problem.schedules[query.series]
                schedule = replace(whole.up_to(given), report_times=whole.time[stops])
                with within(self.problem.describe_series(query.series)):
                    if request.is_averaged:
                        samples = [
                            self._averaging_sampler(query.series, schedule, options, rng).sample(
                                values[wanted]
                            )
                        ]
                    else:
                        samples = [
                            self._sample(schedule, values[wanted], row, options, rng)
                            for row in range(wanted.size)
                        ]
                for (position, stop), sample in itertools.product(enumerate(stops.tolist()), samples):
                    states = sample.states[position, :rows]
                    yield HiddenStates(
                        query.series, stop, given, states, sample.weights, wanted[sample.value]
                    )

    def _averaging_sampler(
        self, series: int, schedule: Schedule, options: Options, rng: np.random.Generator
    ) -> PosteriorPaths:
        """Return the series' sampler.

        It is kept from call to call, with its size, while the stops and the report times are the same.
        """
        question = schedule.time.size, schedule.report_times.tobytes()
        if self._questions.get(series) != question:
            self._questions[series] = question
            alone, series_count = Problem(self.problem.model, [schedule]), len(self.problem.schedules)
            self._averaging_samplers[series] = PosteriorPaths(
                alone, self._network(), options, series_count, rng
            )
        return self._averaging_samplers[series]

    def _sample(
        self, schedule: Schedule, values: np.ndarray, row: int, options: Options, rng: np.random.Generator
    ) -> SampledPaths:
        """Sample the states at the schedule's report times, given its data, at one `row` of `values`."""
        model = self.problem.model
        value = by_name(model, values[row])
        if schedule.stops_at(schedule.report_times).tolist() == [schedule.last_stop]:  # nothing looks back
            # A `Population` keeps parameters in its particles, so that it can share the kernels of
            # `filter.py`.
            network = compile_network(structure_of(model, model.observed, unknown=model.priors))
            population = Population(model, network, schedule, options, at_value(value), rng)
            population.advance(schedule.last_stop, None)
            rows = [network.structure.rows.index(name) for name in (*model.hidden, *model.variables)]
            states, weights = population.state[None, rows], population.weights
        else:
            sampler = PathSampler(Problem(model, [schedule]), self._network(), options, rng)
            states, weights, _ = sampler.weighted_paths(value, None, None)
            weights = weights / weights.sum()
        return SampledPaths(states, weights, np.full(weights.size, row))

    def _state_diagnostics(self, series: int) -> StateDiagnostics:
        sampler = self._averaging_samplers.get(series)
        return sampler.diagnostics() if sampler else StateDiagnostics()
