"""What the shape of a network says about how its counts can move."""

import functools
import itertools
from collections.abc import Sequence

import numpy as np

from .counts import Formula, InitialCount, Table, parts_of
from .expression import evaluate, names_in
from .model import Model

_MOST_COMBINED = 6  # readings; the number of their combinations is 3 to this power
_MOST_CLASSES = 4  # copies of a switch, such as a gene that is silenced for good


def bounded_species(model: Model) -> list[str]:
    """Those that a conservation law keeps from growing without end."""
    changes = tuple(map(tuple, model.stoichiometry().tolist()))
    return list(itertools.compress(model.species, _bounded(changes)))


@functools.lru_cache(maxsize=64)
def _bounded(stoichiometry: tuple[tuple[int, ...], ...]) -> np.ndarray:
    from scipy.optimize import linprog

    changes, size = np.array(stoichiometry), len(stoichiometry[0])
    # The widest sum of counts that no reaction raises: weights w, of which t = min(w, 1) is maximized.
    weights = linprog(
        np.concatenate([np.zeros(size), -np.ones(size)]),
        A_ub=np.block([[changes, np.zeros_like(changes)], [-np.eye(size), np.eye(size)]]),
        b_ub=np.zeros(len(changes) + size),
        bounds=[(0, None)] * size + [(0, 1)] * size,
    ).x[size:]
    return weights > 0.5


def self_amplifying(model: Model) -> tuple[str, ...]:
    """The hidden species that have no bound and that speed up their own making."""
    from scipy.sparse.csgraph import connected_components

    changes, free = model.stoichiometry(), ~np.isin(model.species, bounded_species(model))
    involved = [names_in(reaction.propensity) for reaction in model.reactions]
    uses = np.array([[name in names for name in model.species] for names in involved])
    feeds = (uses & free).T @ ((changes > 0) & free)
    _, circles = connected_components(feeds, connection="strong")
    # Molecules that merely go round a circle do not multiply: some reaction in it must gain.
    found = []
    for column, name in enumerate(model.species):
        circle = (circles == circles[column]) & free
        if (
            uses[:, circle].any(axis=1) & (changes[:, circle].sum(axis=1) > 0)
        ).any() and name in model.hidden:
            found.append(name)
    return tuple(found)


def fences(model: Model) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Sums of noiseless readings that no reaction lowers: a state beyond the next value cannot meet it.

    Returns each sum's weights on the readings, its weights on the hidden species, and its constant.
    """
    usable = [name for name in model.hidden if name not in model.resets] if not model.events else []
    forms = {
        column: form
        for column, reading in enumerate(model.readings.values())
        if usable and (form := reading.linear_form(usable))
    }
    columns = list(forms)[:_MOST_COMBINED]
    weights = np.array([[forms[column][0].get(name, 0.0) for name in model.hidden] for column in columns])
    weights = weights.reshape(len(columns), len(model.hidden))
    signs = np.array([each for each in itertools.product((-1.0, 0.0, 1.0), repeat=len(columns)) if any(each)])
    signs = signs.reshape(len(signs), len(columns))
    moves = model.stoichiometry(model.hidden) @ (signs @ weights).T
    signs = signs[(moves >= 0).all(axis=0) & moves.any(axis=0)]
    on_readings = np.zeros((len(signs), len(model.readings)))
    on_readings[:, columns] = signs
    return on_readings, signs @ weights, signs @ np.array([forms[column][1] for column in columns])


def relevant_species(model: Model) -> list[str]:
    """The hidden species on which the chance of later data can depend."""
    used = [each.propensity for each in model.reactions]
    used += [part for event in model.events for part in (event.condition, *dict(event.assignments).values())]
    used += [argument for reading in model.readings.values() for argument in reading.arguments]
    names = {name for each in model.reactions for name, _ in each.reactants}.union(*map(names_in, used))
    return [name for name in model.hidden if name in names]


def has_classes(model: Model) -> bool:
    """Whether the hidden states fall into a few classes, some of which no reaction leads back to.

    That is a random count which never changes, or a small one which can only fall.
    """
    for name in relevant_species(model):
        changes, law = model.stoichiometry([name]), model.initial[name]
        if not changes.any():
            is_fixed = isinstance(law, Formula) and not names_in(law.expression) & {*model.hidden}
            if not is_fixed:
                return True
        elif (changes <= 0).all() and 0 < _largest_start(model, law) <= _MOST_CLASSES:
            return True
    return False


def _largest_start(model: Model, law: InitialCount) -> float:
    if isinstance(law, Table):
        return max(law.counts)
    most = parts_of(law)[0]
    if names_in(most) & {*model.inputs}:  # it may be small in some series
        return 1.0
    is_known = getattr(law, "family", "") != "poisson" and names_in(most) <= model.parameters.keys()
    return float(evaluate(most, model.parameters)) if is_known else np.inf


def pinning_columns(model: Model, species: Sequence[str]) -> np.ndarray:
    """(reading, species): whether a value of the reading leaves only one count."""
    pins = np.zeros((len(model.readings), len(species)), bool)
    for column, reading in enumerate(model.readings.values()):
        if form := reading.linear_form(species):
            shown = [name for name, weight in form[0].items() if weight]
            pins[column] = [shown == [name] for name in species]
    return pins
