"""The states from which the series start, for one value of the parameters in each lane."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..base.distinct import distinct_columns
from ..model.counts import parts_of
from ..model.expression import names_in
from ..model.initial import list_initial, variables_at_start
from ..model.model import Model, by_name
from ..observations.series import Observations
from ..vector.arrays import Integers, Reals, Table
from ..vector.struct import Struct
from .stationary import Law, Settler
from .workspace import KEPT_WHOLE

_DEPTH_STEP = 4  # depths are rounded up to a multiple of this, so that many solves can share a listing


class Starts(Struct):
    start_of: Integers  # each series' start
    first_state: Integers  # of each start, and one past the last
    states: Table
    mass: Reals  # the log of each state's joint probability with the first row, lanes side by side
    lost: Table  # (start, lane)


class Asked(NamedTuple):
    values: np.ndarray  # (parameter, lane)
    settler: Settler | None  # for a stationary start
    allowance: float


class StartLister:
    def __init__(self, model: Model, series: Sequence[Observations]) -> None:
        keys = [each.origin(model)[not model.timed :] for each in series]  # only a clock needs the time
        examples = dict(zip(keys, series, strict=True))
        positions = {key: position for position, key in enumerate(examples)}
        self.model, self.examples = model, list(examples.values())
        self.start_of = np.array([positions[key] for key in keys])
        used = [
            *(part for law in model.initial.values() for part in parts_of(law)),
            *model.variables.values(),
        ]
        self.varies = any(names_in(part) & model.priors.keys() for part in used)
        # What no unknown parameter changes: each start's stated law and, if none settles, the whole result.
        self._listings: dict[tuple[int, float], Law] = {}
        self._fixed: dict[tuple[bytes, bytes, int], Starts] = {}

    def starts(self, asked: Asked, depths: np.ndarray, series: range) -> Starts:
        """Of those `series`, for which `depths` has an entry each. It may raise OverflowError or Refused."""
        needed, which = np.unique(self.start_of[series.start : series.stop], return_inverse=True)
        deepest = np.zeros(needed.size)
        np.maximum.at(deepest, which, depths)
        deepest = _DEPTH_STEP * np.ceil(deepest / _DEPTH_STEP)
        known = (needed.tobytes(), deepest.tobytes(), asked.values.shape[1])
        if known in self._fixed:
            return self._fixed[known]
        parts = [self._start(*each, asked) for each in zip(needed.tolist(), deepest.tolist(), strict=True)]
        starts = self._joined(parts, np.searchsorted(needed, self.start_of), asked.values.shape[1])
        return starts if self.varies or asked.settler else self._fixed.setdefault(known, starts)

    def all_lost(self, lanes: int) -> Starts:
        """For a solve that cannot even start."""
        rows = len(self.model.hidden) + len(self.model.variables)
        return self.all_from(Law(np.zeros((rows, 0)), np.zeros((0, 1)), np.zeros(1)), lanes)

    def all_from(self, law: Law, lanes: int) -> Starts:
        """One law for every series."""
        return self._joined([law], np.zeros_like(self.start_of), lanes)

    @staticmethod
    def _joined(parts: Sequence[Law], start_of: np.ndarray, lanes: int) -> Starts:
        return Starts(
            start_of=start_of,
            first_state=np.cumsum([0, *(len(each.mass) for each in parts)]),
            states=np.ascontiguousarray(np.hstack([each.states for each in parts])),
            mass=(np.vstack([each.mass for each in parts]) + np.zeros(lanes)).ravel(),
            lost=np.vstack([each.lost for each in parts]) + np.zeros(lanes),
        )

    def _start(self, key: int, depth: float, asked: Asked) -> Law:
        model, data = self.model, self.examples[key]
        listed = self._listings.get((key, depth))
        if not listed:
            unknown = by_name(model, asked.values.T) if self.varies else {}
            if asked.settler:
                listed = stated_law(asked.settler.model, unknown, {}, data.at_start, depth)
            else:
                listed = stated_law(model, unknown, data.first_counts, data.at_start, depth)
            if not self.varies:
                self._listings[key, depth] = listed
        if not asked.settler:
            return _pruned(listed, depth)
        settled = asked.settler.law(listed, asked.values, data.at_start, depth, asked.allowance)
        return self._as_seen(settled, data, asked.values)

    def _as_seen(self, law: Law, data: Observations, values: np.ndarray) -> Law:
        """From a law of all species to one of the hidden ones and the variables, joint with the first row."""
        model = self.model
        if not (model.observed or model.resets or model.variables):
            return law
        columns = dict(zip(model.species, law.states, strict=True)) | dict.fromkeys(model.resets, 0.0)
        fits = np.ones(len(law.mass), bool)
        for name, count in data.first_counts.items():
            fits &= columns[name] == count
        # Variables that follow the unknown parameters belong to events, which allow only one lane.
        known = {**model.parameters, **by_name(model, values[:, 0]), **data.at_start}
        states = _rows(model, columns, known, fits.size)[:, fits]
        return _merged(states, slice(None), law.mass[fits], law.lost)


def stated_law(
    model: Model,
    unknown: Mapping[str, np.ndarray],
    seen: Mapping[str, float],
    start: Mapping[str, float],
    depth: float,
) -> Law:
    """That of the model's `species`, joint with what is `seen`."""
    listing = list_initial(model, model.species, unknown, seen, start, depth)
    states = _rows(model, listing.columns, {**model.parameters, **start}, listing.owners.size)
    lanes = max(map(len, unknown.values()), default=1)
    lost = np.full(lanes, np.log(listing.tails) - depth if listing.tails else -np.inf)
    return _merged(states, listing.owners, listing.log_mass, lost)


def _merged(states: np.ndarray, lanes: Any, log_mass: np.ndarray, lost: np.ndarray) -> Law:
    """Equal states become one. `lanes` has the lane of each, or is a slice of all."""
    distinct, positions = distinct_columns(states)
    mass = np.full((distinct.shape[1], lost.size), -np.inf)
    np.logaddexp.at(mass, (positions, lanes), log_mass)
    return Law(distinct, mass, lost)


def _rows(model: Model, columns: Mapping[str, object], known: Mapping[str, object], size: int) -> np.ndarray:
    values: dict = {**known, **columns}
    values |= variables_at_start(model, values)
    states = np.empty((len(model.hidden) + len(model.variables), size))
    for row, name in enumerate((*model.hidden, *model.variables)):
        states[row] = values[name]
    return states


def _pruned(law: Law, depth: float) -> Law:
    if len(law.mass) <= KEPT_WHOLE:
        return law
    kept = (law.mass > law.mass.max(axis=0) - depth).any(axis=1)
    dropped = law.mass[~kept]
    with np.errstate(divide="ignore"):
        at_most = dropped.max(axis=0, initial=-np.inf) + np.log(len(dropped))
    return Law(law.states[:, kept], law.mass[kept], np.logaddexp(law.lost, at_most))
