"""Find a model and pick its reader."""

import os
from collections.abc import Collection, Mapping
from importlib import resources
from pathlib import Path
from typing import Any

from ..base import limits
from ..base.errors import InputError, quoted, suggestion, within
from ..base.text import decode, read_bytes
from ..model.model import Model, build_model, edited
from .scaling import in_counts
from .yaml_file import read_yaml

Source = str | os.PathLike[str] | Mapping[str, Any]


def load_model(
    source: Source,
    *,
    system_size: float | None = None,
    one_way: Collection[str] = (),
    values: Mapping[str, Any] | None = None,
) -> Model:
    """Load a YAML or SBML file, a built-in model by name, or a mapping shaped like a model file.

    `system_size` turns amounts into counts, and rate laws into propensities. The SBML reactions in
    `one_way` run forward only, though the file calls them reversible. `values` are those of
    `Model.replace`, applied before the model is checked.
    """
    content = read_content(source, system_size, one_way, values or ())
    with within("" if isinstance(source, Mapping) else source):
        return build_model(edited(content, values))


def read_content(
    source: Source,
    system_size: float | None = None,
    one_way: Collection[str] = (),
    overridden: Collection[str] = (),
) -> Any:
    """The plain content of a model file, in counts, and not yet checked."""
    content: Any
    listed = [one_way] if isinstance(one_way, str) else one_way
    raw = b"" if isinstance(source, Mapping) else read_bytes(_locate(Path(source)), limits.MODEL_BYTES)
    with within("" if isinstance(source, Mapping) else source):
        if (text := decode(raw).text).lstrip().startswith("<"):
            from .sbml import read_sbml

            content, amounts = read_sbml(text, listed, system_size is not None)
        elif listed:
            raise InputError("--one-way is for SBML files; in YAML, write the reaction with ->")
        else:
            content, amounts = source if isinstance(source, Mapping) else read_yaml(text), []
        return content if system_size is None else in_counts(content, system_size, amounts, overridden)


def _locate(path: Path) -> Path:
    if os.path.exists(path) and not os.path.isdir(path):  # noqa: PTH110, PTH112 (these never raise)
        return path
    folder = Path(str(resources.files("crnpf_conf"))) / "model"
    built_in = {file.stem: file for file in sorted(folder.glob("*.yaml"))}
    if str(path) not in built_in:
        hint = "" if path.suffix else suggestion(str(path), built_in)
        raise InputError(f"there is no model file or built-in model {quoted(path, 200)}{hint}")
    return built_in[str(path)]
