"""Implicit steps, for a network whose fastest reactions would make a series long.

A step takes 1, 2, ... 6 backward Euler steps over the same span, and extrapolates them to none. Each state's
error is held to a share of its mass, and near the drop level to that level. Their length so follows how
fast the law changes, and not the fastest rate. The error is only estimated, so accuracy.py asks a finer
solve to agree.
"""

import math

import numpy as np

from ..kernels.stops import set_data
from ..kernels.structure import HALF_SLOT
from ..kernels.windows import set_window
from ..vector.jit import copy, entry, fill, helper
from ..vector.lanes import WIDTH
from . import band as banded
from . import kernels, masses
from .band import Band
from .equations import LOG_COST, STATE_COST, WINDOW_EVENTS, enough_for, escapes, widen
from .loose_windows import loose_window_end
from .pieces import set_piece, window_end
from .statespace import grow
from .uniformization import LONGEST, count_edge, total_rates
from .workspace import BELIEF_FULL, NO_ROOM, TOO_MUCH_WORK, UNDER_WAY, Belief, Workspace

ORDER = 6
START, FLOORS = ORDER, ORDER + 1  # the band's vectors, after those of the sequences

_USUAL_STEPS = 30  # between two stops: a series that costs more than this many is worth replacing
_FIRST_STRIDE = 4.0  # times that at which a step and a series cost the same
_SAFETY, _MOST_SHRINKING, _MOST_GROWTH = 0.85, 0.2, 5.0  # of a stride, from one try to the next
_LARGEST_RATIO = 1e300  # of two masses


def _weights(first: int) -> list[float]:
    """Of the results of 1 to ORDER substeps, in the polynomial through those from `first` on, at length 0."""
    counts = range(first, ORDER + 1)
    return [0.0] * (first - 1) + [math.prod(n / (n - m) for m in counts if m != n) for n in counts]


_WEIGHTS = np.array(_weights(1))
_ERROR_WEIGHTS = _WEIGHTS - _weights(2)


@entry
def take_step(space: Workspace, belief: Belief, band: Band) -> int:
    """Fill the workspace as `propagate` does, for a whole piece. Or decline, and leave it to a series."""
    if belief.under_way and belief.left < belief.piece_end - belief.time:
        belief.time = belief.piece_end - belief.left
    belief.under_way, belief.half = False, 0
    if belief.work < belief.series_until:
        return _decline(space, belief)
    set_data(belief.constants, space.stops, belief.stop)
    space.layers, space.enough = belief.layers, enough_for(belief)
    stride, work = belief.stride if belief.is_stiff else np.inf, 0.0
    while True:
        end = _find_set(space, belief, min(belief.time + stride, space.stops.time[belief.stop]))
        if space.status != UNDER_WAY:
            return space.status
        banded.arrange(space, band)
        space.implicit_cost = cost = _cost(space, band)
        even = cost / _cost_of_a_series(space, belief, end)
        if not _is_worthwhile(space, belief, band, stride, even):
            is_dear = _USUAL_STEPS * cost * space.size > 4 * belief.allowance
            belief.is_too_wide = is_dear or band.wanted > banded.MOST_NUMBERS
            return _back_off(space, belief, work)
        # A step that is accepted cannot be taken back, so its landing must be sure of room.
        space.landed = space.expanded * len(space.factors)
        if band.wanted > band.matrix.size or space.landed + 1 >= space.room:
            return NO_ROOM
        if space.landed > belief.room:
            return BELIEF_FULL
        span = end - belief.time
        if stride == np.inf:
            stride = _FIRST_STRIDE * even
        if span > 2 * stride:
            continue
        error = _try(space, belief, band, end)
        work += cost * space.size
        if error <= 1 and not escapes(space, belief.depth):
            belief.work += work
            return _accept(space, belief, end, max(span * _change(error), stride * (span < stride / 2)))
        if belief.work + work > belief.allowance:
            belief.work += work
            return TOO_MUCH_WORK
        if error <= 1:
            widen(space)
        else:
            stride = span * _change(error)


@helper
def _change(error: float) -> float:
    return min(max(_SAFETY * error ** (-1 / ORDER), _MOST_SHRINKING), _MOST_GROWTH)


