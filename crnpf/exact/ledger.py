"""What a solve dropped at each stop, and how much the data that follow could have made of it.

Dropped mass is somewhere unknown. At most, it explains each later row as well as any state can. So its
share grows by the row's *surprise*: the log of that best density over the density that the kept states
gave. This bounds the likelihood from above, as the solve itself does from below.

Along many rows that bound is out of all proportion, since every row has some surprise, and dropped
mass cannot be in the best state each time. There the *usual* surprise is forgiven: what the row
taught about the state, and a little for its noise, though never so as to shrink a share that was lost.
The bound is then no proof, and accuracy.py asks for more.
"""

import math
from typing import NamedTuple

import numpy as np

from ..kernels.stops import Stops
from ..kernels.structure import Structure
from ..model.expression import names_in
from ..model.growth import has_classes, pinning_columns, relevant_species
from ..model.model import Model
from ..observations.schedule import READ, RESET, START
from ..vector.arrays import Table
from ..vector.jit import entry, log_add
from ..vector.struct import Struct

_NOISE = 0.5  # what chance adds to the surprise of a reading or a jump, on average
_MARGIN = 0.5  # forgiven beyond that at each row or jump, so that chance does not add up
_PROVABLE = 60.0  # the most depth that is spent on forgiving nothing; a second solve would cost about as much
_SPARE_DEPTH = 2.0  # beyond what the last solve called for, so that one more is mostly enough
_ANY_DENSITY = 700.0  # the log of about the largest number, where nothing else bounds a density


class Ledger(Struct):
    """Logarithms, as (stop, lane). The likelihood starts afresh with each series."""

    running: Table  # the likelihood after the stop
    first_loss: int  # the stop from which on the rest is filled in
    lost: Table  # on the way to it, in the likelihood's units
    best: Table  # density of its readings
    learned: Table  # by how much its action lowered the entropy of the state


def new_ledger(stops: int, lanes: int) -> Ledger:
    running, lost, best, learned = np.zeros((4, stops, lanes))
    return Ledger(running=running, lost=lost, best=best, learned=learned)


class Audit(NamedTuple):
    """For each value: its log-likelihood at the checks, from below and from above, and what to do next."""

    lower: np.ndarray
    upper: np.ndarray
    proved: np.ndarray  # nothing was forgiven or guessed in `upper`
    died_at: np.ndarray  # the first stop at which no state was left, or -1
    depths: np.ndarray  # at each stop, that would bring the two within the tolerance


class Leniency(NamedTuple):
    seeks_proof: bool  # forgive nothing, where that is affordable
    in_a_hurry: bool  # elsewhere, forgive every surprise once it is counted, so that only the worst one tells


class Auditor:
    """Knows what the model and the data say about any solve's ledger."""

    def __init__(self, model: Model, structure: Structure, stops: Stops, copies: np.ndarray) -> None:
        self.stops, self.copies = stops, copies
        self.reads, self.firsts = stops.action == READ, stops.action == START
        taken = np.zeros((stops.time.size, len(model.readings)), bool)
        taken[self.reads] = ~np.isnan(stops.readings)
        self.best_of_jumps = _best_of_jumps(stops)
        choice_of_jump = math.log(max(len(structure.jump_groups), 1))
        noise = _NOISE * taken.sum(axis=1) + (_NOISE + choice_of_jump) * (stops.action >= 0)
        self.noise = np.where(noise > 0, noise + _MARGIN, 0.0)
        # Up to a stop that pins the state, or the end of the series, dropped mass can gain on the rest.
        self.ends = _pinned(model, stops, taken) | np.roll(self.firsts, -1)
        self.stretches = np.flatnonzero(np.roll(self.ends, 1))
        spreads = [argument for each in structure.readings for argument in each.arguments[1:]]
        state = {*structure.hidden, *structure.random_variables}
        self.knows_best = not model.observed and not any(names_in(each) & state for each in spreads)
        self.has_classes = has_classes(model)
        self.terms = float(copies @ np.diff(stops.first))  # that share the tolerance

    def audit(
        self, ledger: Ledger, depths: np.ndarray, checks: np.ndarray, tolerance: float, leniency: Leniency
    ) -> Audit:
        lanes, lower = ledger.running.shape[1], self._totals(ledger.running, checks)
        died_at, dies = np.full(lanes, -1), np.isneginf(lower[:, -1])
        if dies.any():
            died_at[dies] = np.argmax(np.isneginf(ledger.running[:, dies]), axis=0)
        if ledger.first_loss == len(ledger.running):
            return Audit(lower, lower, np.ones(lanes, bool), died_at, np.zeros((lanes, 1)))
        early = slice(ledger.first_loss)
        ledger.lost[early], ledger.best[early], ledger.learned[early] = -np.inf, -np.inf, 0.0
        before = np.where(self.firsts[:, None], 0.0, np.roll(ledger.running, 1, axis=0))
        with np.errstate(invalid="ignore"):
            gain = np.nan_to_num(ledger.running - before, nan=-np.inf, neginf=-np.inf)
            best = self._best(ledger, gain)
            surprise = np.where(gain > -np.inf, best - gain, np.inf)
            beyond_depth = np.fmax(ledger.lost - before + depths[:, None], 0.0)
        forgiven = self._forgiven(ledger, surprise, leniency)
        upper, growth = np.empty((2, *surprise.shape))
        _follow_losses(
            ledger, best, surprise, forgiven, self.ends, self.firsts, leniency.in_a_hurry, upper, growth
        )
        wanted = math.log(self.terms / tolerance) + growth + beyond_depth + _SPARE_DEPTH
        proved = (self.knows_best & ~forgiven.any(axis=0)) | (ledger.lost.max(axis=0) == -np.inf)
        return Audit(lower, self._totals(upper, checks), proved, died_at, wanted.T)

    def _best(self, ledger: Ledger, gain: np.ndarray) -> np.ndarray:
        of_readings = np.nan_to_num(
            ledger.best, nan=0.0, posinf=np.inf, neginf=-np.inf if self.knows_best else 0.0
        )
        best = np.where(self.reads[:, None], np.maximum(of_readings, gain), self.best_of_jumps[:, None])
        return np.where(best < np.inf, best, np.nan_to_num(gain, neginf=_ANY_DENSITY))

    def _forgiven(self, ledger: Ledger, surprise: np.ndarray, leniency: Leniency) -> np.ndarray:
        noise = self.noise[:, None]
        forgiven = np.where(noise > 0, noise + np.fmax(ledger.learned, 0.0), 0.0)
        if leniency.in_a_hurry:
            forgiven = np.where(surprise < np.inf, np.maximum(forgiven, surprise), forgiven)
        elif self.has_classes and leniency.seeks_proof:  # a dropped class can gain a little at every row
            return np.zeros_like(forgiven)
        if not (self.knows_best and leniency.seeks_proof):
            return forgiven
        # The largest is counted either way, so it adds nothing to the price of a proof.
        price = np.add.reduceat(forgiven, self.stretches) - np.maximum.reduceat(forgiven, self.stretches)
        provable = price <= _PROVABLE
        return np.where(
            np.repeat(provable, np.diff(self.stretches, append=noise.size), axis=0), 0.0, forgiven
        )

    def _totals(self, running: np.ndarray, checks: np.ndarray) -> np.ndarray:
        """(lane, check), with the series before each."""
        series = np.searchsorted(self.stops.first, checks, side="right") - 1
        whole = np.cumsum(running[self.stops.first[1:] - 1] * self.copies[:, None], axis=0)
        earlier = np.vstack([np.zeros(running.shape[1]), whole])[series]
        return (earlier + running[checks] * self.copies[series, None]).T


