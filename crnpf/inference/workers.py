"""Batches of likelihoods, on threads of our own or on a user's executor.

The batches and their seeds do not depend on who runs them, and so neither does any result.
"""

import functools
import pickle
import queue
import threading
import warnings
from collections import Counter
from collections.abc import Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import numpy as np

from ..base.errors import CrnpfError, CrnpfWarning, RunError
from ..model.model import Model
from ..observations.schedule import Schedule
from .engines import Engines, Method, Reply, given_up, isolating_faults, joined
from .meter import Meter

_TICK = 0.1  # seconds between two reports of progress
_TRIES = 4  # of a batch whose worker dies
_KEPT = 4  # models and data, for which a worker's thread keeps its engines


class Task(NamedTuple):
    method: Method
    values: np.ndarray
    log_weights: np.ndarray
    seed: int

    def run(self, engines: Engines) -> Reply:
        rng = np.random.default_rng(self.seed)

        def compute(chosen: np.ndarray) -> Reply:
            return self.method.run(engines, self.values[chosen], self.log_weights[chosen], rng)

        def at_fault(error: CrnpfError) -> Reply:
            return given_up(1)._replace(faults=np.array([str(error)]))

        return joined(isolating_faults(compute, np.arange(len(self.values)), at_fault))


_of_this_thread = threading.local()


def run_task(problem: bytes, task: Task) -> Reply:
    """What an executor is given. `problem` is the model and its data, pickled once."""
    if not hasattr(_of_this_thread, "engines_for"):
        _of_this_thread.engines_for = functools.lru_cache(_KEPT)(lambda key: Engines(*pickle.loads(key)))
    return task.run(_of_this_thread.engines_for(problem))


class Workers:
    def __init__(
        self,
        model: Model,
        schedules: Sequence[Schedule],
        meter: Meter,
        threads: int,
        executor: Executor | None,
    ) -> None:
        self.model, self.schedules, self.meter = model, schedules, meter
        self._executor, self._threads = executor, ThreadPoolExecutor(threads, "crnpf")
        self._problem = pickle.dumps((model, schedules)) if executor else b""
        self._engines = [Engines(model, schedules) for _ in range(threads)]
        self._idle: queue.SimpleQueue[Engines] = queue.SimpleQueue()
        for each in self._engines:
            self._idle.put(each)

    @property
    def engines(self) -> Engines:
        """For the caller's own use, between two runs."""
        return self._engines[0]

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *_: object) -> None:
        self._threads.shutdown()

    def run(self, tasks: Sequence[Task]) -> Reply:
        """Their replies, in order. The work is added to the meter."""
        running: dict[Future[Reply], int] = {}
        if not self._executor:  # it may compile, which Ctrl-C can stop only in this thread
            tasks[0].method.prepare(self.engines)
        try:
            for position, task in enumerate(tasks):
                running[self._submit(task)] = position
            reply = joined(self._collect(tasks, running))
        finally:
            self._cancel(running)
        self.meter.add(reply.seconds.size, float(reply.seconds.sum()))
        return reply

    def _submit(self, task: Task) -> Future[Reply]:
        if self._executor:
            try:
                return self._executor.submit(run_task, self._problem, task)
            except BrokenExecutor as error:
                self._executor = None
                note = f"the executor broke down ({error}), so the fit goes on here, to the same result"
                warnings.warn(note, CrnpfWarning, stacklevel=2)
        return self._threads.submit(self._run_here, task)

    def _run_here(self, task: Task) -> Reply:
        engines = self._idle.get()
        try:
            return task.run(engines)
        finally:
            self._idle.put(engines)

    def _collect(self, tasks: Sequence[Task], running: dict[Future[Reply], int]) -> list[Reply]:
        replies: dict[int, Reply] = {}
        failures: Counter[int] = Counter()
        arrived = 0
        while running:
            for future in wait(running, _TICK, FIRST_COMPLETED).done:
                position = running.pop(future)
                try:
                    replies[position] = future.result()
                    arrived += len(tasks[position].values)
                except Exception as error:
                    failures[position] += 1
                    self._check_retry(error, failures[position])
                    running[self._submit(tasks[position])] = position
            self.meter.report(arrived)
        return [replies[position] for position in range(len(tasks))]

    def _check_retry(self, error: Exception, failures: int) -> None:
        """An executor has its own error for a worker that died, so any but ours is taken for that."""
        if isinstance(error, CrnpfError) or not self._problem:
            raise error
        if failures >= _TRIES:
            raise RunError(
                f"a batch of likelihoods failed {failures} times on the executor: {error!r}"
            ) from error

    def _cancel(self, running: dict[Future[Reply], Any]) -> None:
        """After an error or Ctrl-C. An executor's workers finish the batches that they have begun."""
        begun = [future for future in running if not future.cancel()]
        while not self._executor and wait(begun, 0.01).not_done:
            for each in self._engines:
                each.cancel()
