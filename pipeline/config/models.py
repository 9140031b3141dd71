"""The model of a job: a file or a config option, with a preset's and then the user's edits."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import crnpf
from crnpf.base.arguments import one_of
from crnpf.base.errors import quoted, suggestion

from .compose import CONF

SECTIONS = ("species", "parameters", "priors", "observed")


def model_path(name: str, config_dir: Path | None) -> Path:
    files = {
        file.stem: file
        for folder in (config_dir, CONF)
        if folder
        for file in (folder / "model").glob("*.yaml")
    }
    return files[one_of("model", name, sorted(files))]


def edited_model(source: Path, part: Mapping[str, Any], given: Mapping[str, Any]) -> crnpf.Model:
    document = crnpf.load_model(source).to_dict()
    for section in SECTIONS:
        if section in part:
            _replace(document, section, part[section])
    for key, value in given.items():
        if key.startswith("model."):
            section, _, name = key.removeprefix("model.").partition(".")
            if bool(name) and one_of("section of the model", section, SECTIONS) == "observed":
                raise crnpf.InputError("write model.observed=[NAME,NAME]")
            _replace(
                document, one_of("section of the model", section, SECTIONS), {name: value} if name else value
            )
    return crnpf.load_model(document)


def _replace(document: dict[str, Any], section: str, new: Any) -> None:
    if section == "observed":
        document[section] = new
        return
    if not isinstance(new, Mapping):
        raise crnpf.InputError(f"write model.{section}.NAME=VALUE")
    known = [*document["species"]] if section == "species" else [*document["parameters"], *document["priors"]]
    for name in new:
        if name not in known:
            raise crnpf.InputError(f"the model's {section} have no {quoted(name)}{suggestion(name, known)}")
    # An initial count may use those above it, so several given together move up, in their order.
    merged = (
        {**new, **document[section], **new}
        if section == "species" and len(new) > 1
        else {**document[section], **new}
    )
    document[section] = {name: value for name, value in merged.items() if value is not None}
