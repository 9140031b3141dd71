"""The tasks that a Dask worker runs: a batch of trials, or a batch of likelihoods for a distributed fit.

Each task first checks that the worker has the same code as the client, so that one store never mixes the
results of two versions. An exception in a trial becomes a failed `Outcome`, and the other trials go on. The
package `cluster` submits these tasks.
"""

import functools
import pickle
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import crnpf
from crnpf.version import source_digest

from ..kinds import find_kind
from .job import Job


class Outcome(NamedTuple):
    """The result of the trial with index `trial`: float arrays by name or, if it failed, an error message."""

    trial: int
    values: dict[str, np.ndarray]
    error: str = ""


class WrongVersion(crnpf.RunError):
    """A worker has another version of crnpf than the client."""


@functools.cache
def _digest() -> str:
    here = Path(__file__).parent
    return source_digest([Path(crnpf.__file__).parent, here, here.with_name("kinds")])


def code_version() -> str:
    """Return "RELEASE+DIGEST", where the digest is of the source code that trials run."""
    return f"{crnpf.__version__}+{_digest()}"


def require_version(ours: str, theirs: str, who: str) -> None:
    """Raise `WrongVersion` unless the versions are equal. `who` names the machine that has `theirs`."""
    if theirs != ours:
        raise WrongVersion(
            f"{who} has crnpf version {theirs}, but this command has {ours}; install the same on both"
        )


@functools.lru_cache(maxsize=64)
def _unpickled(job: bytes) -> Job:
    return pickle.loads(job)


def run_batch(version: str, pickled_job: bytes, trials: Sequence[int]) -> tuple[list[Outcome], float]:
    """Run the trials with these indices, and return their outcomes and the mean seconds per trial.

    `version` is the client's `code_version`. The job is unpickled only after the versions are found to match,
    since other code might fail to unpickle it.
    """
    require_version(version, code_version(), "a worker")
    # Nobody would see a worker's warnings. Each kind stores the diagnostics behind them instead.
    warnings.filterwarnings("ignore", category=crnpf.CrnpfWarning)
    job = _unpickled(pickled_job)
    started = time.perf_counter()
    outcomes = [run_trial(job, index) for index in trials]
    return outcomes, (time.perf_counter() - started) / len(trials)


def run_call(version: str, pickled_call: bytes) -> Any:
    """Call a pickled (function, arguments) pair, which is a batch of likelihoods for a distributed fit."""
    require_version(version, code_version(), "a worker")
    function, arguments = pickle.loads(pickled_call)
    return function(*arguments)


def run_trial(job: Job, index: int, **fit_options: Any) -> Outcome:
    """Run one trial of `job`, and return its outcome, which holds the message of any exception.

    `fit_options` are the `executor` and `progress` of a distributed fit, for the kind's `trial`.
    """
    try:
        result = find_kind(job.kind).trial(job, job.trial_seed(index), **fit_options)
        return Outcome(index, {name: np.asarray(value, dtype=float) for name, value in result.items()})
    except Exception as error:  # one trial's fault must not stop the others
        return Outcome(index, {}, str(error) if isinstance(error, crnpf.CrnpfError) else repr(error))
