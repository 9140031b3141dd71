"""Compose one config with Hydra, and turn Hydra's errors into short messages.

Only Hydra's composition API is used, without its command line, its logging or its change of working folder.
Hydra chooses among the model files, but `models.py` reads the chosen one itself. So only the keys that differ
from that file are returned, as `Composed.model_edits`. `jobs.plan` calls `compose` for each point of a sweep.
"""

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

_REQUIRED_KEYS = (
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
# Hydra's own settings that would have no effect here, with how their default values begin. None means that
# the default is null. A config file that changes one is refused.
_HYDRA_DEFAULTS = {"sweeper.params": None, "run.dir": "outputs/", "sweep.dir": "multirun/"}


class Composed(NamedTuple):
    """A composed config, as plain Python values."""

    values: dict[str, Any]  # every section but `model` and `hydra`, with interpolations resolved
    choices: dict[str, str]  # the option chosen in each config group
    model_edits: dict[str, Any]  # what files other than the model's own set under `model`, by dotted key


def compose(overrides: Sequence[str], configs: Configs) -> Composed:
    """Compose conf/config.yaml with `overrides`. Raise an InputError that names any key at fault."""
    try:
        with hydra.initialize_config_dir(str(configs.folder), version_base="1.3"):
            config = hydra.compose("config", list(overrides), return_hydra_config=True)
        choices = {group: str(choice) for group, choice in config.hydra.runtime.choices.items()}
        wanted = OmegaConf.masked_copy(config, [str(key) for key in config if key not in ("hydra", "model")])
        values: Any = OmegaConf.to_container(wanted, resolve=True)
        for group in GROUPS:
            if choices.get(group, "None") == "None" or group not in config:
                raise InputError(f"the config group {group} cannot be removed")
        model_file = configs.folder / f"model/{choices['model']}.yaml"
        unedited = flatten(OmegaConf.to_container(OmegaConf.load(model_file)))
        model = flatten(OmegaConf.to_container(config.model, resolve=True))
    except InputError:
        raise
    except (HydraException, OmegaConfBaseException, yaml.YAMLError, ValueError) as error:
        raise InputError(_explain(error, overrides, configs)) from None
    for key in _REQUIRED_KEYS:
        section, _, name = key.rpartition(".")
        if name not in (values[section] if section else values):
            raise InputError(f"the config key {key} cannot be removed")
    _refuse_changed_hydra_settings(flatten(OmegaConf.to_container(config.hydra)))
    edits = {key: value for key, value in model.items() if key not in unedited or unedited[key] != value}
    return Composed(values, choices, edits)


def _refuse_changed_hydra_settings(settings: dict[str, Any]) -> None:
    for key, prefix in _HYDRA_DEFAULTS.items():
        # A null default that was set to a mapping has been flattened into longer keys.
        is_default = str(settings.get(key)).startswith(prefix) if prefix else key in settings
        if not is_default:
            refuse_hydra_key(f"hydra.{key}")


def _explain(error: Exception, overrides: Sequence[str], configs: Configs) -> str:
    """Return a one-line message for an error of Hydra's, suggesting a name if one seems misspelt."""
    message = str(error)
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        return f"unknown {group} {quoted(name)}{suggestion(name, error.options)}"
    if found := re.match(r"Could not override '(.+?)'", message):
        # The valid keys depend on the chosen groups, so compose again with those choices alone.
        groups = [text for text in overrides if text.partition("=")[0] in ("experiment", "filter", "cluster")]
        known = (
            [*flatten(compose(groups, configs).values), *GROUPS] if len(groups) < len(overrides) else GROUPS
        )
        nested = [key for key in known if key.endswith(f".{found[1]}")]
        return f"unknown config key {quoted(found[1])}{suggestion(nested[0] if nested else found[1], known)}"
    cause = f": {str(error.__cause__).splitlines()[0]}" if error.__cause__ else ""
    return f"cannot compose the config: {message.splitlines()[0]}{cause}"


def flatten(values: Any, prefix: str = "") -> dict[str, Any]:
    """Flatten nested mappings, and lists that hold mappings, into one mapping with dotted keys."""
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
    """Return the name of each experiment that `crnpf reproduce` runs, with its section of the report."""
    files = sorted((CONF / "experiment").glob("*.yaml"))
    pages = {file.stem: yaml.safe_load(file.read_text("utf-8")).get("page", {}) for file in files}
    return {name: page["section"] for name, page in pages.items() if page.get("section")}
