"""Who descends from whom, so that a particle's whole path can be read back. For filters of one thread."""

import numpy as np

from ..vector.jit import copy, helper
from .state import Run, current


@helper
def note_ancestors(run: Run, report: int) -> None:
    state, history, size = current(run), run.ancestry.history[report], run.particles.size
    for row in range(len(history)):
        copy(history[row], state[row][:size])
    for i in range(size):
        state[-1, i] = i
    run.ancestry.latest = report


@helper
def trace_back(run: Run, particle: int, first: int, paths: np.ndarray, column: int) -> None:
    """Write a particle's path from the report `first` on into a column of `paths`, a history's twin."""
    history, ancestor = run.ancestry.history, int(current(run)[-1, particle])
    for report in range(run.ancestry.latest, first - 1, -1):
        for row in range(history.shape[1]):
            paths[report, row, column] = history[report, row, ancestor]
        ancestor = int(history[report, -1, ancestor])
        paths[report, -1, column] = column if report > first else ancestor
