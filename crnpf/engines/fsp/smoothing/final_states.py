"""Draw the last hidden state of each series from its filtering distribution, for many parameter values.

A forecast continues from these. No backward pass is needed, so the parameter values stay in the SIMD vectors
in which their likelihoods were solved, and equal series are solved once. That is many times as fast as
drawing from `hidden_states`, which is what an engine does by default. `FspEngine` calls `draw_final_states`.
"""

from collections.abc import Iterator

import numpy as np

from ..control.batch import seconds_per_operation
from ..control.refinement import ErrorControl
from ..solve.solver import Solver
from ..step.status import too_large
from .smoother import for_distributions


def draw_final_states(
    control: ErrorControl, case_of: np.ndarray, rng: np.random.Generator
) -> tuple[np.ndarray, float]:
    """Draw one state for each entry of `case_of`, the index of a parameter value that `control` has accepted.

    Returns the states as (entry, series, hidden species then event variables), and the seconds that this
    took.
    """
    prepared, model = control.batch.prepared, control.batch.prepared.model
    drawn = np.empty((case_of.size, prepared.solved_as.size, len(model.hidden) + len(model.variables)))
    seconds = 0.0
    for cases in _as_they_were_solved(control):
        solved = control.last_solve(cases[0])
        lanes = solved.lanes
        resolution = for_distributions(solved.resolution, control.accuracy.log_smallest_probability)
        values = np.array([control.cases[case].request.values for case in cases])
        vector = np.resize(values, (lanes, values.shape[1])).T.copy()
        for series in range(len(prepared.schedules)):
            solver = Solver(
                prepared, prepared.memory(0, lanes), vector, resolution, range(series, series + 1)
            )
            solver.run(int(prepared.stops.first[series + 1]))
            if solver.refusal:
                raise too_large(solver.refusal, " at a draw from the posterior")
            seconds += solver.operations * seconds_per_operation(lanes) * lanes
            final = solver.filtering.distribution
            log_mass = final.log_mass[: final.size * lanes].reshape(-1, lanes)
            for lane, case in enumerate(cases):
                entries, equal_series = np.ix_(case_of == case, prepared.solved_as == series)
                mass = np.exp(log_mass[:, lane] - log_mass[:, lane].max())
                chosen = rng.choice(final.size, (entries.size, equal_series.size), p=mass / mass.sum())
                drawn[entries, equal_series] = final.states.T[chosen]
    return drawn, seconds


def _as_they_were_solved(control: ErrorControl) -> Iterator[list[int]]:
    """Yield the groups of parameter values that were solved in one SIMD vector, as indices of cases.

    Those of one vector hold the very same `Resolution` object, which is how they are found.
    """
    vectors: dict[int, list[int]] = {}
    for case in range(len(control.cases)):
        vectors.setdefault(id(control.resolution(case)), []).append(case)
    yield from vectors.values()
