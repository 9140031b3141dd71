"""Forecast the readings past the end of the data: the posterior predictive distribution of future rows.

Each draw of the parameters gets a last hidden state of its own, drawn given the data, and is simulated on
from there. So the forecast carries the uncertainty of the parameters, of the state, of the dynamics and of
the readings.

`crnpf.infer` plans the future rows before it fits, so that a mistake shows at once, and stores the result as
the group `predictions`.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from ..base.arguments import finite_number
from ..base.errors import InputError
from ..engines.meter import Meter
from ..engines.simulation.paths import Paths
from ..engines.tuner import Tuner
from ..inference.chains import Chains
from ..model.growth import autocatalytic_species
from ..model.model import Model, by_name
from ..model.steps import SLACK
from ..observations.ahead import pattern_of, rows_ahead
from ..observations.rows import data_rows
from ..observations.schedule import OutputTimes, Schedule, plan_series
from ..observations.series import Inputs, Observations
from ..problem.problem import Problem
from ..problem.support import refusal, require
from ..results.fit import named_states
from ..results.posterior import CHAINS, observed_data, simulated_data
from .predictive import simulate_rows

_PILOT_DRAWS = 4  # of each chain, to learn the cost
_MIN_DRAWS = 100  # of each chain: ten paths then lie beyond each end of a 95% interval
_MAX_NUMBERS = 40_000_000  # in the result: 320 MB
_MAX_FIRINGS = 1e7  # firings between two rows, after which an autocatalytic path is left as NaN


class Future(NamedTuple):
    """The part of one series that is to be forecast."""

    schedule: Schedule  # from its last reading on
    resets: np.ndarray  # whether each accumulator goes back to 0 just after that reading


def check_forecast(
    model: Model, series: Sequence[Observations], t_end: float | None, every: float | None
) -> None:
    """Refuse a forecast that is ill-defined or too large, before any memory is spent on planning it."""
    if every is not None:
        if not finite_number("every", every) > 0:
            raise InputError(f"every must be positive, not {every:g}")
        if t_end is None:
            raise InputError("--every spaces the rows of a forecast, which needs a --t-end past the data")
    if t_end is None or model.observed or series[0].is_snapshot:
        return
    spans = finite_number("t_end", t_end) - np.array([data.last_reading for data in series])
    spacings = np.array([every or pattern_of(model, data).spacing or np.inf for data in series])
    _check_size(model, int(np.floor(np.maximum(spans, 0) / spacings).sum()))


def _check_size(model: Model, rows: int) -> None:
    if CHAINS * _MIN_DRAWS * rows * len(model.readings) > _MAX_NUMBERS:
        raise InputError(
            f"a forecast of {rows:,} rows is too large; give a longer --every or an earlier --t-end"
        )


def plan_futures(problem: Problem, t_end: float | None, every: float | None) -> list[Future]:
    """Return each series' future up to `t_end`, with rows `every` so often; none, if there is no forecast."""
    if every is not None:
        require("forecast", problem)
    if t_end is None or refusal("forecast", problem):
        return []
    futures = [_plan_future(problem.model, schedule, every) for schedule in problem.schedules]
    rows = sum(future.schedule.read.size for future in futures)
    _check_size(problem.model, rows)
    return futures if rows else []


def _plan_future(model: Model, schedule: Schedule, every: float | None) -> Future:
    data, now = schedule.data, float(schedule.without_forecast().time[-1])
    has_a_future = not data.is_snapshot and schedule.time[-1] > data.last_reading
    rows = rows_ahead(model, data, np.array([schedule.time[-1] if has_a_future else now]), every).rows
    changes = np.append(now, data.inputs.times[data.inputs.times > now])
    inputs = Inputs(data.inputs.names, changes, data.inputs.at(changes))
    ahead = replace(data, times=np.array([now]), readings=rows, inputs=inputs)
    # Steps stay as long as in the fit, however the rows are spaced. Only a reset must end one.
    cuts = schedule.cuts[schedule.cuts >= now]
    if model.step and model.resets:
        cuts = np.union1d(cuts, rows.times)
    future = plan_series(model, ahead, OutputTimes(end=ahead.last_reading, times=cuts))
    return Future(replace(future, cuts=cuts), schedule.resets_on(np.array([now]))[0])


