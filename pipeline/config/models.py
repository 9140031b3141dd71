"""Load the model of a job, and apply the config's edits to it.

An edit is an override such as `model.parameters.k=3`, or the same key in an experiment's file or part.
Hydra's keys cannot hold brackets, so the element `b[1]` is `b.1` there. Edits change the model's document,
which is the plain mapping read from its YAML or SBML file, before `crnpf.load_model` checks it. `jobs` uses
this module, and `precedence.model_edits` orders the edits.
"""

import functools
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import crnpf
from crnpf.base.arguments import one_of
from crnpf.base.errors import quoted, within
from crnpf.formats.load import read_content
from crnpf.model.editing import Editor, edited

# The sections of a model that a config may edit.
SECTIONS = (
    "indices",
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
# The sections that can only be replaced as a whole, each with its syntax for the error message.
_REPLACED_WHOLE = {
    **dict.fromkeys(("observed", "events", "inputs"), "[NAME,NAME]"),
    "resets": "[NAME,NAME] or {NAME:COLUMN}",
    "start": "stationary",
    "step": "DT",
}
# The sections to which an edit cannot add a name, each with the sections in which it must be defined already.
_DEFINED_IN = {
    "indices": ("indices",),
    "species": ("species",),
    **dict.fromkeys(("parameters", "priors"), ("parameters", "priors", "inputs")),
}


class Models:
    """Loads models, reading each file only once for all the points of a sweep."""

    def __init__(self) -> None:
        self.content = functools.cache(read_content)

    def load(
        self,
        source: Path,
        system_size: float | None,
        one_way: Iterable[str],
        edits: Iterable[tuple[str, Any]],
    ) -> crnpf.Model:
        """Return the model in the file `source`, with `edits` applied in order.

        Each edit is a key, such as "parameters" or "parameters.k", and a value. The model is checked only
        after the edits, so they can correct a file. `system_size` and `one_way` are as in `crnpf.load_model`.
        """
        content = self.content(source, system_size, tuple(one_way))
        with within(source):
            document = edited(content)
        for key, value in edits:
            section, _, name = key.partition(".")
            if one_of("section of the model", section, SECTIONS) in _REPLACED_WHOLE and name:
                raise crnpf.InputError(f"write model.{section}={_REPLACED_WHOLE[section]}")
            _edit_section(document, section, {name: value} if name else value)
        with within(source):
            return crnpf.load_model(document)


def with_discrete_observations(model: crnpf.Model) -> crnpf.Model:
    """Return the model with its continuously observed species turned into noise-free readings.

    They are then seen only at the times of the data's rows, which is what the config key `interval` asks for.
    """
    return model.replace(observed=[], readings={name: name for name in model.observed})


def _edit_section(document: dict[str, Any], section: str, new: Any) -> None:
    """Replace a section of `document` by `new`, or merge `new` into it. A value of None removes its entry."""
    if section in _REPLACED_WHOLE:
        document[section] = new
        return
    if not isinstance(new, Mapping):
        raise crnpf.InputError(f"write model.{section}.NAME=VALUE")
    document[section] = dict(document.get(section) or {})
    editor = Editor(document)
    new = {editor.with_brackets(str(name)): value for name, value in new.items()}
    for name, value in new.items():
        if (known := _DEFINED_IN.get(section)) and not editor.has(name, *known):
            raise crnpf.InputError(f"the model's {section} have no {quoted(name)}{editor.hint(name, *known)}")
        if value is None:
            editor.remove(section, name)
        else:
            editor.assign(section, name, value)
    # An initial count may refer to those above it. So several species that are given together move to the
    # top, in the order given.
    if section == "species" and len(new) > 1:
        entries = document[section]
        document[section] = {name: entries[name] for name in new if name in entries} | entries
