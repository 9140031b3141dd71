"""What simulation costs on a typical processor.

Budgets use these figures, so that no decision reads a clock.
"""

from crnpf.model.model import Model

# What a stop (a time at which a filter halts) costs: for the filter, and for each of its particles.
SECONDS_PER_STOP = 4e-7
SECONDS_PER_PARTICLE_AND_STOP = 1e-8
_SECONDS_PER_FIRING = 2e-9
_SECONDS_PER_PROPENSITY = 3e-10  # every firing computes them all
_SECONDS_PER_DRAW = 5e-9  # of one reaction's firings in a tau-leaping step, or of its noise


def seconds_per_firing(model: Model) -> float:
    """Return the seconds for one firing in one path or, with tau-leaping, for one step."""
    if model.step:
        return _SECONDS_PER_DRAW * max(
            sum(1 + bool(each.noise) + 2 * bool(each.burst) for each in model.reactions), 1
        )
    return _SECONDS_PER_FIRING + _SECONDS_PER_PROPENSITY * len(model.reactions)
