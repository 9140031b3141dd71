"""Keep the particles' genealogy, so that one particle's whole path can be read back for smoothing.

At each report time, the particles are copied into a history, and each gets its own column number as its last
row. Resampling copies that row along with the rest, so at the next report time it names the particle's
parent. This is for filters that run on one thread; `recording.py` writes the history, and `many.py` and
`alive.py` read it.
"""

import numpy as np

from crnpf.vector.jit import copy, helper

from .state import Run, current


@helper
def note_ancestors(run: Run, report: int) -> None:
    """Copy the particles into the history at this report time, and make each the founder of a new line."""
    state, history, size = current(run), run.ancestry.history[report], run.particles.size
    for row in range(len(history)):
        copy(history[row], state[row][:size])
    for i in range(size):
        state[-1, i] = i
    run.ancestry.latest = report


@helper
def trace_back(run: Run, particle: int, first: int, paths: np.ndarray, column: int) -> None:
    """Write a particle's path, from the report time `first` on, into a column of the history `paths`."""
    history, ancestor = run.ancestry.history, int(current(run)[-1, particle])
    for report in range(run.ancestry.latest, first - 1, -1):
        for row in range(history.shape[1]):
            paths[report, row, column] = history[report, row, ancestor]
        ancestor = int(history[report, -1, ancestor])
        paths[report, -1, column] = column if report > first else ancestor
