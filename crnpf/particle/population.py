"""A population of particles on its way along a path: the Python side of the engine."""

import numpy as np

from ..base.arguments import check_array_size
from ..base.errors import RunError
from ..kernels.evolve import TILE, aligned, explosion_error, new_lockstep, new_streams
from ..kernels.network import Network, weight_kernels
from ..kernels.weights import ALIVE, HISTOGRAM_COPIES
from ..model.faults import propensity_error
from ..model.initial import draw_initial
from ..model.model import Model
from ..observations.schedule import Progress, Schedule
from ..results.summary import STATISTICS, Snapshot, marginal, new_scratch
from ..vector import team
from ..vector.lanes import WIDTH, padded
from . import engine
from .conservation import free_axes
from .options import RULES, Options
from .state import LEDGER, MOST_AXES, MOST_BINS, Bins, Cloud, Job, Own, Reports, Settings, Stops

_SHARD_TILES, _MOST_SHARDS = 8, 256


class Population:
    def __init__(
        self, model: Model, network: Network, schedule: Schedule, options: Options, rng: np.random.Generator
    ) -> None:
        self.model, self.network, self.schedule, self.size = model, network, schedule, options.particles
        self.hidden, self.reported = len(model.hidden), len(network.structure.rows)
        self.next_stop = 0
        self.remembered: list[bool] = []  # for each past time so far, whether the particles differed then
        rows = self.reported + schedule.past_times.size * (self.hidden + 1)
        check_array_size("the particles", 2 * rows * self.size)
        check_array_size("the results", schedule.report_times.size * self.reported * len(STATISTICS))

        # The extra vector keeps the rows from falling on the same cache sets.
        states = aligned((2, max(rows, 1), padded(self.size) + WIDTH))
        log_weight = aligned((padded(self.size),))
        self._draw(states[0], log_weight, options.resampler == "systematic", rng)
        binning = free_axes(model, states[0, : self.hidden, : self.size])
        axes, lift = binning or (np.zeros(0, np.int64), np.zeros((self.hidden, 0)))

        tiles = -(-self.size // TILE)
        shard_tiles = max(_SHARD_TILES, -(-tiles // _MOST_SHARDS))
        shards = -(-tiles // shard_tiles)
        streams = new_streams(tiles + 1, rng)
        self.cloud = Cloud(
            states=states,
            log_weight=log_weight,
            weight=aligned(log_weight.shape),
            edges=np.full(states.shape[2], self.size, np.int32),
            streams=streams[:-1].copy(),
            tiles=np.zeros((tiles, ALIVE + 1)),
            extents=np.zeros((tiles, axes.size, 2)),
            histograms=np.empty((shards, MOST_BINS)),
            axes=axes,
            lift=lift,
            signals=team.new_signals(),
        )
        plain = rows == self.hidden
        settings = Settings(
            particles=self.size,
            hidden=self.hidden,
            reported=self.reported,
            rule=RULES.index(options.resample),
            threshold=options.threshold(plain),
            resampler=getattr(weight_kernels(), options.resampler),
            sequential=options.resampler != "systematic",
            by_state=plain and options.resampler == "systematic",
            binnable=binning is not None,
            shard_tiles=shard_tiles,
            threads=min(options.threads, shards),
        )
        self.job = Job(network.kernels, weight_kernels(), settings)
        jumps = np.array([*network.jumps[options.proposal], 0])[schedule.group]
        slots, counts = (
            schedule.slots(schedule.report_times),
            np.ascontiguousarray(schedule.path.counts, float),
        )
        self.stops = Stops(schedule.time, schedule.row, jumps, slots, counts)
        reports = schedule.report_times.size
        self.reports = Reports(np.empty((reports, self.reported, len(STATISTICS))), *np.empty((2, reports)))
        self.memories = [self._memory(rank, streams[-1:].copy()) for rank in range(settings.threads)]
        self.ledger = self.memories[0][0].ledger[0]
        if not engine.run.signatures:  # type: ignore[attr-defined]
            # No stops: this only compiles, here, where Ctrl-C can reach it.
            engine.run(self.job, self.stops, self.cloud, *self.memories[0], self.reports, 0, -1)

    def _draw(
        self, state: np.ndarray, log_weight: np.ndarray, ordered: bool, rng: np.random.Generator
    ) -> None:
        model = self.model
        drawn = {name: prior.draw(self.size, rng) for name, prior in model.priors.items()}
        if ordered and drawn:
            # Resampling keeps the order, so systematic resampling stays even across this parameter.
            next(iter(drawn.values())).sort()
        seen = self.schedule.path.first_counts
        values, weights = draw_initial(model, {**model.parameters, **drawn}, seen, self.size, rng)
        for row, name in enumerate(self.network.structure.rows):
            state[row, : self.size] = values[name]
        with np.errstate(divide="ignore"):
            log_weight[: self.size], log_weight[self.size :] = np.log(weights), -np.inf

    def _memory(self, rank: int, stream: np.ndarray) -> tuple[Own, Bins]:
        ledger = np.zeros(1, LEDGER)
        ledger["time"], ledger["reach"] = self.schedule.time[0], engine.FIRST_REACH / 16
        ledger["ess"] = ledger["lowest_ess"] = self.size
        own = Own(
            rank=rank,
            ledger=ledger,
            lockstep=new_lockstep(self.network.constants(self.model.parameters), self.reported),
            scale=np.empty(len(self.cloud.tiles)),
            mass=np.empty(len(self.cloud.tiles)),
            stream=stream,
            indices=aligned((TILE,), np.int32),
            probe=aligned((self.reported + len(self.model.reactions), WIDTH)),
            scratch=new_scratch(self.size),
        )
        most = min(MOST_BINS, max(self.size, 64))
        histogram, states = np.zeros(most * HISTOGRAM_COPIES), np.empty((self.hidden, most))
        return own, Bins(
            np.empty((3, MOST_AXES)), histogram, states, np.empty(most), np.empty(most, np.int32)
        )

    @property
    def state(self) -> np.ndarray:
        return self.cloud.states[self.ledger["half"], :, : self.size]

    def advance(self, stop: int, progress: Progress | None) -> None:
        """Go on up to and including `stop`."""
        signals = self.cloud.signals

        def work(rank: int) -> None:
            engine.run(
                self.job, self.stops, self.cloud, *self.memories[rank], self.reports, self.next_stop, stop
            )

        def tick() -> None:
            start, end = self.schedule.time[[0, -1]]
            if progress and end > start:
                progress(float((self.ledger["time"] - start) / (end - start)))

        team.run_team(work, self.job.settings.threads, signals, tick if progress else None)
        if signals[team.STATUS] != team.RUNNING:
            raise self._failure(signals[team.STATUS], signals[team.PROGRESS])
        self.next_stop = stop + 1

    def _failure(self, status: int, stop: int) -> RunError:
        when = f"between times {self.ledger['time']:g} and {self.schedule.time[stop]:g}"
        if status == team.TOO_MANY_EVENTS:
            return explosion_error(when)
        if status == team.BAD_PROPENSITY:
            culprit = self.state[: self.reported, np.argmax(np.isnan(self.cloud.log_weight))]
            values = dict(zip(self.network.structure.rows, culprit, strict=True))
            observed = self.schedule.observed_before(stop)
            return propensity_error(self.model, {**self.model.parameters, **observed, **values}, when)
        advice = "use more particles and the default options, or check that the model can make this path"
        return self.schedule.collapse(stop, "every particle died", advice)

    def _remembered_rows(self, index: int) -> np.ndarray:
        """The hidden counts at one past time, then the number of the particle that had them."""
        first = self.reported + index * (self.hidden + 1)
        return self.state[first : first + self.hidden + 1]

    def remember(self) -> None:
        """Copy the hidden counts into the rows of the next past time."""
        rows = self._remembered_rows(len(self.remembered))
        rows[:-1], rows[-1] = self.state[: self.hidden], np.arange(self.size)
        self.remembered.append(bool(np.ptp(rows[:-1], axis=1).any()))

    def snapshot(self) -> Snapshot:
        log_weight = self.cloud.log_weight[: self.size]
        weights = np.exp(log_weight - log_weight.max())
        weights /= weights.sum()
        pasts = [self._remembered_rows(index) for index in range(len(self.remembered))]
        parameters = self.state[self.hidden : self.reported]
        extra: dict[str, object] = {}
        if self.model.priors:
            extra["distinct_parameters"] = _effective_families(parameters, weights)
        if to_come := [np.nan] * self.schedule.past_times.size:
            counted = [_effective_families(rows[-1:], weights) for rows in pasts]
            extra["distinct_ancestors"] = counted + to_come[len(counted) :]
        return Snapshot(
            laws=[marginal(counts, weights) for counts in self.state[: self.hidden]],
            past_laws=[[marginal(counts, weights) for counts in rows[:-1]] for rows in pasts],
            samples=parameters.T.copy(),
            weights=weights if self.model.priors else weights[:0].copy(),
            extra=extra,
        )


def _effective_families(rows: np.ndarray, weights: np.ndarray) -> float:
    """The effective sample size once copies count as one. Resampling keeps copies side by side."""
    starts = np.flatnonzero(np.concatenate([[True], (rows[:, 1:] != rows[:, :-1]).any(axis=0)]))
    return float(1 / np.square(np.add.reduceat(weights, starts)).sum())
