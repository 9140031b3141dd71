"""The batches of likelihoods that an unfinished fit has had back.

A fit is a function of its seed and of these, so running it again with them at hand resumes it. They lie
beside the store, and are no part of its format.
"""

import io
import shutil
import struct
import threading
import zlib
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np

KEY_BYTES = 32
_HEAD = struct.Struct(f"<{KEY_BYTES}sQI")  # of a record: its key, its length, and the CRC-32 of both


def _folder(store: Path) -> Path:
    return store.with_name(f".{store.name}.journal")


def discard_journals(store: Path, but: Iterable[int] = ()) -> None:
    """All of the store's, `but` those of these trials."""
    kept, folder = set(map(str, but)), _folder(store)
    if not kept:
        shutil.rmtree(folder, ignore_errors=True)
    for file in folder.glob("*"):
        if file.name not in kept:
            file.unlink()


class Journal:
    """One file that only grows. A record that a crash has torn is dropped, with all that follows it."""

    def __init__(self, store: Path, trial: int) -> None:
        self._path = _folder(store) / str(trial)
        self._records: dict[bytes, bytes] = {}
        self._lock = threading.Lock()
        self._path.parent.mkdir(exist_ok=True)
        with self._path.open("a+b") as file:
            file.seek(0)
            file.truncate(self._load(file.read()))

    def _load(self, content: bytes) -> int:
        """Returns the length of what is sound."""
        end = 0
        while end + _HEAD.size <= len(content):
            key, length, checksum = _HEAD.unpack_from(content, end)
            body = content[end + _HEAD.size : end + _HEAD.size + length]
            if zlib.crc32(key + body) != checksum:
                break
            self._records[key] = body
            end += _HEAD.size + length
        return end

    def find(self, key: bytes) -> list[np.ndarray] | None:
        if key not in self._records:
            return None
        with np.load(io.BytesIO(self._records[key]), allow_pickle=False) as arrays:
            return list(arrays.values())

    def add(self, key: bytes, arrays: Sequence[np.ndarray]) -> None:
        """If the disk is full, the fit goes on without; storing its result will say so."""
        buffer = io.BytesIO()
        np.savez(buffer, *arrays)
        body = buffer.getvalue()
        with self._lock, suppress(OSError), self._path.open("ab") as file:
            file.write(_HEAD.pack(key, len(body), zlib.crc32(key + body)) + body)
