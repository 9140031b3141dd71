"""Find a model and pick its reader."""

import os
from collections.abc import Mapping
from importlib import resources
from pathlib import Path
from typing import Any

from ..base import limits
from ..base.errors import InputError, quoted, suggestion, within
from ..base.text import decode, read_bytes
from ..model.document import build_model
from ..model.model import Model
from .yaml_file import read_yaml


def load_model(source: str | os.PathLike[str] | Mapping[str, Any]) -> Model:
    """Load a YAML or SBML file, a built-in model by name, or a mapping shaped like a model file."""
    if isinstance(source, Mapping):
        return build_model(source)
    content = read_bytes(_locate(Path(source)), limits.MODEL_BYTES)
    with within(source):
        text = decode(content)
        if text.lstrip().startswith("<"):
            from .sbml import read_sbml

            return build_model(read_sbml(text))
        return build_model(read_yaml(text))


def _locate(path: Path) -> Path:
    if os.path.exists(path) and not os.path.isdir(path):  # noqa: PTH110, PTH112 (these never raise)
        return path
    folder = Path(str(resources.files("crnpf_conf"))) / "model"
    built_in = {file.stem: file for file in sorted(folder.glob("*.yaml"))}
    if str(path) not in built_in:
        hint = "" if path.suffix else suggestion(str(path), built_in)
        raise InputError(f"there is no model file or built-in model {quoted(path, 200)}{hint}")
    return built_in[str(path)]
