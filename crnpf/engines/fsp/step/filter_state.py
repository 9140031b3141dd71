"""What one filter carries from each step of the finite state projection to the next.

A `FilterState` is the filtering distribution, with the bookkeeping that continues it: how much may be
dropped, how far it has come in time, and whether implicit steps pay. `advance.step` moves it, and
`solve/forward.py` starts, copies and abandons it. Arrays have one entry for each lane, that is, for each
parameter value. A *stop* is a time at which the solver must halt, mostly for an observation.
"""

import numpy as np

from crnpf.model.model import Model
from crnpf.vector.arrays import Reals, Table
from crnpf.vector.jit import copy, fill, helper, log_add
from crnpf.vector.lanes import WIDTH
from crnpf.vector.struct import Struct

from ..kernels import masses
from ..kernels.network import CompiledNetwork
from .workspace import Workspace

# The values of `Position.half`, which the kernels use as a sign.
FIRST_HALF, WHOLE, SECOND_HALF = -1, 0, 1

_FIRST_LAYERS = 4  # of the projection; later steps adapt the number


class Distribution(Struct):
    """The distribution of the hidden state, given the data so far."""

    size: int
    capacity: int
    states: Table  # (component, state)
    log_mass: Reals  # normalized; lanes lie side by side for each state
    log_likelihood: Reals  # of the series so far: the log of the unnormalized total mass
    heaviest: int  # the most probable state in the first lane
    largest: int  # the largest `size` so far
    is_abandoned: bool  # it has no states left, and only passes the remaining stops


class Truncation(Struct):
    """How much mass may be dropped, and how much was. Losses are logarithms, in units of likelihood."""

    log_thresholds: Reals  # for each stop: the log of the share of the mass that may be dropped on the way
    log_threshold: float  # of the present step
    # The share of each state's mass that the Poisson sum may omit, if no reaction leaves the set.
    poisson_sum_error: float
    lost: Reals  # since the last stop
    pruned: Reals  # by the last step. If that ended at a stop, this counts towards the next one.
    layers: int  # that the last step's projection needed
    longest_step: float  # the longest time step that keeps the projection small enough


class Position(Struct):
    """Where the filter is in time. A segment is a stretch at constant rates; see `segments.py`."""

    stop: int  # to which it is on its way
    last_stop_time: float
    time: float  # at which the present segment began
    in_segment: bool  # a segment is under way, and the next four describe it
    segment_end: float
    remaining: float
    reaches_stop: bool  # the stop's action follows the segment
    half: int  # which half of a Magnus step the segment is, or WHOLE
    widest_window: float  # the width to try next for a window: one segment, or one Magnus step
    min_windows: int  # between two stops


class Stiffness(Struct):
    """The choice between uniformization and implicit steps. `implicit.py` keeps most of it."""

    is_stiff: bool  # the last step was implicit, so the next is tried that way
    has_prediction: bool  # the workspace holds an implicit step that still needs its update
    is_declined: bool  # the next step must use uniformization
    was_implicit: bool  # some step so far was implicit
    is_too_wide: bool  # the matrix's band is too wide for any implicit step to pay
    step_size: float  # to try next
    step_error: float  # the error that an implicit step may make, as a share of each state's mass
    retry_after: float  # the count of operations before which no implicit step is tried
    back_off: float  # the length of the last such wait, in operations
    stagnant_span: float  # a step length that the latest steps have not doubled
    stagnant_steps: int  # how many they are


class FilterState(Struct):
    """One filter, at one parameter value in each lane."""

    distribution: Distribution
    truncation: Truncation
    position: Position
    stiffness: Stiffness
    constants: Reals  # that the kernels read: known parameters, the present data, the window of time
    per_lane: Reals  # the unknown parameters, as (parameter, lane)
    # It goes to each stop's time but applies no observation, so it follows the hidden state's distribution
    # before any data.
    ignores_data: bool
    operations: float  # so far, in each lane, counted in multiplications
    max_operations: float


def new_filter_state(
    workspace: Workspace, capacity: int, constants: np.ndarray, values: np.ndarray
) -> FilterState:
    """Return a filter without states, at `values` of (parameter, lane)."""
    log_likelihood, lost, pruned = np.zeros((3, workspace.lanes))
    no_states = np.zeros((workspace.network.changes.shape[1], 0))
    distribution = Distribution(states=no_states, log_likelihood=log_likelihood)
    enlarge(distribution, capacity)
    return FilterState(
        distribution=distribution,
        truncation=Truncation(lost=lost, pruned=pruned),
        position=Position(),
        stiffness=Stiffness(),
        constants=constants,
        per_lane=values.ravel(),
    )


