"""The distribution of the hidden state at the start of each series, for one parameter value in each lane.

It is either given in the model's `species` section, or is the network's stationary distribution. Its states
are enumerated, and those below the truncation threshold are dropped. If some species are observed, each mass
is the joint probability of the hidden state and their first counts. Series with the same initial conditions
share one list of states, and a list that no unknown parameter changes is kept for later solves.

`solver.py` asks `InitialDistributions` for a table of them all, which the compiled pass reads.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from crnpf.base.distinct import distinct_columns
from crnpf.model.counts import parts_of
from crnpf.model.expression import names_in
from crnpf.model.initial import list_initial, variables_at_start
from crnpf.model.model import Model, by_name
from crnpf.observations.schedule import Schedule
from crnpf.observations.series import Observations
from crnpf.problem.groups import with_same_initial_distribution
from crnpf.vector.arrays import Integers, Reals, Table
from crnpf.vector.struct import Struct

from ..step.status import TOO_MANY_STATES
from ..step.workspace import MAX_UNPRUNED_STATES
from .distribution import ListedDistribution, Refused
from .stationary import StationarySolver

_THRESHOLD_GRID = 4  # log thresholds are rounded down to a multiple of this, so that solves can share a list


class InitialTable(Struct):
    """The distinct initial distributions, end to end."""

    distribution_of: Integers  # for each series, the number of its distribution
    first_state: Integers  # of each distribution, and one past the last
    states: Table
    log_mass: Reals  # lanes lie side by side for each state
    lost: Table  # (distribution, lane): the log of the mass that was dropped


class InitialDistributions:
    """Makes the `InitialTable` for the series of one problem."""

    def __init__(self, model: Model, schedules: Sequence[Schedule]) -> None:
        groups = with_same_initial_distribution(model, schedules)
        self._model = model
        self._examples = [schedules[group[-1]].data for group in groups]
        self._group_of = np.empty(len(schedules), np.int64)
        for number, group in enumerate(groups):
            self._group_of[group] = number
        stated = [part for count in model.initial.values() for part in parts_of(count)]
        stated += model.variables.values()
        self._depends_on_values = any(names_in(part) & model.priors.keys() for part in stated)
        self._kept_lists: dict[tuple[int, float], ListedDistribution] = {}
        self._kept_tables: dict[tuple[bytes, bytes, int], InitialTable] = {}

    def table(
        self,
        series: range,
        log_thresholds: np.ndarray,
        values: np.ndarray,
        stationary: StationarySolver | None,
        max_operations: float,
    ) -> InitialTable:
        """Return the table for these `series`, each to its own threshold, at `values` of (parameter, lane).

        A stationary start needs a solver, and may take `max_operations`. Raises Refused if a list is too
        large.
        """
        groups, which = np.unique(self._group_of[series.start : series.stop], return_inverse=True)
        tightest = np.zeros(groups.size)
        np.minimum.at(tightest, which, log_thresholds)
        tightest = _THRESHOLD_GRID * np.floor(tightest / _THRESHOLD_GRID)
        lanes = values.shape[1]
        key = (groups.tobytes(), tightest.tobytes(), lanes)
        if key in self._kept_tables:
            return self._kept_tables[key]
        parts = []
        for group, log_threshold in zip(groups.tolist(), tightest.tolist(), strict=True):
            stated = self._stated(group, log_threshold, values, stationary)
            if stationary:
                data = self._examples[group]
                settled = stationary.solve(stated, values, data.at_start, log_threshold, max_operations)
                parts.append(self._joint_with_first_row(settled, data, values))
            else:
                parts.append(_pruned(stated, log_threshold))
        table = _joined(parts, np.searchsorted(groups, self._group_of), lanes)
        if not (self._depends_on_values or stationary):
            self._kept_tables[key] = table
        return table

    def all_from(self, distribution: ListedDistribution, lanes: int) -> InitialTable:
        """Return the table in which every series starts from this one `distribution`."""
        return _joined([distribution], np.zeros_like(self._group_of), lanes)

    def all_lost(self, lanes: int) -> InitialTable:
        """Return the table for a solve that cannot even start: it has no states, and all its mass is lost."""
        rows = len(self._model.hidden) + len(self._model.variables)
        return self.all_from(ListedDistribution(np.zeros((rows, 0)), np.zeros((0, 1)), np.zeros(1)), lanes)

    def _stated(
        self, group: int, log_threshold: float, values: np.ndarray, stationary: StationarySolver | None
    ) -> ListedDistribution:
        if kept := self._kept_lists.get((group, log_threshold)):
            return kept
        data = self._examples[group]
        unknown = by_name(self._model, values.T) if self._depends_on_values else {}
        if stationary:  # the first row is seen only after the network has settled
            listed = stated_distribution(stationary.model, unknown, {}, data.at_start, log_threshold)
        else:
            listed = stated_distribution(
                self._model, unknown, data.first_counts, data.at_start, log_threshold
            )
        if not self._depends_on_values:
            self._kept_lists[group, log_threshold] = listed
        return listed

    def _joint_with_first_row(
        self, settled: ListedDistribution, data: Observations, values: np.ndarray
    ) -> ListedDistribution:
        """Turn a distribution of all species into one of the hidden state, joint with the first counts."""
        model = self._model
        if not (model.observed or model.resets or model.variables):
            return settled
        counts = dict(zip(model.species, settled.states, strict=True)) | dict.fromkeys(model.resets, 0.0)
        fits = np.ones(len(settled.log_mass), bool)
        for name, count in data.first_counts.items():
            fits &= counts[name] == count
        # Only events have variables that may depend on the parameters, and with events there is one lane.
        known = {**model.parameters, **by_name(model, values[:, 0]), **data.at_start}
        states = _hidden_states(model, counts, known, fits.size)[:, fits]
        return _merged(states, slice(None), settled.log_mass[fits], settled.lost)


def stated_distribution(
    model: Model,
    unknown: Mapping[str, np.ndarray],
    seen: Mapping[str, float],
    start: Mapping[str, float],
    log_threshold: float,
) -> ListedDistribution:
    """List the distribution in the model's `species` section, joint with the counts that are `seen`.

    `unknown` has each parameter's value in each lane, and `start` the clock and the inputs. Raises Refused if
    the list would be too long.
    """
    try:
        listing = list_initial(model, model.species, unknown, seen, start, -log_threshold)
    except OverflowError:
        raise Refused(TOO_MANY_STATES) from None
    states = _hidden_states(model, listing.columns, {**model.parameters, **start}, listing.owners.size)
    lanes = max(map(len, unknown.values()), default=1)
    lost = np.full(lanes, np.log(listing.tails) + log_threshold if listing.tails else -np.inf)
    return _merged(states, listing.owners, listing.log_mass, lost)


def _joined(parts: Sequence[ListedDistribution], distribution_of: np.ndarray, lanes: int) -> InitialTable:
    in_every_lane = np.zeros(lanes)
    return InitialTable(
        distribution_of=distribution_of,
        first_state=np.cumsum([0, *(len(part.log_mass) for part in parts)]),
        states=np.ascontiguousarray(np.hstack([part.states for part in parts])),
        log_mass=(np.vstack([part.log_mass for part in parts]) + in_every_lane).ravel(),
        lost=np.vstack([part.lost for part in parts]) + in_every_lane,
    )


def _merged(states: np.ndarray, lane_of: Any, log_mass: np.ndarray, lost: np.ndarray) -> ListedDistribution:
    """Add up the masses of equal states. `lane_of` has each state's lane, or is a slice of all lanes."""
    distinct, positions = distinct_columns(states)
    merged = np.full((distinct.shape[1], lost.size), -np.inf)
    np.logaddexp.at(merged, (positions, lane_of), log_mass)
    return ListedDistribution(distinct, merged, lost)


def _hidden_states(
    model: Model, counts: Mapping[str, object], known: Mapping[str, object], size: int
) -> np.ndarray:
    """Return the table of states with these hidden `counts`, and the event variables' initial values."""
    values: dict = {**known, **counts}
    values |= variables_at_start(model, values)
    states = np.empty((len(model.hidden) + len(model.variables), size))
    for row, name in enumerate((*model.hidden, *model.variables)):
        states[row] = values[name]
    return states


def _pruned(listed: ListedDistribution, log_threshold: float) -> ListedDistribution:
    """Drop the states that are below the threshold in every lane, and add a bound on them to the loss."""
    if len(listed.log_mass) <= MAX_UNPRUNED_STATES:
        return listed
    kept = (listed.log_mass > listed.log_mass.max(axis=0) + log_threshold).any(axis=1)
    dropped = listed.log_mass[~kept]
    with np.errstate(divide="ignore"):
        at_most = dropped.max(axis=0, initial=-np.inf) + np.log(len(dropped))
    return ListedDistribution(
        listed.states[:, kept], listed.log_mass[kept], np.logaddexp(listed.lost, at_most)
    )
