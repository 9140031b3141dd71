"""The memory that a step of the finite state projection works in, in parts by the module that fills each.

Nothing here outlives a step; what does is in `filter_state.py`. Compiled code cannot allocate, so a step that
runs out of space returns WORKSPACE_FULL, and the solver calls `double_capacity` and repeats it.

States are columns, with a row for each hidden species and then for each variable that events (triggered
assignments) set. An array of masses or rates has `lanes` entries for each state, side by side: one for each
parameter value.
"""

import numpy as np

from crnpf.base import limits
from crnpf.kernels.stops import Stops
from crnpf.model.model import Model
from crnpf.vector.arrays import IndexTable, Indices, Integers, Reals, Table, aligned
from crnpf.vector.lanes import WIDTH, padded
from crnpf.vector.struct import Struct

from ..kernels.masses import MassKernels, mass_kernels
from ..kernels.network import CompiledNetwork, NetworkKernels

MAX_UNPRUNED_STATES = 256  # a set that no reaction leaves is kept whole up to this size: pruning saves little

_FIRST_CAPACITY = 256  # states, for one lane
_FIRST_CAPACITY_WITH_LANES = 32  # each state then takes many times the memory
_MAX_CAPACITY = 4 * limits.EXACT_STATES  # a projection is wider than the distribution that pruning leaves
_MAX_NUMBERS = limits.ARRAY_VALUES // 10  # in one workspace; each thread has its own
_CHAIN_ENTRIES_PER_STATE = 8  # for each burst; it needs more than one if its mean depends on what it makes
_ARRAYS_BY_LANE = 9  # those with an entry for each state and lane, apart from the rates and the matrix


class Network(Struct):
    """What the steps need to know of the model. It never changes."""

    hidden_species: int  # how many rows of a state are counts
    rate_rows: int  # of `Projection.rates`
    rates_vary: bool  # some rate changes smoothly with time
    changes: Table  # (reaction, row of a state): the stoichiometry
    hidden_reactions: Integers  # those that change no observed count
    burst_rows: Integers  # for each of those: the row of `Projection.rates` with its mean burst size, or -1
    observable_reactions: Integers
    # Each observed jump has one or more outcomes: the different changes of the hidden state that go with it.
    first_outcome: Integers  # of each jump, and one past the last
    first_reaction: Integers  # of each outcome, in `outcome_reactions`
    outcome_reactions: Integers
    reset_rows: Integers  # of the accumulators
    first_reset_slot: int  # among the constants, of the flags that say which accumulators are due
    read_rows: Integers  # the counts that the readings depend on
    reads_variables: bool  # a reading depends on a variable that events set


class Projection(Struct):
    """The finite set of states of the present step. `projection.py` fills it."""

    capacity: int  # in states, of every array in the workspace
    size: int
    interior: int  # the first states, whose reactions have been followed. The rest, the boundary, absorb.
    layers: int  # of hidden reactions by which the set grows from the distribution's states
    soft_limit: int  # the number of states past which it grows only if it must
    largest: int  # the largest `size` since the caller last cleared this
    states: Table
    table: Indices  # a hash table of the states' positions
    rates: Table  # (reaction, state): the propensities, and after them the mean sizes of the bursts
    targets: IndexTable  # (hidden reaction, state): the state that it leads to, or -1
    invalid: Reals  # 1 where a propensity is negative or not finite; such a state absorbs
    # A state x is left out if it breaks `constraints @ x <= limits`, since it cannot meet the next readings.
    constraints: Table  # (constraint, row of a state)
    constraint_limits: Table  # (row of readings, constraint)


class Uniformized(Struct):
    """The matrix P = I + Q / rate, as the kernel `masses.poisson_sum` takes it; see `uniformization.py`."""

    rate: Reals  # for each lane, the largest rate at which a state is left
    max_rate: float  # over the lanes
    diagonal: Reals
    offsets: Indices
    sources: Indices
    probabilities: Reals
    filled: Indices  # for each state, where its next inflow goes while the matrix is built
    term_buffers: Table  # two rows, used in turn
    terms: int  # the number of terms in the last Poisson sum
    in_logs: bool  # whether that was summed in logarithms


