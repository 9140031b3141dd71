"""The exact law of a small model with steps, by listing every outcome. It shares no code with the kernels."""

import itertools
import math
from collections import defaultdict

import numpy as np
from scipy import stats

from crnpf.model.expression import CLOCK, evaluate

_NOTHING = 1e-13  # a chance that is left out


def values_at(model, state, time, **more):
    return {**model.parameters, **dict(zip(model.species, state, strict=True)), CLOCK: time, **more}


def rate(reaction, values):
    is_possible = all(values[name] >= needed for name, needed in reaction.reactants)
    return float(evaluate(reaction.propensity, values)) if is_possible else 0.0


def _poisson(reaction, mean):
    counts = range(int(stats.poisson.isf(_NOTHING, mean)) + 1 if mean else 1)
    return [([(reaction, count)], stats.poisson.pmf(count, mean)) for count in counts]


def _multinomial(reactions, rates, count, length):
    if not sum(rates):
        return [([], 1.0)]
    leaves = -math.expm1(-length * sum(rates) / count)
    chances = [*(leaves * each / sum(rates) for each in rates), 1 - leaves]
    outcomes = []
    for fired in itertools.product(range(count + 1), repeat=len(reactions)):
        if sum(fired) <= count:
            every = [*fired, count - sum(fired)]
            ways = math.factorial(count) / math.prod(map(math.factorial, every))
            chance = ways * math.prod(p**k for p, k in zip(chances, every, strict=True))
            outcomes.append((list(zip(reactions, fired, strict=True)), chance))
    return outcomes


def one_step(model, state, time, length, **more):
    """Each next state, with its chance times that of no observed jump meanwhile."""
    values, silence = values_at(model, state, time, **more), 1.0
    groups, exits = [], defaultdict(list)
    for reaction in model.reactions:
        lowered = [name for name in model.species if reaction.change(name) < 0]
        if any(map(reaction.change, model.observed)):
            silence *= math.exp(-rate(reaction, values) * length)
        elif lowered:
            (name,) = lowered
            exits[name].append(reaction)
        else:
            groups.append(_poisson(reaction, rate(reaction, values) * length))
    for name, reactions in exits.items():
        groups.append(
            _multinomial(reactions, [rate(each, values) for each in reactions], values[name], length)
        )
    law = {state: silence}
    for outcomes in groups:
        moves = [
            (
                np.array([sum(each.change(name) * k for each, k in fired) for name in model.species], int),
                chance,
            )
            for fired, chance in outcomes
        ]
        law = moved(law, lambda state, moves=moves: [(tuple((state + by).tolist()), p) for by, p in moves])
    return law


def moved(law, outcomes):
    after, least = defaultdict(float), _NOTHING * sum(law.values())
    for state, mass in law.items():
        for target, chance in outcomes(state) if mass > least else ():
            after[target] += mass * chance
    return after


def through(model, law, times, **more):
    """In the steps between these times."""
    for start, end in itertools.pairwise(times):
        law = moved(law, lambda state, at=(start, end - start): one_step(model, state, *at, **more).items())
    return law


def weighed(law, factor):
    return {state: mass * factor(state) for state, mass in law.items()}


def moments(law):
    """The total mass, and the mass times each count."""
    states, masses = np.array(list(law)), np.array(list(law.values()))
    return np.concatenate([[masses.sum()], masses @ states])
