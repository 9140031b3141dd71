"""What writers and readers of a store agree on."""

import json
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from crnpf import InputError
from crnpf.base.errors import quoted

FORMAT_VERSION = 1

PENDING, DONE, FAILED = range(3)

# name: (type, meaning). Every other variable along `trial` is a result.
BOOKKEEPING: dict[str, tuple[Any, str]] = {
    "seed": (np.int64, "the seed of the trial, made from the run's seed, the experiment and the index"),
    "error": (object, "why the trial failed"),
    "checksum": (np.uint32, "CRC-32 of the trial's seed and results"),
    "status": (np.int8, "0 pending, 1 done, 2 failed"),
}


class Damaged(InputError):
    pass


def checksum(seed: int, results: Mapping[str, np.ndarray]) -> int:
    """NaN is left out, so the sum holds when a longer trial pads this one."""
    total = zlib.crc32(int(seed).to_bytes(8, "little"))
    for name in sorted(results):
        values = np.asarray(results[name], "<f8")
        total = zlib.crc32(values[~np.isnan(values)].tobytes(), total)
    return total


def verified_status(block: Mapping[str, np.ndarray]) -> np.ndarray:
    """The status of some trials, with PENDING for any whose data do not match their checksum."""
    status = np.array(block["status"], np.int8)
    results = {name: values for name, values in block.items() if name not in BOOKKEEPING}
    for row in np.flatnonzero(status == DONE):
        if (
            checksum(block["seed"][row], {name: values[row] for name, values in results.items()})
            != block["checksum"][row]
        ):
            status[row] = PENDING
    return status


def is_store(path: Path) -> bool:
    """Of an experiment, and not the result of another command."""
    attributes = path / ".zattrs"
    return attributes.is_file() and b'"format_version"' in attributes.read_bytes()


def read_attributes(path: Path) -> dict[str, Any]:
    """The store's attributes, with the config parsed. Refuses what this release cannot read."""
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