class Chains(Struct):
    """The part of P that bursts make, as `masses.poisson_sum` takes it; see `bursts.py`."""

    length: int  # the entries of all the chains, end to end
    states: Indices
    shares: Table  # (STARTS or STOPS or GOES_ON, entry)
    inflow: Reals  # scratch, for each state


class Prediction(Struct):
    """The mass at the end of the step, before any observation. Either propagator fills it.

    Masses are logarithms, and lack a factor exp(-poisson_mean - common_loss * span) that all states share.
    """

    span: float  # the length of the step
    log_mass: Reals
    poisson_mean: Reals  # for each lane, like the next five: the uniformization rate times the span
    common_loss: Reals  # the rate at which even the slowest state loses mass
    total: Reals  # in the interior
    escaped: Reals  # to the boundary
    lost: Reals  # a bound on all the mass that this step failed to account for
    entropy: Reals
    # No reaction leaves the set, and each of its states has its mass to a relative precision.
    is_complete: bool
    was_shortened: bool  # because the set grew too large
    is_implicit: bool
    implicit_cost: float  # of one implicit step, in operations for each state


class Update(Struct):
    """The mass after the observation, before it is pruned. `update.py` fills it."""

    outcomes: int  # how many the observation has: more than one only for an observed jump
    log_factors: Table  # (outcome, state of the projection): the log of its propensity or density
    targets: IndexTable  # (outcome, state of the projection): its position in `states`, or -1
    size: int
    states: Table
    log_mass: Reals
    kept_as: Indices  # each state's position in the new distribution, or -1 if it was pruned
    total: Reals  # the log of the total mass, for each lane
    entropy: Reals  # of the normalized distribution, for each lane


class Workspace(Struct):
    """One thread's memory, for one number of lanes. Several filters may take turns in it."""

    lanes: int
    kernels: NetworkKernels
    masses: MassKernels
    stops: Stops
    signals: Integers  # through which another thread cancels the solve
    network: Network
    projection: Projection
    matrix: Uniformized
    chains: Chains
    prediction: Prediction
    update: Update

    scratch: Reals  # for each state and lane
    sums: Reals  # scratch, for each lane
    unused: Reals  # takes the output of a kernel that nothing reads
    operations_before: float  # the filter's count of operations, when the step could last be taken back
    capacity_needed: int  # goes with the status DISTRIBUTION_FULL
    culprit: Reals  # goes with INVALID_STATE: the state, and then its lane


def new_workspace(
    model: Model, compiled: CompiledNetwork, stops: Stops, lanes: int, signals: np.ndarray
) -> Workspace:
    """Return a small workspace, which grows as the solves need."""

    def by_lane(*names: str) -> dict[str, np.ndarray]:
        return {name: np.zeros(padded(lanes)) for name in names}

    network = _describe_network(model, compiled)
    workspace = Workspace(
        lanes=lanes,
        kernels=compiled.kernels,
        masses=mass_kernels(lanes, bool(model.bursts)),
        stops=stops,
        signals=signals,
        network=network,
        projection=Projection(),
        matrix=Uniformized(**by_lane("rate")),
        chains=Chains(),
        prediction=Prediction(
            **by_lane("poisson_mean", "common_loss", "total", "escaped", "lost", "entropy")
        ),
        update=Update(**by_lane("total", "entropy")),
        culprit=np.zeros(network.changes.shape[1] + 1),
        **by_lane("sums", "unused"),
    )
    _allocate(workspace, _FIRST_CAPACITY if lanes == 1 else _FIRST_CAPACITY_WITH_LANES)
    return workspace


