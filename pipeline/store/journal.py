"""Save the batches of likelihoods that an unfinished fit has computed, so that it can resume.

A fit is determined by its seed and by the replies to its batches, so running it again with the saved replies
resumes it. A journal is an append-only file for one trial. Each record is a header (`_HEADER`) and then the
reply's arrays in NumPy's .npz format. Journals lie in a hidden folder beside the store, and are no part of
its format. `cluster.distributed_fit` reads and writes them, and `StoreWriter` deletes them.
"""

import io
import shutil
import struct
import threading
import zlib
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

KEY_BYTES = 32  # a SHA-256 digest
_HEADER = struct.Struct(f"<{KEY_BYTES}sQI")  # the key, the length of the body, and the CRC-32 of key and body


def _folder(store: Path) -> Path:
    return store.with_name(f".{store.name}.journal")


def discard_journals(store: Path, keep: Iterable[int] = ()) -> None:
    """Delete the journals of a store, except those of the trials in `keep`."""
    kept = set(map(str, keep))
    folder = _folder(store)
    if not kept:
        shutil.rmtree(folder, ignore_errors=True)
    for file in folder.glob("*"):
        if file.name not in kept:
            file.unlink()


class Journal:
    """The journal of one trial. Opening it drops any record that a crash cut short, and all that follow."""

    def __init__(self, store: Path, trial: int) -> None:
        self._path = _folder(store) / str(trial)
        self._records: dict[bytes, bytes] = {}
        self._lock = threading.Lock()
        self._path.parent.mkdir(exist_ok=True)
        with self._path.open("a+b") as file:
            file.seek(0)
            file.truncate(self._load(file.read()))

    def _load(self, content: bytes) -> int:
        """Read the records in `content`, and return the offset of the end of the last valid one."""
        end = 0
        while end + _HEADER.size <= len(content):
            key, length, checksum = _HEADER.unpack_from(content, end)
            body = content[end + _HEADER.size : end + _HEADER.size + length]
            if zlib.crc32(key + body) != checksum:
                break
            self._records[key] = body
            end += _HEADER.size + length
        return end

    def find(self, key: bytes) -> dict[str, np.ndarray] | None:
        """Return the arrays saved under `key` before the journal was opened, or None if there are none."""
        if key not in self._records:
            return None
        with np.load(io.BytesIO(self._records[key]), allow_pickle=False) as arrays:
            return dict(arrays)

    def add(self, key: bytes, arrays: Mapping[str, Any]) -> None:
        """Append a record. It is safe to call from several threads.

        If the disk is full, the fit goes on without the record, and the error surfaces when its result is
        stored.
        """
        buffer = io.BytesIO()
        np.savez(buffer, **arrays)
        body = buffer.getvalue()
        with self._lock, suppress(OSError), self._path.open("ab") as file:
            file.write(_HEADER.pack(key, len(body), zlib.crc32(key + body)) + body)
