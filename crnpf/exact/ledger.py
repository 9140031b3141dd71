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
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..kernels.stops import Stops
from ..kernels.structure import Structure
from ..model.expression import names_in
from ..model.growth import has_classes, pinning_columns, relevant_species
from ..model.model import Model
from ..observations.schedule import READ, RESET, START, Schedule
from ..vector.arrays import Integers, Reals, Table
from ..vector.jit import copy, entry, fill, helper, log_add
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
    is_estimate: bool  # some loss may be larger than it says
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


class Auditor(Struct):
    """What the model and the data say about any solve's ledger."""

    stops: Stops
    copies: Reals  # of each series
    terms: float  # that share the tolerance
    best_of_jumps: Reals  # these three have an entry for each stop
    noise: Reals
    ends: Integers  # up to a stop that pins the state, or a series' last, dropped mass can gain on the rest
    knows_best: bool
    has_classes: bool


def new_auditor(
    model: Model, structure: Structure, schedules: Sequence[Schedule], stops: Stops, copies: np.ndarray
) -> Auditor:
    exact, taken = np.zeros((2, stops.time.size, len(model.readings)), bool)
    exact[stops.action == READ] = ~np.isnan(stops.readings)
    taken[stops.action == READ] = np.concatenate([each.taken for each in schedules])
    zeroed = np.concatenate([each.zeroed for each in schedules])
    choice_of_jump = math.log(max(len(structure.jump_groups), 1))
    noise = _NOISE * taken.sum(axis=1) + (_NOISE + choice_of_jump) * (stops.action >= 0)
    spreads = [argument for each in structure.readings for argument in each.arguments[1:]]
    state = {*structure.hidden, *structure.random_variables}
    return Auditor(
        stops=stops,
        copies=copies,
        terms=copies @ np.diff(stops.first),
        best_of_jumps=_best_of_jumps(stops),
        noise=np.where(noise > 0, noise + _MARGIN, 0.0),
        ends=(_pinned(model, stops, exact, zeroed) | np.roll(stops.action == START, -1)).astype(np.int64),
        knows_best=not model.observed and not any(names_in(each) & state for each in spreads),
        has_classes=has_classes(model),
    )


class _Sheet(Struct):
    """One audit. Its lanes are worked out in turn."""

    depths: Reals
    checks: Integers
    least_depth: float  # for a loss that cannot grow
    seeks_proof: bool
    in_a_hurry: bool
    best: Reals  # these five have an entry for each stop of the present lane
    surprise: Reals
    forgiven: Reals
    running: Reals
    bound: Reals  # on `running`, from above
    lower: Table  # the rest are the Audit's
    upper: Table
    proved: Integers
    died_at: Integers
    wanted: Table


def audit(
    auditor: Auditor,
    ledger: Ledger,
    depths: np.ndarray,
    checks: np.ndarray,
    tolerance: float,
    leniency: Leniency,
) -> Audit:
    stops, lanes = ledger.running.shape
    best, surprise, forgiven, running, bound = np.empty((5, stops))
    lower, upper = np.empty((2, lanes, checks.size))
    proved, died_at = np.empty((2, lanes), np.int64)
    wanted = np.zeros((lanes, stops if ledger.first_loss < stops else 1))
    sheet = _Sheet(
        depths=depths,
        checks=checks,
        least_depth=math.log(auditor.terms / tolerance) + _SPARE_DEPTH,
        best=best,
        surprise=surprise,
        forgiven=forgiven,
        running=running,
        bound=bound,
        lower=lower,
        upper=upper,
        proved=proved,
        died_at=died_at,
        wanted=wanted,
        **leniency._asdict(),
    )
    _audit_lanes(auditor, ledger, sheet)
    return Audit(lower, upper, proved > 0, died_at, wanted)


def _best_of_jumps(stops: Stops) -> np.ndarray:
    """No constant rate gives a wait t a density above 1 / (e t). Other stops have a chance of at most 1."""
    best, marks = np.zeros(stops.time.size), np.flatnonzero((stops.action >= 0) | (stops.action == START))
    waits = np.diff(stops.time[marks], prepend=0.0)
    jumps = stops.action[marks] >= 0
    with np.errstate(divide="ignore"):
        best[marks[jumps]] = -1 - np.log(waits[jumps])
    return best


def _pinned(model: Model, stops: Stops, taken: np.ndarray, zeroed: np.ndarray) -> np.ndarray:
    """The stops after which all the mass, dropped or not, has the same future."""
    if model.remembers:
        return np.zeros(stops.time.size, bool)
    species = relevant_species(model)
    read = taken @ pinning_columns(model, species)
    is_reset = (stops.action == RESET)[:, None]
    just_read = np.roll(read, 1, axis=0) & (np.roll(stops.time, 1) == stops.time)[:, None]
    is_zeroed = zeroed @ np.equal.outer(np.array(model.resets, object), np.array(species, object))
    return (read | (is_reset & just_read) | is_zeroed).all(axis=1)


@entry
def _audit_lanes(auditor: Auditor, ledger: Ledger, sheet: _Sheet) -> None:
    stops, lanes = ledger.running.shape
    for lane in range(lanes):
        sheet.died_at[lane] = -1
        for stop in range(stops - 1, -1, -1):
            sheet.running[stop] = ledger.running[stop, lane]
            if sheet.running[stop] == -np.inf:
                sheet.died_at[lane] = stop
        _add_up_series(auditor, sheet.running, sheet.checks, sheet.lower[lane])
        if ledger.first_loss == stops:
            copy(sheet.upper[lane], sheet.lower[lane])
            sheet.proved[lane] = True
            continue
        loses = _find_surprises(auditor, ledger, sheet, lane)
        forgives = _forgive(auditor, ledger, sheet, lane)
        sheet.proved[lane] = not loses or (auditor.knows_best and not (forgives or ledger.is_estimate))
        _follow_losses(auditor, ledger, sheet, lane)
        _add_up_series(auditor, sheet.bound, sheet.checks, sheet.upper[lane])
        _ask_for_depths(auditor, ledger, sheet, lane)


