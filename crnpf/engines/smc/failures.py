"""Turn the status with which a particle filter stopped into an error that names the cause and a remedy.

A filter stops if the network explodes, if the model is undefined in a particle's state, or if no particle is
left with any weight. `population.py` and `batch.py` raise what `failure` returns.
"""

from typing import Any

import numpy as np

from crnpf.base.errors import RunError, quoted
from crnpf.kernels.evolve import BAD_STATE, TOO_MANY_FIRINGS
from crnpf.kernels.structure import Structure
from crnpf.model.censoring import Range
from crnpf.model.expression import CLOCK, evaluate
from crnpf.model.faults import explosion_error, more_particles, state_error
from crnpf.model.model import Model
from crnpf.observations.ranges import format_cell
from crnpf.observations.schedule import Schedule
from crnpf.vector.team import STATUS

from .loop.state import Run


def failure(
    model: Model, structure: Structure, schedule: Schedule, run: Run, first_stop: int = 0
) -> RunError:
    """Return the error for a `run` that failed in the series with this `schedule`.

    `first_stop` is the number of that series' start, among all the times at which the filter halts.
    """
    status, stop = run.signals[STATUS], run.stop - first_stop
    when = f"between times {run.time:g} and {schedule.time[stop]:g}"
    if status == TOO_MANY_FIRINGS:
        return explosion_error(model, when)
    size = run.particles.size
    shared = dict(zip(structure.inputs, run.lockstep.constants, strict=False)) | {CLOCK: run.interval_end}
    own = dict(zip(structure.rows, run.particles.states[run.buffer, :, :size], strict=False))
    if status == BAD_STATE:
        culprit = np.argmax(np.isnan(run.particles.log_weight))
        values = shared | {name: row[culprit] for name, row in own.items()}
        return state_error(model, values, when, schedule.readings_at(stop) if run.arrives else ())
    stop = run.recorded + 1 - first_stop
    advice = "use more particles and the default options, or check that the model can make this path"
    if taken := schedule.readings_at(stop):
        miss = _nearest_miss(model, taken, shared | own, size)
        advice = f"{miss}; check the rates, or {more_particles(model, ', a reading with noise')}"
    return schedule.collapse_error(stop, "every particle died", advice)


def _nearest_miss(model: Model, taken: dict[str, float | Range], values: dict[str, Any], size: int) -> str:
    """Say what the particles expected of the readings that were `taken`, and how near the nearest came."""
    expected = {name: np.broadcast_to(evaluate(model.readings[name].mean, values), size) for name in taken}
    ends = {name: cell[:2] if isinstance(cell, Range) else (cell, cell) for name, cell in taken.items()}
    gaps = {name: np.abs(each - np.clip(each, *ends[name])) for name, each in expected.items()}
    nearest = np.argmin(sum(gaps.values()))
    return "; ".join(
        f"{quoted(name)} is {format_cell(cell)}, where the particles expected {expected[name].min():.6g} to "
        f"{expected[name].max():.6g} and the nearest was {gaps[name][nearest]:.6g} away"
        for name, cell in taken.items()
    )
