"""The law that a network settles to, by direct solves on a box of counts that grows until it holds that law.

It is the law after a very long exponential time, so absorbing states and separate classes need no case of
their own. The box reflects. What its sides hold back is the solve's loss, for the ledger.
"""

import functools
import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..kernels import calls
from ..kernels.stops import Stops
from ..model.drift import distant_rests
from ..model.expression import CLOCK
from ..model.faults import state_error
from ..model.growth import bounded_species
from ..model.model import Model, by_name
from ..model.stationary import HELD_CLOCK, held_network, is_linear
from ..vector.jit import copy, entry, fill, helper, log_add
from . import band as banded
from . import workspace as ws
from .band import Band
from .equations import LOG_COST, STATE_COST
from .kernels import compile_exact, exact_structure
from .landing import BLAMED, MOST_STATES
from .statespace import any_positive, blame, grow
from .uniformization import DEEPEST_PLAIN, UNDERFLOW
from .workspace import (
    BAD_STATE,
    NO_ROOM,
    TOO_MANY_STATES,
    TOO_MUCH_WORK,
    UNDER_WAY,
    UNSETTLED,
    Belief,
    Workspace,
)

_LOG_WAIT = 322.0  # the long time, 1e140. After three of them, what a passing state keeps is no number.
_STILL_GAINING = 1e-7  # of its mass, by a state from the second to the third
_LEAST_EXACT = 1e-290  # of the masses: less may have lost digits to underflow
# Counts on each side of the initial ones. With several free species, the cost grows as its cube or faster.
_FIRST_REACH, _REACH_OF_SEVERAL = 32.0, 11.0
_MOST_WIDENING, _LEAST_WIDENING = 3.0, 0.1  # of the box, at one side in one round
_PILED_UP = -3.0  # the log of a side's loss, from which its slope says nothing yet
_SPARE_DEPTH = 2.0
# Feedback can make a second mode beyond a valley. One that is deeper than this is never crossed in that time.
_DEEPEST_VALLEY = 300.0
_NARROW_BAND, _FOR_A_VALLEY = 8, 1e7  # and the operations, up to which a box grows through such a valley
_CONFIRMED = 14.0  # the depth to spare, from which a loss counts as a bound


class Law(NamedTuple):
    states: np.ndarray  # (row, state)
    mass: np.ndarray  # logarithms, as (state, lane), or with one column for all lanes
    lost: np.ndarray


class Refused(Exception):
    """With the status that says why."""