def enlarge(distribution: Distribution, capacity: int) -> None:
    """Give a distribution space for `capacity` states, and keep those that it has."""
    width = capacity + WIDTH  # kernels read whole vectors
    states = np.zeros((len(distribution.states), width))
    states[:, : distribution.states.shape[1]] = distribution.states
    log_mass = np.empty(width * distribution.log_likelihood.size)
    log_mass[: distribution.log_mass.size] = distribution.log_mass
    distribution.states, distribution.log_mass, distribution.capacity = states, log_mass, capacity


def invalid_state(
    model: Model, compiled: CompiledNetwork, workspace: Workspace, filtering: FilterState
) -> dict[str, float]:
    """After the status INVALID_STATE, return that state by name, with the constants and its lane's values."""
    values = dict(zip(compiled.structure.inputs, filtering.constants, strict=False))
    values |= zip((*model.hidden, *model.variables), workspace.culprit, strict=False)
    unknown = filtering.per_lane.reshape(-1, workspace.lanes)[:, int(workspace.culprit[-1])]
    return values | dict(zip(model.priors, unknown, strict=True))


@helper
def start(
    workspace: Workspace, filtering: FilterState, states: np.ndarray, log_mass: np.ndarray, time: float
) -> None:
    """Begin a series. `log_mass` is log p(initial state, first observed counts), for each of the `states`."""
    distribution, lanes, size = filtering.distribution, workspace.lanes, states.shape[1]
    totals = distribution.log_likelihood
    for row in range(len(states)):
        for state in range(size):
            distribution.states[row, state] = states[row, state]
    copy(distribution.log_mass, log_mass)
    masses.add_up(workspace.masses, distribution.log_mass, size, workspace.sums, workspace.unused)
    copy(totals, workspace.sums[:lanes])
    for state in range(size):
        for lane in range(lanes):
            distribution.log_mass[state * lanes + lane] -= totals[lane] if totals[lane] > -np.inf else 0.0
    distribution.size = size
    distribution.largest = max(distribution.largest, size)
    distribution.heaviest = 0
    distribution.is_abandoned = False
    fill(filtering.truncation.pruned, -np.inf)
    filtering.truncation.layers = _FIRST_LAYERS
    filtering.truncation.longest_step = np.inf
    filtering.position.widest_window = np.inf
    _place_at_stop(filtering, time)


@helper
def copy_from(filtering: FilterState, source: FilterState) -> None:
    """Continue from where `source` is, which must be at a stop."""
    ours, theirs = filtering.distribution, source.distribution
    for row in range(len(theirs.states)):
        copy(ours.states[row], theirs.states[row][: theirs.size])
    copy(ours.log_mass, theirs.log_mass[: theirs.size * theirs.log_likelihood.size])
    copy(ours.log_likelihood, theirs.log_likelihood)
    ours.size = theirs.size
    ours.is_abandoned = theirs.is_abandoned
    copy(filtering.truncation.lost, source.truncation.lost)
    copy(filtering.truncation.pruned, source.truncation.pruned)
    filtering.truncation.layers = source.truncation.layers
    filtering.truncation.longest_step = source.truncation.longest_step
    filtering.position.widest_window = source.position.widest_window
    _place_at_stop(filtering, source.position.time)


@helper
def _place_at_stop(filtering: FilterState, time: float) -> None:
    position = filtering.position
    position.time = position.last_stop_time = time
    position.in_segment = False
    position.half = WHOLE
    filtering.stiffness.is_stiff = False


@helper
def abandon(filtering: FilterState) -> None:
    """Count all of the mass as lost. The record of losses then still bounds the likelihood from above."""
    distribution = filtering.distribution
    lost = filtering.truncation.lost
    pruned = filtering.truncation.pruned
    totals = distribution.log_likelihood
    for lane in range(lost.size):
        lost[lane] = log_add(lost[lane], log_add(pruned[lane], totals[lane]))
        totals[lane] = pruned[lane] = -np.inf
    distribution.size = 0
    distribution.is_abandoned = True
    filtering.stiffness.has_prediction = False
