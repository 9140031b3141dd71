"""Define the store format that the writer and the reader share: its version, statuses and checksum.

A trial's results lie in several files, and a crash can leave some of them unwritten. So a trial counts as
done only if its status says so and a CRC-32 of its seed and results matches the stored one. docs/stores.md
specifies the format.
"""

import json
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from crnpf import InputError
from crnpf.base.errors import quoted

FORMAT_VERSION = 1

# The values of the variable `status`.
PENDING, DONE, FAILED = range(3)

# The variables that every store has, as name: (dtype, description). Every other variable along `trial` is a
# result.
BOOKKEEPING: dict[str, tuple[Any, str]] = {
    "seed": (np.int64, "the seed of the trial, made from the run's seed, the experiment and the index"),
    "error": (object, "why the trial failed"),
    "checksum": (np.uint32, "CRC-32 of the trial's seed and results"),
    "status": (np.int8, "0 pending, 1 done, 2 failed"),
}


class Damaged(InputError):
    """A store cannot be read, because it is incomplete, corrupt or not a store at all."""


def checksum(seed: int, results: Mapping[str, np.ndarray]) -> int:
    """Return the CRC-32 of one trial's seed and results.

    NaN values are left out, so the checksum stays valid when the trial is padded to the length of a longer
    one.
    """
    total = zlib.crc32(int(seed).to_bytes(8, "little"))
    for name in sorted(results):
        values = np.asarray(results[name], "<f8")
        total = zlib.crc32(values[~np.isnan(values)].tobytes(), total)
    return total


def verified_status(block: Mapping[str, np.ndarray]) -> np.ndarray:
    """Return the status of each trial in `block`, with PENDING for any that fails its checksum.

    `block` maps every variable of the store to its values for some trials, which are along the first axis.
    """
    status = np.array(block["status"], np.int8)
    results = {name: values for name, values in block.items() if name not in BOOKKEEPING}
    for row in np.flatnonzero(status == DONE):
        trial = {name: values[row] for name, values in results.items()}
        if checksum(block["seed"][row], trial) != block["checksum"][row]:
            status[row] = PENDING
    return status


def is_store(path: Path) -> bool:
    """Return whether `path` is the store of an experiment, and not, say, the output of `crnpf infer`."""
    attributes = path / ".zattrs"
    return attributes.is_file() and b'"format_version"' in attributes.read_bytes()


def read_attributes(path: Path) -> dict[str, Any]:
    """Return a store's attributes, with `config` parsed from JSON.

    Raises `Damaged` if they cannot be read, and InputError if the store has another version of the format.
    """
    try:
        attributes = json.loads((path / ".zattrs").read_text("utf-8"))
        version = attributes["format_version"]
        if version != FORMAT_VERSION:
            raise InputError(
                f"{path} has store format version {quoted(version)}, but this crnpf reads version "
                f"{FORMAT_VERSION}; a newer format needs a newer crnpf"
            )
        return attributes | {"config": json.loads(attributes["config"])}
    except (OSError, UnicodeError, json.JSONDecodeError, KeyError, TypeError):
        raise Damaged(f"{path} is not a crnpf store, or its attributes are damaged") from None
