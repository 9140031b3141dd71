"""What the report needs to know of a job, beyond its settings."""

import hashlib
from collections.abc import Mapping
from typing import Any

from .overrides import Point
from .schema import Page


def own_page(page: Page, point: Point, other_model: bool) -> Page:
    """A preset's place and caption in the paper's report hold only for its own problem."""
    edited = any(
        key.startswith(("experiment.", "model.")) or key in ("interval", "system_size") for key in point.given
    )
    return Page() if point.swept or (page.section and (other_model or edited)) else page


def sweep_digest(point: Point, contents: Mapping[str, Any]) -> str | None:
    """Of what the points of one sweep share, so that the report keeps other sweeps apart.

    A file counts by its `contents`.
    """
    if not point.swept:
        return None
    free = {*point.swept, "trials", "out", "overwrite", "report"}
    shared = {
        key: contents.get(key, value)
        for key, value in point.given.items()
        if key not in free and not key.startswith("cluster")
    }
    return hashlib.sha256(repr((sorted(shared.items()), sorted(point.swept))).encode()).hexdigest()[:6]
