"""The arguments of a network's kernels.

A `state` has one row for each of `Structure.rows`, and one column per particle. A log weight of -inf
marks a dead particle, which no kernel moves or checks. A particle that meets something impossible
stops in that state, with a log weight of NaN.
"""

from ..vector.arrays import Integers, Reals, Table
from ..vector.declaration import declare

# Bits of what `judge_window` returns.
TOO_WIDE, SWITCHES = 1, 2

# Bits of what `leap` returns.
MORE, TROUBLE = 1, 2

# Rows of a work array. The state follows them.
LOG_WEIGHT, TIME_LEFT, ORIGIN, STATE = range(4)


@declare
def prepare(constants: Reals, fill: int) -> None:
    """Compute the terms that all particles share from the inputs. Returns the length of `constants`."""


@declare
def rates(state: Table, size: int, constants: Reals, out: Table) -> None:
    """Every reaction's propensity."""


@declare
def step(
    state: Table,
    log_weight: Reals,
    time_left: Reals,
    size: int,
    span: float,
    constants: Reals,
    stream: Integers,
    generators: Integers,
) -> None:
    """Each particle's next hidden event, if it comes in time. Returns how many have time left.

    A positive `span` starts an interval, and seeds the `generators` from the `stream`. With 0 the
    particles go on with their `time_left`.
    """


@declare
def leap(
    state: Table,
    log_weight: Reals,
    size: int,
    constants: Reals,
    stream: Integers,
    generators: Integers,
    samplers: Integers,
    work: Table,
) -> None:
    """In a model with steps: each particle's next one, if it ends in time.

    Returns whether any has MORE time left, and whether there is TROUBLE. A particle whose count has grown
    past all bounds gets a log weight of +inf.
    """


@declare
def update(state: Table, log_weight: Reals, size: int, constants: Reals, stream: Integers) -> None:
    """What happens at a stop: the start, a jump, a row of readings, or a reset."""


@declare
def derive(state: Table, size: int, constants: Reals, out: Table) -> None:
    """Every derived quantity."""


@declare
def judge_window(state: Table, per_lane: Reals, size: int, constants: Reals) -> None:
    """Whether the bounds on the propensities are TOO_WIDE, and whether anything SWITCHES in the window.

    `per_lane` has the particles' log weights or, in the exact solver, the values of the parameters.
    """


@declare
def cull(work: Table, size: int, constants: Reals) -> None:
    """End the particles that have grown far beyond every reading. Returns how many."""


@declare
def pack(state: Table, log_weight: Reals, time_left: Reals, origin: Reals, size: int, work: Table) -> None:
    """Gather the particles that have time left in `work`, which may be their source. Returns how many."""


@declare
def unpack(state: Table, log_weight: Reals, size: int, work: Table) -> None:
    """Copy the particles from `work` back to their origins."""