def _describe_network(model: Model, compiled: CompiledNetwork) -> Network:
    changes = np.zeros((len(model.reactions), len(model.hidden) + len(model.variables)))
    changes[:, : len(model.hidden)] = model.stoichiometry(model.hidden)
    jumps = [_outcomes(reactions, changes) for reactions in compiled.structure.jump_groups.values()]
    outcomes = [outcome for jump in jumps for outcome in jump]
    is_observable = model.stoichiometry(model.observed).any(axis=1)
    # The rows of rates: each reaction's propensity, and then the mean size of each burst.
    has_a_mean = np.array([bool(each.burst) for each in model.reactions], bool)
    rows_of_means = has_a_mean.size + np.cumsum(has_a_mean) - 1
    burst_rows = np.where([each in model.bursts for each in model.reactions], rows_of_means, -1)
    return Network(
        rate_rows=has_a_mean.size + int(has_a_mean.sum()),
        burst_rows=burst_rows[~is_observable],
        hidden_species=len(model.hidden),
        rates_vary=model.drifts,
        changes=changes,
        hidden_reactions=np.flatnonzero(~is_observable),
        observable_reactions=np.flatnonzero(is_observable),
        first_outcome=np.cumsum([0, *map(len, jumps)]),
        first_reaction=np.cumsum([0, *map(len, outcomes)]),
        outcome_reactions=np.array([reaction for outcome in outcomes for reaction in outcome], np.int64),
        reset_rows=np.array([model.hidden.index(name) for name in model.resets], np.int64),
        first_reset_slot=compiled.structure.first_given + len(model.inputs),
        read_rows=np.flatnonzero([name in model.names_in_readings for name in model.hidden]),
        reads_variables=bool(model.names_in_readings & {*model.variables}),
    )


def _outcomes(reactions: list[int], changes: np.ndarray) -> list[list[int]]:
    """Group the reactions of one observed jump by what they do to the hidden state."""
    outcomes: dict[bytes, list[int]] = {}
    for reaction in reactions:
        outcomes.setdefault(changes[reaction].tobytes(), []).append(reaction)
    return list(outcomes.values())


def double_capacity(workspace: Workspace) -> bool:
    """Replace the arrays by empty ones for twice as many states. Return False if that would pass a limit."""
    capacity = 2 * workspace.projection.capacity
    reactions, rows = workspace.network.changes.shape
    arrays_by_lane = reactions + workspace.network.hidden_reactions.size + _ARRAYS_BY_LANE
    if capacity > _MAX_CAPACITY or capacity * (2 * rows + workspace.lanes * arrays_by_lane) > _MAX_NUMBERS:
        return False
    _allocate(workspace, capacity)
    return True


def _allocate(workspace: Workspace, capacity: int) -> None:
    network = workspace.network
    projection = workspace.projection
    matrix = workspace.matrix
    update = workspace.update
    rows = network.changes.shape[1]
    hidden = network.hidden_reactions.size
    outcomes = np.diff(network.first_outcome).max(initial=1)
    width = capacity + 2 * WIDTH  # kernels read and write whole vectors past the last state
    entries = width * workspace.lanes

    projection.capacity = capacity
    projection.states, update.states = np.zeros((2, rows, width))
    projection.table = np.empty(2 * capacity, np.int32)
    projection.rates = aligned((network.rate_rows, entries))
    projection.targets = np.zeros((hidden, width), np.int32)
    matrix.offsets, matrix.filled, update.kept_as = np.zeros((3, width), np.int32)
    matrix.sources = np.zeros(hidden * width, np.int32)
    matrix.probabilities = aligned((hidden * entries,))
    matrix.term_buffers = aligned((2, entries))
    chain_entries = _CHAIN_ENTRIES_PER_STATE * np.count_nonzero(network.burst_rows >= 0) * width
    workspace.chains.states = np.zeros(chain_entries, np.int32)
    workspace.chains.shares = np.zeros((3, chain_entries))
    workspace.chains.inflow = aligned((width,))
    update.log_factors = aligned((outcomes, entries))
    update.targets = np.zeros((outcomes, width), np.int32)
    matrix.diagonal, projection.invalid, workspace.scratch = aligned((3, entries))
    workspace.prediction.log_mass, update.log_mass = aligned((2, entries))
