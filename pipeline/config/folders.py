"""Merge the built-in configs and the user's into one temporary folder for Hydra to read.

A file in the user's `--config-dir` replaces the built-in file of the same name, except for the root
config.yaml. While the folder is open, OmegaConf's YAML loader is patched so that values such as a wall time
of 12:00:00 stay text. `jobs.plan` calls `open_configs`.
"""

import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import resources
from pathlib import Path
from typing import Any

import yaml
from omegaconf import OmegaConf, _utils
from omegaconf.errors import OmegaConfBaseException

from crnpf import InputError
from crnpf.base import limits
from crnpf.base.errors import within
from crnpf.base.text import decode, read_bytes

CONF = Path(str(resources.files("crnpf_conf")))

_FILE_PATTERNS = ("*.yaml", "[!.]*/*.yaml", "[!.]*/*/*.yaml")
# Matches the comments and blank lines at the top of a file, and then Hydra's "# @package" directive.
_PACKAGE_LINE = re.compile(r"\A((?:[ \t]*(?:#.*)?\n)*?)[ \t]*(# *@package .*\n)")
# What YAML 1.1 reads in ways that nobody means: 12:00:00 in base 60, 0123 in base 8, and ON as true.
_STAYS_TEXT = re.compile(r"[-+]?[0-9][0-9_]*(:[0-9_.]+)+|0[0-9_]+|(?i:yes|no|on|off)")


class Configs:
    """The merged config files, copied into `folder`.

    `files` maps each name, such as "model/seir", to the original file. `user` is the user's folder, if any.
    """

    def __init__(self, folder: Path, user: Path | None) -> None:
        self.folder = folder
        self.files: dict[str, Path] = {}
        for root in filter(None, (CONF, user)):
            candidates = [file for pattern in _FILE_PATTERNS for file in root.glob(pattern)]
            for file in candidates:
                name = file.relative_to(root).with_suffix("").as_posix()
                if file.is_file() and (root == CONF or name != "config"):
                    self.files[name] = file
        for name, file in self.files.items():
            copy = folder / f"{name}.yaml"
            copy.parent.mkdir(parents=True, exist_ok=True)
            if file.is_relative_to(CONF):
                shutil.copyfile(file, copy)
            else:
                copy.write_text(_for_hydra(name, file), "utf-8")

    def options(self, group: str) -> list[str]:
        """Return the sorted names of the options in a config group, such as "model"."""
        return sorted(name.removeprefix(f"{group}/") for name in self.files if name.startswith(f"{group}/"))


def _for_hydra(name: str, file: Path) -> str:
    """Return the text of a user's config file, adjusted so that Hydra can read it."""
    with within(file):
        text = decode(read_bytes(file, limits.MODEL_BYTES)).text
    if not name.startswith("model/"):
        # Hydra sees the "# @package" directive only if it is above every other comment, so move it there.
        return _PACKAGE_LINE.sub(r"\2\1", text)
    # Hydra only chooses among the models, which have a reader of their own. So a model that Hydra cannot
    # parse, or would interpolate, is shown to it as empty.
    try:
        OmegaConf.to_container(OmegaConf.create(text), resolve=False)
    except (OmegaConfBaseException, yaml.YAMLError, ValueError, AssertionError):
        return "{}"
    return "{}" if "${" in text else text


@contextmanager
def open_configs(user: Path | None) -> Iterator[Configs]:
    """Yield the built-in configs merged with those in the folder `user`. Compose within this context."""
    if user and not user.is_dir():
        raise InputError(f"there is no config folder {user}")
    original_loader = _utils.get_yaml_loader

    def loader(*arguments: Any, **named: Any) -> Any:
        class Loader(original_loader(*arguments, **named)):  # type: ignore[misc]
            def resolve(self, kind: Any, value: Any, implicit: Any) -> str:
                stays = kind is yaml.ScalarNode and _STAYS_TEXT.fullmatch(value)
                return "tag:yaml.org,2002:str" if stays else super().resolve(kind, value, implicit)

        return Loader

    _utils.get_yaml_loader = loader
    try:
        with tempfile.TemporaryDirectory(prefix="crnpf-configs-") as folder:
            yield Configs(Path(folder), user)
    finally:
        _utils.get_yaml_loader = original_loader
