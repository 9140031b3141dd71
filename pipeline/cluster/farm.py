"""Keep a cluster full of trials, in batches, and store them as they come back."""

import queue
import sys
import time
import warnings
from collections import Counter, deque
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError

import numpy as np
from distributed import Future, KilledWorker

from crnpf import CrnpfWarning, RunError

from ..config.schema import Cluster
from ..store.writer import StoreWriter
from ..trials.batch import Outcome, WrongVersion, code_version, run_batch
from .backlog import LONG_TRIAL, Backlog
from .connect import Connection
from .health import ROUNDS, Health
from .leading import LedFit

FLUSH_SECONDS = (2.0, 10.0)  # between writes: a hundred times as long as the last took, within this range
LEADING_SECONDS = 2.0  # roughly, that the client spends on a fit that it leads
LED_AT_ONCE = (4, 32)  # fits: one more than the workers, within this range
STOPPING_SECONDS = 1.0  # for the fits to take back their tasks


class Farm:
    def __init__(
        self,
        connection: Connection,
        config: Cluster,
        writers: Sequence[StoreWriter],
        advance: Callable[[StoreWriter, int], None],
        show: Callable[[list[str]], None],
    ) -> None:
        """`advance` hears of finished trials, and `show` gets a line on each fit that is under way."""
        self.show = show
        (self.client, self.jobs), self.config, self.advance = connection, config, advance
        # The longest trials start first, so that no core is left to finish one alone.
        self.backlogs = sorted(map(Backlog, writers), key=lambda backlog: -backlog.size)
        self.waiting = deque(backlog for backlog in self.backlogs if backlog.trials.size)
        self.running: dict[Future, tuple[Backlog, list[int]]] = {}
        self.led: dict[LedFit, int] = {}  # each with the answers that it had when last looked at
        self.fit_seconds = np.inf  # of work, in the last fit that was led
        self.arrived: queue.SimpleQueue[Future | LedFit] = queue.SimpleQueue()
        self.deaths: Counter[tuple[str, int]] = Counter()
        self.health = Health(connection, config)
        self.submitted = 0

    @property
    def threads(self) -> int:
        return self.health.threads

    def run(self) -> None:
        try:
            with warnings.catch_warnings():  # a fit stores its warnings
                warnings.simplefilter("ignore", CrnpfWarning)
                self.keep_going()
        finally:
            for fit in self.led:
                fit.stop()
            deadline = time.monotonic() + STOPPING_SECONDS
            for fit in self.led:
                fit.join(max(deadline - time.monotonic(), 0))

    def keep_going(self) -> None:
        checked = flush_due = -np.inf
        while self.waiting or self.running or self.led:
            if time.monotonic() - checked > (2.0 if self.threads >= (self.config.workers or 1) else 0.2):
                self.health.count_workers()
                self.health.check_for_a_stall()
                if self.jobs:
                    self.jobs.tend(self.workers_wanted)
                checked = time.monotonic()
            self.top_up()
            self.watch_led_fits()
            if (now := time.monotonic()) > flush_due and any(each.writer.waiting for each in self.backlogs):
                for backlog in self.backlogs:
                    backlog.writer.flush()
                flush_due = time.monotonic() + np.clip(100 * (time.monotonic() - now), *FLUSH_SECONDS)
            try:
                arrival = self.arrived.get(timeout=0.2)
            except queue.Empty:
                continue
            if isinstance(arrival, LedFit):
                self.collect_fit(arrival)
            else:
                self.collect(arrival)

    @property
    def trials_left(self) -> int:
        return sum(each.trials.size for each in self.waiting) + sum(
            len(trials) for _, trials in self.running.values()
        )

    @property
    def workers_wanted(self) -> int:
        """One fit has work for them all."""
        return sys.maxsize if self.led or any(each.spreads for each in self.waiting) else self.trials_left

    def top_up(self) -> None:
        threads = self.threads
        while self.waiting:
            backlog = self.waiting[0]
            if self.is_worth_leading(backlog):
                if len(self.led) >= np.clip(threads + 1, *LED_AT_ONCE):
                    return
                self.lead(backlog)
            # A long trial must not wait behind another; short batches queue, so that no worker waits for us.
            elif len(self.running) >= (threads if backlog.size >= LONG_TRIAL else 3 * threads):
                return
            else:
                self.submit(backlog, backlog.take(self.config.batch, threads, len(self.waiting) == 1))
            if not backlog.trials.size:
                self.waiting.popleft()

    def is_worth_leading(self, backlog: Backlog) -> bool:
        """Many short fits go to the workers whole, as the client could not keep them all busy."""
        are_short = self.fit_seconds < LEADING_SECONDS * self.threads
        return backlog.spreads and not (are_short and self.trials_left > self.threads)

    def lead(self, backlog: Backlog) -> None:
        (trial,) = backlog.take(1, self.threads, is_last=False)
        fit = LedFit(self.client, backlog.writer, trial, self.arrived.put)
        self.led[fit] = 0
        fit.start()

    def watch_led_fits(self) -> None:
        for fit, answers in self.led.items():
            if fit.executor.answers > answers:
                self.led[fit] = fit.executor.answers
                self.health.note_a_result()
        self.show([f"{fit.writer.job.name}, trial {fit.trial}. {fit.status}" for fit in self.led])

    def collect_fit(self, fit: LedFit) -> None:
        del self.led[fit]
        if fit.outcome.error:
            self.health.count_workers()  # if the scheduler is gone, that is the cause
        else:
            self.fit_seconds = fit.executor.seconds
        fit.writer.add([fit.outcome])
        self.advance(fit.writer, 1)

    def submit(self, backlog: Backlog, trials: list[int]) -> None:
        self.submitted += 1
        future = self.client.submit(
            run_batch, code_version(), backlog.pickled, tuple(trials), pure=False, priority=-self.submitted
        )
        self.running[future] = backlog, trials
        future.add_done_callback(self.arrived.put)

    def collect(self, future: Future) -> None:
        (backlog, trials), killed = self.running.pop(future), False
        try:
            # If its worker died since, the result is being made again: do not wait for that here.
            outcomes, backlog.seconds = future.result(timeout=10)
        except TimeoutError:
            self.running[future] = backlog, trials
            future.add_done_callback(self.arrived.put)
            return
        except KilledWorker:
            outcomes, killed = self.retry(backlog, trials), True
        except WrongVersion:
            raise
        except (CancelledError, OSError):
            raise RunError(
                "the scheduler dropped the tasks or went away; run the command again to resume"
            ) from None
        except Exception as error:
            raise RunError(
                f"a worker could not run a task ({error!r}); does it have this version of crnpf?"
            ) from None
        future.release()
        if not killed:
            self.health.note_a_result()
        backlog.writer.add(outcomes)
        self.advance(backlog.writer, len(outcomes))

    def retry(self, backlog: Backlog, trials: list[int]) -> list[Outcome]:
        """Workers keep dying under this batch: bad luck, or one trial. Run them alone to tell which."""
        self.health.note_a_lost_batch()
        given_up = []
        for trial in trials:
            self.deaths[backlog.writer.job.name, trial] += 1
            if self.deaths[backlog.writer.job.name, trial] < ROUNDS:
                self.submit(backlog, [trial])
            else:
                given_up.append(
                    Outcome(trial, {}, "its worker died each time; it may need more memory or wall time")
                )
        return given_up
