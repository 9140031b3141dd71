"""One solve by transition matrices: find a set of states that loses little mass, and go through the data.

The set starts from the states that a similar parameter value needed, or else from the initial ones. If too
much leaks from it at any stop (a time at which the solver halts), the states that the pass needed are
widened, and it is made again. The matrices are made for lower thresholds than the solve has, so that the
finer solve which checks it can use them too.

`control/batch.py` calls this, and takes ordinary steps wherever it declines.
"""

import math
from typing import NamedTuple

import numpy as np

from crnpf.model.model import by_name
from crnpf.vector.arrays import aligned
from crnpf.vector.declaration import call_from_python
from crnpf.vector.lanes import padded

from ..kernels.dense import PAST_THE_END, dense_kernels, mix_rows, perplexities
from ..solve.distribution import Refused
from ..solve.prepared import PreparedProblem, ThreadMemory
from ..solve.solver import Resolution, Solver
from ..step.advance import STATE_COST
from ..step.status import TOO_MUCH_WORK
from ..step.uniformization import MIN_PLAIN_LOG_THRESHOLD
from .densities import Densities, tabulate
from .exponential import exponential, exponential_cost
from .forward import MatrixPass, Moves, Weights, run_pass
from .jumps import Jumps, by_diagonals, poisson_terms
from .passive import PassiveRows
from .plan import Plan
from .states import jumps_on, positions_in, widened

# The layers of states around those of a similar value, as a share of their widest range; and at least.
_MARGIN, _MIN_LAYERS = 0.04, 2
_WIDENING, _MIN_WIDENING = 0.35, 16  # likewise, after a leak
_MAX_PASSES = 12
_MAX_NUMBERS = 50_000_000  # in the matrices of one solve
_PYTHON_COST = 1e6  # of one pass, in operations
_SPEED_OF_LANES = 3.5  # ordinary steps are this much faster for each value, if there are many
# A search that starts from the initial states may cost this many times what ordinary steps would on its
# states so far. Those are still too few, and what it finds serves the other values too.
_ALLOWANCE_FOR_A_SEARCH = 4.0
_MAX_ORDINARY_TERMS = 3000  # past which an ordinary step would be implicit, and cost no more
_ONE_CACHE_LINE = 8  # more in each row, so that the rows do not compete for the same places in a cache
_DENSITY_COST = 1.5  # of one row in one state


class Matrices(NamedTuple):
    """The moves of one parameter value on a set of `states`, for thresholds down to `log_threshold`."""

    states: np.ndarray
    moves: Moves
    densities: Densities
    log_threshold: float

    @property
    def numbers(self) -> int:
        return self.moves.matrices.size + int(self.densities.first[-1])