@helper
def _find_set(space: Workspace, belief: Belief, end: float) -> float:
    """And the end of a window, up to `end`, that holds for it."""
    while True:
        middle = (belief.time + end) / 2
        set_window(space.kernels.prepare, belief.constants, middle, middle)
        space.status = grow(space, belief, space.layers, belief.stop)
        if space.status != UNDER_WAY or not space.kernels.judge_window:
            return end
        held = loose_window_end(space, belief, end)
        if held > middle:  # so the set was found within the window
            return held
        if held == end:
            return end
        end = held


@helper
def _cost(space: Workspace, band: Band) -> float:
    """Of one try, for each state."""
    substeps = ORDER * (ORDER + 1) // 2
    cost = (substeps if space.drifts else ORDER) * banded.cost_of_eliminating(space, band)
    cost += substeps * banded.cost_of_substituting(band)
    return cost * (LOG_COST if band.in_logs else 1) + 2 * STATE_COST


@helper
def _cost_of_a_series(space: Workspace, belief: Belief, end: float) -> float:
    """For each state, in a unit of time. With a clock, each of its windows has two steps."""
    total_rates(space)
    cost = space.swiftest * (1 + space.hidden.size)
    if space.drifts:
        width = window_end(space, belief, belief.stop, end) - belief.time
        cost += WINDOW_EVENTS * (1 + space.hidden.size) / width * (width < end - belief.time)
    return cost


@helper
def _is_worthwhile(space: Workspace, belief: Belief, band: Band, stride: float, even: float) -> bool:
    """A series over the time `even` costs as much as a step."""
    ahead = space.stops.time[belief.stop] - belief.time
    is_used_to_them = belief.is_stiff or (belief.was_implicit and space.drifts)
    is_long = ahead > even * (1 if is_used_to_them else _USUAL_STEPS)
    moves_on = belief.time + min(stride, even) > belief.time
    return band.wanted <= banded.MOST_NUMBERS and is_long and stride > even and moves_on


@helper
def _back_off(space: Workspace, belief: Belief, wasted: float) -> int:
    """For twice as long each time, so that tries in vain never cost more than the series do."""
    belief.work += wasted
    belief.patience = max(2 * belief.patience, wasted, belief.size * STATE_COST)
    belief.series_until = belief.work + belief.patience
    return _decline(space, belief)


@helper
def _decline(space: Workspace, belief: Belief) -> int:
    """A window is not left half way, so it is kept short."""
    belief.is_stiff, belief.is_declined = False, True
    if space.drifts:
        belief.widest = min(belief.widest, 2 * LONGEST / space.swiftest)
    return UNDER_WAY


@helper
def _try(space: Workspace, belief: Belief, band: Band, end: float) -> float:
    lanes, length = space.lanes, space.size * space.lanes
    banded.lay_out(space, band, False)
    banded.load(space, band, belief.mass[: belief.size * lanes], band.vectors[START])
    fill(band.vectors[FLOORS][:length], -belief.depth if band.in_logs else np.exp(-belief.depth))
    error = _extrapolate(space, belief, band, belief.time, end)
    banded.unload(space, band, band.vectors[0], space.result)
    fill(space.result[length : length + WIDTH], -np.inf)
    masses.add_up(space.masses, space.result, space.expanded, space.total, space.entropy_before)
    count_edge(space)
    return error


@helper
def _accept(space: Workspace, belief: Belief, end: float, stride: float) -> int:
    set_window(space.kernels.prepare, belief.constants, belief.time, end)
    set_piece(space, belief, 0, end)
    belief.acts = not space.kernels.judge_window and end == space.stops.time[belief.stop]
    belief.stride, belief.patience = stride, belief.patience / 2
    belief.is_stiff, belief.has_result, belief.was_implicit = True, True, True
    space.span, space.whole, space.crowded, space.is_implicit = belief.left, False, False, True
    for lane in range(space.lanes):
        space.events[lane] = 0.0
        beyond_the_edge = space.escaped[lane] + space.shift[lane] * space.span
        space.lost[lane] = max(-belief.depth, beyond_the_edge) + np.log(2.0)
    return UNDER_WAY


