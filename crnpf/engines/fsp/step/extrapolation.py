"""Solve the master equation over one step by the extrapolated backward Euler method.

The step is taken six times over, in 1, 2, ... 6 equal backward Euler substeps. The polynomial through the six
results, as a function of the substep's length, is evaluated at length 0 (Richardson extrapolation). Its
difference from the polynomial without the coarsest result estimates the error.

`implicit.py` uses this forwards, for the filter. `propagate_backwards` solves the backward equation by the
same method, for the smoother.
"""

import math

import numpy as np

from crnpf.kernels.structure import HALF_SLOT
from crnpf.kernels.windows import set_window
from crnpf.vector.jit import copy, entry, fill, helper

from ..kernels import network as kernels
from . import band as banded
from .advance import LOG_COST, STATE_COST
from .band import Band
from .filter_state import WHOLE, FilterState
from .segments import TIME_RESOLUTION
from .status import IN_PROGRESS, WORKSPACE_FULL
from .workspace import Workspace

ORDER = 6
# The band's vectors: the first ORDER hold the substeps' results, and the first of those the extrapolated one.
RESULT = 0
INITIAL = ORDER
NEGLIGIBLE = ORDER + 1  # for each state, the level at which its error no longer matters

# The usual control of a step size: aim a little below the error limit, and change by a bounded factor.
_SAFETY = 0.85
_MIN_FACTOR = 0.2
_MAX_FACTOR = 5.0
_MAX_RATIO = 1e300  # of two masses, so that a weighted sum of such ratios stays finite


def _extrapolation_weights(first: int) -> list[float]:
    """Return the Lagrange weights, at length 0, of the results with `first` to ORDER substeps."""
    counts = range(first, ORDER + 1)
    return [0.0] * (first - 1) + [math.prod(n / (n - m) for m in counts if m != n) for n in counts]


_WEIGHTS = np.array(_extrapolation_weights(1))
_ERROR_WEIGHTS = _WEIGHTS - _extrapolation_weights(2)


@helper
def extrapolate(workspace: Workspace, filtering: FilterState, band: Band, start: float, end: float) -> float:
    """Propagate the vector INITIAL into RESULT, backwards if `end` comes first.

    Return the estimated error divided by its limit, so at most 1 for a step that is accurate enough.

    The rate of loss that all states have in common (the smallest total observable propensity) is left out,
    and the prediction's `common_loss` gets its mean over the step.
    """
    length, span = workspace.projection.size * workspace.lanes, abs(end - start)
    rates_vary = workspace.network.rates_vary
    filtering.constants[HALF_SLOT] = WHOLE  # the rates themselves, not those of one half of a Magnus step
    fill(workspace.prediction.common_loss, 0.0)
    for substeps in range(1, ORDER + 1):
        vector, log_rate = band.vectors[substeps - 1], np.log(substeps / span)
        copy(vector, band.vectors[INITIAL][:length])
        for substep in range(1, substeps + 1):
            if rates_vary:
                _set_propensities(workspace, filtering, start + (end - start) * substep / substeps)
            if rates_vary or substep == 1:
                banded.assemble(workspace, band)
                _take_out_common_loss(
                    workspace, band, _WEIGHTS[substeps - 1] / (substeps if rates_vary else 1)
                )
                banded.eliminate(workspace, band, log_rate)
            banded.substitute(workspace, band, log_rate, vector, end < start)
    return _combine(band, length, filtering.stiffness.step_error)


@helper
def extrapolation_cost(workspace: Workspace, band: Band) -> float:
    """Return the operations of one call of `extrapolate`, for each state."""
    substeps = ORDER * (ORDER + 1) // 2
    eliminations = substeps if workspace.network.rates_vary else ORDER
    cost = eliminations * banded.elimination_cost(workspace, band) + substeps * banded.substitution_cost(band)
    return cost * (LOG_COST if band.in_logs else 1) + 2 * STATE_COST


@helper
def step_size_factor(error: float) -> float:
    """Return the factor on a step's length for the next try, from its `error` divided by the limit."""
    return min(max(_SAFETY * error ** (-1 / ORDER), _MIN_FACTOR), _MAX_FACTOR)


