"""The states from which the series start, for one value of the parameters in each lane."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ..model.counts import parts_of
from ..model.expression import CLOCK, names_in
from ..model.initial import list_initial, variables_at_start
from ..model.model import Model, by_name
from ..observations.schedule import Schedule
from ..vector.arrays import Integers, Reals, Table
from ..vector.struct import Struct
from .workspace import KEPT_WHOLE

_DEPTH_STEP = 4  # depths are rounded up to a multiple of this, so that many solves can share a listing


class Starts(Struct):
    start_of: Integers  # each series' start
    first_state: Integers  # of each start, and one past the last
    states: Table
    mass: Reals  # the log of each state's joint probability with the first row, lanes side by side
    lost: Table  # (start, lane)


class _Start(NamedTuple):
    states: np.ndarray
    mass: np.ndarray  # (state, value), with one column if it is the same for all values
    lost: np.ndarray


class StartLister:
    def __init__(self, model: Model, schedules: Sequence[Schedule]) -> None:
        keys = [(each.data.start, *each.data.counts[0].tolist()) for each in schedules]
        positions = {key: position for position, key in enumerate(dict.fromkeys(keys))}
        self.model, self.keys = model, list(positions)
        self.start_of = np.array([positions[key] for key in keys])
        used = [
            *(part for law in model.initial.values() for part in parts_of(law)),
            *model.variables.values(),
        ]
        self.varies = any(names_in(part) & model.priors.keys() for part in used)
        self._fixed: dict[tuple[bytes, float, int], Starts] = {}

    def starts(self, values: np.ndarray, depth: float, series: range) -> Starts:
        """Of those `series`, at `values` of (parameter, lane). Too many raise an OverflowError."""
        depth = _DEPTH_STEP * np.ceil(depth / _DEPTH_STEP)
        needed, lanes = np.unique(self.start_of[series.start : series.stop]), values.shape[1]
        unknown = by_name(self.model, values.T) if self.varies else {}
        known = (needed.tobytes(), depth, lanes)
        if known in self._fixed:
            return self._fixed[known]
        starts = self._joined([self._listed(key, unknown, depth) for key in needed.tolist()], needed, lanes)
        return starts if self.varies else self._fixed.setdefault(known, starts)

    def all_lost(self, lanes: int) -> Starts:
        """For a solve that cannot even start."""
        rows = len(self.model.hidden) + len(self.model.variables)
        nothing = _Start(np.zeros((rows, 0)), np.zeros((0, 1)), np.zeros(1))
        return self._joined([nothing] * len(self.keys), np.arange(len(self.keys)), lanes)

    def _joined(self, parts: Sequence[_Start], keys: np.ndarray, lanes: int) -> Starts:
        return Starts(
            start_of=np.searchsorted(keys, self.start_of),
            first_state=np.cumsum([0, *(len(each.mass) for each in parts)]),
            states=np.ascontiguousarray(np.hstack([each.states for each in parts])),
            mass=(np.vstack([each.mass for each in parts]) + np.zeros(lanes)).ravel(),
            lost=np.vstack([each.lost for each in parts]) + np.zeros(lanes),
        )

    def _listed(self, key: int, unknown: Mapping[str, np.ndarray], depth: float) -> _Start:
        model, (time, *counts) = self.model, self.keys[key]
        seen = dict(zip(model.observed, counts, strict=True))
        listing = list_initial(model, model.species, unknown, seen, time, depth)
        columns = listing.columns | variables_at_start(
            model, {**model.parameters, CLOCK: time, **listing.columns}
        )
        states = np.empty((len(model.hidden) + len(model.variables), listing.owners.size))
        for row, name in enumerate((*model.hidden, *model.variables)):
            states[row] = columns[name]
        states, positions = _distinct(states)
        mass = np.full((states.shape[1], max(map(len, unknown.values()), default=1)), -np.inf)
        np.logaddexp.at(mass, (positions, listing.owners), listing.log_mass)
        kept = np.ones(len(mass), bool)
        if len(mass) > KEPT_WHOLE:
            kept = (mass > mass.max(axis=0) - depth).any(axis=1)
        tails = np.log(listing.tails) - depth if listing.tails else -np.inf
        return _Start(states[:, kept], mass[kept], np.logaddexp.reduce(mass[~kept], axis=0, initial=tails))


def _distinct(states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct columns, and the position of each column among them; np.unique is slower."""
    order = np.lexsort(states) if len(states) else np.arange(states.shape[1])
    is_new = np.ones(order.size, bool)
    is_new[1:] = (states[:, order[1:]] != states[:, order[:-1]]).any(axis=0)
    positions = np.empty(order.size, np.int64)
    positions[order] = np.cumsum(is_new) - 1
    return states[:, order[is_new]], positions
