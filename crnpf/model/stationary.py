"""The network whose long-run law a stationary start is."""

from dataclasses import replace

from .expression import CLOCK, Expression, Name, affine, names_in, substitute
from .growth import bounded_species
from .model import Model
from .reaction import Reaction

HELD_CLOCK = "@held time"  # an input of that network


def held_network(model: Model) -> Model:
    """The clock stands still, no event fires, and nothing is seen or tallied."""
    held = {CLOCK: Name(HELD_CLOCK), **model.variables}
    tallies = _tallies(model)
    reactions = [
        replace(
            each,
            products=tuple(side for side in each.products if side[0] not in tallies),
            law=substitute(each.law, held),
            noise=each.noise and substitute(each.noise, held),
        )
        for each in model.reactions
    ]
    return replace(
        model,
        reactions=tuple(reactions),
        inputs=(*model.inputs, HELD_CLOCK),
        negative_inputs=(*model.negative_inputs, HELD_CLOCK),
        stationary=False,
        observed=(),
        readings={},
        resets=(),
        derived={},
        events=(),
        variables={},
    )


def _tallies(model: Model) -> set[str]:
    """Species that only count reactions: one that is reset, or one that is observed and has no bound."""
    used = set().union(*(names_in(each.propensity) | dict(each.reactants).keys() for each in model.reactions))
    endless = {*model.observed} - {*bounded_species(model)} if model.observed else set()
    return {*model.resets, *endless} - used


def is_linear(model: Model) -> bool:
    """Whether every propensity is, in the counts. Nothing then feeds back to make a second, distant mode."""
    return all(_is_linear(each, {*model.species}) for each in model.reactions)


def _is_linear(reaction: Reaction, species: set[str]) -> bool:
    lines: list[tuple[Expression, Expression] | None] = [
        affine(reaction.propensity, name) for name in names_in(reaction.propensity) & species
    ]
    return all(line and not names_in(line[0]) & species for line in lines)
