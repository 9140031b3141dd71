"""A model and the series of data that it is fitted to, ready for any engine.

Each public function first calls `pose_problem`, which reads the data and plans a `Schedule` for each series:
the list of its stops, the times at which an engine halts for an observation or to give results.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..base.arguments import Times, finite_number, sorted_times
from ..base.errors import InputError, RunError, within
from ..model.branching import BranchingProcess, NotBranching, branching_process
from ..model.domain import Domain
from ..model.model import Model, by_name
from ..observations.read import Data, as_series, series_name_for_message, specialize_to_data
from ..observations.schedule import OutputTimes, Schedule, plan_series
from ..observations.series import Observations
from .groups import have_same_stops

# Random effects beyond 5 standard deviations, which have a probability of 3e-7, may be undefined.
_LOG_DENSITY_OF_FAR_TAILS = -(5.0**2) / 2
_LOG_DENSITY_PER_DRAW = math.log(2 * math.pi) / 2


@dataclass(frozen=True, eq=False)
class Problem:
    """A model, and the schedule of each of its series.

    The unknown parameters are those with priors, in the order of `model.priors`. Stops are numbered through
    all the series, one series after another, unless a function says that it counts within one.
    """

    model: Model
    schedules: Sequence[Schedule]

    @cached_property
    def series(self) -> list[Observations]:
        return [schedule.data for schedule in self.schedules]

    @cached_property
    def first_stops(self) -> np.ndarray:
        """The number of each series' first stop, followed by the number of all stops."""
        return np.cumsum([0, *(schedule.time.size for schedule in self.schedules)])

    @property
    def stop_count(self) -> int:
        return int(self.first_stops[-1])

    def series_of(self, stops: np.ndarray | int) -> np.ndarray:
        """Return the series to which each of the `stops` belongs."""
        return np.asarray(np.searchsorted(self.first_stops, stops, side="right") - 1)

    @cached_property
    def individuals(self) -> int:
        """How many individuals the snapshots (cross-sectional data) stand for."""
        return sum(data.copies for data in self.series if data.is_snapshot)

    def describe_series(self, series: int) -> str:
        """Return the words that name a series in a message: none if it is the only one."""
        return series_name_for_message(self.series[series], self.series)

    @property
    def stated_values(self) -> np.ndarray:
        """The unknown parameters' values in the model file, or else their priors' medians, as one row."""
        model = self.model
        return np.array([[model.parameters.get(name, prior.median) for name, prior in model.priors.items()]])

    @cached_property
    def domain(self) -> Domain:
        return Domain(self.model)

    @cached_property
    def branching(self) -> BranchingProcess | NotBranching:
        """The model as a branching process, or the reason why it is none."""
        try:
            return branching_process(self.model.given_effects)
        except NotBranching as reason:
            return reason

    def allows(self, values: np.ndarray) -> np.ndarray:
        """Return whether the model is defined at each row of `values`, which is (value, parameter)."""
        return self.domain.allows(by_name(self.model, values))

    @cached_property
    def given_effects(self) -> "Problem":
        """The problem of `Model.given_effects`, whose values end with the draws of the random effects."""
        return Problem(self.model.given_effects, self.schedules)

    def allows_effects(self, values: np.ndarray, log_density: np.ndarray) -> np.ndarray:
        """Return whether the model is defined at each row of `values`, which end with the draws.

        `log_density` is that of the draws' normal quantiles, or counts. Only the far tails may be undefined,
        as of a normal rate. Anything else raises a RunError.
        """
        named = by_name(self.model.given_effects, values)
        is_allowed = self.given_effects.domain.allows(named)
        draws = len(self.model.effect_draws)
        is_usual = log_density > _LOG_DENSITY_OF_FAR_TAILS - _LOG_DENSITY_PER_DRAW * draws
        if (wrong := np.flatnonzero(~is_allowed & is_usual)).size:
            example = {name: column[wrong[:1]] for name, column in named.items()}
            raise RunError(
                f"for some values of the random effect(s) {', '.join(self.model.effects)}, "
                f"{self.given_effects.domain.why_not(example)}; give them a distribution that cannot reach "
                "such values, as lognormal, beta or truncatednormal"
            )
        return is_allowed

    def check_priors(self) -> list[str]:
        """Return warnings of priors that reach values which the model cannot take, or refuse the priors."""
        return self.domain.check(max(data.start for data in self.series))

    def subset(self, series: Iterable[int]) -> "Problem":
        return Problem(self.model, [self.schedules[index] for index in series])

    def without_forecast(self) -> "Problem":
        """Return the problem with each series ending at its last reading."""
        return Problem(self.model, [schedule.without_forecast() for schedule in self.schedules])


def pose_problem(
    model: Model,
    data: Data,
    t_start: float | None = None,
    t_end: float | None = None,
    times: Times | None = (),
    laws_at: Times = (),
    past: Times = (),
) -> Problem:
    """Read the data and plan each series. The arguments are those of `particle_filter`.

    Each series takes the output times that lie within it. The problem's model is `model` adapted to the data:
    it knows which columns hold ranges, and which inputs can be negative.
    """
    all_series = as_series(data, model, t_start)
    model = specialize_to_data(model, all_series)
    earliest = min(series.start for series in all_series)
    latest = max(series.end for series in all_series) if t_end is None else finite_number("t_end", t_end)
    if latest < earliest:
        raise InputError(f"t_end is {latest:g}, before the start, {earliest:g}")
    output = OutputTimes(
        end=None if t_end is None else latest,
        times=None if times is None else sorted_times("times", times, earliest, latest),
        laws_at=sorted_times("laws_at", laws_at, earliest, latest),
        past=sorted_times("past times", past, earliest, latest),
    )
    schedules: list[Schedule] = []
    for series in all_series:
        # A histogram has thousands of rows, and planning each of them would take longer than solving them.
        if schedules and have_same_stops(schedules[-1].data, series):
            inputs = np.broadcast_to(series.inputs.values[0], schedules[-1].inputs.shape)
            schedules.append(replace(schedules[-1], data=series, inputs=inputs))
            continue
        with within(series_name_for_message(series, all_series)):
            schedules.append(plan_series(model, series, output))
    return Problem(model, schedules)
