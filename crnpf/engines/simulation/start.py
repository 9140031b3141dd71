"""The states from which paths and particles start.

A stationary start is drawn from the exact solver's law. Only where that is too large, or the model has
steps, is it simulated.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress

import numpy as np

from crnpf.base.distinct import distinct_columns, positions_of_each
from crnpf.base.errors import CrnpfError
from crnpf.model.counts import Values
from crnpf.model.expression import CLOCK
from crnpf.model.initial import draw_initial, variables_at_start
from crnpf.model.model import Model, by_name
from crnpf.model.stationary import held_network, is_linear
from crnpf.vector import team
from crnpf.vector.lanes import WIDTH

from ..fsp.solve.distribution import Refused
from ..fsp.solve.initial import stated_distribution
from ..fsp.solve.stationary import StationarySolver
from ..fsp.step.status import NOT_STATIONARY
from .burn_in import burn_in

_DEPTH, _DEEPEST = 24.0, 600.0  # no sample shows a share of exp(-24), but a first row may lie deeper
_BELOW_THE_ROW = 14.0  # the least depth beyond that row's chance
_MOST_WORK, _MOST_FOR_EACH = 2e10, 3e9  # operations: of all the solves of one call, and of one value
_FEWEST_FOR_LANES = 4


def draw_start(
    model: Model,
    drawn: Mapping[str, np.ndarray],
    seen: Values,
    start: Values,
    size: int,
    rng: np.random.Generator,
) -> tuple[Values, np.ndarray]:
    """As `draw_initial`, for any kind of start."""
    if not model.stationary:
        return draw_initial(model, drawn, seen, start, size, rng)
    values = {**model.parameters, **drawn, **start}
    try:
        counts, log_weights = _solved(model, values, seen, size, rng)
    except Refused:
        counts, log_weights = burn_in(model, drawn, start, size, rng), np.zeros(size)
        for name in seen.keys() - {*model.resets}:
            log_weights[counts[model.species.index(name)] != seen[name]] = -np.inf
    values |= dict(zip(model.species, counts, strict=True)) | dict.fromkeys(model.resets, 0.0) | dict(seen)
    return values | variables_at_start(model, values), log_weights


def doubts_of_start(model: Model, start: Mapping[str, float]) -> Iterator[str]:
    """Judged at the stated values, or the priors' medians."""
    if not model.stationary or is_linear(held_network(model)):
        return
    values = {name: prior.median for name, prior in model.priors.items()} | {**model.parameters, **start}
    try:
        with suppress(CrnpfError):  # the run itself reports a fault
            _solved(model, values, {}, 1, np.random.default_rng(0))
    except Refused:
        cause = "of a model with steps cannot" if model.step else "is too large to"
        yield (
            f"the stationary start {cause} be solved, so it was simulated until its means stood "
            "still; that misses a second mode that is only rarely reached, so try other initial counts"
        )


def _solved(
    model: Model, values: Values, seen: Values, size: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """(species, draw), and the log of the chance of what is `seen`."""
    if model.step:  # it settles to another law than the events do
        raise Refused(NOT_STATIONARY)

    def table(names: list[str], source: Values) -> np.ndarray:
        return np.array([np.broadcast_to(source[name], size) for name in names]).reshape(len(names), size)

    held = [*model.starting_inputs, *([CLOCK] if model.timed else [])]
    conditions, condition = distinct_columns(np.vstack([table(held, values), table([*seen], seen)]))
    unknown, value = distinct_columns(table([*model.priors], values))
    lanes = WIDTH if unknown.shape[1] >= _FEWEST_FOR_LANES else 1
    allowance = min(_MOST_WORK / conditions.shape[1] / unknown.shape[1], _MOST_FOR_EACH / lanes)
    settler = StationarySolver(model, lanes, team.new_signals())
    counts, log_weights = np.empty((len(model.species), size)), np.empty(size)
    for given, members in zip(conditions.T, positions_of_each(condition), strict=True):
        start = {CLOCK: 0.0, **dict(zip(held, given, strict=False))}
        shown = dict(zip(seen, given[len(held) :], strict=True))
        needed, which = np.unique(value[members], return_inverse=True)
        groups = positions_of_each(which)
        for first in range(0, needed.size, lanes):
            vector = unknown[:, np.resize(needed[first : first + lanes], lanes)]
            states, logs = _joint_law(model, settler, vector, start, shown, allowance)
            for at, lane in zip(groups[first : first + lanes], logs.T, strict=False):
                chosen, log_weights[members[at]] = _draw(lane, at.size, rng)
                counts[:, members[at]] = states[:, chosen]
    return counts, log_weights


def _joint_law(
    model: Model,
    settler: StationarySolver,
    values: np.ndarray,
    start: Mapping[str, float],
    seen: Mapping[str, float],
    allowance: float,
) -> tuple[np.ndarray, np.ndarray]:
    """The states, and the log of their chances together with what is `seen`, as (state, lane)."""
    depth = _DEPTH
    while True:
        settler.reset()
        first = stated_distribution(settler.model, by_name(model, values.T), {}, start, -depth)
        states, logs, lost = settler.solve(first, values, start, -depth, allowance)
        for name, count in seen.items():
            logs[states[model.species.index(name)] != count] = -np.inf
        if depth >= _DEEPEST or (lost + _BELOW_THE_ROW <= logs.max(axis=0)).all():
            return states, logs
        depth = min(2 * depth, _DEEPEST)


def _draw(logs: np.ndarray, size: int, rng: np.random.Generator) -> tuple[np.ndarray, float]:
    """Positions, and the log of the total."""
    if (peak := logs.max()) == -np.inf:
        return np.zeros(size, np.int64), -np.inf
    running = np.cumsum(np.exp(logs - peak))
    return np.searchsorted(running, rng.random(size) * running[-1], side="right"), peak + np.log(running[-1])
