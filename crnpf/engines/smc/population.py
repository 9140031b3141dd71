"""One large particle filter on its way along one series: the Python side of the compiled loop.

A `Population` draws the first particles, runs the loop of `loop/advance.py` on a team of threads, and reads
whole distributions off the particles. `filter.py` uses it for `crnpf.particle_filter`, and `engine.py` for
the filtering distribution at one parameter value.
"""

import math

import numpy as np
import scipy

from crnpf.base.arguments import check_array_size
from crnpf.base.progress import Progress
from crnpf.base.weights import effective_sample_size
from crnpf.kernels.network import Network
from crnpf.kernels.stops import join_stops
from crnpf.kernels.structure import LOG_RATIO
from crnpf.model.model import Model
from crnpf.observations.schedule import Schedule
from crnpf.results.fit import describe_states
from crnpf.results.summary import STATISTICS, Distributions, marginal
from crnpf.vector import team
from crnpf.vector.elementary import new_streams

from .conservation import free_axes
from .failures import failure
from .loop.advance import advance
from .loop.memory import new_runs, tiles_of
from .loop.state import Reports
from .options import Options
from .start import DrawParameters, counts_at_start, draw_particles


class Population:
    """The particles of one filter. `draw` gives them their unknown parameters, or their random effects."""

    def __init__(
        self,
        model: Model,
        network: Network,
        schedule: Schedule,
        options: Options,
        draw: DrawParameters,
        rng: np.random.Generator,
    ) -> None:
        self.model, self.network, self.schedule, self.size = model, network, schedule, options.particles
        shape = (
            schedule.report_times.size,
            len(model.hidden) + len(model.priors) + len(model.derived),
            len(STATISTICS),
        )
        check_array_size("the results", int(np.prod(shape)))
        check_array_size("the particles", 2 * len(network.structure.rows) * self.size)
        self.reports = Reports(
            statistics=np.empty(shape),
            ess=np.empty(shape[0]),
            log_likelihood=np.empty(shape[0]),
            running=np.full(schedule.time.size, -np.inf),
            past=schedule.slots(schedule.past_times),
            past_was_uncertain=np.zeros(schedule.past_times.size),
        )
        parameters = draw(self.size, options.resampler == "systematic", rng)
        state, log_weight = np.empty((len(network.structure.rows), self.size)), np.empty(self.size)
        seen = {name: float(counts[0]) for name, counts in counts_at_start(model, [schedule.data]).items()}
        draw_particles(
            model, network.structure.rows, parameters, seen, schedule.data.at_start, state, log_weight, rng
        )

        self.has_proposal = LOG_RATIO in parameters
        draws = [draw.name for draw in model.effect_draws if draw.distribution.is_continuous()]
        self._continuous_draws = [
            row for row in map(network.structure.rows.index, draws) if np.ptp(state[row])
        ]

        axes = free_axes(model, state[: len(model.hidden)])
        self.runs = new_runs(
            model, network, join_stops([schedule]), options, axes, self.reports, team.new_signals()
        )
        self.run = self.runs[0]
        self.state[: len(state)] = state
        self.run.particles.log_weight[: self.size] = log_weight
        streams = new_streams(tiles_of(self.size) + 1, rng)
        self.run.particles.streams[:] = streams[:-1]
        for run in self.runs:
            run.stream[0] = streams[-1]
        advance(self.run, -1)  # no stops: this only compiles, here, where Ctrl-C can reach it

    @property
    def state(self) -> np.ndarray:
        """The particles, as (component, particle). `loop.state.Settings` lists the components."""
        return self.run.particles.states[self.run.buffer, :, : self.size]

    def advance(self, stop: int, progress: Progress | None) -> None:
        """Go on up to and including the schedule's time number `stop`. Raise a RunError if that fails."""
        run, (start, end) = self.run, self.schedule.time[[0, -1]]

        def tick() -> None:
            if progress and end > start:
                progress(float((run.time - start) / (end - start)))

        team.run_team(
            lambda rank: advance(self.runs[rank], stop),
            len(self.runs),
            run.signals,
            tick if progress else None,
        )
        if run.signals[team.STATUS] != team.RUNNING:
            raise failure(self.model, self.network.structure, self.schedule, run)

    @property
    def weights(self) -> np.ndarray:
        """The particles' weights, which add up to 1."""
        log_weight = self.run.particles.log_weight[: self.size] + self._log_ratios
        weights = np.exp(log_weight - log_weight.max())
        return weights / weights.sum()

    @property
    def _log_ratios(self) -> np.ndarray | float:
        return self.state[self.network.structure.rows.index(LOG_RATIO)] if self.has_proposal else 0.0

    def correct_for_proposal(self, report: int) -> None:
        """Rewrite the report that was made last, since the loop leaves out the proposal's log ratios."""
        log_weight, weights = self.run.particles.log_weight[: self.size], self.weights
        states = dict(zip(self.network.structure.rows, self.state, strict=False))
        time = self.schedule.report_times[report]
        self.reports.statistics[report] = describe_states(self.model, self.schedule, time, states, weights)
        self.reports.ess[report] = effective_sample_size(weights)
        self.run.lowest_ess = min(self.run.lowest_ess, self.reports.ess[report])
        corrected, uncorrected = scipy.special.logsumexp([log_weight + self._log_ratios, log_weight], axis=1)
        self.reports.log_likelihood[report] += corrected - uncorrected

    @property
    def distinct_effects(self) -> float:
        """The effective number of the first particles' draws of the random effects that are left."""
        rows = self.state[self._continuous_draws]
        return _effective_families(rows, self.weights) if len(rows) else math.inf

    def distributions(self) -> Distributions:
        """Return the distributions of the present and past counts, and the sample of the parameters."""
        settings, weights = self.run.settings, self.weights
        # Each past time has the hidden counts, then the number of the particle that had them.
        past_times, rows = self.schedule.past_times, settings.hidden + 1
        pasts = [
            self.state[settings.dynamic + k * rows :][:rows]
            for k in np.flatnonzero(past_times <= self.run.time)
        ]
        parameters = self.state[settings.hidden : settings.estimated]
        extra: dict[str, object] = {}
        if self.model.priors:
            extra["distinct_parameters"] = _effective_families(parameters, weights)
        if past_times.size:
            counted = [_effective_families(past[-1:], weights) for past in pasts]
            extra["distinct_ancestors"] = counted + [np.nan] * (past_times.size - len(counted))
        return Distributions(
            now=[marginal(counts, weights) for counts in self.state[: settings.hidden]],
            past=[[marginal(counts, weights) for counts in past[:-1]] for past in pasts],
            samples=parameters.T.copy(),
            weights=weights if self.model.priors else weights[:0].copy(),
            extra=extra,
        )


def _effective_families(rows: np.ndarray, weights: np.ndarray) -> float:
    """Return the effective sample size if particles that agree in these `rows` count as one."""
    order = np.lexsort(rows)
    rows, weights = rows[:, order], weights[order]
    starts = np.flatnonzero(np.concatenate([[True], (rows[:, 1:] != rows[:, :-1]).any(axis=0)]))
    return float(effective_sample_size(np.add.reduceat(weights, starts)))
