"""Hold NumPy's linear algebra (BLAS) to one thread while a seeded computation runs.

The rounding of a matrix product can depend on the number of threads, and so on the machine. The sampler's
choices would follow that rounding, and a seed would no longer give the same result everywhere.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import threadpool_limits

_lock = threading.Lock()
_limit = ExitStack()
_holders = 0  # the threads that are within `one_blas_thread`


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread within the block.

    The limit is the whole process's, so it lasts until the last thread that asked for it has left.
    """
    global _holders
    with _lock:
        if not _holders:
            _limit.enter_context(threadpool_limits(1, "blas"))
        _holders += 1
    try:
        yield
    finally:
        with _lock:
            _holders -= 1
            if not _holders:
                _limit.close()
