"""The trials that wait, and how many of them make a batch."""

import pickle

from ..kinds import find_kind
from ..store.writer import StoreWriter

BATCH_SECONDS = 1.0
TASKS_PER_SECOND = 20  # on a large cluster, batches grow so that the scheduler sees no more
LARGEST_BATCH = 2000
LONG_TRIAL = 1e7  # particles times t_end


class Backlog:
    """The trials of one store that are not yet handed out."""

    def __init__(self, writer: StoreWriter) -> None:
        self.writer, self.trials = writer, writer.missing
        job = writer.job
        self.pickled = pickle.dumps(job)
        # A rough guess at the cost of a trial, with the exact filter counted as 10,000 particles.
        self.size = (job.t_end or 0) * (job.particles if job.filter.method == "particle" else 10_000)
        self.size *= job.kind != "sample_paths"
        self.size = max(self.size, LONG_TRIAL * bool(job.data))
        self.spreads = getattr(find_kind(job.kind), "SPREADS", False)
        self.seconds: float | None = None
        self.last_batch = 1

    def take(self, fixed: int | None, threads: int, is_last: bool) -> list[int]:
        wanted = int(max(BATCH_SECONDS, threads / TASKS_PER_SECOND) / self.seconds) if self.seconds else 1
        wanted = min(wanted, 16 * self.last_batch, LARGEST_BATCH)
        if is_last:  # smaller batches at the end, so that all workers finish together
            wanted = min(wanted, max(self.trials.size // (2 * threads), wanted // 8))
        self.last_batch = fixed or max(wanted, 1)
        batch, self.trials = self.trials[: self.last_batch], self.trials[self.last_batch :]
        return batch.tolist()
