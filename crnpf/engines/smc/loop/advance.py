"""The main loop of the particle filter: Algorithm 1 of Rathinam and Yu (arXiv:2010.04346).

Each turn resamples if that is due, propagates the particles to the next *stop* (a time at which the filter
halts), weights them by what was observed there, and records the results. On readings alone, this is a
bootstrap filter. Unknown parameters (the paper's Algorithm 5) and past states (Algorithm 6) are just more
components of a particle, so one loop serves all three.

`population.py` calls `advance` for one large filter, and `many.py` calls `steps` for each of many small ones.
A `Run` is one thread's view of a filter.
"""

from crnpf.vector.jit import entry, helper
from crnpf.vector.team import RUNNING, STATUS

from .alive import repeat_if_too_few_fit
from .propagation import evolve, plan_interval, update_at_stop
from .recording import record
from .resampling import resample_if_due
from .state import Run
from .weights import combine_tiles


@helper
def step(run: Run) -> None:
    """Go on to the next stop, or to a check of the weights on the way there."""
    plan_interval(run)
    resample_if_due(run)
    evolve(run)
    update_at_stop(run)
    if combine_tiles(run) and not repeat_if_too_few_fit(run):
        record(run)


@helper
def steps(run: Run, last: int) -> None:
    """Go on up to and including the stop `last`, unless the run is stopped."""
    while run.recorded < last and run.signals[STATUS] == RUNNING:
        step(run)


@entry
def advance(run: Run, last: int) -> None:
    """Do `steps` for a caller in Python. Every thread of the filter calls this with its own `run`."""
    steps(run, last)
