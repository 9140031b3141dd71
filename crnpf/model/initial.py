"""Draw initial states for particles and simulated paths, or list them all for the exact solver.

The initial distribution is a product over the species in order, since each count may depend on the parameters
and on the species above it. Counts that the first row of the data shows are called `seen`. They are set and
not drawn, and the state is weighted by their probability.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from ..base import limits
from ..base.errors import RunError, within
from .counts import Categorical, Formula, FromFamily, InitialCount, Values, parts_of
from .effects import draw_effects
from .expression import evaluate, names_in
from .model import Model

_LOG_MARGIN = 14.0  # a share of exp(-this), a millionth, shows in no sample of paths
_NO_TRUNCATION = 1e30  # as minus the log of a threshold; infinity would make NaN of a variance of 0
_CANDIDATES_PER_STATE = 10  # how far a listing may exceed the limit on states, as many are dropped later


def draw_initial(
    model: Model,
    parameters: Values,
    seen: Values,
    start: Values,
    size: int,
    rng: np.random.Generator,
) -> tuple[Values, np.ndarray]:
    """Draw `size` initial states that have the counts `seen`.

    `parameters` has values that replace the model's own, and `start` has the clock and the inputs. Returns
    every count, parameter and variable by name, and the log probability of the counts seen. Each is an array
    of `size` values, or one value for all.
    """
    values = {**model.parameters, **parameters, **start}
    values |= draw_effects(model, values, size, rng)
    log_weights = np.zeros(())
    for name, initial in model.initial.items():
        with within(f"the initial count of {name}"):
            if name in seen:
                values[name] = seen[name]
                log_weights = log_weights + initial.log_probability(np.asarray(seen[name]), values)
                possible = log_weights > -np.inf
                if not possible.any():
                    return dict.fromkeys([*model.species, *model.variables], 0.0) | values, log_weights
                if not possible.all():
                    values |= _without_impossible(values, possible)
            else:
                values[name] = initial.draw(values, size, rng)
    return values | variables_at_start(model, values), log_weights


def variables_at_start(model: Model, values: Values) -> dict[str, np.ndarray]:
    """Return the first value of each variable, given the counts, parameters, random effects and clock."""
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
    log_mass: np.ndarray  # the joint log probability of the state and the counts seen
    tails: int  # how many tails were truncated, each of which holds at most the threshold


def list_initial(
    model: Model,
    species: Collection[str],
    unknown: Mapping[str, np.ndarray],
    seen: Mapping[str, float],
    start: Mapping[str, float],
    minus_log_threshold: float = _NO_TRUNCATION,
) -> Listing:
    """List every combination of the initial counts of `species`, for each value of the `unknown` parameters.

    `start` has the clock and the inputs. Each tail of a random count is truncated where it holds at most
    exp(-minus_log_threshold). Raises OverflowError if there are too many combinations.
    """
    parameters = {**model.parameters, **start}
    owners = np.arange(max(map(len, unknown.values()), default=1))
    columns = dict(unknown)
    log_mass = np.zeros(owners.size)
    tails = 0
    max_states = _CANDIDATES_PER_STATE * limits.EXACT_STATES * owners.size
    for name in (name for name in model.species if name in species):
        initial = model.initial[name]
        with within(f"the initial count of {name}"):
            if name in seen:
                low, widths = np.full(owners.size, seen[name]), np.ones(owners.size, int)
            else:
                low, widths, cut = _candidates(
                    initial, {**parameters, **columns}, owners.size, minus_log_threshold
                )
                tails += cut
            if widths.sum() > max_states:
                raise OverflowError
            # Each state so far is repeated for each of its candidate counts.
            parent = np.repeat(np.arange(owners.size), widths)
            counts = low[parent] + np.arange(parent.size) - (np.cumsum(widths) - widths)[parent]
            if isinstance(initial, Categorical) and name not in seen:
                counts = np.array(initial.counts)[counts.astype(int)]
            columns = {key: column[parent] for key, column in columns.items()}
            log_mass = log_mass[parent] + initial.log_probability(counts, {**parameters, **columns})
        possible = log_mass > -np.inf
        columns = {key: column[possible] for key, column in {**columns, name: counts}.items()}
        owners, log_mass = owners[parent][possible], log_mass[possible]
    return Listing(columns, owners, log_mass, tails)


def _candidates(
    initial: InitialCount, values: Values, size: int, minus_log_threshold: float
) -> tuple[np.ndarray, np.ndarray, int]:
    """Return the range of counts to try for each state so far, and the number of truncated tails.

    The range is its first count and its length. For a `Categorical`, it runs over the positions in the table.
    """
    low: np.ndarray | float
    high: np.ndarray | float
    tails = 0
    match initial:
        case Formula():
            low = high = initial.count(values)
        case Categorical(counts):
            low, high = 0.0, len(counts) - 1.0
        case FromFamily():
            distribution = initial.given(values)
            mean = distribution.evaluate(distribution.MEAN)
            highest = np.where(mean > 0, distribution.evaluate(distribution.SUPPORT[1]), 0)
            reach = distribution.tail_distance(minus_log_threshold)
            low = np.maximum(np.floor(mean - reach), 0)
            high = np.minimum(np.ceil(mean + reach), highest)
            tails = int(np.any(low > 0)) + int(np.any(high < highest))
    widths = np.minimum(high - low + 1, limits.COUNT)  # so that an unbounded count fits an integer
    return np.broadcast_to(low, size), np.broadcast_to(widths, size).astype(int), tails


def draw_given(
    model: Model,
    drawn: Mapping[str, np.ndarray],
    seen: Mapping[str, float],
    start: Mapping[str, float],
    rng: np.random.Generator,
) -> Values:
    """Draw the hidden initial counts on which those `seen` depend, from their distribution given these.

    There is one draw for each value of the parameters in `drawn`. The result is empty if none of those counts
    is random.
    """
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
        listing = _list_with_negligible_tails(model, needed, unknown, seen, start)
        weights = np.exp(listing.log_mass - listing.log_mass.max())
        chosen = rng.choice(weights.size, p=weights / weights.sum())
        found.append([listing.columns[name][chosen] for name in hidden])
    return dict(zip(hidden, np.transpose(found), strict=True))


def _list_with_negligible_tails(
    model: Model,
    species: Collection[str],
    unknown: Mapping[str, np.ndarray],
    seen: Mapping[str, float],
    start: Mapping[str, float],
) -> Listing:
    """List the initial states, so far out that the tails hold far less than the states that fit `seen`."""
    minus_log_threshold = 2 * _LOG_MARGIN
    while True:
        try:
            listing = list_initial(model, species, unknown, seen, start, minus_log_threshold)
        except OverflowError:
            raise RunError("too many initial states could have given the first row") from None
        if not listing.tails or listing.log_mass.max(initial=-np.inf) > _LOG_MARGIN - minus_log_threshold:
            return listing
        minus_log_threshold *= 2
