"""Take filtering distributions from a pass by transition matrices, where those gave the likelihood.

One such pass goes through all the series in about the time that ordinary steps take for one. It cannot look
back, so smoothing still takes ordinary steps. `SmootherFactory` is the caller.
"""

import math

import numpy as np

from ..control.refinement import ErrorControl
from ..matrices.solver import KeptDistributions, MatrixSolver
from ..solve.prepared import PreparedProblem
from ..solve.solver import Resolution
from .smoother import Checkpoint, Smoother


def distributions_by_matrices(
    control: ErrorControl, value: int, resolution: Resolution, is_wanted: np.ndarray
) -> KeptDistributions | None:
    """Return the distributions of one parameter `value` at the wanted stops, or None if matrices decline."""
    prepared, plan, request = control.batch.prepared, control.batch.plan, control.cases[value].request
    similar = control.last_solve(value).needed_states
    if plan is None or similar is None:
        return None
    memory, values = prepared.memory(0, 1), request.values[:, None]
    solver = MatrixSolver(prepared, plan, memory, values, resolution, math.inf, request.last_wanted)
    return solver.distributions(is_wanted) if solver.run(similar, None, 0.0) else None


class KeptFilter(Smoother):
    """Stands for the smoother of a `series` that never looks back, and reads the `kept` distributions."""

    def __init__(
        self,
        kept: KeptDistributions,
        prepared: PreparedProblem,
        values: np.ndarray,
        resolution: Resolution,
        series: int,
    ) -> None:
        super().__init__(prepared, values, resolution, series)
        self._kept, self._stop = kept, self._first_stop

    def advance(self, stop: int) -> None:
        self._stop = self._first_stop + stop

    def checkpoint(self) -> Checkpoint:
        states, shares = self._kept.at(self._stop)
        return Checkpoint(0, states[:, shares > 0], np.log(shares[shares > 0]))

    @property
    def lost_mass(self) -> float:
        return float(self._kept.dropped[self._first_stop : self._stop + 1].sum())

    @property
    def max_states(self) -> int:
        return int(self._kept.states.shape[1])