def planning_warnings(
    problem: Problem, futures: Sequence[Future], t_end: float | None, every: float | None
) -> Iterator[str]:
    """Warn if the forecast's rows change the model, or if there is none for a user who seems to want one."""
    model = problem.model
    if futures:
        if every and model.resets and model.step and every < (1 - SLACK) * _last_step(problem):
            yield (
                f"the forecast's rows reset species, and so cut its steps down to {every:g}, though the "
                "model was fitted with longer ones; fit it with that --step, or give a longer --every"
            )
        return
    if (
        t_end is None
        or refusal("forecast", problem)
        or t_end <= max(data.last_reading for data in problem.series)
    ):
        return
    if problem.series[0].is_snapshot:
        yield "there is no forecast for snapshots; `crnpf filter --posterior --t-end` follows each further"
    else:
        yield f"there is no forecast, as at the data's spacing no row falls before {t_end:g}; give --every"


def _last_step(problem: Problem) -> float:
    """Return the longest tau-leaping step with which a series ends. Its rows may have shortened it."""
    step = problem.model.step
    spacings = np.array([pattern_of(problem.model, data).row_spacing or step for data in problem.series])
    return float(np.max(spacings / np.ceil(spacings / step - SLACK).clip(1)))


class Forecaster:
    """Simulates the `futures`, from the last hidden states that the fit's `tuner` gives."""

    def __init__(
        self,
        model: Model,
        futures: Sequence[Future],
        tuner: Tuner,
        meter: Meter,
        cut_explosions: bool,
        rng: np.random.Generator,
    ) -> None:
        self._model, self._futures, self._tuner, self._meter, self._rng = model, futures, tuner, meter, rng
        self._max_firings = _MAX_FIRINGS if cut_explosions and autocatalytic_species(model) else np.inf
        self._rows = observed_data(Problem(model, [future.schedule for future in futures]))
        self._share_cut_off = 0.0  # of the paths

    def predictions(self, chains: Chains) -> xr.Dataset:
        """Return each reading as (chain, draw, row), for as many of the draws as can be afforded."""
        affordable = _PILOT_DRAWS * self._meter.affordable(
            lambda: self._simulate(chains, chains.spaced(_PILOT_DRAWS))
        )
        that_fit = _MAX_NUMBERS // (CHAINS * self._rows.sizes["row"] * len(self._model.readings))
        positions = chains.spaced(int(min(max(affordable, _MIN_DRAWS), that_fit)))
        simulated = self._simulate(chains, positions)
        is_due = np.isfinite(self._rows.to_dataarray().values.T)
        self._share_cut_off = float(np.isnan(simulated[:, is_due]).any(axis=1).mean())
        return simulated_data(self._rows, np.where(is_due, simulated, np.nan), positions)

    def _simulate(self, chains: Chains, positions: np.ndarray) -> np.ndarray:
        """Return (draw, row of all the series, column), for the draws at these `positions` of each chain."""
        model, values = self._model, chains.values(positions)
        final_states = self._tuner.current.final_states(values, chains.log_likelihood[:, positions].ravel())
        drawn, parts = by_name(model, values), []
        for series, (schedule, resets) in enumerate(self._futures):
            if not schedule.read.size:
                continue
            first = named_states(model, final_states[:, series].T)
            first |= {
                name: np.zeros(len(values))
                for name, is_due in zip(model.resets, resets, strict=True)
                if is_due
            }
            paths = Paths(
                model, drawn, first | drawn, len(values), schedule.data.at_start, self._rng, is_resumed=True
            )
            parts.append(
                simulate_rows(paths, schedule, [data_rows(schedule)], self._max_firings, self._meter)
            )
        return np.concatenate(parts, axis=1)

    def warnings(self) -> Iterator[str]:
        if self._share_cut_off:
            yield (
                f"{self._share_cut_off:.2%} of the forecast's paths were cut off as explosive, and are NaN "
                "from there on; its intervals count them as higher than any other. --no-cut-explosions "
                "follows them to the end"
            )
