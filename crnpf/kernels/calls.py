"""Declare the arguments of a network's kernels, for the code that builds them and the code that calls them.

A `state` has one row for each of `Structure.rows`, and one column for each of the `size` particles.
`constants` holds what all particles share: `Structure.inputs`, and then the terms that `prepare` computes
from those. A *stop* is a time at which the engine halts, and an *interval* is the time up to the next.
`stream` and `generators` are the states of a `Stream` and a `FastStream` of random numbers.

A log weight of -inf marks a dead particle, which no kernel moves or checks. A particle that reaches an
invalid state, such as one with a negative propensity, stays in it with a log weight of NaN.
"""

from ..vector.arrays import Integers, Reals, Table
from ..vector.declaration import declare

# Bits of what `judge_window` returns.
TOO_WIDE, SWITCHES = 1, 2

# Bits of what `leap` returns.
MORE, TROUBLE = 1, 2

# The rows of a `work` table, which holds packed particles: the unfinished ones, gathered side by side. ORIGIN
# is a particle's column before packing, and the state takes the rows from STATE on.
LOG_WEIGHT, TIME_LEFT, ORIGIN, STATE = range(4)


@declare
def prepare(constants: Reals, fill: int) -> None:
    """If `fill`, compute the terms that all particles share. Return the length that `constants` needs."""


@declare
def rates(state: Table, size: int, constants: Reals, out: Table) -> None:
    """Write the propensities to `out`, as (reaction, particle)."""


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
    """Fire each particle's next hidden reaction, if it comes in time. Return how many have time left.

    A positive `span` starts an interval of that length, and seeds the `generators` from the `stream`. With 0
    the particles go on with their `time_left`.
    """


@declare
def leap(
    state: Table,
    log_weight: Reals,
    size: int,
    constants: Reals,
    stream: Integers,
    generators: Integers,
    work: Table,
) -> None:
    """Take each particle through its next step of tau-leaping, if that ends within the interval.

    Returns the bit MORE if any particle has time left, and TROUBLE if any is invalid or has exploded. One
    whose count has grown past all bounds gets a log weight of +inf.
    """


@declare
def update(state: Table, log_weight: Reals, size: int, constants: Reals, stream: Integers) -> None:
    """Apply what happens at a stop. Each kind of stop has a kernel with these arguments."""


@declare
def derive(state: Table, size: int, constants: Reals, out: Table) -> None:
    """Write the derived quantities to `out`, as (quantity, particle)."""


@declare
def judge_window(state: Table, per_lane: Reals, size: int, constants: Reals) -> None:
    """Test a window of time, and return the bits TOO_WIDE and SWITCHES.

    TOO_WIDE means that the bounds on the rates are loose, and SWITCHES that a rate or an event's condition
    may be discontinuous in the window. The window runs from FROM to UNTIL in `constants`. `per_lane` has the
    particles' log weights or, in the exact solver, the values of the parameters.
    """


@declare
def cull(work: Table, size: int, constants: Reals) -> None:
    """Kill the packed particles whose counts have grown far beyond every reading. Return how many."""


@declare
def pack(state: Table, log_weight: Reals, time_left: Reals, origin: Reals, size: int, work: Table) -> None:
    """Gather the particles that have time left in `work`, which may be their source. Return how many."""


@declare
def unpack(state: Table, log_weight: Reals, size: int, work: Table) -> None:
    """Copy the particles from `work` back to the columns that they came from."""
