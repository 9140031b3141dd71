"""Which value a job gets, where several places give one. Each line below beats those above it."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, NamedTuple

from crnpf import InputError
from crnpf.base import limits
from crnpf.base.arguments import finite_number, whole_number

from .compose import Composed
from .models import SECTIONS
from .overrides import Point
from .schema import Scale, typed

MOST_TRIALS = 100_000_000
CAPS = {"trials": "most_trials", "particles": "most_particles", "t_end": "longest_time"}
_PART_KEYS = (*CAPS, *SECTIONS, "interval", "model", "filter", "path", "label")


class Sources(NamedTuple):
    config: Composed  # with the command line applied, as Hydra does
    stated: Composed  # a preset as its files have it
    part: Mapping[str, Any]
    point: Point  # the command line


def value_of(key: str, sources: Sources) -> Any:
    """A top-level key."""
    config, stated, part, point = sources
    value = stated.values[key]  # 1. the config files
    value = part.get(key, value)  # 2. the experiment's part
    cap = asdict(scale_of(config)).get(CAPS.get(key, ""))
    if cap and value is not None:
        value = min(finite_number(key, value), cap)  # 3. the scale's cap
    return config.values[key] if key in point.given else value  # 4. the command line


def kind_options(sources: Sources) -> dict[str, Any]:
    config, _, part, point = sources
    options = {
        key: value
        for key, value in config.values["experiment"].items()
        if key not in ("kind", "stream", "parts")
    }
    options |= {
        key: value
        for key, value in part.items()
        if key not in _PART_KEYS and f"experiment.{key}" not in point.given
    }
    return options | ({"targets": [options["targets"]]} if isinstance(options.get("targets"), str) else {})


def model_edits(sources: Sources) -> list[tuple[str, Any]]:
    """Keys like `parameters` or `parameters.k`, with their values, to be applied in this order."""
    config, _, part, point = sources
    return [
        *config.model_edits.items(),
        *((section, part[section]) for section in SECTIONS if section in part),
        *(
            (key.removeprefix("model."), value)
            for key, value in point.given.items()
            if key.startswith("model.")
        ),
    ]


def scale_of(config: Composed) -> Scale:
    return typed(Scale, config.values["scale"], "scale")


def sizes(sources: Sources, simulates: bool) -> dict[str, Any]:
    """A kind that fits data needs no t_end."""
    found = {key: value_of(key, sources) for key in (*CAPS, "interval")}
    for key in ("t_end", "interval"):
        if found[key] is not None or (key == "t_end" and simulates):
            found[key] = finite_number(key, found[key])
            if found[key] <= 0 and simulates:
                raise InputError(f"{key} must be positive, not {found[key]:g}")
    counts = {"trials": MOST_TRIALS, "particles": limits.PARTICLES}
    return found | {
        key: whole_number(key, finite_number(key, found[key]), most) for key, most in counts.items()
    }


def is_reduced(sources: Sources, found: Mapping[str, Any]) -> bool:
    """Whether a scale caps the sizes, or they are below those that a preset states."""
    if any(cap is not None for cap in asdict(scale_of(sources.config)).values()):
        return True
    is_preset = bool(sources.config.values["page"].get("section"))
    stated = {key: sources.part.get(key, sources.stated.values[key]) for key in CAPS}
    return is_preset and any(
        None not in (found[key], size) and found[key] < size for key, size in stated.items()
    )
