"""Initial states: drawn for particles and paths, or listed for the exact filter."""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from ..base import limits
from ..base.errors import RunError, within
from .counts import Formula, InitialCount, Random, Table, Values, parts_of
from .expression import evaluate, names_in
from .model import Model

_UNSEEN_IN_DRAWS = 14.0  # a share of exp(-this), a millionth, shows in no sample of paths


def draw_initial(
    model: Model,
    parameters: Values,
    seen: Values,
    start: Values,
    size: int,
    rng: np.random.Generator,
) -> tuple[Values, np.ndarray]:
    """Draw `size` states that have the counts `seen`, each with the log probability of seeing that.

    `start` has the clock and the inputs.
    """
    values = {**model.parameters, **parameters, **start}
    log_weights = np.zeros(())
    for name, law in model.initial.items():
        with within(f"the initial count of {name}"):
            if name in seen:
                values[name] = seen[name]
                log_weights = log_weights + law.log_probability(np.asarray(seen[name]), values)
                possible = log_weights > -np.inf
                if not possible.any():
                    return dict.fromkeys([*model.species, *model.variables], 0.0) | values, log_weights
                if not possible.all():
                    values |= _without_impossible(values, possible)
            else:
                values[name] = law.draw(values, size, rng)
    return values | variables_at_start(model, values), log_weights


def variables_at_start(model: Model, values: Values) -> dict[str, np.ndarray]:
    found: dict[str, np.ndarray] = {}
    for name, start in model.variables.items():
        found[name] = evaluate(start, {**values, **found})
    return found


def _without_impossible(values: Values, possible: np.ndarray) -> dict[str, np.ndarray | float]:
    """Overwrite draws of weight zero with a possible one, so that they cannot fail a later check."""
    example = int(np.argmax(possible))
    return {
        name: np.where(possible, column, np.asarray(column)[example]) if np.ndim(column) else column
        for name, column in values.items()
    }


class Listing(NamedTuple):
    """Initial states side by side, for each of several values of the unknown parameters."""

    columns: dict[str, np.ndarray]  # the counts and the unknown parameters
    owners: np.ndarray  # the position of the value that each state belongs to
    log_mass: np.ndarray  # joint with what is seen
    tails: int  # how many were cut off, each of which holds at most exp(-depth)


def list_initial(
    model: Model,
    species: Collection[str],
    unknown: Mapping[str, np.ndarray],
    seen: Mapping[str, float],
    start: Mapping[str, float],
    depth: float,
) -> Listing:
    """Every combination of the initial counts of `species`. Raises OverflowError if there are too many.

    `start` has the clock and the inputs.
    """
    parameters = {**model.parameters, **start}
    owners = np.arange(max(map(len, unknown.values()), default=1))
    columns, log_mass, tails = dict(unknown), np.zeros(owners.size), 0
    most = 10 * limits.EXACT_STATES * owners.size
    for name in (name for name in model.species if name in species):
        law = model.initial[name]
        with within(f"the initial count of {name}"):
            if name in seen:
                low, widths = np.full(owners.size, seen[name]), np.ones(owners.size, int)
            else:
                low, widths, cut = _candidates(law, {**parameters, **columns}, owners.size, depth)
                tails += cut
            if widths.sum() > most:
                raise OverflowError
            parent = np.repeat(np.arange(owners.size), widths)
            counts = low[parent] + np.arange(parent.size) - (np.cumsum(widths) - widths)[parent]
            if isinstance(law, Table) and name not in seen:
                counts = np.array(law.counts)[counts.astype(int)]
            columns = {key: column[parent] for key, column in columns.items()}
            log_mass = log_mass[parent] + law.log_probability(counts, {**parameters, **columns})
        possible = log_mass > -np.inf
        columns = {key: column[possible] for key, column in {**columns, name: counts}.items()}
        owners, log_mass = owners[parent][possible], log_mass[possible]
    return Listing(columns, owners, log_mass, tails)


def _candidates(
    law: InitialCount, values: Values, size: int, depth: float
) -> tuple[np.ndarray, np.ndarray, int]:
    """For each state so far, the first candidate (a count, or a row of a table) and how many follow.

    And the number of tails that are cut off.
    """
    low: np.ndarray | float
    high: np.ndarray | float
    tails = 0
    match law:
        case Formula():
            low = high = law.count(values)
        case Table(counts):
            low, high = 0.0, len(counts) - 1.0
        case Random():
            *trials, last = law.checked_arguments(values)
            mean = trials[0] * last if trials else last
            highest = np.where(mean > 0, trials[0] if trials else np.inf, 0)
            # Bernstein's inequality bounds both tails of either family.
            reach = depth / 3 + np.sqrt(depth**2 / 9 + 2 * depth * mean)
            low = np.maximum(np.floor(mean - reach), 0)
            high = np.minimum(np.ceil(mean + reach), highest)
            tails = int(np.any(low > 0)) + int(np.any(high < highest))
    return np.broadcast_to(low, size), np.broadcast_to(high - low + 1, size).astype(int), tails


def draw_given(
    model: Model,
    drawn: Mapping[str, np.ndarray],
    seen: Mapping[str, float],
    start: Mapping[str, float],
    rng: np.random.Generator,
) -> Values:
    """The hidden counts that bear on those `seen`, from their law given these: one for each value `drawn`."""
    needed = set(seen)
    for name in reversed(model.species):
        if name in needed:
            needed = needed.union(*map(names_in, parts_of(model.initial[name])))
    hidden = [name for name in model.species if name in needed and name not in seen]
    if all(isinstance(model.initial[name], Formula) for name in hidden):
        return {}
    found = []
    for values in zip(*drawn.values(), strict=True):
        unknown = {name: np.array([value]) for name, value in zip(drawn, values, strict=True)}
        listing = _list_deep_enough(model, needed, unknown, seen, start)
        chances = np.exp(listing.log_mass - listing.log_mass.max())
        chosen = rng.choice(chances.size, p=chances / chances.sum())
        found.append([listing.columns[name][chosen] for name in hidden])
    return dict(zip(hidden, np.transpose(found), strict=True))


def _list_deep_enough(
    model: Model,
    species: Collection[str],
    unknown: Mapping[str, np.ndarray],
    seen: Mapping[str, float],
    start: Mapping[str, float],
) -> Listing:
    """So that the tails hold far less than the states that fit what is seen."""
    depth = 2 * _UNSEEN_IN_DRAWS
    while True:
        try:
            listing = list_initial(model, species, unknown, seen, start, depth)
        except OverflowError:
            raise RunError("too many initial states could have given the first row") from None
        if not listing.tails or listing.log_mass.max(initial=-np.inf) > _UNSEEN_IN_DRAWS - depth:
            return listing
        depth *= 2