class Settler:
    """One thread's memory, for one number of lanes. What it did before changes no result."""

    def __init__(self, model: Model, lanes: int, signals: np.ndarray) -> None:
        self.model = held_network(model)
        self._is_linear = is_linear(self.model)
        free = len(model.species) - len(bounded_species(self.model))
        self._reach = _REACH_OF_SEVERAL if free > 1 else _FIRST_REACH
        self._network = compile_exact(exact_structure(self.model, lanes), lanes)
        # The sides of the box are the fences of a single stop.
        stop = Stops(next_read=np.zeros(1, np.int64), reading_row=np.zeros(1, np.int64))
        self._space = space = ws.new_workspace(self.model, self._network, stop, lanes, signals)
        space.fences = np.vstack([np.eye(len(model.species)), -np.eye(len(model.species))])
        space.fence_limits = np.zeros((1, len(space.fences)))
        self._opposite = np.roll(np.arange(len(space.fences)), len(model.species))
        self._band = banded.new_band(space)
        self._losses = np.zeros((len(space.fences), lanes))
        self.work = 0.0  # operations, in each lane; the caller resets it
        self.is_sure = True  # of every loss since the caller last set this

    def law(
        self, first: Law, values: np.ndarray, start: Mapping[str, float], depth: float, allowance: float
    ) -> Law:
        """From the law `first` of all species, at `values` of (parameter, lane). It may raise Refused."""
        space, belief = self._space, self._belief(first, values, start)
        sides = space.fence_limits[0]
        sides[:] = (space.fences @ first.states).max(axis=1) + self._reach
        found = self._grow_box(belief, depth, depth, allowance)
        if not self._is_linear and found.lost.max() > -np.inf:
            found = self._look_beyond(found, belief, values, start, depth, allowance)
        self.is_sure &= self._is_linear or bool(found.lost.max() < -depth - _CONFIRMED)
        return found._replace(lost=np.logaddexp(found.lost, first.lost))

    def _grow_box(self, belief: Belief, depth: float, aim: float, allowance: float) -> Law:
        """Until its losses are below exp(-aim)."""
        sides = self._space.fence_limits[0]
        before = [(math.inf, math.inf)] * sides.size  # each side in the last round, and its loss
        while True:
            try:
                self._solve(belief, depth, allowance)
            except Refused as refusal:
                raise Refused(self._cause(refusal.args[0], max(loss for _, loss in before))) from None
            losses = self._losses.max(axis=1)
            if losses.max() <= -aim:
                return self._found(depth)
            now = list(zip(sides.tolist(), losses.tolist(), strict=True))
            widths = sides + sides[self._opposite]
            sides += [_widening(*each, aim) for each in zip(now, before, widths.tolist(), strict=True)]
            before = now

    def _look_beyond(
        self,
        found: Law,
        belief: Belief,
        values: np.ndarray,
        start: Mapping[str, float],
        depth: float,
        allowance: float,
    ) -> Law:
        """For a second mode: through the valley if the box is narrow, or else where the drift leads."""
        sides = self._space.fence_limits[0]
        if self._band.lower <= _NARROW_BAND:
            before = sides.copy()
            try:
                return self._grow_box(
                    belief, depth, max(depth, _DEEPEST_VALLEY), min(allowance, self.work + _FOR_A_VALLEY)
                )
            except Refused as refusal:
                if refusal.args[0] == UNSETTLED:
                    raise
                sides[:] = before
        known = {**self.model.parameters, **start, HELD_CLOCK: start[CLOCK], **by_name(self.model, values.T)}
        centres = found.states[:, np.argmax(found.mass, axis=0)].T
        rests = distant_rests(self.model, known, centres, sides.max()).reshape(-1, len(found.states))
        farthest = (self._space.fences @ rests.T).max(axis=1)
        if (farthest <= sides).all():
            return found
        sides[:] = np.where(farthest > sides, np.ceil(farthest) + _FIRST_REACH, sides)
        return self._grow_box(belief, depth, depth, allowance)

    def _belief(self, first: Law, values: np.ndarray, start: Mapping[str, float]) -> Belief:
        space, size = self._space, first.states.shape[1]
        known = {**self.model.parameters, **start, HELD_CLOCK: start[CLOCK]}
        known |= zip(self.model.priors, values[:, 0], strict=True)
        belief = ws.new_belief(space, size, constants=self._network.constants(known), per_lane=values.ravel())
        belief.size = size
        belief.states[:, :size] = first.states
        belief.mass[: size * space.lanes].reshape(size, -1)[:] = first.mass
        return belief

    def _solve(self, belief: Belief, depth: float, allowance: float) -> None:
        space, band, in_logs = self._space, self._band, depth > DEEPEST_PLAIN
        belief.allowance = allowance - self.work
        attempt = functools.partial(
            _solve_in_box, space, belief, band, depth if in_logs else _LOG_WAIT, self._losses
        )
        while (status := banded.with_room(band, space, in_logs, attempt)) == NO_ROOM:
            if not ws.double_room(space):
                raise Refused(TOO_MANY_STATES)
        if status == BAD_STATE:
            raise state_error(
                self.model, ws.culprit(self.model, self._network, space, belief), "while it settles"
            )
        if status != UNDER_WAY:
            raise Refused(status)
        self.work += belief.work

    def _found(self, depth: float) -> Law:
        space = self._space
        mass = space.result[: space.size * space.lanes].reshape(space.size, -1)
        floor = -2 * depth if self._band.in_logs else UNDERFLOW  # below it lie the passing states
        lost = np.logaddexp.reduce(self._losses, axis=0)
        if (is_small := mass < floor).any():
            lost = np.logaddexp(lost, floor + math.log(space.size))
        return Law(space.states[:, : space.size].copy(), np.where(is_small, -np.inf, mass), lost)

    @staticmethod
    def _cause(status: int, loss: float) -> int:
        is_growing = status == TOO_MANY_STATES and _PILED_UP < loss < np.inf
        return UNSETTLED if is_growing else status


