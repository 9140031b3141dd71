"""Lay out an empty store, and write whole Datasets."""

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

_CHUNK_VALUES = 16_384  # trials times the length of an open-ended dimension


def attributes(job: Job, trials: int) -> dict[str, Any]:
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
    """Replace `path` with a whole store, never a part of one.

    Zarr format 2 has settled string types and consolidated metadata, so it opens without a warning.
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
    """A store with one pending trial; the writer makes room for the others."""
    coords = {
        name: np.asarray(axis, object if isinstance(axis[0], str) else None)
        for name, axis in layout.coords.items()
    }
    declared = {name: (dims, float, meaning) for name, (dims, meaning) in layout.variables.items()}
    declared |= {name: ((), kind, meaning) for name, (kind, meaning) in BOOKKEEPING.items()}
    variables = {}
    encoding: dict[str, dict[str, Any]] = {"trial": {"chunks": (_CHUNK_VALUES,)}}
    for name, (dims, kind, meaning) in declared.items():
        shape = [len(coords[dim]) if dim in coords else 1 for dim in dims]
        chunks = [len(coords[dim]) if dim in coords else _CHUNK_VALUES // layout.chunk for dim in dims]
        blank = np.full((1, *shape), {float: np.nan, object: ""}.get(kind, 0), kind)
        variables[name] = (("trial", *dims), blank, {"description": meaning})
        encoding[name] = {"chunks": (layout.chunk, *chunks)}
    empty = xr.Dataset(variables, coords | {"trial": [0]}, attributes(job, job.trials) | {"complete": False})
    write_dataset(empty, path, encoding)
