"""Work out two of a job's labels for the report: its page, and the sweep that it belongs to.

Labels are saved in the store, so that `crnpf report` needs no config. They have no effect on the trials.
`jobs` calls both functions.
"""

import hashlib
from collections.abc import Mapping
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


def sweep_digest(point: Point, contents: Mapping[str, Any]) -> str | None:
    """Return a short hash that is the same for all points of one sweep, or None if nothing is swept.

    The report groups stores by it, which keeps different sweeps in one folder apart. It covers the names of
    the swept keys and the values of the other overrides that affect results. `contents` maps each key that
    names a file to that file's content, which is hashed instead of the path.
    """
    if not point.swept:
        return None
    ignored = {*point.swept, "trials", "out", "overwrite", "report"}
    shared = {
        key: contents.get(key, value)
        for key, value in point.given.items()
        if key not in ignored and not key.startswith("cluster")
    }
    return hashlib.sha256(repr((sorted(shared.items()), sorted(point.swept))).encode()).hexdigest()[:6]
