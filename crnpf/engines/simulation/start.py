"""Draw the states from which simulated paths and particles start.

An ordinary start comes from the model's initial counts. A stationary start is drawn from the stationary
distribution that the exact solver finds, for each distinct value of the parameters and the inputs. Only if
that is too large to solve, or if the model uses tau-leaping, is it simulated by `burn_in.py`.

The simulators and the particle filter call `draw_start`. The counts `seen` are those of the observed species
in the data's first row. The solver takes several parameter values at once, one in each *lane* of a SIMD
vector.
"""

from collections.abc import Iterator, Mapping
from contextlib import suppress

import numpy as np

from crnpf.base.distinct import distinct_columns, positions_of_each
from crnpf.base.errors import CrnpfError
from crnpf.model.counts import Values
from crnpf.model.effects import draw_effects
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

_FIRST_LOG_THRESHOLD = -24.0  # the log share of the mass that may be truncated: no sample shows so little
_MIN_LOG_THRESHOLD = -600.0  # down to which it is lowered if the data's first row is improbable
_LOG_MARGIN = 14.0  # by which the truncated mass must lie below the most probable state that fits that row
_MAX_WORK = 2e10  # operations, of all the solves of one call
_MAX_WORK_PER_VALUE = 3e9  # operations, of the solve for one vector of parameter values
_MIN_VALUES_FOR_LANES = 4  # with fewer, solving them one by one is cheaper than a vector of them


def draw_start(
    model: Model,
    drawn: Mapping[str, np.ndarray],
    seen: Values,
    start: Values,
    size: int,
    rng: np.random.Generator,
) -> tuple[Values, np.ndarray]:
    """Draw `size` initial states that have the counts `seen`, for any kind of start.

    The arguments and the result are those of `model.initial.draw_initial`.
    """
    if not model.stationary:
        return draw_initial(model, drawn, seen, start, size, rng)
    drawn = {**drawn, **draw_effects(model, {**model.parameters, **drawn, **start}, size, rng)}
    values = {**model.parameters, **drawn, **start}
    try:
        counts, log_weights = _draw_from_solution(model.given_effects, values, seen, size, rng)
    except Refused:
        counts = burn_in(model.given_effects, drawn, start, size, rng)
        log_weights = np.zeros(size)
        for name in seen.keys() - {*model.resets}:
            log_weights[counts[model.species.index(name)] != seen[name]] = -np.inf
    values |= dict(zip(model.species, counts, strict=True)) | dict.fromkeys(model.resets, 0.0) | dict(seen)
    return values | variables_at_start(model, values), log_weights


def stationary_start_warnings(model: Model, start: Mapping[str, float]) -> Iterator[str]:
    """Yield a warning if a stationary start must be simulated, and its network could have a second mode.

    This is judged at the parameters' stated values, or else at their priors' medians.
    """
    if not model.stationary or is_linear(held_network(model)):
        return
    values = {name: prior.median for name, prior in model.priors.items()} | {**model.parameters, **start}
    try:
        with suppress(CrnpfError):  # the run itself reports a fault
            rng = np.random.default_rng(0)
            _draw_from_solution(model.given_effects, values | draw_effects(model, values, 1, rng), {}, 1, rng)
    except Refused:
        cause = "of a model with steps cannot" if model.step else "is too large to"
        yield (
            f"the stationary start {cause} be solved, so it was simulated until its means stood "
            "still; that misses a second mode that is only rarely reached, so try other initial counts"
        )


def _draw_from_solution(
    model: Model, values: Values, seen: Values, size: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Return stationary counts as (species, draw), and the log probability of the counts `seen` for each.

    Raises `Refused` if the stationary distribution cannot be solved for.
    """
    if model.step:  # tau-leaping has another stationary distribution than the exact process
        raise Refused(NOT_STATIONARY)

    def table(names: list[str], source: Values) -> np.ndarray:
        return np.array([np.broadcast_to(source[name], size) for name in names]).reshape(len(names), size)

    # One solve serves all the draws with the same inputs, counts seen and parameter values.
    held = [*model.starting_inputs, *([CLOCK] if model.timed else [])]
    conditions, condition = distinct_columns(np.vstack([table(held, values), table([*seen], seen)]))
    unknown, value = distinct_columns(table([*model.priors], values))
    lanes = WIDTH if unknown.shape[1] >= _MIN_VALUES_FOR_LANES else 1
    max_work = min(_MAX_WORK / conditions.shape[1] / unknown.shape[1], _MAX_WORK_PER_VALUE / lanes)
    solver = StationarySolver(model, lanes, team.new_signals())
    counts = np.empty((len(model.species), size))
    log_weights = np.empty(size)
    for given, members in zip(conditions.T, positions_of_each(condition), strict=True):
        start = {CLOCK: 0.0, **dict(zip(held, given, strict=False))}
        shown = dict(zip(seen, given[len(held) :], strict=True))
        needed, which = np.unique(value[members], return_inverse=True)
        groups = positions_of_each(which)
        for first in range(0, needed.size, lanes):
            vector = unknown[:, np.resize(needed[first : first + lanes], lanes)]
            states, logs = _joint_distribution(model, solver, vector, start, shown, max_work)
            for at, lane in zip(groups[first : first + lanes], logs.T, strict=False):
                chosen, log_weights[members[at]] = _draw(lane, at.size, rng)
                counts[:, members[at]] = states[:, chosen]
    return counts, log_weights


def _joint_distribution(
    model: Model,
    solver: StationarySolver,
    values: np.ndarray,
    start: Mapping[str, float],
    seen: Mapping[str, float],
    max_work: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the states, and their joint log probability with the counts `seen`, as (state, lane)."""
    log_threshold = _FIRST_LOG_THRESHOLD
    while True:
        solver.reset()
        first = stated_distribution(solver.model, by_name(model, values.T), {}, start, log_threshold)
        states, logs, lost = solver.solve(first, values, start, log_threshold, max_work)
        for name, count in seen.items():
            logs[states[model.species.index(name)] != count] = -np.inf
        if log_threshold <= _MIN_LOG_THRESHOLD or (lost + _LOG_MARGIN <= logs.max(axis=0)).all():
            return states, logs
        log_threshold = max(2 * log_threshold, _MIN_LOG_THRESHOLD)


def _draw(logs: np.ndarray, size: int, rng: np.random.Generator) -> tuple[np.ndarray, float]:
    """Draw `size` indices in proportion to exp(logs). Return them, and the log of the total."""
    peak = logs.max()
    if peak == -np.inf:
        return np.zeros(size, np.int64), -np.inf
    running = np.cumsum(np.exp(logs - peak))
    return np.searchsorted(running, rng.random(size) * running[-1], side="right"), peak + np.log(running[-1])