def _widening(now: tuple[float, float], before: tuple[float, float], width: float, aim: float) -> int:
    """Of one side, given as its place and its loss. It follows the loss's slope, which mostly steepens."""
    (side, loss), (earlier_side, earlier_loss) = now, before
    if loss <= -aim:
        return 0
    needed = width / 2
    if loss >= _PILED_UP:
        needed = width
    elif side > earlier_side and (fall := min(earlier_loss, 0.0) - loss) > 0:
        needed = (loss + aim + _SPARE_DEPTH) * (side - earlier_side) / fall
    return math.ceil(min(max(needed, _LEAST_WIDENING * width), _MOST_WIDENING * width))


@entry
def _solve_in_box(space: Workspace, belief: Belief, band: Band, log_wait: float, losses: np.ndarray) -> int:
    """Fill `space.result`, and the log of what each side holds back, as (side, lane)."""
    calls.prepare(space.kernels, belief.constants, 1)
    space.enough, band.wanted = space.room, 0
    status = grow(space, belief, space.room, 0)
    if status != UNDER_WAY:
        return status
    banded.arrange(space, band)
    each = banded.cost_of_eliminating(space, band) + 3 * banded.cost_of_substituting(band)
    belief.work = space.size * (each * (LOG_COST if band.in_logs else 1) + 2 * STATE_COST)
    if space.size > MOST_STATES or band.wanted > banded.MOST_NUMBERS:
        return TOO_MANY_STATES
    if belief.work > belief.allowance:
        return TOO_MUCH_WORK
    if band.wanted > band.matrix.size:
        return NO_ROOM
    banded.lay_out(space, band, True)
    banded.assemble(space, band)
    banded.eliminate(space, band, -log_wait)
    length, vectors = space.size * space.lanes, band.vectors
    banded.load(space, band, belief.mass[: belief.size * space.lanes], vectors[0])
    for wait in range(3):
        banded.substitute(space, band, -log_wait, vectors[wait], False)
        copy(vectors[wait + 1], vectors[wait][:length])
    banded.unload(space, band, vectors[2], space.result)
    for i in range(length if any_positive(space.unsound[:length]) else 0):
        if space.unsound[i] and space.result[i] > BLAMED:
            return blame(space, space.states, i // space.lanes, i % space.lanes)
    _find_losses(space, band, log_wait, losses)
    return UNSETTLED if _still_moves(band, length) else UNDER_WAY


@helper
def _still_moves(band: Band, length: int) -> bool:
    """A state that still gains, however little it has, is on its way to a share that no wait here shows."""
    moves, second, third = False, band.vectors[1], band.vectors[2]
    if band.in_logs:
        for i in range(length):
            moves |= not third[i] <= second[i] + _STILL_GAINING
    else:
        for i in range(length):
            moves |= not third[i] <= second[i] * (1 + _STILL_GAINING) + _LEAST_EXACT
    return moves


@helper
def _find_losses(space: Workspace, band: Band, log_wait: float, losses: np.ndarray) -> None:
    sides, hidden, lanes = space.fence_limits[0], len(space.states), space.lanes
    for side in range(sides.size):
        fill(losses[side], -np.inf)
    for link in range(space.hidden.size):
        reaction = space.hidden[link]
        for state in range(space.size):
            if space.targets[link, state] >= 0:
                continue
            rates = space.rates[reaction][state * lanes : (state + 1) * lanes]
            for row in range(hidden if any_positive(rates) else 0):
                count = space.states[row, state] + space.changes[reaction, row]
                if not -sides[hidden + row] <= count <= sides[row]:
                    side, width = row + hidden * (count <= sides[row]), sides[row] + sides[hidden + row]
                    _add_losses(space, band, state, rates, log_wait, np.log(width), losses[side])


@helper
def _add_losses(
    space: Workspace,
    band: Band,
    state: int,
    rates: np.ndarray,
    log_wait: float,
    log_width: float,
    losses: np.ndarray,
) -> None:
    """Beyond a lasting state lies a tail, shorter than the box. A passing one leaves by its rate and time."""
    for lane in range(space.lanes):
        first = band.vectors[0][band.place[state] * space.lanes + lane]
        first, last = first if band.in_logs else np.log(first), space.result[state * space.lanes + lane]
        if rates[lane] > 0:
            is_passing = last < first - log_wait
            loss = first + log_wait + np.log(rates[lane]) if is_passing else last + log_width
            losses[lane] = log_add(losses[lane], loss)
