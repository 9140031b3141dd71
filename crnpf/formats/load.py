"""Define `crnpf.load_model`, which finds a model file, picks its reader, and builds the model.

A file whose text begins with "<" is read as SBML, and any other as YAML, whatever its suffix. The command
line calls `read_content` instead, so that it can edit the content before the model is checked.
"""

import os
from collections.abc import Collection, Mapping
from importlib import resources
from pathlib import Path
from typing import Any

from ..base import limits
from ..base.errors import InputError, quoted, suggestion, within
from ..base.text import decode, read_bytes
from ..model.editing import edited
from ..model.model import Model, build_model
from .scaling import in_counts
from .table_file import with_tables
from .yaml_file import read_yaml

Source = str | os.PathLike[str] | Mapping[str, Any]


def load_model(
    source: Source,
    *,
    system_size: float | None = None,
    one_way: Collection[str] = (),
    values: Mapping[str, Any] | None = None,
) -> Model:
    """Load a reaction network from a YAML or SBML file, a built-in name, or a mapping.

    Parameters
    ----------
    source : str, path or mapping
        The path of a YAML or SBML file; or the name of a built-in model: "linear", "circuit", "toggle",
        "seir" or "abundant"; or a mapping shaped like a YAML model file. docs/models.md describes the format.
        The files of any tables lie beside the model's or, for a mapping, in the working directory.
    system_size : float, optional
        The number of molecules in one unit of the file's amounts. If it is given, an amount x becomes the
        count `system_size * x`, rounded, and a rate law f(x) becomes the propensity `system_size * f(X /
        system_size)`. By default amounts are counts, and rate laws are propensities.
    one_way : collection of str, optional
        The ids of SBML reactions that run forward only, although the file calls them reversible. The net rate
        of any other reversible reaction is split into a forward and a backward propensity.
    values : mapping, optional
        New values for parameters and initial counts, by name, as in `Model.replace`. They are applied before
        the model is checked, so they can correct a file.

    Returns
    -------
    Model
        The checked model.

    Raises
    ------
    InputError
        If the file cannot be found or read, the model is invalid, or it uses a feature of SBML that is not
        supported. Reading SBML also needs the package python-libsbml.

    Warns
    -----
    CrnpfWarning
        If a reversible SBML reaction was split, a compartment without a size was given the size 1, or a
        positive initial amount rounds to no molecules.

    Examples
    --------
    >>> import crnpf
    >>> crnpf.load_model("seir").species
    ('S', 'E', 'R', 'I')

    A birth and death process, with one value replaced:

    >>> content = {
    ...     "species": {"M": 0},
    ...     "parameters": {"birth": 10, "death": 1},
    ...     "reactions": [
    ...         {"equation": "0 -> M", "rate": "birth"},
    ...         {"equation": "M -> 0", "rate": "death"},
    ...     ],
    ... }
    >>> crnpf.load_model(content, values={"birth": 5}).parameters["birth"]
    5.0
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
    """Return the content of a model file as plain data, scaled to counts but not yet checked.

    The first three arguments are those of `load_model`. `overridden` names the values that the caller will
    replace, so there is no warning if one of those initial amounts rounds to zero.
    """
    content: Any
    listed = [one_way] if isinstance(one_way, str) else one_way
    file = None if isinstance(source, Mapping) else _locate(Path(source))
    raw = read_bytes(file, limits.MODEL_BYTES) if file else b""
    with within("" if isinstance(source, Mapping) else source):
        text = decode(raw).text
        if text.lstrip().startswith("<"):
            from .sbml import read_sbml

            content, amounts = read_sbml(text, listed, system_size is not None)
        elif listed:
            raise InputError("--one-way is for SBML files; in YAML, write the reaction with ->")
        else:
            content = source if isinstance(source, Mapping) else read_yaml(text)
            content, amounts = with_tables(content, file.parent if file else Path()), []
        return content if system_size is None else in_counts(content, system_size, amounts, overridden)


def _locate(path: Path) -> Path:
    """Return `path` if it is a file, and otherwise the file of the built-in model with that name."""
    if os.path.exists(path) and not os.path.isdir(path):  # noqa: PTH110, PTH112 (these never raise)
        return path
    folder = Path(str(resources.files("crnpf_conf"))) / "model"
    built_in = {file.stem: file for file in sorted(folder.glob("*.yaml"))}
    if str(path) not in built_in:
        hint = "" if path.suffix else suggestion(str(path), built_in)
        raise InputError(f"there is no model file or built-in model {quoted(path, 200)}{hint}")
    return built_in[str(path)]
