"""Explain a state in which a kernel found a propensity that cannot be."""

import math
from collections.abc import Mapping

from ..base.errors import RunError
from .expression import evaluate, names_in
from .model import Model


def propensity_error(model: Model, values: Mapping[str, float], when: str) -> RunError:
    """`values` holds every count and parameter. The rules are those of kernels/propensities.py."""
    for reaction in model.reactions:
        rate = float(evaluate(reaction.propensity, values))
        lacking = [name for name, needed in reaction.reactants if values[name] < needed]
        emptied = [name for name in lacking if values[name] + reaction.change(name) < 0]
        if rate < 0:
            cause = f"is negative ({rate:g})"
        elif rate > 0 and emptied:
            cause = f"is {rate:g}, so that firing would drive the count of {emptied[0]} below zero"
        elif not lacking and not math.isfinite(rate):
            cause = f"is not finite ({rate})"
        else:
            continue
        involved = names_in(reaction.propensity) | dict(reaction.reactants).keys()
        state = _state(model, values, involved)
        return RunError(f"the propensity of reaction {reaction} {cause} in the state {state}, {when}")
    return RunError(f"the total propensity is not finite in the state {_state(model, values, set())}, {when}")


def _state(model: Model, values: Mapping[str, float], involved: set[str]) -> str:
    species = [name for index, name in enumerate(model.species) if index < 10 or name in involved]
    parameters = [name for name in model.priors if name in involved]
    return ", ".join(f"{name}={values[name]:.15g}" for name in species + parameters)
