"""Hold the trials of one store that are still to be submitted, and cut them into batches.

A Dask task has an overhead that would dominate a short trial, so one task runs a batch of trials. The first
batch has one trial. Later ones are sized from the measured time per trial, to last about `BATCH_SECONDS`.
`dispatch.Dispatcher` keeps one `Backlog` for each store. Batching has no effect on the results, because each
trial has its own seed.
"""

import pickle
from functools import cached_property

from ..kinds import find_kind
from ..store.writer import StoreWriter
from ..trials.job import Job

BATCH_SECONDS = 1.0  # long enough to hide the overhead of a task
MAX_TASKS_PER_SECOND = 20  # on a large cluster, batches grow so that the scheduler gets no more than this
MAX_BATCH = 2000  # trials; bounds the size of a result, and the work that is lost with a worker
MAX_BATCH_GROWTH = 16  # from one batch to the next, in case the trials timed so far were unusually short
MAX_FINAL_SHRINKAGE = 8  # the last batches of a run are at most this many times smaller than the others
LONG_TRIAL_COST = 1e7  # particles times t_end; a trial that costs this much is not queued behind another
EXACT_FILTER_PARTICLES = 10_000  # the exact filter is taken to cost as much as this many particles


def _estimated_cost(job: Job) -> float:
    """Guess the cost of one trial, as particles times t_end. A fit to a user's data always counts as long."""
    particles = job.particles if job.filter.method == "particle" else EXACT_FILTER_PARTICLES
    cost = 0 if job.kind == "sample_paths" else (job.t_end or 0) * particles
    return max(cost, LONG_TRIAL_COST) if job.data else cost


class Backlog:
    """The trials of one store that have not been submitted yet.

    Attributes
    ----------
    trials : ndarray of int
        The indices of those trials.
    cost : float
        A rough guess at the cost of one trial, as particles times t_end.
    can_distribute : bool
        Whether one trial can use many workers, as a `DistributedFit`.
    seconds_per_trial : float or None
        The time per trial in the last batch that came back. The dispatcher sets it.
    """

    def __init__(self, writer: StoreWriter) -> None:
        self.writer = writer
        self.trials = writer.missing
        self.cost = _estimated_cost(writer.job)
        self.can_distribute = getattr(find_kind(writer.job.kind), "ACCEPTS_EXECUTOR", False)
        self.seconds_per_trial: float | None = None
        self.last_batch_size = 1

    @cached_property
    def _whole_job(self) -> bytes:
        return pickle.dumps(self.writer.job)

    def pickled_job(self, trials: list[int]) -> bytes:
        """Return what a worker needs of the job to run these trials."""
        part = self.writer.job.for_trials(trials)
        return self._whole_job if part is self.writer.job else pickle.dumps(part)

    def take(self, fixed_size: int | None, threads: int, is_last: bool) -> list[int]:
        """Remove the next batch from the backlog, and return the indices of its trials.

        Parameters
        ----------
        fixed_size : int or None
            The size of the batch, or None to choose it from the measured time per trial.
        threads : int
            The number of worker threads in the cluster.
        is_last : bool
            Whether no other store has trials waiting. Batches then shrink toward the end, so that all workers
            finish together.
        """
        seconds = max(BATCH_SECONDS, threads / MAX_TASKS_PER_SECOND)
        size = int(seconds / self.seconds_per_trial) if self.seconds_per_trial else 1
        size = min(size, MAX_BATCH_GROWTH * self.last_batch_size, MAX_BATCH)
        if is_last:
            half_of_fair_share = self.trials.size // (2 * threads)
            size = min(size, max(half_of_fair_share, size // MAX_FINAL_SHRINKAGE))
        self.last_batch_size = fixed_size or max(size, 1)
        batch = self.trials[: self.last_batch_size]
        self.trials = self.trials[self.last_batch_size :]
        return batch.tolist()
