"""Hydra's composition, without its command line, logging or change of folder."""

import re
from collections.abc import Sequence
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import hydra
import yaml
from hydra.errors import HydraException, MissingConfigException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from crnpf import InputError
from crnpf.base.errors import quoted, suggestion

from .overrides import quote

CONF = Path(str(resources.files("crnpf_conf")))


class Composed(NamedTuple):
    values: dict[str, Any]
    choices: dict[str, str]  # config group: the option picked


def compose(overrides: Sequence[str], config_dir: Path | None = None) -> Composed:
    if config_dir and not config_dir.is_dir():
        raise InputError(f"there is no config folder {config_dir}")
    search = [f"hydra.searchpath=[{quote(f'file://{config_dir.absolute()}')}]"] if config_dir else []
    try:
        with hydra.initialize_config_module("crnpf_conf", version_base="1.3"):
            config = hydra.compose("config", [*overrides, *search], return_hydra_config=True)
        choices = {group: str(choice) for group, choice in config.hydra.runtime.choices.items()}
        wanted = OmegaConf.masked_copy(config, [str(key) for key in config if key not in ("hydra", "model")])
        values: Any = OmegaConf.to_container(wanted, resolve=True)
    except (HydraException, OmegaConfBaseException, yaml.YAMLError, ValueError) as error:
        raise InputError(_explain(error, overrides, config_dir)) from None
    if missing := {"experiment", "model", "filter", "cluster", "scale"} - {
        k for k, v in choices.items() if v != "None"
    }:
        raise InputError(f"the config group {min(missing)} cannot be removed")
    return Composed(values, choices)


def _explain(error: Exception, overrides: Sequence[str], config_dir: Path | None) -> str:
    message = str(error)
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        return f"unknown {group} {quoted(name)}{suggestion(name, error.options)}"
    if found := re.match(r"Could not override '(.+?)'", message):
        groups = [text for text in overrides if text.partition("=")[0] in ("experiment", "filter", "cluster")]
        known = [
            *flatten(compose(groups, config_dir).values),
            "model",
            "filter",
            "cluster",
            "scale",
            "experiment",
        ]
        return f"unknown config key {quoted(found[1])}{suggestion(found[1], known)}"
    cause = f": {str(error.__cause__).splitlines()[0]}" if error.__cause__ else ""
    return f"cannot compose the config: {message.splitlines()[0]}{cause}"


def flatten(values: Any, prefix: str = "") -> dict[str, Any]:
    """Nested mappings and lists of mappings, under dotted keys."""
    if isinstance(values, list) and any(isinstance(item, dict) for item in values):
        values = dict(enumerate(values))
    if not isinstance(values, dict):
        return {prefix[:-1]: values}
    return {
        key: leaf
        for name, value in values.items()
        for key, leaf in flatten(value, f"{prefix}{name}.").items()
    }


def presets() -> dict[str, str]:
    """The experiments that make up `crnpf reproduce`, each with its section of the report."""
    files = sorted((CONF / "experiment").glob("*.yaml"))
    pages = {file.stem: yaml.safe_load(file.read_text("utf-8")).get("page", {}) for file in files}
    return {name: page["section"] for name, page in pages.items() if page.get("section")}
