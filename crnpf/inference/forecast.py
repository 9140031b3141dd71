"""Readings past the data. Each draw goes on from a hidden state of its own, drawn given the data."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from ..base.arguments import finite_number
from ..base.errors import InputError
from ..model.growth import self_amplifying
from ..model.model import Model, by_name
from ..model.steps import SLACK
from ..observations.ahead import rows_ahead
from ..observations.rows import data_rows
from ..observations.schedule import Schedule, plan_series
from ..observations.series import Inputs
from ..simulation.paths import Paths
from .estimators.base import ModelEstimator
from .meter import Meter
from .posterior import CHAINS, Chains, by_row, observed_data
from .predictive import follow

_PILOT, _FEWEST = 4, 100  # draws of each chain: to learn the cost, and at least
_MOST_VALUES = 40_000_000
_PATIENCE = 1e7  # events between two rows, after which a self-amplifying path is left as NaN


class Future(NamedTuple):
    """Of one series."""

    schedule: Schedule  # from its last reading on
    resets: np.ndarray  # which species go back to 0 after that reading


def plan_futures(
    model: Model, schedules: Sequence[Schedule], t_end: float | None, every: float | None
) -> list[Future]:
    """Empty if there is nothing to forecast."""
    if every is not None:
        _check_every(model, t_end, every)
    if t_end is None or model.observed:
        return []
    futures = [_plan_future(model, each, every) for each in schedules]
    rows = sum(each.schedule.read.size for each in futures)
    if CHAINS * _FEWEST * rows * len(model.readings) > _MOST_VALUES:
        raise InputError(
            f"a forecast of {rows:,} rows is too large; give a longer --every or an earlier --t-end"
        )
    return futures if rows else []


def _check_every(model: Model, t_end: float | None, every: float) -> None:
    if not finite_number("every", every) > 0:
        raise InputError(f"every must be positive, not {every:g}")
    if t_end is None:
        raise InputError("--every spaces the rows of a forecast, which needs a --t-end past the data")
    if model.observed:
        raise InputError(
            "--every spaces the rows of a forecast, but with `observed` species there is none: they are "
            "taken as seen up to --t-end"
        )


def _plan_future(model: Model, schedule: Schedule, every: float | None) -> Future:
    data, end, now = schedule.data, schedule.time[-1], float(schedule.without_forecast().time[-1])
    if data.is_snapshot or end <= data.last_reading:
        end = now
    rows = rows_ahead(model, data, now, np.array([end]), every)
    changes = np.append(now, data.inputs.times[data.inputs.times > now])
    inputs = Inputs(data.inputs.names, changes, data.inputs.at(changes))
    ahead = replace(
        data, times=np.array([now]), readings=rows, inputs=inputs, end=rows.times.max(initial=now)
    )
    if every and not model.resets:  # such rows only report, so the steps stay those of the data's spacing
        cuts = schedule.cuts[schedule.cuts >= now]
        future = replace(plan_series(model, ahead, cuts), cuts=cuts)
    else:
        future = plan_series(model, ahead, np.zeros(0))
    return Future(future, schedule.resets_on(np.array([now]))[0])


def doubts_of_spacing(model: Model, every: float | None) -> Iterator[str]:
    if every and model.resets and model.step and every < (1 - SLACK) * model.step:
        yield (
            f"the forecast's rows reset species, and so cut its steps down to {every:g}, though the model "
            "was fitted with longer ones; fit it with that --step, or give a longer --every"
        )


def why_no_forecast(model: Model, schedules: Sequence[Schedule], t_end: float | None) -> Iterator[str]:
    """For a user who seems to have asked for one."""
    if t_end is None or model.observed or t_end <= max(each.data.last_reading for each in schedules):
        return
    if schedules[0].data.is_snapshot:
        yield "there is no forecast for snapshots; `crnpf filter --posterior --t-end` follows each further"
    else:
        yield f"there is no forecast, as at the data's spacing no row falls before {t_end:g}; give --every"


class Forecaster:
    def __init__(
        self,
        model: Model,
        futures: Sequence[Future],
        estimator: ModelEstimator,
        meter: Meter,
        cuts: bool,
        rng: np.random.Generator,
    ) -> None:
        self.model, self.futures, self.estimator, self.meter, self.rng = model, futures, estimator, meter, rng
        self.patience = _PATIENCE if cuts and self_amplifying(model) else np.inf
        self.rows = observed_data(model, [each.schedule for each in futures])
        self.share_cut = 0.0  # of the paths

    def predictions(self, chains: Chains) -> xr.Dataset:
        """For as many of the draws as can be afforded."""
        affordable = _PILOT * self.meter.affordable(lambda: self._simulate(chains, chains.spaced(_PILOT)))
        most = _MOST_VALUES // (CHAINS * self.rows.sizes["row"] * len(self.model.readings))
        picked = chains.spaced(int(min(max(affordable, _FEWEST), most)))
        simulated = self._simulate(chains, picked)
        is_due = np.isfinite(self.rows.to_dataarray().values.T)
        self.share_cut = float(np.isnan(simulated[:, is_due]).any(axis=1).mean())
        return by_row(self.rows, np.where(is_due, simulated, np.nan), picked)

    def _simulate(self, chains: Chains, picked: np.ndarray) -> np.ndarray:
        """(draw, row of all the series, column)"""
        model, values = self.model, chains.values(picked)
        states = self.estimator.final_states(values, chains.log_likelihood[:, picked].ravel())
        drawn, parts = by_name(model, values), []
        for series, (schedule, resets) in enumerate(self.futures):
            if not schedule.read.size:
                continue
            first = dict(zip((*model.hidden, *model.variables), states[:, series].T, strict=True))
            first |= {
                name: np.zeros(len(values))
                for name, is_due in zip(model.resets, resets, strict=True)
                if is_due
            }
            paths = Paths(model, drawn, first | drawn, len(values), schedule.data.at_start, self.rng)
            parts.append(follow(paths, schedule, [data_rows(schedule)], self.patience, self.meter))
        return np.concatenate(parts, axis=1)

    def doubts(self) -> Iterator[str]:
        if self.share_cut:
            yield (
                f"{self.share_cut:.2%} of the forecast's paths were cut off as explosive, and are NaN from "
                "there on; its intervals count them as higher than any other. --no-cut-explosions follows "
                "them to the end"
            )
