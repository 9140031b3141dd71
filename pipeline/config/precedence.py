"""Decide which value a job gets when several sources set the same key.

From the weakest to the strongest, the sources are:

1. The config files.
2. The experiment's part, under `experiment.parts`.
3. The scale's upper limit on a size, as with scale=quick.
4. The command line.

`jobs` calls these functions for each job, to get its sizes, its kind's options and the edits of its model.
"""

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

MAX_TRIALS = 100_000_000  # the client keeps the status and the index of every trial in memory
# Each size, with the key under `scale` that limits it.
SCALE_LIMITS = {"trials": "most_trials", "particles": "most_particles", "t_end": "longest_time"}
# The keys of a part that are not options of the experiment's kind.
_PART_KEYS = (*SCALE_LIMITS, *SECTIONS, "interval", "model", "filter", "path", "label")


class Sources(NamedTuple):
    """All the places from which one job can get a value."""

    config: Composed  # the config files with the command line applied
    stated: Composed  # a preset without the command line, if that changes its sizes or model; else `config`
    part: Mapping[str, Any]  # the settings of the job's part of the experiment
    point: Point  # the command line


def value_of(key: str, sources: Sources) -> Any:
    """Return the value of a top-level key, such as "particles", from the strongest source that sets it."""
    config, stated, part, point = sources
    value = stated.values[key]  # 1. the config files
    value = part.get(key, value)  # 2. the experiment's part
    cap = asdict(scale_of(config)).get(SCALE_LIMITS.get(key, ""))
    if cap and value is not None:
        value = min(finite_number(key, value), cap)  # 3. the scale's cap
    return config.values[key] if key in point.given else value  # 4. the command line


def kind_options(sources: Sources) -> dict[str, Any]:
    """Return the values for the kind's `Options`, from `experiment`, the part and the overrides."""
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
    if isinstance(options.get("targets"), str):
        options["targets"] = [options["targets"]]
    return options


def model_edits(sources: Sources) -> list[tuple[str, Any]]:
    """Return the edits of the model, weakest first, as keys such as "parameters.k" with their values."""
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
    """Return the job's checked `trials`, `particles`, `t_end` and `interval`.

    A kind that `simulates` needs a positive t_end. For one that fits data, t_end may be None.
    """
    found = {key: value_of(key, sources) for key in (*SCALE_LIMITS, "interval")}
    for key in ("t_end", "interval"):
        if found[key] is not None or (key == "t_end" and simulates):
            found[key] = finite_number(key, found[key])
            if found[key] <= 0 and simulates:
                raise InputError(f"{key} must be positive, not {found[key]:g}")
    for key, maximum in {"trials": MAX_TRIALS, "particles": limits.PARTICLES}.items():
        found[key] = whole_number(key, finite_number(key, found[key]), maximum)
    return found


def is_reduced(sources: Sources, found: Mapping[str, Any]) -> bool:
    """Return whether a scale limits the job's sizes, or the sizes `found` are below those of its preset."""
    if any(cap is not None for cap in asdict(scale_of(sources.config)).values()):
        return True
    is_preset = bool(sources.config.values["page"].get("section"))
    stated = {key: sources.part.get(key, sources.stated.values[key]) for key in SCALE_LIMITS}
    return is_preset and any(
        None not in (found[key], size) and found[key] < size for key, size in stated.items()
    )
