"""Initial states: drawn for particles and paths, or listed for the exact filter."""

from collections.abc import Mapping

import numpy as np

from ..base import limits
from ..base.errors import within
from .counts import Formula, InitialCount, Random, Table, Values, as_counts
from .expression import CLOCK, evaluate, evaluate_cleanly
from .model import Model


def draw_initial(
    model: Model,
    parameters: Values,
    seen: Values,
    start: float | np.ndarray,
    size: int,
    rng: np.random.Generator,
) -> tuple[Values, np.ndarray]:
    """Draw `size` states that have the counts `seen`, each with the probability of seeing that."""
    values = {**parameters, CLOCK: start}
    weights = np.ones(())
    for name, law in model.initial.items():
        with within(f"the initial count of {name}"):
            if name in seen:
                values[name] = seen[name]
                weights = weights * law.probability(np.asarray(seen[name]), values)
                if not weights.any():
                    return dict.fromkeys([*model.species, *model.variables], 0.0) | values, weights
                if not weights.all():
                    values |= _without_impossible(values, weights)
            else:
                values[name] = law.draw(values, size, rng)
    return values | _variables(model, values), weights


def _variables(model: Model, values: Values) -> dict[str, np.ndarray]:
    found: dict[str, np.ndarray] = {}
    for name, start in model.variables.items():
        found[name] = evaluate(start, {**values, **found})
    return found


def _without_impossible(values: Values, weights: np.ndarray) -> dict[str, np.ndarray | float]:
    """Overwrite draws of weight zero with a possible one, so that they cannot fail a later check."""
    possible = int(np.argmax(weights))
    return {
        name: np.where(weights > 0, column, np.asarray(column)[possible]) if np.ndim(column) else column
        for name, column in values.items()
    }


def list_initial(
    model: Model, unknown: Mapping[str, np.ndarray], seen: Mapping[str, float], start: float, floor: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Every initial state, for each of the values of the `unknown` parameters, cut at tails of `floor`.

    Returns the states as columns of hidden counts and variables; each one's joint probability with
    `seen`; and the position of the value that it belongs to.
    """
    parameters = {**model.parameters, CLOCK: start}
    mass = np.ones(max(map(len, unknown.values()), default=1))
    columns: dict[str, np.ndarray] = {**unknown, "@owner": np.arange(mass.size)}
    most = 10 * limits.EXACT_STATES * min(mass.size, 16)
    for name, law in model.initial.items():
        with within(f"the initial count of {name}"):
            values: Values = {**parameters, **columns}
            if name in seen:
                low, widths = np.full(mass.size, seen[name]), np.ones(mass.size, int)
            else:
                low, widths = _candidates(law, values, mass.size, floor)
            if widths.sum() > most:
                raise OverflowError
            parent = np.repeat(np.arange(mass.size), widths)
            counts = low[parent] + np.arange(parent.size) - (np.cumsum(widths) - widths)[parent]
            if isinstance(law, Table) and name not in seen:
                counts = np.array(law.counts)[counts.astype(int)]
            columns = {key: column[parent] for key, column in columns.items()}
            mass = mass[parent] * law.probability(counts, {**parameters, **columns})
        columns = {key: column[mass > 0] for key, column in {**columns, name: counts}.items()}
        mass = mass[mass > 0]
    columns |= _variables(model, {**parameters, **columns})
    states = np.empty((len(model.hidden) + len(model.variables), mass.size))
    for row, name in enumerate((*model.hidden, *model.variables)):
        states[row] = columns[name]
    return states, mass, columns["@owner"]


def _candidates(law: InitialCount, values: Values, size: int, floor: float) -> tuple[np.ndarray, np.ndarray]:
    """For each state so far, the first candidate (a count, or a row of a table) and how many follow."""
    low: np.ndarray | float
    high: np.ndarray | float
    match law:
        case Formula(expression):
            low = high = as_counts(evaluate_cleanly(expression, values))
        case Table(counts):
            low, high = 0.0, len(counts) - 1.0
        case Random():
            *trials, last = law.checked_arguments(values)
            mean = trials[0] * last if trials else last
            # Bernstein's inequality bounds both tails of either family by `floor`.
            surprise = -np.log(floor)
            reach = surprise / 3 + np.sqrt(surprise**2 / 9 + 2 * surprise * mean)
            low = np.maximum(np.floor(mean - reach), 0)
            high = np.minimum(np.ceil(mean + reach), trials[0] if trials else np.inf)
    return np.broadcast_to(low, size), np.broadcast_to(high - low + 1, size).astype(int)
