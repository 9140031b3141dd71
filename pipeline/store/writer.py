"""Add trials to a store as they arrive, and find the trials that an existing store lacks.

Only the client writes, and it holds the lock on the output folder, so no two writers ever share a chunk. A
trial's status is written last, and counts only together with its checksum. So a store that was interrupted at
any moment can be resumed. `execute` opens one `StoreWriter` for each job, and `cluster.dispatch` feeds it.
"""

import itertools
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from crnpf import InputError

from ..config.compose import flatten
from ..kinds import find_kind
from ..trials.batch import Outcome, code_version
from ..trials.job import Job
from .create import attributes, create_store
from .format import BOOKKEEPING, DONE, FAILED, checksum, read_attributes, verified_status
from .journal import discard_journals

_REMEDY = "choose another out=, or add overwrite=true to discard it"
_MAX_DIFFERENCES_SHOWN = 6  # keeps the error message readable


def check_resumable(path: Path, job: Job) -> None:
    """Raise an InputError, naming the keys that differ, if the store was made with other settings."""
    stored = read_attributes(path)["config"]
    then = flatten({key: stored.get(key) for key in job.settings()})
    now = flatten(json.loads(json.dumps(job.settings())))  # through JSON, as the stored settings went
    # The order of the species and the priors affects seeded results, and flattening loses it.
    for settings, config in ((then, stored), (now, job.settings())):
        settings["model.order"] = [*config["model"]["species"], *config["model"]["priors"]]
    differences = [
        f"{key} is {then.get(key, 'absent')} there and {now.get(key, 'absent')} here"
        for key in {**now, **then}
        if then.get(key) != now.get(key)
    ]
    if differences:
        shown = "; ".join(differences[:_MAX_DIFFERENCES_SHOWN])
        not_shown = len(differences) - _MAX_DIFFERENCES_SHOWN
        more = f" (and {not_shown} more)" if not_shown > 0 else ""
        raise InputError(f"{path} was made with another config: {shown}{more}; {_REMEDY}")


