"""The task that a worker runs."""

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
    trial: int
    values: dict[str, np.ndarray]
    error: str = ""


class WrongVersion(crnpf.RunError):
    pass


@functools.cache
def _digest() -> str:
    here = Path(__file__).parent
    return source_digest([Path(crnpf.__file__).parent, here, here.with_name("kinds")])


def code_version() -> str:
    """The release, and a digest of the code that trials run."""
    return f"{crnpf.__version__}+{_digest()}"


def require_version(ours: str, theirs: str, who: str) -> None:
    if theirs != ours:
        raise WrongVersion(
            f"{who} has crnpf version {theirs}, but this command has {ours}; install the same on both"
        )


@functools.lru_cache(maxsize=64)
def _unpickled(job: bytes) -> Job:
    return pickle.loads(job)


def run_batch(version: str, pickled_job: bytes, trials: Sequence[int]) -> tuple[list[Outcome], float]:
    """The outcomes, and the seconds per trial. The job stays pickled until the versions match."""
    require_version(version, code_version(), "a worker")
    # Kinds store the diagnostics that these warnings rest on.
    warnings.filterwarnings("ignore", category=crnpf.CrnpfWarning)
    job, started = _unpickled(pickled_job), time.perf_counter()
    outcomes = [run_trial(job, index) for index in trials]
    return outcomes, (time.perf_counter() - started) / len(trials)


def run_call(version: str, pickled_call: bytes) -> Any:
    """A part of a trial that the client leads."""
    require_version(version, code_version(), "a worker")
    function, arguments = pickle.loads(pickled_call)
    return function(*arguments)


def run_trial(job: Job, index: int, **leading: Any) -> Outcome:
    try:
        result = find_kind(job.kind).trial(job, job.trial_seed(index), **leading)
        return Outcome(index, {name: np.asarray(value, dtype=float) for name, value in result.items()})
    except Exception as error:  # one trial's fault must not stop the others
        return Outcome(index, {}, str(error) if isinstance(error, crnpf.CrnpfError) else repr(error))
