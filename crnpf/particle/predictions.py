"""What particles expected of each row, at one value of the parameters."""

from collections.abc import Sequence

import numpy as np

from ..base.errors import RunError
from ..kernels.network import compile_network
from ..kernels.structure import structure_of
from ..model.model import Model
from ..observations.schedule import Schedule
from ..results.odd_rows import Prediction, odd_rows
from .options import Options
from .population import Population

_PARTICLES = 2000  # a prediction need only be rough


def odd_rows_by_particles(
    model: Model, schedules: Sequence[Schedule], values: np.ndarray, running: Sequence[np.ndarray]
) -> list[str]:
    """`running` has each series' log-likelihood after each stop."""

    def draw(size: int, ordered: bool, rng: np.random.Generator) -> dict[str, np.ndarray]:
        return {name: np.full(size, value) for name, value in zip(model.priors, values, strict=True)}

    def predict(series: int, stop: int) -> Prediction | None:
        network = compile_network(structure_of(model, model.observed, model.priors))
        schedule, rng = schedules[series].just_before(stop), np.random.default_rng(0)
        try:
            population = Population(model, network, schedule, Options(_PARTICLES), draw, rng)
            population.advance(stop, None)
        except RunError:  # it never gets there at this one value
            return None
        state = dict(zip(network.structure.rows, population.state, strict=False))
        return Prediction(state, population.weights, sampled=True)

    return odd_rows(model, schedules, running, predict)
