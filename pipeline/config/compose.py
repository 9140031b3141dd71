"""Hydra's composition, without its command line, logging or change of folder."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import hydra
import yaml
from hydra.errors import HydraException, MissingConfigException
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from crnpf import InputError
from crnpf.base.errors import quoted, suggestion

from .folders import CONF, Configs
from .overrides import GROUPS, refuse_hydra_key

_NEEDED = (
    "seed",
    "trials",
    "particles",
    "t_end",
    "interval",
    "page",
    "experiment.kind",
    "experiment.stream",
    "experiment.parts",
)
_HYDRA_DEFAULTS = {"sweeper.params": None, "run.dir": "outputs/", "sweep.dir": "multirun/"}


class Composed(NamedTuple):
    values: dict[str, Any]
    choices: dict[str, str]  # config group: the option picked
    model_edits: dict[str, Any]  # what other config files set under `model`


def compose(overrides: Sequence[str], configs: Configs) -> Composed:
    try:
        with hydra.initialize_config_dir(str(configs.folder), version_base="1.3"):
            config = hydra.compose("config", list(overrides), return_hydra_config=True)
        choices = {group: str(choice) for group, choice in config.hydra.runtime.choices.items()}
        wanted = OmegaConf.masked_copy(config, [str(key) for key in config if key not in ("hydra", "model")])
        values: Any = OmegaConf.to_container(wanted, resolve=True)
        if missing := [
            group for group in GROUPS if choices.get(group, "None") == "None" or group not in config
        ]:
            raise InputError(f"the config group {missing[0]} cannot be removed")
        own = flatten(
            OmegaConf.to_container(OmegaConf.load(configs.folder / f"model/{choices['model']}.yaml"))
        )
        model = flatten(OmegaConf.to_container(config.model, resolve=True))
    except InputError:
        raise
    except (HydraException, OmegaConfBaseException, yaml.YAMLError, ValueError) as error:
        raise InputError(_explain(error, overrides, configs)) from None
    for key in _NEEDED:
        section, _, name = key.rpartition(".")
        if name not in (values[section] if section else values):
            raise InputError(f"the config key {key} cannot be removed")
    hydras = flatten(OmegaConf.to_container(config.hydra))
    for key, start in _HYDRA_DEFAULTS.items():
        if not (str(hydras.get(key)).startswith(start) if start else key in hydras):
            refuse_hydra_key(f"hydra.{key}")
    return Composed(
        values, choices, {key: value for key, value in model.items() if key not in own or own[key] != value}
    )


def _explain(error: Exception, overrides: Sequence[str], configs: Configs) -> str:
    message = str(error)
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        return f"unknown {group} {quoted(name)}{suggestion(name, error.options)}"
    if found := re.match(r"Could not override '(.+?)'", message):
        groups = [text for text in overrides if text.partition("=")[0] in ("experiment", "filter", "cluster")]
        known = (
            [*flatten(compose(groups, configs).values), *GROUPS] if len(groups) < len(overrides) else GROUPS
        )
        nested = [key for key in known if key.endswith(f".{found[1]}")]
        return f"unknown config key {quoted(found[1])}{suggestion(nested[0] if nested else found[1], known)}"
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
