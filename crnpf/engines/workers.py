"""Run batches of likelihoods on threads of our own, or on a user's executor.

A `Task` names an engine, and holds its parameter values, its request and its seed. Its reply is a pure
function of those, so any worker may run it, a lost one can simply be sent again, and no result depends on who
ran what. `tuner.py` cuts each call of the sampler into tasks.
"""

import functools
import pickle
import queue
import threading
import time
import uuid
import warnings
import weakref
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Executor, Future, ThreadPoolExecutor, wait
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..base.errors import CrnpfError, CrnpfWarning, RunError
from ..problem.problem import Problem
from .base import Engine
from .effects.engine import engine_for
from .likelihoods import LikelihoodRequest, Likelihoods, isolating_undefined
from .meter import Meter

_SECONDS_BETWEEN_REPORTS = 0.1
_SECONDS_BETWEEN_CANCELS = 0.01
_SECONDS_BETWEEN_PROBES = 5.0  # of silence, after which an executor is tested with an empty task
_MAX_TRIES = 4  # of a task whose worker dies
_PROBLEMS_KEPT = 4  # for which a worker's thread keeps its engines; a cluster may serve several fits at once


class _Engines:
    """One thread's engines for one problem, each made when it is first needed."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._made: dict[type[Engine], Engine] = {}

    def __getitem__(self, kind: type[Engine]) -> Engine:
        if kind not in self._made:
            self._made[kind] = engine_for(kind, self._problem)
        return self._made[kind]

    def cancel(self) -> None:
        for engine in list(self._made.values()):
            engine.cancel()


class Task(NamedTuple):
    """One batch of likelihoods."""

    engine: type[Engine]
    values: np.ndarray
    request: LikelihoodRequest
    seed: int

    def run(self, engines: _Engines) -> Likelihoods:
        rng = np.random.default_rng(self.seed)

        def compute(positions: np.ndarray) -> Likelihoods:
            return engines[self.engine].log_likelihoods(
                self.values[positions], self.request.take(positions), rng
            )

        reply = isolating_undefined(compute, np.arange(len(self.values)))
        by_series = reply.by_series if self.request.sends_series else np.zeros((len(self.values), 0))
        return replace(reply, by_series=by_series, warm_start=None)


_of_this_thread = threading.local()


def run_task(_submission: str, pickled_problem: bytes, task: Task) -> Likelihoods:
    """Run a task on an executor's worker. The model and its schedules are pickled once for the whole fit.

    `_submission` is unique, since Dask would answer a call that it has seen with the stored result or error.
    """
    if not hasattr(_of_this_thread, "engines_for"):
        keeping_a_few = functools.lru_cache(_PROBLEMS_KEPT)
        _of_this_thread.engines_for = keeping_a_few(lambda pickled: _Engines(Problem(*pickle.loads(pickled))))
    return task.run(_of_this_thread.engines_for(pickled_problem))


class Workers:
    """Runs the tasks of one fit: on the `executor` if there is one, and else on this many `threads`."""

    def __init__(self, problem: Problem, meter: Meter, threads: int, executor: Executor | None) -> None:
        self.problem, self.meter = problem, meter
        self._executor = executor
        self._pickled_problem = pickle.dumps((problem.model, problem.schedules)) if executor else b""
        self._threads = ThreadPoolExecutor(threads, "crnpf")
        self._own: weakref.WeakSet[Future[Likelihoods]] = weakref.WeakSet()  # the futures of those threads
        self._engines = [_Engines(problem) for _ in range(threads)]
        self._idle: queue.SimpleQueue[_Engines] = queue.SimpleQueue()
        for engines in self._engines:
            self._idle.put(engines)

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *_: object) -> None:
        self._threads.shutdown()

    def engine(self, kind: type[Engine]) -> Engine:
        """Return an engine for the caller's own use, between two calls of `run`."""
        return self._engines[0][kind]

    def run(self, tasks: Sequence[Task]) -> Likelihoods:
        """Return the tasks' replies, joined in order, and add their work to the meter."""
        if not self._executor:
            self.engine(tasks[0].engine).prepare(tasks[0].values[:1], tasks[0].request.settings)
        # The main thread always hands its tasks over, so that it is free to take Ctrl-C.
        is_alone = len(self._engines) == 1 and not self._executor
        in_turn = is_alone and threading.current_thread() is not threading.main_thread()
        reply = Likelihoods.joined(self._run_in_turn(tasks) if in_turn else self._hand_over(tasks))
        self.meter.add(reply.seconds.size, float(reply.seconds.sum()))
        return reply

    def _run_in_turn(self, tasks: Sequence[Task]) -> list[Likelihoods]:
        replies, arrived = [], 0
        for task in tasks:
            replies.append(self._run_here(task))
            arrived += len(task.values)
            self.meter.report(arrived)
        return replies

    def _hand_over(self, tasks: Sequence[Task]) -> list[Likelihoods]:
        running: dict[Future[Likelihoods], int] = {}
        try:
            for position, task in enumerate(tasks):
                running[self._submit(task)] = position
            return self._collect(tasks, running)
        finally:
            self._cancel(running)

    def _submit(self, task: Task) -> Future[Likelihoods]:
        if self._executor:
            try:
                return self._executor.submit(run_task, uuid.uuid4().hex, self._pickled_problem, task)
            except Exception as error:  # each executor has its own error for being shut down or broken
                self._give_up_executor(error)
        future = self._threads.submit(self._run_here, task)
        self._own.add(future)
        return future

    def _probe(self) -> None:
        """Give up an executor that no longer takes tasks. Dask leaves the earlier ones pending for good."""
        try:
            if self._executor:
                self._executor.submit(int)
        except Exception as error:
            self._give_up_executor(error)

    def _give_up_executor(self, error: Exception) -> None:
        if self._executor:
            self._executor = None
            note = f"the executor broke down ({error!r:.200}), so the fit goes on here, to the same result"
            warnings.warn(note, CrnpfWarning, stacklevel=2)

    def _run_here(self, task: Task) -> Likelihoods:
        engines = self._idle.get()
        try:
            return task.run(engines)
        finally:
            self._idle.put(engines)

    def _collect(self, tasks: Sequence[Task], running: dict[Future[Likelihoods], int]) -> list[Likelihoods]:
        """Wait for the `running` tasks, and send those that fail again. Report progress meanwhile."""
        replies: dict[int, Likelihoods] = {}
        failures: Counter[int] = Counter()
        arrived, last_heard = 0, time.monotonic()
        while running:
            # `wait` overlooks a future that was cancelled but not notified, so each is asked as well.
            wait(running, _SECONDS_BETWEEN_REPORTS, FIRST_COMPLETED)
            for future in [each for each in running if each.done() or self._is_abandoned(each)]:
                position, last_heard = running.pop(future), time.monotonic()
                try:
                    if not self._is_abandoned(future):
                        replies[position] = future.result()
                        arrived += len(tasks[position].values)
                        continue
                except CancelledError as error:  # an executor cancels its tasks when it closes
                    self._give_up_executor(error)
                except Exception as error:
                    failures[position] += 1
                    self._check_retry(error, future, failures[position])
                running[self._submit(tasks[position])] = position
            if time.monotonic() - last_heard > _SECONDS_BETWEEN_PROBES:
                self._probe()
                last_heard = time.monotonic()
            self.meter.report(arrived)
        return [replies[position] for position in range(len(tasks))]

    def _is_abandoned(self, future: Future[Likelihoods]) -> bool:
        """Return whether a future belongs to an executor that has been given up."""
        return not self._executor and future not in self._own

    def _check_retry(self, error: Exception, future: Future[Likelihoods], failures: int) -> None:
        """Raise an error unless the failed task should be sent again.

        Each executor has its own error for a worker that died, so any error but a CrnpfError is taken for
        that.
        """
        if isinstance(error, CrnpfError) or future in self._own:
            raise error
        if failures >= _MAX_TRIES:
            raise RunError(
                f"a batch of likelihoods failed {failures} times on the executor: {error!r}"
            ) from error

    def _cancel(self, running: dict[Future[Likelihoods], int]) -> None:
        """End what is left after an error or Ctrl-C. An executor still finishes the tasks that it began."""
        begun = [future for future in running if not (self._is_abandoned(future) or future.cancel())]
        while not self._executor and wait(begun, _SECONDS_BETWEEN_CANCELS).not_done:
            for engines in self._engines:
                engines.cancel()
