"""Keep compiled code on disk between processes.

The folder is named after a digest of the package's code, so no entry outlives a change to that code. Each
entry is one file, named by a hash of its key, that starts with a checksum of its content. A damaged or
missing entry is simply made again. `machine.py` stores kernels here, and `patches.py` stores Numba's
functions.
"""

import functools
import hashlib
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from ..version import cache_root, source_digest

_DIGEST_BYTES = 32  # of SHA-256


@functools.cache
def cache_folder() -> Path | None:
    """Return the folder for this user and this version of the code, or None if it cannot be written."""
    folder = cache_root() / source_digest([Path(__file__).parents[1]])
    try:
        folder.mkdir(parents=True, exist_ok=True, mode=0o700)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None
    return folder


def _path(key: str) -> Path | None:
    folder = cache_folder()
    return folder and folder / f"{hashlib.sha256(key.encode()).hexdigest()[:32]}.code"


def load(key: str) -> bytes | None:
    """Return what was saved under `key`, or None if it is missing or damaged."""
    path = _path(key)
    with suppress(OSError):
        entry = path.read_bytes() if path else b""
        checksum, content = entry[:_DIGEST_BYTES], entry[_DIGEST_BYTES:]
        if checksum == hashlib.sha256(content).digest():
            return content
    return None


def save(key: str, content: bytes) -> None:
    """Save `content` under `key`. The entry appears whole or not at all, and a failure is ignored."""
    if path := _path(key):
        with suppress(OSError), tempfile.TemporaryDirectory(dir=path.parent) as staging:
            staged = Path(staging) / path.name
            staged.write_bytes(hashlib.sha256(content).digest() + content)
            staged.replace(path)


def cached(key: str, make: Callable[[], bytes]) -> bytes:
    """Return the entry for `key`. If there is none, `make` it and save it."""
    content = load(key)
    if content is None:
        content = make()
        save(key, content)
    return content