@helper
def _add_up_series(auditor: Auditor, running: np.ndarray, checks: np.ndarray, totals: np.ndarray) -> None:
    """At each of the rising `checks`, with the series before it."""
    first, series, earlier = auditor.stops.first, 0, 0.0
    for check in range(checks.size):
        while checks[check] >= first[series + 1]:
            earlier += running[first[series + 1] - 1] * auditor.copies[series]
            series += 1
        totals[check] = earlier + running[checks[check]] * auditor.copies[series]


@helper
def _before(auditor: Auditor, sheet: _Sheet, stop: int) -> float:
    return 0.0 if auditor.stops.action[stop] == START else sheet.running[stop - 1]


@helper
def _lost(ledger: Ledger, stop: int, lane: int) -> float:
    return ledger.lost[stop, lane] if stop >= ledger.first_loss else -np.inf


@helper
def _find_surprises(auditor: Auditor, ledger: Ledger, sheet: _Sheet, lane: int) -> bool:
    """True if the lane lost anything."""
    loses = False
    for stop in range(sheet.running.size):
        loses |= _lost(ledger, stop, lane) > -np.inf
        gain = sheet.running[stop] - _before(auditor, sheet, stop)
        is_alive = gain > -np.inf
        best = auditor.best_of_jumps[stop]
        if auditor.stops.action[stop] == READ:
            best = ledger.best[stop, lane] if stop >= ledger.first_loss else -np.inf
            if np.isnan(best) or (best == -np.inf and not auditor.knows_best):
                best = 0.0
            best = max(best, gain) if is_alive else best
        if best == np.inf:
            best = gain if is_alive else _ANY_DENSITY
        sheet.best[stop] = best
        sheet.surprise[stop] = best - gain if is_alive else np.inf
    return loses


@helper
def _forgive(auditor: Auditor, ledger: Ledger, sheet: _Sheet, lane: int) -> bool:
    """True if anything is forgiven."""
    forgiven = sheet.forgiven
    # A dropped class can gain a little at every row.
    if auditor.has_classes and sheet.seeks_proof and not sheet.in_a_hurry:
        fill(forgiven, 0.0)
        return False
    forgives, first, total, largest = False, 0, 0.0, 0.0
    for stop in range(forgiven.size):
        learned = ledger.learned[stop, lane] if stop >= ledger.first_loss else 0.0
        usual = auditor.noise[stop] + (learned if learned > 0 else 0.0)
        forgiven[stop] = usual if auditor.noise[stop] > 0 else 0.0
        if sheet.in_a_hurry and sheet.surprise[stop] < np.inf:
            forgiven[stop] = max(forgiven[stop], sheet.surprise[stop])
        total += forgiven[stop]
        largest = max(largest, forgiven[stop])
        if auditor.ends[stop]:
            # The largest is counted either way, so it adds nothing to the price of a proof.
            if auditor.knows_best and sheet.seeks_proof and total - largest <= _PROVABLE:
                fill(forgiven[first : stop + 1], 0.0)
            else:
                forgives |= total > 0
            first, total, largest = stop + 1, 0.0, 0.0
    return forgives


@helper
def _follow_losses(auditor: Auditor, ledger: Ledger, sheet: _Sheet, lane: int) -> None:
    """Fill in the upper bound. Only in a hurry can forgiveness take a lost share below what it was."""
    carried, lost_share, before, ended_gap, open_gap = -np.inf, -np.inf, 0.0, 0.0, 0.0
    for stop in range(sheet.running.size):
        if auditor.stops.action[stop] == START:
            carried, lost_share, before, ended_gap = -np.inf, -np.inf, 0.0, 0.0
        running, lost = sheet.running[stop], _lost(ledger, stop, lane)
        missing = log_add(lost, carried) + sheet.best[stop]
        carried = missing - sheet.forgiven[stop]
        if running == -np.inf:
            sheet.bound[stop], open_gap = missing + ended_gap, 0.0
            continue
        if not sheet.in_a_hurry:
            lost_share = log_add(lost_share, lost - before)
            carried = max(carried, running + lost_share)
        before, open_gap = running, max(open_gap, log_add(0.0, missing - running))
        sheet.bound[stop] = running + ended_gap + open_gap
        if auditor.ends[stop]:
            carried, lost_share, ended_gap, open_gap = -np.inf, -np.inf, ended_gap + open_gap, 0.0


@helper
def _ask_for_depths(auditor: Auditor, ledger: Ledger, sheet: _Sheet, lane: int) -> None:
    """By the most that a share lost before each stop can grow, and by how much more was lost than allowed."""
    from_here, growth = 0.0, -np.inf
    for stop in range(sheet.running.size - 1, -1, -1):
        later = 0.0 if auditor.ends[stop] else max(from_here - sheet.forgiven[stop], 0.0)
        from_here = sheet.surprise[stop] + later
        growth = from_here if sheet.in_a_hurry or auditor.ends[stop] else max(from_here, growth)
        beyond_depth = _lost(ledger, stop, lane) - _before(auditor, sheet, stop) + sheet.depths[stop]
        sheet.wanted[lane, stop] = sheet.least_depth + growth + (beyond_depth if beyond_depth > 0 else 0.0)
