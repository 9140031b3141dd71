"""The particles with which a filter starts: each gets parameter values and, given those, an initial state.

This is the first step of Algorithm 5 of Rathinam and Yu. Counts that the data show at the start are set and
not drawn, and their probability goes into the weight. `filter.py` and `engine.py` choose where the parameter
values come from, and `population.py` and `batch.py` draw the particles.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from crnpf.kernels.structure import LOG_RATIO
from crnpf.model.counts import Formula, Values
from crnpf.model.domain import Domain
from crnpf.model.expression import Name
from crnpf.model.model import Model, by_name
from crnpf.observations.series import Observations

from ..simulation.start import draw_start

# Takes a number of particles, whether to sort them by the first unknown parameter, and a generator. Returns
# each parameter's values. Resampling keeps that order, so it stays stratified in that parameter.
DrawParameters = Callable[[int, bool, np.random.Generator], dict[str, np.ndarray]]
LOG_WEIGHT = "@log weight"  # among those values, if some are impossible


def from_priors(model: Model) -> DrawParameters:
    """Return the function that draws the unknown parameters from their priors."""
    domain = Domain(model)

    def draw(size: int, ordered: bool, rng: np.random.Generator) -> dict[str, np.ndarray]:
        drawn = {name: prior.draw(size, rng) for name, prior in model.priors.items()}
        if ordered and drawn:
            next(iter(drawn.values())).sort()
        if (allowed := domain.allows(drawn)).all():
            return drawn
        # An impossible particle gets no weight, and valid placeholder values so that the kernels do not fail.
        placeholders = domain.draw(list(drawn), 1, rng)
        drawn = {name: np.where(allowed, each, placeholders[name]) for name, each in drawn.items()}
        return drawn | {LOG_WEIGHT: np.where(allowed, 0.0, -np.inf)}

    return draw


def from_sample(model: Model, samples: np.ndarray, weights: np.ndarray) -> DrawParameters:
    """Return the function that draws from weighted `samples`, (sample, parameter).

    Series share their parameters, so each starts from the posterior that those before it left.
    """

    def draw(size: int, ordered: bool, rng: np.random.Generator) -> dict[str, np.ndarray]:
        chosen = samples[rng.choice(len(samples), size, p=weights)]
        chosen = chosen[np.argsort(chosen[:, 0], kind="stable")] if ordered else chosen
        return by_name(model, chosen)

    return draw


def at_value(value: Mapping[str, np.ndarray]) -> DrawParameters:
    """Return the function that gives every particle the same `value` of each parameter."""
    return lambda size, ordered, rng: {name: np.full(size, number) for name, number in value.items()}


def is_random(model: Model) -> bool:
    """Return whether the initial state differs between particles that have the same parameter values."""
    are_counts_fixed = all(isinstance(count, Formula) for count in model.initial.values())
    return model.stationary or bool(model.effects) or not are_counts_fixed


def counts_at_start(model: Model, series: Sequence[Observations]) -> dict[str, np.ndarray]:
    """Return the counts that every series shows at its start, by species, with one entry for each series.

    They are the observed species, and any random hidden one that the first row reads without noise. Drawing
    those instead would waste most particles.
    """
    seen = {
        name: np.array([each.counts[0, k] for each in series], float) for k, name in enumerate(model.observed)
    }
    for column, reading in enumerate(model.readings.values()):
        shown = reading.arguments[0]
        if not reading.is_noiseless or model.events:  # an event may fire before the reading
            continue
        if not (isinstance(shown, Name) and shown.name in model.hidden):
            continue
        values = np.array(
            [
                each.readings.values[0, column] if each.readings.times[0] == each.start else np.nan
                for each in series
            ]
        )
        is_fixed = (
            shown.name in model.resets if model.stationary else isinstance(model.initial[shown.name], Formula)
        )
        if not (np.isnan(values).any() or is_fixed):
            seen[shown.name] = values
    return seen


def draw_particles(
    model: Model,
    rows: Sequence[str],
    parameters: Mapping[str, np.ndarray],
    seen: Mapping[str, np.ndarray | float],
    start: Values,
    out: np.ndarray,
    log_weight: np.ndarray,
    rng: np.random.Generator,
) -> None:
    """Fill the `rows` of `out`, and `log_weight`, for particles with these values of the `parameters`.

    `seen` has the counts that the data show at the start, and `start` the clock and the inputs.
    """
    drawn = {name: each for name, each in parameters.items() if name not in (LOG_WEIGHT, LOG_RATIO)}
    values, log_weights = draw_start(model, drawn, seen, start, log_weight.size, rng)
    for row, name in enumerate(rows):
        out[row, : log_weight.size] = parameters.get(LOG_RATIO, 0.0) if name == LOG_RATIO else values[name]
    log_weight[:] = log_weights + parameters.get(LOG_WEIGHT, 0.0)
