"""Hydra's override grammar: sweeps, and the overrides that edit a model."""

import itertools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Override, Quote, QuotedString
from hydra.errors import HydraException

from crnpf import InputError
from crnpf.base.errors import quoted

MOST_POINTS = 10_000

# Values that Hydra's grammar would take for a function call, or refuse, are quoted for the user.
_DISTRIBUTION = re.compile(
    r"(\+*model\.\w+\.\w+)=((?:uniform|loguniform|gamma|lognormal|binomial|poisson)\([^()']*\))"
)
_PATH = re.compile(r"(out)=([^'\"].*)|(model_file)=([^'\",][^,]*)")


class Point(NamedTuple):
    """One combination of a sweep."""

    overrides: list[str]  # for Hydra
    given: dict[str, Any]  # every key that the user set, with its value
    swept: dict[str, Any]


def _parse(text: str) -> Override:
    if found := _DISTRIBUTION.fullmatch(text) or _PATH.fullmatch(text):
        key, value = filter(None, found.groups())
        text = text if value == "null" else f"{key}={quote(value)}"
    try:
        return OverridesParser.create().parse_overrides([text])[0]
    except HydraException as error:
        cause = str(error).splitlines()[0] if "=" in text else "write KEY=VALUE"
        raise InputError(f"cannot read the override {quoted(text)}: {cause}") from None


def quote(text: str) -> str:
    return QuotedString(text=text.replace("${", r"\${"), quote=Quote.single).with_quotes()


def expand(texts: Sequence[str], multirun: bool) -> list[Point]:
    choices: dict[str, list[str]] = {}
    swept = []
    for override in map(_parse, texts):
        key = override.key_or_group
        if override.is_sweep_override():
            if not multirun:
                raise InputError(
                    f"{key} has several values; sweep them with `crnpf run -m`, or write a list as [a,b]"
                )
            if key.split(".")[0] in ("cluster", "out", "overwrite", "report"):
                raise InputError(f"{key} cannot be swept: a sweep runs on one cluster, into one folder")
            try:
                values = list(itertools.islice(override.sweep_string_iterator(), MOST_POINTS + 1))
            except HydraException:
                raise InputError(f"{key} must be swept over a list of values or a range") from None
            choices[key] = [f"{override.get_key_element()}={value}" for value in dict.fromkeys(values)]
            swept += [key] * (key != "experiment")  # experiments share no measure, so each is reported alone
        elif override.value() == "preset" and key in ("trials", "particles", "t_end"):
            choices.pop(key, None)  # DVC's params.yaml has no other way to say "leave it"
        else:
            choices[key] = [str(override.input_line)]
    combinations = list(itertools.islice(itertools.product(*choices.values()), MOST_POINTS + 1))
    if not 0 < len(combinations) <= MOST_POINTS:
        raise InputError(f"a sweep must have from 1 to {MOST_POINTS:,} points")
    return [_point(lines, swept) for lines in combinations]


def _point(lines: Sequence[str], swept: Sequence[str]) -> Point:
    parsed = OverridesParser.create().parse_overrides(list(lines))
    given = {override.key_or_group: None if override.is_delete() else override.value() for override in parsed}
    # Models have a reader of their own, so Hydra never sees their contents change.
    kept = [line for line, key in zip(lines, given, strict=True) if not key.startswith("model.")]
    return Point(kept, given, {key: given[key] for key in swept if key in given})
