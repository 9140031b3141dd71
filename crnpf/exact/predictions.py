"""What the exact solver expected of each row, at one value of the parameters."""

from collections.abc import Sequence

import numpy as np

from ..model.model import Model, by_name
from ..observations.schedule import Schedule
from ..results.odd_rows import Prediction, odd_rows
from .accuracy import FOR_A_SAMPLER, Control
from .batch import ExactBatch
from .followers import Follower
from .solver import Problem

_DEPTH = 40.0  # well past the chance at which a row counts as odd


def odd_rows_exactly(
    model: Model, schedules: Sequence[Schedule], values: np.ndarray, running: np.ndarray | None = None
) -> list[str]:
    """`running` is the log-likelihood after each stop of all the series, if that is known already."""
    if not model.readings:
        return []

    def predict(series: int, stop: int) -> Prediction | None:
        control = _settled(model, [schedules[series].just_before(stop)], values, _DEPTH)
        if control.lower[0, -1] == -np.inf or not control.cases[0].solved:
            return None
        follower = Follower(control.batch.problem, values[:, None], control.fineness(0), 0)
        follower.advance(stop)
        *rows, weights = follower.law()
        state = dict(zip((*model.hidden, *model.variables), rows, strict=True))
        return Prediction(state | by_name(model, values), weights, sampled=False)

    if running is None:
        running = _settled(model, schedules, values, 0.0).lower[0]
    each_series = np.split(running, np.cumsum([each.time.size for each in schedules[:-1]], dtype=int))
    return odd_rows(model, schedules, each_series, predict)


def _settled(model: Model, schedules: Sequence[Schedule], values: np.ndarray, depth: float) -> Control:
    problem = Problem(model, schedules, shortcuts=False)
    batch, every_stop = ExactBatch(problem, threads=1, vectors=False), np.arange(problem.stops.time.size)
    return Control(batch, FOR_A_SAMPLER, values[None], every_stop, start=depth).run()
