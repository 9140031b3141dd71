"""Estimate from the rate equations how busy a network is, and how long a tau-leaping step may be.

These are rough figures for advice, and enter no result. Events are left out, and the inputs keep their first
values. `engines/advice.py` and `crnpf.simulate` use them.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from .expression import CLOCK, Number, evaluate, names_in
from .initial import draw_initial
from .model import Model
from .steps import Draws

_MAX_CHANGE = 0.2  # of a count in one Euler step, relative to the count plus 1
_MIN_STEPS, _MAX_STEPS = 20, 400  # of Euler's method; after the last, the rates are taken to stay as they are
_MAX_PROPENSITIES = 20_000  # evaluated in all, which takes a fraction of a second
_MAX_LENGTHENING = 1.25  # of a mean lifetime by steps, without a warning
STEPS_PER_LIFETIME = 10  # that are advised; a lifetime is then 5% too long


class Outlook(NamedTuple):
    """What the rate equations say of a stretch of time, for each of some parameter values."""

    firings: np.ndarray  # in one path
    # The highest rate at which a reaction changes, per molecule, a count that it depends on.
    fastest: np.ndarray
    peaks: np.ndarray  # the highest counts, as (parameter value, species)


def first_state(model: Model, drawn: Mapping[str, np.ndarray], start: Mapping[str, float]) -> dict[str, Any]:
    """Return the parameters and one initial state for each of the `drawn` values, by name."""
    size = max(map(np.size, drawn.values()), default=1)
    state = {
        **model.parameters,
        **start,
        **draw_initial(model, drawn, {}, start, size, np.random.default_rng(0))[0],
    }
    return state | {name: np.broadcast_to(state[name], size) for name in model.species}


def propensities(model: Model, state: Mapping[str, Any]) -> np.ndarray:
    """Return the propensities as (parameter value, reaction), with 0 for any that is invalid."""
    size = len(state[model.species[0]])
    rates = np.column_stack(
        [np.broadcast_to(evaluate(each.propensity, state), size) for each in model.reactions]
    )
    return np.where(np.isfinite(rates) & (rates > 0), rates, 0.0)


def outlook(model: Model, state: Mapping[str, Any], span: float) -> Outlook:
    """Follow the rate equations from a `first_state` for the time `span`, by Euler's method."""
    changes = model.stoichiometry()
    involved = [names_in(each.propensity) for each in model.reactions]
    feeds_back = np.array([[name in names for name in model.species] for names in involved]) & (changes != 0)
    reactions, species = np.nonzero(feeds_back)
    peaks = counts = np.column_stack([state[name] for name in model.species]).astype(float)
    elapsed, firings, fastest = np.zeros((3, len(counts)))
    for _ in range(int(np.clip(_MAX_PROPENSITIES / len(model.reactions), _MIN_STEPS, _MAX_STEPS))):
        now = {**state, **dict(zip(model.species, counts.T, strict=True)), CLOCK: state[CLOCK] + elapsed}
        rates = propensities(model, now)
        per_molecule = (rates[:, reactions] / np.maximum(counts[:, species], 1)).max(axis=1, initial=0)
        sizes = [
            np.broadcast_to(evaluate(each.burst or Number(1.0), now), len(counts)) for each in model.reactions
        ]
        drift = rates * np.nan_to_num(np.column_stack(sizes), posinf=0.0) @ changes
        pace = np.maximum((np.abs(drift) / (1 + counts)).max(axis=1) / _MAX_CHANGE, _MIN_STEPS / span)
        step = np.minimum(1 / pace, span - elapsed)
        counts = np.maximum(counts + drift * step[:, None], 0.0)
        elapsed, firings = elapsed + step, firings + step * rates.sum(axis=1)
        fastest, peaks = np.maximum(fastest, per_molecule), np.maximum(peaks, counts)
        if (elapsed >= span).all():
            break
    return Outlook(firings + (span - elapsed) * rates.sum(axis=1), fastest, peaks)


def lifetime_warnings(model: Model, state: Mapping[str, Any], step: float) -> Iterator[str]:
    """Warn if steps of this length make a molecule live much longer, in the first path of `state`.

    A molecule that leaves at the rate r stays for a geometric number of whole steps h. Its mean lifetime is
    then h / (1 - exp(-r h)) in place of 1 / r. That alters no count unless some reaction makes the species.
    """
    rates = {}
    made = {name for each in model.reactions for name, _ in each.products if each.change(name) > 0}
    for name, exits in Draws.of(model.reactions).exits.items():
        present = {**state, name: np.maximum(state[name], 1.0)}
        total = sum(np.ravel(evaluate(each.propensity, present))[0] for each in exits)
        if 0 < total < np.inf and name in made:
            rates[name] = total / np.ravel(present[name])[0]
    name = max(rates, key=rates.__getitem__, default="")
    if name and (in_steps := step / -np.expm1(-rates[name] * step)) > _MAX_LENGTHENING / rates[name]:
        yield (
            f"steps of {step:.3g} lengthen the mean lifetime of {name} from {1 / rates[name]:.3g} to "
            f"{in_steps:.3g}, since nothing leaves within the step in which it came; unless the step is "
            f"part of the model, use --step {1 / (STEPS_PER_LIFETIME * rates[name]):.1g}"
        )
