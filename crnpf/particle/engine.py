"""The filter's loop.

Unknown parameters (the paper's Algorithm 5) and past states (Algorithm 6) are just more rows of the
particles, so this one loop serves all three of its schemes.
"""

from ..vector.jit import entry, helper
from ..vector.team import RUNNING, STATUS
from .legs import evolve, plan_leg, update_at_stop
from .recording import record
from .resampling import resample_if_due
from .retries import retry_if_starved
from .state import Run
from .weighing import normalize


@helper
def step(run: Run) -> None:
    """Algorithm 1: on to the next stop, or to a check of the weights on the way there."""
    plan_leg(run)
    resample_if_due(run)
    evolve(run)
    update_at_stop(run)
    if normalize(run) and not retry_if_starved(run):
        record(run)


@helper
def steps(run: Run, last: int) -> None:
    while run.recorded < last and run.signals[STATUS] == RUNNING:
        step(run)


@entry
def advance(run: Run, last: int) -> None:
    """Go on up to and including the stop `last`. Every thread runs this."""
    steps(run, last)