class KeptDistributions(NamedTuple):
    """The filtering distributions at some stops of a pass."""

    states: np.ndarray  # (species, state)
    lows: np.ndarray  # this and the next two are as in `MatrixPass`
    widths: np.ndarray
    kept_from: np.ndarray
    shares: np.ndarray
    dropped: np.ndarray  # the share of the mass, at each stop

    def at(self, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the states and their shares."""
        width = self.widths[stop]
        return self.states[:, self.lows[stop] :][:, :width], self.shares[self.kept_from[stop] :][:width]


class MatrixSolver:
    """A solve at `values` of (parameter, 1), by the `plan`. It takes at most `max_operations`.

    Each series is solved up to its stop in `last_wanted`.

    Attributes
    ----------
    operations : so far
    matrices : those of the last pass
    pays : whether that pass alone cost less than ordinary steps would have
    """

    def __init__(
        self,
        prepared: PreparedProblem,
        plan: Plan,
        memory: ThreadMemory,
        values: np.ndarray,
        resolution: Resolution,
        max_operations: float,
        last_wanted: np.ndarray,
    ) -> None:
        self._prepared, self._plan, self._memory = prepared, plan, memory
        self._last_wanted = last_wanted
        # The share of the stops that are solved, by which each move's uses are scaled.
        self._share = (last_wanted + 1 - prepared.stops.first[:-1]).sum() / prepared.stop_count
        self._log_thresholds, self._max_operations = resolution.log_thresholds, max_operations
        # An ordinary solver that never runs provides the initial distributions and the constants.
        self._ordinary = Solver(
            prepared, memory, values, resolution, range(len(prepared.schedules)), max_operations
        )
        self._filtering = self._ordinary.filtering
        self._filtering.ignores_data = True  # so that no row's constraints keep states out
        self._known = {**prepared.model.parameters, **by_name(prepared.model, values[:, 0])}
        self.operations = self._ordinary.operations
        self.pays, self._allowance = True, 1.0

    def run(self, similar: np.ndarray | None, earlier: Matrices | None, log_margin: float) -> bool:
        """Fill the memory's record, and return True; or decline, and return False.

        `similar` are the states that a similar value needed, and `earlier` the matrices of this value's last
        solve. New matrices serve thresholds that are lower by `log_margin`.
        """
        initial = self._ordinary.forward.initial.states
        if (
            self._ordinary.refusal
            or not initial.size
            or self._log_thresholds.min() - log_margin < MIN_PLAIN_LOG_THRESHOLD
        ):
            return False
        try:
            if earlier and earlier.log_threshold <= self._log_thresholds.min():
                self.matrices = earlier
                if self._pass_holds():
                    return True
                similar = self.needed_states(log_margin)
            elif earlier:
                similar = earlier.states
            share, least = (
                (_MARGIN, _MIN_LAYERS) if similar is not None and not earlier else (_WIDENING, _MIN_WIDENING)
            )
            states = initial if similar is None else similar
            self._allowance = _ALLOWANCE_FOR_A_SEARCH if similar is None else 1.0
            for _ in range(_MAX_PASSES):
                layers = max(math.ceil(share * np.ptp(states, axis=1).max()), least)
                states = widened(
                    self._memory.workspace, self._filtering, self._plan, np.hstack([initial, states]), layers
                )
                self.matrices = self._matrices_on(states, self._log_thresholds.min() - log_margin)
                if self._pass_holds():
                    return True
                states, share, least = self.needed_states(log_margin), _WIDENING, _MIN_WIDENING
        except Refused:
            pass
        return False

    def needed_states(self, log_margin: float) -> np.ndarray:
        """Return the states that the last pass held or reached above its thresholds, and those in between."""
        moves, states = self.matrices.moves, self.matrices.states
        if (moves.matrix_of < 0).any():
            return states
        needs, reached = self._work.needs, np.zeros(self._work.needs.size)
        is_needed = needs[: moves.size] >= math.exp(-log_margin)
        for matrix in moves.matrices:
            call_from_python(
                mix_rows, dense_kernels().mix_rows, matrix, needs, moves.size, moves.size, reached
            )
            is_needed |= reached[: moves.size] >= math.exp(-log_margin)
        lowest, highest = (each(states[:, is_needed], axis=1, keepdims=True) for each in (np.min, np.max))
        return states[:, ((states >= lowest) & (states <= highest)).all(axis=0)]

    def distributions(self, is_wanted: np.ndarray) -> KeptDistributions:
        """Make the last pass again, and keep its distributions at the stops that `is_wanted` marks."""
        sizes, work = self._work.widths * is_wanted, self._new_pass()
        work.kept_from = np.where(is_wanted, np.cumsum(sizes) - sizes, -1)
        work.kept = np.empty(sizes.sum())
        run_pass(self._memory.workspace, work, self._memory.record)
        dropped = np.exp(work.dropped[: is_wanted.size]) * (work.widths > 0)
        return KeptDistributions(
            self.matrices.states, work.lows, work.widths, work.kept_from, work.kept, dropped
        )

    def _matrices_on(self, states: np.ndarray, log_threshold: float) -> Matrices:
        plan, size, kernels = self._plan, states.shape[1], dense_kernels()
        jumps = [
            jumps_on(self._memory.workspace, self._filtering, states, stop) for stop in plan.examples.tolist()
        ]
        diagonals, passive = by_diagonals(jumps), PassiveRows(self._prepared.model, plan.passive, states)
        moves = [
            (jumps[inputs], span, log_threshold)
            for inputs, span in zip(plan.inputs_of, plan.spans, strict=True)
        ]
        by_steps, by_squaring, by_rows = np.array(
            [(Jumps.cost(*each), exponential_cost(*each), passive.cost(*each)) for each in moves]
        ).T
        chosen = self._worth_a_matrix(
            moves, self._share * plan.uses * by_steps, np.minimum(by_squaring, by_rows)
        )

        shape = chosen.size, size + 1, padded(size + 1) + _ONE_CACHE_LINE
        matrices = aligned((math.prod(shape) + PAST_THE_END,))[:-PAST_THE_END].reshape(shape)
        leaks, spreads = np.zeros((2, chosen.size, size + PAST_THE_END))
        for place, move in enumerate(chosen.tolist()):
            (own, span, _), inputs, matrix = moves[move], plan.inputs_of[move], matrices[place]
            if by_rows[move] < by_squaring[move]:
                passive.fill(
                    matrix,
                    diagonals,
                    inputs,
                    own.rate,
                    span,
                    self._known | plan.inputs[inputs],
                    log_threshold,
                )
            else:
                matrix[: size + 1, : size + 1] = exponential(*moves[move])
            leaks[place, :size] = matrix[:size, size]
            call_from_python(perplexities, kernels.perplexities, matrix, size, spreads[place])
        matrix_of = np.full(plan.spans.size, -1)
        matrix_of[chosen] = np.arange(chosen.size)
        after_reset = [positions_in(states, states * ~zeroed[:, None]) for zeroed in plan.resets]
        found = Moves(
            size=size,
            move_of=plan.move_of,
            matrix_of=matrix_of,
            matrices=matrices,
            leaks=leaks,
            perplexities=spreads,
            error=math.exp(log_threshold),
            poisson_means=np.array([own.rate * span for own, span, _ in moves]),
            inputs_of=plan.inputs_of,
            costs=by_steps.copy(),
            jumps=diagonals,
            reset_of=plan.reset_of,
            after_reset=np.array(after_reset, np.int32).reshape(-1, size),
        )
        return Matrices(states, found, self._densities_on(states, log_threshold), log_threshold)

    def _densities_on(self, states: np.ndarray, log_threshold: float) -> Densities:
        """Tabulate the rows' densities. If no unknown parameter changes them, the last table may serve."""
        memory, plan = self._memory, self._plan
        if plan.has_unknown_densities:
            self.operations += _DENSITY_COST * plan.rows.size * states.shape[1]
            return tabulate(memory, self._filtering, plan.rows, states, log_threshold)
        if (key := (states.tobytes(), log_threshold)) not in memory.densities:
            memory.densities = {key: tabulate(memory, self._filtering, plan.rows, states, log_threshold)}
        return memory.densities[key]

    def _worth_a_matrix(
        self, moves: list[tuple[Jumps, float, float]], by_steps: np.ndarray, by_matrix: np.ndarray
    ) -> np.ndarray:
        """Return the moves that get a matrix. Raise Refused if ordinary steps are cheaper."""
        chosen, size = np.flatnonzero(by_matrix < by_steps), moves[0][0].size
        cost = np.minimum(by_steps, by_matrix).sum() + _PYTHON_COST
        terms = [
            min(poisson_terms(own.rate * span, log_error), _MAX_ORDINARY_TERMS)
            for own, span, log_error in moves
        ]
        links = 1 + self._memory.workspace.network.hidden_reactions.size
        ordinary = size * self._plan.uses @ (np.multiply(terms, links) + STATE_COST) / _SPEED_OF_LANES
        ordinary *= self._share
        self.pays = bool(cost <= ordinary)
        is_too_costly = self.operations + cost > min(self._allowance * ordinary, self._max_operations)
        if is_too_costly or not 0 < chosen.size * size**2 <= _MAX_NUMBERS:
            raise Refused(TOO_MUCH_WORK)
        self.operations += by_matrix[chosen].sum()
        return chosen

    def _pass_holds(self) -> bool:
        """Make a pass with the present matrices. Return whether little enough mass leaked at every stop."""
        self._work = work = self._new_pass()
        run_pass(self._memory.workspace, work, self._memory.record)
        self.operations += work.operations + _PYTHON_COST
        return bool((work.leaked <= work.thresholds).all())

    def _new_pass(self) -> MatrixPass:
        states, table = self.matrices.states, self._ordinary.forward.initial
        size, length = states.shape[1], states.shape[1] + 1 + PAST_THE_END
        owners = np.repeat(np.arange(len(table.lost)), np.diff(table.first_state))
        initial = np.zeros((len(table.lost), size + 1))
        np.add.at(initial, (owners, positions_in(states, table.states)), np.exp(table.log_mass))
        return MatrixPass(
            moves=self.matrices.moves,
            densities=self.matrices.densities,
            row_of=self._plan.row_of,
            kernels=dense_kernels(),
            initial=initial,
            initial_of=table.distribution_of,
            initial_lost=np.exp(table.lost[:, 0]) + initial[:, size],
            thresholds=np.exp(self._log_thresholds),
            last_wanted=self._last_wanted,
            now=Weights(),
            before=Weights(),
            plain_weights=np.ones((2, length)),
            lows=np.zeros(self._log_thresholds.size, np.int64),
            widths=np.zeros(self._log_thresholds.size, np.int64),
            leaked=np.zeros(self._log_thresholds.size),
            **{
                name: np.ones(padded(self._log_thresholds.size))
                for name in ("factors", "dropped", "discounts")
            },
            **{name: aligned((length,)) for name in ("shares", "predicted", "term", "found", "needs")},
        )
