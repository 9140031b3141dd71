"""Let one batch of likelihoods tell the next where its error control should start.

A solve at thresholds that are too loose must be repeated, and one at thresholds that are too tight wastes
time. So a reply carries *feedback* on what its best parameter values needed, from which the next request gets
its `FspSettings`. `engine.py` is the caller.
"""

import functools
from typing import NamedTuple

import numpy as np

from crnpf.base.distinct import distinct_columns
from crnpf.problem.problem import Problem

from .control.refinement import ACCEPTED, ErrorControl

# A batch starts from the truncation thresholds that the best parameter values of the last batch needed. Those
# *examples* are the top few by log weight + log-likelihood, unless that is too far below the best. The lower
# quartile of their thresholds is taken, since starting too tight costs less than solving twice.
_EXAMPLES = 4
_LOG_WEIGHT_OF_AN_EXAMPLE = -5.0
_TIGHT_QUANTILE = 0.25
_RETRY_AFTER_GROWTH = 2.0  # matrices that were declined are tried again once steps cost this many times more


class FspSettings(NamedTuple):
    """Where the error control starts. They change the cost, and a result only within its accuracy."""

    # Of the first solve: the log share of the mass that may be dropped on the way to each stop (a time at
    # which the solver halts).
    log_thresholds: np.ndarray | float = 0.0
    has_few_states: bool = False  # if so, more parameter values are solved at once
    similar_states: np.ndarray | None = None  # those that the last transition matrices needed
    # If matrices were declined: what a solve by ordinary steps cost then, and what it costs now.
    seconds_when_declined: float = 0.0
    seconds_by_steps: float = 0.0

    @property
    def tries_matrices(self) -> bool:
        return self.seconds_by_steps >= _RETRY_AFTER_GROWTH * self.seconds_when_declined


def settings_from(feedback: dict[str, np.ndarray], settings: FspSettings | None) -> FspSettings:
    """Start the next solves at the thresholds that the best values of a reply came to need."""
    if not feedback:
        return settings or FspSettings()
    least_log_term = feedback["log_terms"].max() + _LOG_WEIGHT_OF_AN_EXAMPLE
    is_example = feedback["log_terms"] >= least_log_term
    start = np.quantile(feedback["log_thresholds"][is_example], _TIGHT_QUANTILE, axis=0, method="lower")
    found = FspSettings(start, bool(feedback["has_few_states"][is_example].all()))
    states = feedback["states"]
    is_of_an_example = states[:, 0] >= least_log_term
    if is_of_an_example.any():
        return found._replace(similar_states=distinct_columns(states[is_of_an_example, 1:].T)[0])
    seconds, before = float(np.median(feedback["seconds"][is_example])), settings or FspSettings()
    declined_at = seconds if before.tries_matrices else before.seconds_when_declined
    return found._replace(seconds_when_declined=declined_at, seconds_by_steps=seconds)


def feedback_of(control: ErrorControl, problem: Problem) -> dict[str, np.ndarray]:
    """Return what `settings_from` needs of the parameter values with the most weight.

    That is their log weights plus log-likelihoods, and the log thresholds at which a solve like theirs should
    start.
    """
    request = control.request
    log_terms = control.lower[:, -1] + (0.0 if request.log_weights is None else request.log_weights)
    if request.is_trial:
        known = np.flatnonzero([case.solved is not None for case in control.cases])
    else:
        known = np.flatnonzero(control.having(*ACCEPTED))
    examples = known[np.argsort(log_terms[known], kind="stable")[-_EXAMPLES:]]
    if not examples.size:
        return {}
    log_thresholds = np.array([control.best_start(value) for value in examples])
    solves = [control.last_solve(value) for value in examples]
    states = [
        np.insert(solve.needed_states.T, 0, log_term, axis=1)
        for solve, log_term in zip(solves, log_terms[examples], strict=True)
        if solve.needed_states is not None
    ]
    if request.is_trial and not (problem.individuals or states):
        # What a trial's values need says little about others, unless the rows are so many that some are rare
        # at any values.
        log_thresholds[:] = 0.0
    return {
        "log_terms": log_terms[examples],
        "has_few_states": np.full(examples.size, control.batch.has_few_states),
        "log_thresholds": log_thresholds,
        "seconds": np.array([solve.seconds for solve in solves]),
        # A row for each state that an example's transition matrices needed, after the example's log term.
        "states": np.vstack([np.zeros((0, 1 + len(problem.model.hidden))), *states]),
    }


def feedback_for_all(control: ErrorControl, problem: Problem) -> dict[str, np.ndarray]:
    """Return `feedback_of` as of one value, for values that were each solved for only some of the series.

    It has the tightest threshold that any needed at each stop, and the states of a middling one.
    """
    accepted = np.flatnonzero(control.having(*ACCEPTED) & (control.lower[:, -1] > -np.inf)).tolist()
    if not accepted:
        return {}
    solves = [control.last_solve(value) for value in accepted]
    needed = sorted((each.needed_states.T for each in solves if each.needed_states is not None), key=len)
    states = needed[len(needed) // 2] if needed else np.zeros((0, len(problem.model.hidden)))
    return {
        "log_terms": np.zeros(1),
        "has_few_states": np.array([control.batch.has_few_states]),
        "log_thresholds": functools.reduce(np.minimum, map(control.best_start, accepted))[None],
        "seconds": np.array([np.median([each.seconds for each in solves])]),
        "states": np.insert(states, 0, 0.0, axis=1),
    }
