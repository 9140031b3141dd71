"""Where compiled code is kept between processes."""

import functools
import hashlib
import tempfile
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from ..version import cache_root, source_digest

_DIGEST_BYTES = 32


@functools.cache
def cache_folder() -> Path | None:
    """A folder for this user and this source, or None if it cannot be written."""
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
    """What was saved under `key`, unless it is damaged."""
    with suppress(OSError):
        entry = path.read_bytes() if (path := _path(key)) else b""
        if entry[:_DIGEST_BYTES] == hashlib.sha256(entry[_DIGEST_BYTES:]).digest():
            return entry[_DIGEST_BYTES:]
    return None


def save(key: str, content: bytes) -> None:
    """An entry appears whole or not at all, and a full disk costs only time."""
    if path := _path(key):
        with suppress(OSError), tempfile.TemporaryDirectory(dir=path.parent) as staging:
            staged = Path(staging) / path.name
            staged.write_bytes(hashlib.sha256(content).digest() + content)
            staged.replace(path)


def cached(key: str, make: Callable[[], bytes]) -> bytes:
    if (content := load(key)) is None:
        save(key, content := make())
    return content
