"""Allow only one command at a time to write to an output folder.

The lock is the operating system's lock on the file `.lock` in the folder, so it is freed even if its holder
is killed. `crnpf run`, `crnpf reproduce` and `crnpf report` hold it while they work.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import FileLock, Timeout

from crnpf import InputError, RunError


@contextmanager
def locked(out: Path) -> Iterator[None]:
    """Create the folder `out` if need be, and hold its lock. Raise a RunError at once if it is taken."""
    try:
        out.mkdir(parents=True, exist_ok=True)
    except (FileExistsError, NotADirectoryError):
        raise InputError(f"{out} is not a folder") from None
    lock = FileLock(out / ".lock", timeout=0)
    try:
        lock.acquire()
    except Timeout:
        raise RunError(
            f"another crnpf command is using {out} and holds its lock; wait for it, or choose another out="
        ) from None
    try:
        yield
    finally:
        lock.release()
