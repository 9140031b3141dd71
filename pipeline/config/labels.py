"""Work out two of a job's labels for the report: its page, and the sweep that it belongs to.

Labels are saved in the store, so that `crnpf report` needs no config. They have no effect on the trials.
`jobs` calls both functions.
"""

import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .overrides import Point
from .schema import Page


def page_for(page: Page, point: Point, other_model: bool) -> Page:
    """Return the job's `Page` (its title, caption and place in the report), or a blank one if that misleads.

    A preset's page describes its own problem, so it is dropped if the user changed the model or the
    experiment. It is also dropped for the points of any sweep.
    """
    edited = any(
        key.startswith(("experiment.", "model.")) or key in ("interval", "system_size") for key in point.given
    )
    return Page() if point.swept or (page.section and (other_model or edited)) else page


def sweep_digest(point: Point, model_content: Any, data_files: Sequence[str]) -> str | None:
    """Return a short hash that is the same for all points of one sweep, or None if nothing is swept.

    The report groups stores by it, which keeps different sweeps in one folder apart. It covers the names of
    the swept keys and the values of the other overrides that affect results. A file counts by its content,
    and not by its path. For the data that is their bytes, since each model of a sweep may read other columns.
    """
    if not point.swept:
        return None
    data_content = [hashlib.sha256(Path(file).read_bytes()).hexdigest() for file in data_files]
    contents = {"model_file": model_content, "data_file": data_content or None}
    ignored = {*point.swept, "trials", "out", "overwrite", "report"}
    shared = {
        key: contents.get(key, value)
        for key, value in point.given.items()
        if key not in ignored and not key.startswith("cluster")
    }
    return hashlib.sha256(repr((sorted(shared.items()), sorted(point.swept))).encode()).hexdigest()[:6]
