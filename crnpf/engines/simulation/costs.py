"""What simulation costs on a typical processor.

Budgets use these figures, so that no decision reads a clock.
"""

from crnpf.model.model import Model

_SECONDS_PER_EVENT = 2e-9
_SECONDS_PER_PROPENSITY = 3e-10  # every event computes them all
_SECONDS_PER_DRAW = 5e-9  # of one reaction's firings in a tau-leaping step, or of its noise


def seconds_per_event(model: Model) -> float:
    """Return the cost of one event of one path or, in a model with steps, of one step."""
    if model.step:
        return _SECONDS_PER_DRAW * sum(1 + bool(reaction.noise) for reaction in model.reactions)
    return _SECONDS_PER_EVENT + _SECONDS_PER_PROPENSITY * len(model.reactions)
