"""The model of a job: a file, read once, with a preset's and then the user's edits."""

import functools
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import crnpf
from crnpf.base.arguments import one_of
from crnpf.base.errors import quoted, suggestion, within
from crnpf.formats.load import read_content
from crnpf.model.model import edited

SECTIONS = (
    "species",
    "parameters",
    "priors",
    "observed",
    "readings",
    "resets",
    "derived",
    "events",
    "inputs",
    "start",
    "step",
)
# The sections that are replaced whole, and how they are written.
_WHOLE = {
    **dict.fromkeys(("observed", "events", "inputs"), "[NAME,NAME]"),
    "resets": "[NAME,NAME] or {NAME:COLUMN}",
    "start": "stationary",
    "step": "DT",
}


class Models:
    def __init__(self) -> None:
        self.content = functools.cache(read_content)

    def load(
        self,
        source: Path,
        system_size: float | None,
        one_way: Iterable[str],
        edits: Iterable[tuple[str, Any]],
    ) -> crnpf.Model:
        """The edits come before the checks, so they can mend a file."""
        content = self.content(source, system_size, tuple(one_way))
        with within(source):
            document = edited(content)
        for key, value in edits:
            section, _, name = key.partition(".")
            if one_of("section of the model", section, SECTIONS) in _WHOLE and name:
                raise crnpf.InputError(f"write model.{section}={_WHOLE[section]}")
            _replace(document, section, {name: value} if name else value)
        with within(source):
            return crnpf.load_model(document)


def as_snapshots(model: crnpf.Model) -> crnpf.Model:
    """The observed species, read without noise at the data's rows instead."""
    return model.replace(observed=[], readings={name: name for name in model.observed})


def _replace(document: dict[str, Any], section: str, new: Any) -> None:
    if section in _WHOLE:
        document[section] = new
        return
    if not isinstance(new, Mapping):
        raise crnpf.InputError(f"write model.{section}.NAME=VALUE")
    old = document.get(section) or {}
    known = (
        [*old]
        if section == "species"
        else [*document["parameters"], *document["priors"], *document["inputs"]]
    )
    for name in new if section in ("species", "parameters", "priors") else ():
        if name not in known:
            raise crnpf.InputError(f"the model's {section} have no {quoted(name)}{suggestion(name, known)}")
    # An initial count may use those above it, so several given together move up, in their order.
    merged = {**new, **old, **new} if section == "species" and len(new) > 1 else {**old, **new}
    document[section] = {name: value for name, value in merged.items() if value is not None}
