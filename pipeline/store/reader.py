"""Open a store for the report, trusting no trial that fails its checksum."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from .format import BOOKKEEPING, DONE, FAILED, PENDING, Damaged, read_attributes, verified_status


@dataclass
class Store:
    name: str
    config: dict[str, Any]
    code_version: str
    data: xr.Dataset  # the trials that are done
    failures: list[tuple[int, int, str]]  # trial, seed, cause
    pending: int

    @property
    def labels(self) -> dict[str, Any]:
        return self.config["labels"]

    @property
    def kind(self) -> str:
        return self.config["experiment"]["kind"]

    @property
    def title(self) -> str:
        return self.labels["label"] or self.labels["part"] or self.labels["model"]

    @property
    def targets(self) -> list[str]:
        return [str(name) for name in self.data["target"].values] if "target" in self.data.coords else []

    def is_parameter(self, target: str) -> bool:
        return target in self.config["model"]["priors"]


def open_store(path: Path) -> Store:
    attributes = read_attributes(path)
    try:
        data = xr.open_zarr(path, chunks=None, consolidated=False).load()
        status = verified_status({str(name): variable.values for name, variable in data.data_vars.items()})
    except Exception as error:  # each codec has its own error for a torn chunk
        raise Damaged(
            f"{path} is unfinished or damaged ({type(error).__name__}); run its command again"
        ) from None
    failed = np.flatnonzero(status == FAILED)
    failures = [(int(row), int(data["seed"].values[row]), str(data["error"].values[row])) for row in failed]
    pending = int((status == PENDING).sum()) + max(attributes["config"]["trials"] - status.size, 0)
    done = data.drop_vars(list(BOOKKEEPING))
    done = done if (status == DONE).all() else done.isel(trial=status == DONE)
    return Store(path.stem, attributes["config"], attributes["code_version"], done, failures, pending)
