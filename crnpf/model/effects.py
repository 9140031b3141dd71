"""Give each series its own draws of the random effects, at random or at given normal quantiles.

A *random effect* is a parameter whose value holds a draw, as in `k: lognormal(log(typical), spread)`. A path
keeps each draw among the variables of its state, so simulation and particle filters carry it as they do any
other hidden value. To integrate over a continuous draw, the engines work in its *normal quantile*: z with
Phi(z) = F(value), which is standard normal whatever the distribution F and its arguments are.
"""

from collections.abc import Callable, Iterable

import numpy as np

from ..base.errors import RunError
from .counts import Values
from .distribution import Dimensions, Distribution
from .draws import Draw
from .expression import Expression, evaluate, names_in
from .model import Model

# Takes the position of a draw and its distribution, with valid arguments. Returns its values.
Chooser = Callable[[int, Distribution], np.ndarray]


def choose_effects(model: Model, known: Values, choose: Chooser) -> dict[str, np.ndarray]:
    """Return the values that `choose` gives each draw in turn, by name.

    `known` has the parameters and the inputs at the start. Invalid arguments raise a RunError.
    """
    chosen: dict[str, np.ndarray] = {}
    for position, draw in enumerate(model.effect_draws):
        with np.errstate(all="ignore"):
            chosen[draw.name] = np.asarray(choose(position, _distribution(draw, {**known, **chosen})), float)
    return chosen


def draw_effects(
    model: Model, known: Values, size: Dimensions, rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Draw `size` values of each draw of the random effects, unless `known` has them already."""
    if all(draw.name in known for draw in model.effect_draws):
        return {}
    try:
        return choose_effects(model, known, lambda _, distribution: distribution.draw(rng, size))
    except ValueError as error:  # NumPy refuses a count that is too large
        raise RunError(f"the random effects {', '.join(model.effects)} cannot be drawn: {error}") from None


def at_normal_quantiles(distribution: Distribution, z: np.ndarray) -> np.ndarray:
    """Return the values of a continuous distribution. A limiting case, with all its mass at a point, too."""
    values = distribution.from_normal_quantiles(z)
    if (is_degenerate := np.isnan(values)).any():
        mean = distribution.evaluate(distribution.MEAN)
        return np.where(
            is_degenerate, np.where(np.isnan(mean), getattr(distribution, "mean", 0.0), mean), values
        )
    return values


def effect_variables(model: Model, known: Values) -> dict[str, np.ndarray]:
    """Return `Model.effect_variables` by name, given the draws, the parameters and the first inputs."""
    values = {**model.parameters, **known}
    return {name: evaluate(model.variables[name], values) for name in model.effect_variables}


def first_values(model: Model, known: Values) -> np.ndarray:
    """Return the random effects along a last axis, given the `effect_variables` and the parameters."""
    values = {**model.parameters, **known}
    return np.stack(
        np.broadcast_arrays(*(evaluate(model.derived[name], values) for name in model.effects)), -1
    )


def continuous_effects_in(model: Model, expressions: Iterable[Expression]) -> list[str]:
    """Return the random effects on whose continuous draws the `expressions` depend, also through events."""
    names = set().union(*map(names_in, expressions))
    sources = [*model.variables.items(), *(each for event in model.events for each in event.assignments)]
    while further := set().union(*(names_in(tree) for name, tree in sources if name in names)) - names:
        names |= further
    for draw in reversed(model.effect_draws):
        if draw.name in names and draw.distribution.is_continuous():
            names.update(*map(names_in, draw.parts))
    draws = (draw for draw in model.effect_draws if draw.name in names and draw.distribution.is_continuous())
    return list(dict.fromkeys(draw.parameter for draw in draws))


def _distribution(draw: Draw, known: Values) -> Distribution:
    """Return a draw's distribution. Where an `if` passes it over, invalid arguments are replaced."""
    family = draw.distribution
    *arguments, is_used = np.broadcast_arrays(*(evaluate(part, known) for part in draw.parts))
    is_valid = (family(*arguments).evaluate(family.VALID) != 0) & ~np.isnan(arguments).any(axis=0)
    if is_valid.all():
        return family(*arguments)
    if (has_failed := ~is_valid & (is_used != 0)).any():
        given = ", ".join(f"{each[has_failed][0]:g}" for each in arguments)
        raise RunError(
            f"in the random effect {draw.parameter}, {draw.family} needs {family.NEEDS}, but gets ({given})"
        )
    # Every family accepts 1 for each argument, but two ends must differ.
    stand_ins = [2.0 if name == "high" else 1.0 for name in family.argument_names()]
    return family(*(np.where(is_valid, *pair) for pair in zip(arguments, stand_ins, strict=True)))