@helper
def _set_propensities(workspace: Workspace, filtering: FilterState, time: float) -> None:
    projection, constants = workspace.projection, filtering.constants
    set_window(workspace.kernels.prepare, constants, time, time)
    kernels.rates(
        workspace.kernels,
        projection.states,
        filtering.per_lane,
        projection.interior,
        constants,
        projection.rates,
    )


@helper
def _take_out_common_loss(workspace: Workspace, band: Band, weight: float) -> None:
    """Subtract the smallest rate of loss from every state's, and add `weight` times it to `common_loss`."""
    lanes, matrix, interior = workspace.lanes, band.matrix, workspace.projection.interior
    for lane in range(lanes if workspace.network.observable_reactions.size else 0):
        smallest = np.inf
        for state in range(interior):
            smallest = min(smallest, matrix[banded.loss_entry(band, state) * lanes + lane])
        for state in range(interior):
            matrix[banded.loss_entry(band, state) * lanes + lane] -= smallest
        workspace.prediction.common_loss[lane] += weight * smallest


@helper
def _combine(band: Band, length: int, step_error: float) -> float:
    """Extrapolate the six results into RESULT, and return the largest ratio of an error to its limit.

    Each state's sums are in units of its finest result, so tails keep their relative accuracy. A state's
    limit on the relative error is step_error + sqrt(r) + r, where r = NEGLIGIBLE / mass. So a state at that
    level needs no correct digit, and one above it half of the digits that separate it from that level.
    """
    vectors, zero, worst = band.vectors, banded.from_log(band, -np.inf), 0.0
    for i in range(length):
        finest, value, error = vectors[ORDER - 1, i], 0.0, 0.0
        for result in range(ORDER):
            ratio = _ratio(band, vectors[result, i], finest)
            value += _WEIGHTS[result] * ratio
            error += _ERROR_WEIGHTS[result] * ratio
        negligible = _ratio(band, vectors[NEGLIGIBLE, i], finest)
        if finest > zero:
            worst = max(worst, abs(error) / (step_error + np.sqrt(negligible) + negligible))
        vectors[RESULT, i] = finest + np.log(max(value, 0.0)) if band.in_logs else finest * max(value, 0.0)
    return worst


@helper
def _ratio(band: Band, top: float, bottom: float) -> float:
    """Return top / bottom as a plain number, at most _MAX_RATIO; and 0 if `bottom` stands for no mass."""
    ratio = np.exp(top - bottom) if band.in_logs else top / bottom
    if ratio < _MAX_RATIO:
        return ratio
    return _MAX_RATIO * (bottom > (-np.inf if band.in_logs else 0.0))


@entry
def propagate_backwards(
    workspace: Workspace, filtering: FilterState, band: Band, start: float, logs: np.ndarray
) -> int:
    """Solve the backward equation from the filter's time down to `start`, with step sizes of its own.

    The first row of `logs` has the log-likelihood of the later data, given each state of the projection. The
    second has, for each state, the log-likelihood below which its error is negligible. The result goes into
    the prediction's `log_mass`.
    """
    banded.arrange(workspace, band)
    if band.size_needed > band.matrix.size:
        return WORKSPACE_FULL
    banded.lay_out(workspace, band, False)
    banded.load(workspace, band, logs[0], band.vectors[INITIAL])
    banded.load(workspace, band, logs[1], band.vectors[NEGLIGIBLE])
    time = filtering.position.time
    _set_propensities(workspace, filtering, (start + time) / 2)
    # Unless the rates vary smoothly in time, count time from 0, where floats are densest.
    now = time if workspace.network.rates_vary else 0.0
    step_size = time - start
    last = now - step_size
    while now > last:
        shortest = TIME_RESOLUTION * abs(now)
        end = max(now - max(step_size, shortest), last)
        error = extrapolate(workspace, filtering, band, now, end)
        step_size = (now - end) * step_size_factor(error)
        if error <= 1 or now - end <= 2 * shortest:
            copy(band.vectors[INITIAL], band.vectors[RESULT][: workspace.projection.size])
            now = end
    banded.unload(workspace, band, band.vectors[INITIAL], workspace.prediction.log_mass)
    return IN_PROGRESS
