"""The types of the config. docs/config.md says what each key means."""

import re
from dataclasses import dataclass, field
from typing import Any, TypeVar, cast

from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from crnpf import InputError
from crnpf.base.arguments import finite_number, one_of, whole_number
from crnpf.base.errors import suggestion

Schema = TypeVar("Schema")


def typed(schema: type[Schema], values: dict[str, Any], section: str = "") -> Schema:
    """Check `values` against a dataclass, and make one."""
    prefix, known = f"{section}." if section else "", list(schema.__annotations__)
    for key in values:
        if key not in known:
            raise InputError(f"unknown config key {prefix}{key}{suggestion(str(key), known)}")
    try:
        checked = OmegaConf.structured(schema)
        OmegaConf.set_readonly(checked, False)
        return cast(Schema, OmegaConf.to_object(OmegaConf.merge(checked, _literal(values))))
    except OmegaConfBaseException as error:
        key = getattr(error, "full_key", None) or "..."
        raise InputError(f"bad value for {prefix}{key}: {str(error).splitlines()[0]}") from None
    except TypeError:  # a mapping where a list belongs, or the reverse
        raise InputError(f"bad value in {section or 'the config'}: write a list as [a,b]") from None


def _literal(value: Any) -> Any:
    """Values have been resolved once already, so a ${ that is left in one is text."""
    if isinstance(value, dict):
        return {key: _literal(each) for key, each in value.items()}
    if isinstance(value, list):
        return list(map(_literal, value))
    return escaped(value) if isinstance(value, str) else value


def escaped(text: str) -> str:
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", text)


@dataclass
class Cluster:
    kind: str
    timeout: float
    workers: int | None = None
    batch: int | None = None
    address: str | None = None
    patience: float | None = None
    tls: dict[str, str | None] = field(default_factory=dict)
    system: str = "SLURM"
    options: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        one_of("cluster.kind", self.kind, ("local", "remote", "jobqueue"))
        for name in ("workers", "batch"):
            if getattr(self, name) is not None:
                whole_number(f"cluster.{name}", getattr(self, name), 1_000_000)
        if finite_number("cluster.timeout", self.timeout) <= 0:
            raise InputError("cluster.timeout must be positive")
        if self.kind == "remote" and not self.address:
            raise InputError("cluster=remote needs cluster.address=tcp://HOST:PORT")


@dataclass
class Scale:
    most_trials: int | None = None
    most_particles: int | None = None
    longest_time: float | None = None


@dataclass
class Page:
    """How an experiment appears in the report."""

    section: str | None = None
    file: str | None = None
    title: str | None = None
    caption: str | None = None
    view: str | None = None
    beside: str | None = None


@dataclass
class Settings:
    """The keys that are the same for every job of a command."""

    model_file: str | None = None
    system_size: float | None = None
    one_way: list[str] = field(default_factory=list)
    data_file: Any = None
    t_start: Any = None
    out: str | None = None
    overwrite: bool = False
    report: bool = True
