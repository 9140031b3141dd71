"""The likelihood at each node of the priors, along the way: all that the filter needs but the laws."""

import numpy as np

from ..base import limits
from ..base.errors import FilterCollapse, RunError, quoted
from ..model.domain import Domain
from ..model.model import by_name
from ..observations.ranges import as_text
from ..observations.read import about
from ..observations.schedule import Progress
from . import quadrature
from .accuracy import ANY_EFFORT, FOR_A_FILTER, SETTLED, Control, Effort, Outcome
from .batch import ExactBatch
from .quadrature import Axis
from .solver import Problem

_RESOLVED_AT = 24  # times, at which the quadrature must resolve the posterior
_HURRIED_SHARE = 1e-3  # of the posterior, from which it is worth a warning
_MOST_FOR_SUPPORT = 150  # nodes, past which it stops looking between them
# A node far from the posterior can be dear, and a short try mostly shows that it does not matter.
_FOR_A_NODE = Effort(seconds=0.25, most_seconds=100.0)
# Impossible data are impossible at every node, and each would search in vain.
_SEARCH_FOR_A_NODE = 0.3  # seconds


class Survey:
    """Refines the `axes`, and the solves at their nodes. Without axes there is one node."""

    def __init__(self, problem: Problem, domain: Domain, axes: list[Axis], progress: Progress | None) -> None:
        self.problem, self.domain, self.axes = problem, domain, axes
        self.search = _SEARCH_FOR_A_NODE if axes else FOR_A_FILTER.search
        self.batch = ExactBatch(problem, threads=1, vectors=False, progress=_never_back(progress))
        reports = np.flatnonzero(problem.stops.report >= 0)
        self.checks = reports if axes else np.arange(problem.stops.time.size)
        self.control = self._settle(
            self._find_support() if quadrature.stepped_parameters(problem.model) else None
        )
        resolved = np.searchsorted(self.checks, self._resolved_at())
        while self._refine_axes(resolved):
            self.control = self._settle(self.control)
        counts = self.control.matters() & self.control.having(*SETTLED)[:, None]
        self.log_posterior = np.where(counts, self.control.lower + self.log_prior[:, None], -np.inf)
        self.log_evidence = np.logaddexp.reduce(self.log_posterior, axis=0)

    @property
    def likeliest(self) -> np.ndarray:
        """The node with the most mass at the end."""
        return self.nodes[np.argmax(self.log_posterior[:, -1])]

    @property
    def hurried(self) -> bool:
        shares = np.exp(self.log_posterior[:, -1] - self.log_evidence[-1])
        return bool(shares[self.control.having(Outcome.HURRIED)].sum() > _HURRIED_SHARE)

    def _find_support(self) -> Control:
        """Where the likelihood has steps, all the values that can make the data may lie between two nodes."""
        while True:
            control = self._new_control()
            control.solve(np.flatnonzero(control.having(Outcome.OPEN)))
            if (control.lower[:, -1] > -np.inf).any() or len(self.nodes) > _MOST_FOR_SUPPORT:
                return control
            for axis in self.axes:
                axis.halve_panels()

    def _new_control(self) -> Control:
        if np.prod([axis.nodes.size for axis in self.axes]) > limits.EXACT_NODES:
            raise RunError(
                f"the exact filter would need more than its limit of {limits.EXACT_NODES:,} quadrature "
                "nodes; use `crnpf infer`"
            )
        self.nodes, self.log_prior = quadrature.grid(self.axes)
        allowed = self.domain.allows(by_name(self.problem.model, self.nodes))
        self.log_prior = np.where(allowed, self.log_prior, -np.inf)
        effort = _FOR_A_NODE if self.axes else ANY_EFFORT
        accuracy = FOR_A_FILTER.shared_by(len(self.nodes))._replace(search=self.search)
        return Control(self.batch, accuracy, self.nodes, self.checks, self.log_prior, effort)

    def _settle(self, earlier: Control | None) -> Control:
        control = self._new_control()
        if earlier:
            control.take_over(earlier)
        control.run()
        if self._longer_search_helps(control):
            self.search = FOR_A_FILTER.search
            return self._settle(None)
        if (too_large := control.having(Outcome.TOO_LARGE)).any():
            raise control.too_large(int(np.argmax(too_large)))
        if control.having(Outcome.UNEXPLAINED).any() or np.isneginf(control.lower[:, -1]).all():
            raise self._collapse(control)
        return control

    def _longer_search_helps(self, control: Control) -> bool:
        """Tried on the node that got furthest, among those at which no state was found for the data."""
        if self.search == FOR_A_FILTER.search or not control.having(Outcome.UNEXPLAINED).any():
            return False
        node, _ = _furthest(control)
        trial = Control(self.batch, FOR_A_FILTER, self.nodes[[node]], self.checks).run()
        return bool(trial.having(*SETTLED)[0])

    def _resolved_at(self) -> np.ndarray:
        count, found = max(_RESOLVED_AT // len(self.problem.schedules), 1), []
        for first, schedule in zip(self.problem.stops.first, self.problem.schedules, strict=False):
            spread = np.linspace(schedule.report_times.size - 1, 0, count).astype(int)
            found.append(
                first + schedule.stops_at(np.union1d(schedule.report_times[spread], schedule.law_times))
            )
        return np.concatenate(found)

    def _refine_axes(self, checks: np.ndarray) -> bool:
        log_weights = self.control.lower[:, checks].T + self.log_prior
        weights = np.exp(log_weights - np.logaddexp.reduce(log_weights, axis=1, keepdims=True))
        posteriors = quadrature.marginals(self.axes, weights)
        return sum(axis.refine(masses) for axis, masses in zip(self.axes, posteriors, strict=True)) > 0

    def _collapse(self, control: Control) -> FilterCollapse:
        """At the stop where the node that got furthest lost its last state."""
        node, died_at = _furthest(control)
        first = self.problem.stops.first
        series = int(np.searchsorted(first, died_at, side="right")) - 1
        schedule, stop = self.problem.schedules[series], died_at - first[series]
        which = about(schedule.data, [each.data for each in self.problem.schedules]) or "the path"
        taken = ", ".join(
            f"{quoted(name)} = {as_text(value)}" for name, value in schedule.readings_at(stop).items()
        )
        if control.cases[node].outcome is Outcome.UNEXPLAINED:
            cause = f"{which} has probability zero, or too little for the exact filter to find,"
            return schedule.collapse(stop, cause, f"no state within its reach can make {taken or 'it'}")
        return schedule.collapse(
            stop, f"{which} has probability zero", f"the model cannot make {taken or 'it'}"
        )


def _furthest(control: Control) -> tuple[int, int]:
    """The node that kept a state longest, and the stop where it lost it. Unexplained nodes come first."""
    unexplained = control.having(Outcome.UNEXPLAINED)
    reached = np.array([case.solved.died_at if case.solved else -1 for case in control.cases])
    reached[~unexplained & unexplained.any()] = -1
    node = int(np.argmax(reached))
    return node, int(reached[node])


def _never_back(progress: Progress | None) -> Progress | None:
    """Nobody knows how many rounds of solves there will be, so each gets half of what is left."""
    if not progress:
        return None
    rounds, latest = 0, 0.0

    def report(share: float) -> None:
        nonlocal rounds, latest
        rounds += share < latest
        latest = share
        progress(1 - (1 - share / 2) / 2**rounds)

    return report
