"""Create an empty store for a job, and write whole Datasets to Zarr.

`StoreWriter` calls `create_store`, which builds the arrays from the `Layout` that the job's kind declares.
`write_dataset` also saves the summary of a sweep, and the commands' `--out` files.
"""

import json
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numcodecs import Zstd

from ..trials.batch import code_version
from ..trials.job import Job, Layout
from .format import BOOKKEEPING, FORMAT_VERSION

# The size of a chunk, as trials times its length along a dimension without coordinates. Each chunk is a file,
# and is rewritten whole whenever a trial is added to it.
_CHUNK_VALUES = 16_384


def attributes(job: Job, trials: int) -> dict[str, Any]:
    """Return the attributes that identify a store: the versions, the seed, and the config as JSON."""
    config = job.settings() | {"trials": trials, "labels": job.labels}
    return {
        "format_version": FORMAT_VERSION,
        "code_version": code_version(),
        "seed": job.seed,
        "config": json.dumps(config),
    }


def write_dataset(
    dataset: xr.Dataset | xr.DataTree, path: Path, encoding: Mapping[str, dict[str, Any]] | None = None
) -> None:
    """Write `dataset` to a Zarr store at `path`, replacing any that is there.

    The store is written under a temporary name and then renamed, so `path` never holds part of one.
    `encoding` gives xarray's encoding, such as the chunks, by variable. Zarr format 2 is used because its
    string types and consolidated metadata are standardized, so the store opens without a warning.
    """
    staging = path.with_name(f".{path.name}.partial")
    shutil.rmtree(staging, ignore_errors=True)
    chosen = {
        name: {"compressors": Zstd(1), **(encoding or {}).get(str(name), {})} for name in dataset.variables
    }
    try:
        dataset.to_zarr(staging, mode="w-", zarr_format=2, consolidated=True, encoding=chosen or None)
        if path.exists():
            shutil.rmtree(path)
        staging.rename(path)
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def create_store(path: Path, job: Job, layout: Layout) -> None:
    """Create a store with the variables of `layout` and one pending trial. `StoreWriter` resizes it later."""
    coords = {
        name: np.asarray(axis, object if isinstance(axis[0], str) else None)
        for name, axis in layout.coords.items()
    }
    declared = {name: (dims, float, meaning) for name, (dims, meaning) in layout.variables.items()}
    declared |= {name: ((), dtype, meaning) for name, (dtype, meaning) in BOOKKEEPING.items()}
    variables = {}
    encoding: dict[str, dict[str, Any]] = {"trial": {"chunks": (_CHUNK_VALUES,)}}
    for name, (dims, dtype, meaning) in declared.items():
        shape = [len(coords[dim]) if dim in coords else 1 for dim in dims]
        chunks = [len(coords[dim]) if dim in coords else _CHUNK_VALUES // layout.chunk for dim in dims]
        fill_value = {float: np.nan, object: ""}.get(dtype, 0)
        blank = np.full((1, *shape), fill_value, dtype)
        variables[name] = (("trial", *dims), blank, {"description": meaning})
        encoding[name] = {"chunks": (layout.chunk, *chunks)}
    empty = xr.Dataset(variables, coords | {"trial": [0]}, attributes(job, job.trials) | {"complete": False})
    write_dataset(empty, path, encoding)
