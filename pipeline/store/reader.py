"""Load the finished trials of a store into memory.

A trial that fails its checksum counts as pending. The report opens every store of a folder this way and
passes them to the views. `crnpf filter --posterior` opens the store of a fit.
"""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import crnpf

from .format import BOOKKEEPING, DONE, FAILED, PENDING, Damaged, read_attributes, verified_status


@dataclass
class Store:
    """The contents of one store.

    Attributes
    ----------
    name : str
        The name of its folder, without .zarr.
    config : dict
        The settings of its job (`Job.settings`), with `trials` and `labels`.
    code_version : str
        The version of the code that ran the trials.
    data : xarray.Dataset
        The results of the trials that are done, along the dimension `trial`.
    failures : list of tuple
        The index, the seed and the error message of each trial that failed.
    pending : int
        The number of trials that have no outcome yet.
    """

    name: str
    config: dict[str, Any]
    code_version: str
    data: xr.Dataset
    failures: list[tuple[int, int, str]]
    pending: int

    @property
    def labels(self) -> dict[str, Any]:
        """What the report needs to know of the job, such as its experiment, its model and its caption."""
        return self.config["labels"]

    @property
    def kind(self) -> str:
        return self.config["experiment"]["kind"]

    @property
    def title(self) -> str:
        """The name of the store's problem in a table's row or a panel's title."""
        return self.labels["label"] or self.labels["part"] or self.labels["model"]

    @property
    def targets(self) -> list[str]:
        """The names of the species and parameters that the trials estimate."""
        return [str(name) for name in self.data["target"].values] if "target" in self.data.coords else []

    @cached_property
    def model(self) -> crnpf.Model:
        return crnpf.load_model(self.config["model"])

    def is_count(self, target: str) -> bool:
        """Return whether `target` is a species, as opposed to a parameter or a derived quantity."""
        return target in self.model.species


def open_store(path: Path) -> Store:
    """Read the store at `path` and verify its checksums. Raise `Damaged` if it cannot be read."""
    attributes = read_attributes(path)
    try:
        data = xr.open_zarr(path, chunks=None, consolidated=False).load()
        status = verified_status({str(name): variable.values for name, variable in data.data_vars.items()})
    except Exception as error:  # each codec has its own error for a partly written chunk
        raise Damaged(
            f"{path} is unfinished or damaged ({type(error).__name__}); run its command again"
        ) from None
    failed = np.flatnonzero(status == FAILED)
    failures = [(int(row), int(data["seed"].values[row]), str(data["error"].values[row])) for row in failed]
    unallocated = max(attributes["config"]["trials"] - status.size, 0)
    pending = int((status == PENDING).sum()) + unallocated
    done = data.drop_vars(list(BOOKKEEPING))
    if not (status == DONE).all():
        done = done.isel(trial=status == DONE)
    return Store(path.stem, attributes["config"], attributes["code_version"], done, failures, pending)