class StoreWriter:
    """The store of one job, open for adding trials.

    The store is created if there is none at `path`, or if `overwrite` is true. Otherwise the caller must have
    called `check_resumable`. An unfinished store that another version of the code began is refused.

    Attributes
    ----------
    status : ndarray of int8
        PENDING, DONE or FAILED for each trial, as written so far.
    buffered : list of Outcome
        The outcomes that have been added but not yet written.
    made_by : str
        The version of the code that created the store.
    """

    def __init__(self, path: Path, job: Job, overwrite: bool) -> None:
        self.path = path
        self.job = job
        self.layout = find_kind(job.kind).layout(job)
        self.buffered: list[Outcome] = []
        is_new = overwrite or not path.exists()
        if is_new:
            discard_journals(path)
            create_store(path, job, self.layout)
        self.made_by = read_attributes(path)["code_version"]
        try:
            self.group = zarr.open_group(path, mode="r+", zarr_format=2, use_consolidated=False)
            self.arrays: dict[str, Any] = {
                name: self.group[name] for name in (*self.layout.variables, *BOOKKEEPING, "trial")
            }
        except (KeyError, ValueError, OSError):
            raise InputError(f"the metadata of {path} is damaged; {_REMEDY}") from None
        for name in BOOKKEEPING:  # these have no fill value for a missing chunk to stand for
            self.arrays[name] = self.arrays[name].with_config({"write_empty_chunks": True})
        self.status = np.zeros(max(job.trials, self.arrays["status"].shape[0]), np.int8)
        if not is_new:
            self._read_status()
        if self.missing.size and self.made_by != code_version():
            raise InputError(
                f"{path} was begun by crnpf {self.made_by}, but this is {code_version()}; {_REMEDY}"
            )
        if self.missing.size:
            self._allocate()

    @property
    def missing(self) -> np.ndarray:
        """The indices of the trials that are not done. Failed trials are among them, to be tried again."""
        return np.flatnonzero(self.status != DONE)

    def _read_status(self) -> None:
        """Fill `status` from the store, verifying checksums, and delete any chunk that cannot be decoded."""
        for leftover in self.path.rglob("*.partial"):
            leftover.unlink()
        stored = min(array.shape[0] for array in self.arrays.values())
        for chunk, first in enumerate(range(0, stored, self.layout.chunk)):
            rows = slice(first, min(first + self.layout.chunk, stored))
            try:
                self.status[rows] = verified_status(
                    {name: self.arrays[name][rows] for name in self.arrays if name != "trial"}
                )
            except OSError:
                raise
            except Exception:  # each codec has its own error for a partly written chunk
                self._delete_chunk(chunk)

    def _delete_chunk(self, chunk: int) -> None:
        """Delete, for every variable, the files that have this chunk index along `trial`."""
        for name in (*self.layout.variables, *BOOKKEEPING):
            for file in (self.path / name).glob(f"{chunk}*"):
                if file.name.partition(".")[0] == str(chunk):
                    file.unlink()

    def _allocate(self) -> None:
        """Resize the arrays to hold every trial. This also completes any resizing that a crash cut short."""
        self._write_attributes(complete=False)
        lengths: dict[str, int] = {"trial": self.status.size}
        for name, (dims, _) in self.layout.variables.items():
            for dim, length in zip(dims, self.arrays[name].shape[1:], strict=True):
                lengths[dim] = max(lengths.get(dim, 0), length)
        self._resize(lengths)
        for file in (self.path / "trial").glob("[0-9]*"):
            file.unlink()
        self.arrays["trial"].with_config({"write_empty_chunks": True})[:] = np.arange(self.status.size)

    def _resize(self, lengths: dict[str, int]) -> None:
        """Resize every array so that each dimension has the length given in `lengths`."""
        for name, array in self.arrays.items():
            result_dims = self.layout.variables[name][0] if name in self.layout.variables else ()
            shape = tuple(lengths[dim] for dim in ("trial", *result_dims))
            if shape != array.shape:
                array.resize(shape)
        self.lengths = lengths
        self._consolidate()

    def _write_attributes(self, complete: bool) -> None:
        current = attributes(self.job, self.status.size) | {
            "code_version": self.made_by,
            "complete": complete,
        }
        self.group.attrs.put(dict(sorted(current.items())))

    def _consolidate(self) -> None:
        """Write Zarr's consolidated metadata in a fixed order, so that equal stores have equal bytes."""
        files = sorted(
            file
            for pattern in (".z[ag]*", "*/.z[ag]*")
            for file in self.path.glob(pattern)
            if not file.suffix
        )
        metadata = {file.relative_to(self.path).as_posix(): json.loads(file.read_bytes()) for file in files}
        staged = self.path / "metadata.partial"
        staged.write_text(json.dumps({"metadata": metadata, "zarr_consolidated_format": 1}, sort_keys=True))
        staged.replace(self.path / ".zmetadata")

    def add(self, outcomes: Sequence[Outcome]) -> None:
        """Buffer the outcomes of some trials until the next `flush`."""
        self.buffered += outcomes

    def flush(self) -> None:
        """Write the buffered outcomes, first growing any dimension that is too short for one of them."""
        outcomes = sorted(self.buffered, key=lambda outcome: outcome.trial)
        lengths = dict(self.lengths) if outcomes else {}
        for outcome in outcomes:
            for name, values in outcome.values.items():
                for dim, length in zip(self.layout.variables[name][0], values.shape, strict=True):
                    lengths[dim] = max(lengths[dim], length)
        if outcomes and lengths != self.lengths:
            self._resize(lengths)
        for _, together in itertools.groupby(outcomes, lambda outcome: outcome.trial // self.layout.chunk):
            self._write_chunk(list(together))
        self.buffered = []

    def _write_chunk(self, outcomes: list[Outcome]) -> None:
        """Write outcomes that lie in one chunk, padding each result with NaN. The status goes last."""
        trials = np.array([outcome.trial for outcome in outcomes])
        seeds = [self.job.trial_seed(outcome.trial) for outcome in outcomes]
        columns = {
            name: np.full((trials.size, *self.arrays[name].shape[1:]), np.nan)
            for name in self.layout.variables
        }
        for row, outcome in enumerate(outcomes):
            for name, values in outcome.values.items():
                place: tuple[Any, ...] = (row, *map(slice, values.shape))
                columns[name][place] = values
        columns["seed"] = np.array(seeds)
        self._write_errors(trials, [outcome.error for outcome in outcomes])
        columns["checksum"] = np.array(
            [checksum(seed, each.values) for seed, each in zip(seeds, outcomes, strict=True)]
        )
        columns["status"] = np.array([FAILED if outcome.error else DONE for outcome in outcomes])
        for name, column in columns.items():
            self.arrays[name].oindex[trials] = column
        self.status[trials] = columns["status"]

    def _write_errors(self, trials: np.ndarray, errors: list[str]) -> None:
        """Write them as one slice, since NumPy 2.0.1 loses long strings that are assigned by index."""
        span = slice(trials.min(), trials.max() + 1)
        texts = np.asarray(self.arrays["error"][span], object)
        texts[trials - span.start] = errors
        self.arrays["error"][span] = texts

    def finish(self) -> None:
        """Write what is buffered, delete the journals of finished trials, and record whether all are done."""
        self.flush()
        discard_journals(self.path, keep=self.missing.tolist())
        self._write_attributes(complete=not self.missing.size)
        self._consolidate()
