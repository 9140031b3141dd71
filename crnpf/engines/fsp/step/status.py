"""The codes that the steps of the finite state projection return, since compiled code cannot raise errors.

`solve/solver.py` acts on them: it allocates more memory, takes an implicit step, or ends the solve.
"""

from crnpf.base import limits
from crnpf.base.errors import TooLarge

ARRIVED = 0  # at the stop: the next time at which the solver must halt
IN_PROGRESS = 1  # nothing is wrong
WORKSPACE_FULL = 2  # repeat the step with a larger workspace
DISTRIBUTION_FULL = 3  # repeat it with capacity for `Workspace.capacity_needed` states in the distribution
INVALID_STATE = 4  # the model is undefined in the state `Workspace.culprit`
TOO_MANY_STATES = 5
TOO_MUCH_WORK = 6
CANCELLED = 7
STIFF = 8  # an implicit step should be tried
NOT_STATIONARY = 9  # no stationary distribution was found


def too_large(refusal: int, where: str = "") -> TooLarge:
    """Return the error for a solve that passed a limit, whose status code is `refusal`.

    `where` goes into the message, after the cause.
    """
    if refusal == NOT_STATIONARY:
        return TooLarge.because(
            f"finds that the model does not settle{where}, so it has no stationary start: its counts keep "
            f"growing or moving within {limits.EXACT_STATES:,} states, and if they do settle beyond those",
            separator=",",
        )
    if refusal == TOO_MANY_STATES:
        return TooLarge.because(
            f"would need more hidden states than its limit of {limits.EXACT_STATES:,}{where}"
        )
    return TooLarge.because(f"would need more than its limit of {limits.EXACT_WORK:.0e} operations{where}")
