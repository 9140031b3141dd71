"""Sort the stops of a problem by the transition matrix that leads to each.

Two stops (times at which the solver halts) share one if the same time has passed since the stop before, under
the same inputs. That needs a model whose rates do not depend on the clock, and data without observed jumps.
"""

from typing import NamedTuple

import numpy as np

from crnpf.base.distinct import distinct_columns
from crnpf.model.branching import passive_species
from crnpf.model.expression import CLOCK
from crnpf.observations.schedule import READ, RESET, START

from ..solve.prepared import PreparedProblem

_MIN_SHARED_STOPS = 40  # with fewer, no matrix pays for the search for its states
_MAX_SETS_OF_INPUTS = 32
_ROUNDINGS = 8  # of the latest time, by which two spacings may differ and still be the same


class Plan(NamedTuple):
    """The distinct *moves*, each of which is a span of time under one set of inputs."""

    move_of: np.ndarray  # each stop, or -1 if no time passes
    spans: np.ndarray  # of each move
    inputs_of: np.ndarray  # each move
    uses: np.ndarray  # how many stops each move leads to
    inputs: list[dict[str, float]]  # each set, by name
    examples: np.ndarray  # a stop with each set of inputs
    row_of: np.ndarray  # each stop: which of the distinct rows of readings it has, or -1
    rows: np.ndarray  # a stop with each of those
    has_unknown_densities: bool  # some reading depends on an unknown parameter
    reset_of: np.ndarray  # each stop: its row of `resets`, or -1
    resets: np.ndarray  # (kind of reset, hidden species): whether it is set to 0
    passive: tuple[str, ...]  # see `passive.py`


def plan_matrices(prepared: PreparedProblem) -> Plan | None:
    """Return the plan, or None if matrices cannot serve the problem, or would seldom be used again."""
    model, stops, schedules = prepared.model, prepared.stops, prepared.schedules
    if model.timed or model.observed or not model.reactions:
        return None
    rounding = _ROUNDINGS * np.spacing(np.abs(stops.time).max())
    gaps = np.where(stops.action == START, 0.0, np.diff(stops.time, prepend=0.0))
    moving = np.flatnonzero(gaps > rounding)
    if moving.size - len(schedules) < _MIN_SHARED_STOPS:  # a series' first row can share a prior instead
        return None
    inputs = np.concatenate([each.inputs for each in schedules])
    driving = inputs[:, np.isin(model.inputs, model.driving_inputs)]
    _, inputs_of = distinct_columns(driving[moving].T)
    distinct = np.unique(gaps[moving])
    spacing_of = np.cumsum(np.diff(distinct, prepend=0.0) > rounding)[np.searchsorted(distinct, gaps[moving])]
    moves, move_of = distinct_columns(np.array([spacing_of, inputs_of]))
    uses = np.bincount(move_of)
    spans = gaps[moving][np.unique(move_of, return_index=True)[1]]
    # A chain of spacings, each near the next, is not one spacing.
    is_even = (np.abs(gaps[moving] - spans[move_of]) <= rounding).all()
    if not is_even or 2 * uses.size > moving.size or inputs_of.max() >= _MAX_SETS_OF_INPUTS:
        return None

    at_resets = np.flatnonzero(stops.action == RESET)
    zeroed, kind_of = distinct_columns(np.concatenate([each.zeroed for each in schedules])[at_resets].T)
    resets = np.zeros((zeroed.shape[1], len(model.hidden)), bool)
    resets[:, [model.hidden.index(name) for name in model.resets]] = zeroed.T
    at_rows = np.flatnonzero(stops.action == READ)
    cells = np.column_stack([stops.readings, stops.given[at_rows]])
    if CLOCK in model.names_in_readings:
        cells = np.column_stack([cells, stops.time[at_rows]])
    _, row_of = distinct_columns(cells.T)
    # In the order of their first use, so that a pass reads their densities in order.
    rows, row_of = np.unique(at_rows[np.unique(row_of, return_index=True)[1]][row_of], return_inverse=True)
    by_stop = np.full((3, stops.time.size), -1)
    by_stop[0, moving], by_stop[1, at_rows], by_stop[2, at_resets] = move_of, row_of, kind_of
    examples = moving[np.unique(inputs_of, return_index=True)[1]]
    return Plan(
        move_of=by_stop[0],
        spans=spans,
        inputs_of=moves[1].copy(),
        uses=uses,
        inputs=[dict(zip(model.inputs, row, strict=True)) for row in inputs[examples].tolist()],
        examples=examples,
        row_of=by_stop[1],
        rows=rows,
        has_unknown_densities=bool(model.names_in_readings & model.priors.keys()),
        reset_of=by_stop[2],
        resets=resets,
        passive=passive_species(model),
    )
