"""A fixed set of states for transition matrices, and the network's jumps on it, at one parameter value."""

import numpy as np

from crnpf.base.distinct import distinct_columns
from crnpf.kernels.stops import set_data
from crnpf.kernels.windows import set_window
from crnpf.vector.jit import entry

from ..solve.distribution import Refused
from ..step.filter_state import FilterState, enlarge
from ..step.projection import grow
from ..step.status import INVALID_STATE, TOO_MANY_STATES, WORKSPACE_FULL
from ..step.workspace import Workspace, double_capacity
from .jumps import Jumps
from .plan import Plan

MAX_STATES = 2400  # a matrix then takes 46 MB, and its exponential a few seconds


def widened(
    workspace: Workspace, filtering: FilterState, plan: Plan, states: np.ndarray, layers: int
) -> np.ndarray:
    """Return the `states` and all those within `layers` reactions, sorted; or raise Refused if too many.

    The counts that the readings depend on vary slowest, and otherwise the most widely spread ones, which
    makes the matrices banded.
    """
    for stop in plan.examples.tolist():
        states = distinct_columns(
            np.hstack([states, *(states * ~zeroed[:, None] for zeroed in plan.resets)])
        )[0]
        _explore(workspace, filtering, states, layers, stop)
        states = workspace.projection.states[:, : workspace.projection.size].copy()
    if states.shape[1] > MAX_STATES:
        raise Refused(TOO_MANY_STATES)
    is_read = np.isin(np.arange(len(states)), workspace.network.read_rows)
    return states[:, np.lexsort(states[np.lexsort([np.ptp(states, axis=1), is_read])])]


def positions_in(states: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Return the position of each `wanted` state among the `states`, or their number if it is not there."""
    size = states.shape[1]
    distinct, place = distinct_columns(np.hstack([states, wanted]))
    position = np.full(distinct.shape[1], size)
    position[place[:size]] = np.arange(size)
    return position[place[size:]]


def jumps_on(workspace: Workspace, filtering: FilterState, states: np.ndarray, stop: int) -> Jumps:
    """Return the jumps on the way to `stop`. Raise Refused if a propensity is invalid in any state."""
    _explore(workspace, filtering, states, 1, stop)
    projection, network, size = workspace.projection, workspace.network, states.shape[1]
    rates = projection.rates[network.hidden_reactions, :size]
    if not np.isfinite(rates).all():
        raise Refused(INVALID_STATE)
    leaving, everyone = rates.sum(axis=0), np.arange(size)
    rate = max(float(leaving.max()), np.finfo(float).tiny)
    entries = [(everyone, everyone, rate - leaving)]
    for own, targets, row in zip(
        rates, np.minimum(projection.targets[:, :size], size), network.burst_rows, strict=True
    ):
        sources = np.flatnonzero(own > 0)
        if row < 0:
            entries.append((sources, targets[sources], own[sources]))
            continue
        reached, flows, means = sources, own[sources], projection.rates[row, sources]
        while sources.size:  # one more molecule of each burst, until it has left the set
            is_inside = reached < size
            entries.append((sources, reached, np.where(is_inside, flows / (1 + means), flows)))
            sources = sources[is_inside]
            flows = (flows * means / (1 + means))[is_inside]
            means = means[is_inside]
            reached = targets[reached[is_inside]]
    sources, targets, flows = map(np.concatenate, zip(*entries, strict=True))
    return Jumps(size, rate, sources, targets.astype(np.int64), flows / rate)


def hold(filtering: FilterState, states: np.ndarray) -> None:
    """Make these the states of the filter's distribution."""
    distribution = filtering.distribution
    if distribution.capacity < states.shape[1]:
        enlarge(distribution, states.shape[1])
    distribution.size = states.shape[1]
    distribution.states[:, : distribution.size] = states


def _explore(
    workspace: Workspace, filtering: FilterState, states: np.ndarray, layers: int, stop: int
) -> None:
    """Grow the workspace's projection from the `states`."""
    hold(filtering, states)
    workspace.projection.soft_limit = MAX_STATES
    while _grow(workspace, filtering, layers, stop) == WORKSPACE_FULL:
        if not double_capacity(workspace):
            raise Refused(TOO_MANY_STATES)


@entry
def _grow(workspace: Workspace, filtering: FilterState, layers: int, stop: int) -> int:
    set_data(filtering.constants, workspace.stops, stop)
    set_window(workspace.kernels.prepare, filtering.constants, 0.0, 0.0)
    return grow(workspace, filtering, layers, stop)
