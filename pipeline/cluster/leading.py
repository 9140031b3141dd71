"""A fit whose sampler runs here, in the client, while all the workers compute its likelihoods."""

import hashlib
import pickle
import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import Any

from distributed import Client

from crnpf.inference.engines import Reply

from ..store.journal import Journal
from ..store.writer import StoreWriter
from ..trials.batch import Outcome, code_version, run_call, run_trial


class _Stopped(BaseException):
    """Not an Exception, which would count as the trial's own failure."""


class _Resuming(Executor):
    """Answers from the journal where it can, and writes every other answer into it."""

    def __init__(self, client: Client, journal: Journal) -> None:
        self._cluster, self._journal = client.get_executor(pure=False), journal
        self.seconds = 0.0  # of work, in all the answers
        self.answers = 0  # from the workers

    def submit(self, function: Callable[..., Any], /, *arguments: Any, **_: Any) -> Future[Any]:
        """The last argument is the batch; the others are the same throughout a fit."""
        key = hashlib.sha256(pickle.dumps(arguments[-1])).digest()
        if (arrays := self._journal.find(key)) is not None:
            known: Future[Reply] = Future()
            known.set_result(Reply(*arrays))
            self.seconds += known.result().seconds.sum()
            return known
        future = self._cluster.submit(run_call, code_version(), pickle.dumps((function, arguments)))
        future.add_done_callback(lambda done: self._record(key, done))
        return future

    def _record(self, key: bytes, future: Future[Reply]) -> None:
        if not (future.cancelled() or future.exception()):
            self._journal.add(key, future.result())
            self.seconds += future.result().seconds.sum()
            self.answers += 1


class LedFit(threading.Thread):
    """It calls `finished` from its own thread, once it has an outcome."""

    def __init__(
        self, client: Client, writer: StoreWriter, trial: int, finished: Callable[["LedFit"], None]
    ) -> None:
        super().__init__(daemon=True)
        self.writer, self.trial, self._finished = writer, trial, finished
        self.executor = _Resuming(client, Journal(writer.path, trial))
        self.status: object = "Preparing"
        self.outcome = Outcome(trial, {}, "it was stopped")
        self._is_wanted = True

    def run(self) -> None:
        try:
            self.outcome = run_trial(self.writer.job, self.trial, executor=self.executor, progress=self._note)
        except _Stopped:
            return
        self._finished(self)

    def stop(self) -> None:
        """At its next report of progress."""
        self._is_wanted = False

    def _note(self, status: float) -> None:
        if not self._is_wanted:
            raise _Stopped
        self.status = status