def _best_of_jumps(stops: Stops) -> np.ndarray:
    """No constant rate gives a wait t a density above 1 / (e t). Other stops have a chance of at most 1."""
    best, marks = np.zeros(stops.time.size), np.flatnonzero((stops.action >= 0) | (stops.action == START))
    waits = np.diff(stops.time[marks], prepend=0.0)
    jumps = stops.action[marks] >= 0
    with np.errstate(divide="ignore"):
        best[marks[jumps]] = -1 - np.log(waits[jumps])
    return best


def _pinned(model: Model, stops: Stops, taken: np.ndarray) -> np.ndarray:
    """The stops after which all the mass, dropped or not, has the same future."""
    if model.remembers:
        return np.zeros(stops.time.size, bool)
    species = relevant_species(model)
    read = taken @ pinning_columns(model, species)
    is_reset = (stops.action == RESET)[:, None]
    just_read = np.roll(read, 1, axis=0) & (np.roll(stops.time, 1) == stops.time)[:, None]
    return (read | (is_reset & (just_read | np.isin(species, model.resets)))).all(axis=1)


@entry
def _follow_losses(
    ledger: Ledger,
    best: np.ndarray,
    surprise: np.ndarray,
    forgiven: np.ndarray,
    ends: np.ndarray,
    firsts: np.ndarray,
    fades: bool,
    upper: np.ndarray,
    growth: np.ndarray,
) -> None:
    """Fill in the upper bound at each stop, and the log of the most that a share lost before it can grow.

    Only if it `fades` can forgiveness take a lost share below what it was.
    """
    stops, lanes = best.shape
    for lane in range(lanes):
        carried, lost_share, before, ended_gap, open_gap = -np.inf, -np.inf, 0.0, 0.0, 0.0
        for stop in range(stops):
            if firsts[stop]:
                carried, lost_share, before, ended_gap = -np.inf, -np.inf, 0.0, 0.0
            running, lost = ledger.running[stop, lane], ledger.lost[stop, lane]
            missing = log_add(lost, carried) + best[stop, lane]
            carried = missing - forgiven[stop, lane]
            if running == -np.inf:
                upper[stop, lane], open_gap = missing + ended_gap, 0.0
                continue
            if not fades:
                lost_share = log_add(lost_share, lost - before)
                carried = max(carried, running + lost_share)
            before, open_gap = running, max(open_gap, log_add(0.0, missing - running))
            upper[stop, lane] = running + ended_gap + open_gap
            if ends[stop]:
                carried, lost_share, ended_gap, open_gap = -np.inf, -np.inf, ended_gap + open_gap, 0.0
        from_here = 0.0
        for stop in range(stops - 1, -1, -1):
            from_here = surprise[stop, lane] + (
                0.0 if ends[stop] else max(from_here - forgiven[stop, lane], 0.0)
            )
            from_later = -np.inf if fades or ends[stop] else growth[stop + 1, lane]
            growth[stop, lane] = max(from_here, from_later)