@helper
def _extrapolate(space: Workspace, belief: Belief, band: Band, start: float, end: float) -> float:
    """From the vector START to vector 0, backwards if `end` comes first. Returns the error over its limit.

    The loss that all states have in common is left out, and `space.shift` gets its mean rate.
    """
    length, span = space.size * space.lanes, abs(end - start)
    belief.constants[HALF_SLOT] = 0.0
    fill(space.shift, 0.0)
    for count in range(1, ORDER + 1):
        vector, log_rate = band.vectors[count - 1], np.log(count / span)
        copy(vector, band.vectors[START][:length])
        for substep in range(1, count + 1):
            if space.drifts:
                _set_rates(space, belief, start + (end - start) * substep / count)
            if space.drifts or substep == 1:
                banded.assemble(space, band)
                _take_out_common_loss(space, band, _WEIGHTS[count - 1] / (count if space.drifts else 1))
                banded.eliminate(space, band, log_rate)
            banded.substitute(space, band, log_rate, vector, end < start)
    return _combine(band, length, belief.step_error)


@helper
def _set_rates(space: Workspace, belief: Belief, time: float) -> None:
    set_window(space.kernels.prepare, belief.constants, time, time)
    kernels.rates(space.kernels, space.states, belief.per_lane, space.expanded, belief.constants, space.rates)


@helper
def _take_out_common_loss(space: Workspace, band: Band, weight: float) -> None:
    lanes, matrix = space.lanes, band.matrix
    for lane in range(lanes if space.observable.size else 0):
        least = np.inf
        for state in range(space.expanded):
            least = min(least, matrix[banded.loss_entry(band, state) * lanes + lane])
        for state in range(space.expanded):
            matrix[banded.loss_entry(band, state) * lanes + lane] -= least
        space.shift[lane] += weight * least


@helper
def _combine(band: Band, length: int, share: float) -> float:
    """Each state's sums are in units of its finest result."""
    vectors, worst = band.vectors, 0.0
    for i in range(length):
        finest, value, error = vectors[ORDER - 1, i], 0.0, 0.0
        for count in range(ORDER):
            ratio = _ratio(band, vectors[count, i], finest)
            value += _WEIGHTS[count] * ratio
            error += _ERROR_WEIGHTS[count] * ratio
        floor = _ratio(band, vectors[FLOORS, i], finest)
        if finest > (-np.inf if band.in_logs else 0.0):
            worst = max(worst, abs(error) / (share + np.sqrt(floor) + floor))
        vectors[0, i] = finest + np.log(max(value, 0.0)) if band.in_logs else finest * max(value, 0.0)
    return worst


@helper
def _ratio(band: Band, top: float, bottom: float) -> float:
    ratio = np.exp(top - bottom) if band.in_logs else top / bottom
    return ratio if ratio < _LARGEST_RATIO else _LARGEST_RATIO * (bottom > (-np.inf if band.in_logs else 0.0))


@entry
def pull_back(space: Workspace, belief: Belief, band: Band, start: float, logs: np.ndarray) -> int:
    """The transposed step from `start` to the belief's time, on the workspace's set, in strides of its own.

    `logs` has the log-likelihood of what follows and, in a second row, the level below which it is of no use.
    """
    banded.arrange(space, band)
    if band.wanted > band.matrix.size:
        return NO_ROOM
    banded.lay_out(space, band, False)
    banded.load(space, band, logs[0], band.vectors[START])
    banded.load(space, band, logs[1], band.vectors[FLOORS])
    _set_rates(space, belief, (start + belief.time) / 2)
    # Time runs from 0 downwards, where it is resolved best, unless a clock needs the real one.
    now = belief.time if space.drifts else 0.0
    last, stride = now - (belief.time - start), belief.time - start
    while now > last:
        end = max(now - max(stride, 1e-15 * abs(now)), last)
        error = _extrapolate(space, belief, band, now, end)
        stride = (now - end) * _change(error)
        if error <= 1 or now - end <= 2e-15 * abs(now):
            copy(band.vectors[START], band.vectors[0][: space.size])
            now = end
    banded.unload(space, band, band.vectors[START], space.result)
    return UNDER_WAY
