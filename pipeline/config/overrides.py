"""Hydra's override grammar: sweeps, and the overrides that edit a model."""

import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, NoReturn

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Glob, Override, Quote, QuotedString
from hydra.errors import HydraException

from crnpf import InputError
from crnpf.base.errors import quoted

from .schema import escaped

MOST_POINTS = 10_000
GROUPS = ("experiment", "model", "filter", "cluster", "scale")

# Values that Hydra's grammar would take for a function call, or refuse, are quoted for the user.
_DISTRIBUTION = re.compile(
    r"(\+*model\.\w+\.\w+)=((?:uniform|loguniform|gamma|lognormal|normal|(?:neg)?binomial|poisson)\((?:[^()']|\([^()']*\))*\))"
)
_PATH = re.compile(
    r"(out)=([^'\"].*)|(model_file|data_file|t_start|experiment\.(?:series|count|sheet|date_format))=([^'\",\[][^,]*)"
)
_WORD = re.compile(r"\w+")
# Names stay names, though the grammar would take Inf for a number.
_NAMES = re.compile(
    r"(\+*(?:model\.observed|model\.resets|model\.inputs|one_way|experiment(?:\.parts\.\w+)?\.(?:targets|observed)))=([\w\s,\[\]]+)"
)


class Point(NamedTuple):
    """One combination of a sweep."""

    overrides: list[str]  # for Hydra
    given: dict[str, Any]  # every key that the user set, with its value
    swept: dict[str, Any]


def _parse(text: str) -> Override:
    if found := _DISTRIBUTION.fullmatch(text) or _PATH.fullmatch(text):
        key, value = filter(None, found.groups())
        text = text if value == "null" else f"{key}={quote(value)}"
    elif (found := _NAMES.fullmatch(text)) and found[2] != "null":
        text = f"{found[1]}={re.sub(_WORD, lambda name: quote(name[0]), found[2])}"
    try:
        return OverridesParser.create().parse_overrides([text])[0]
    except HydraException as error:
        cause = str(error).splitlines()[0] if "=" in text else "write KEY=VALUE"
        raise InputError(f"cannot read the override {quoted(text)}: {cause}") from None


def quote(text: str) -> str:
    return QuotedString(text=escaped(text), quote=Quote.single).with_quotes()


def refuse_hydra_key(key: str) -> NoReturn:
    hint = (
        "; sweep with `crnpf run -m KEY=a,b`"
        if "sweeper" in key
        else "; choose the folder with out="
        if "dir" in key
        else ""
    )
    raise InputError(f"{key} is not supported, since crnpf uses only Hydra's composition{hint}")


def _dotted(override: Override) -> Iterator[Override]:
    """`model={parameters:{k:3}}` is `model.parameters.k=3`."""
    key, value = override.key_or_group, override._value
    if key.split(".")[0].split("/")[0] == "hydra":
        refuse_hydra_key(key)
    if override.package:
        raise InputError(f"{override.get_key_element()} is not supported: a config group has one place")
    if key in GROUPS and isinstance(value, dict):
        prefix = override.get_key_element()
        for name, inner in value.items():
            yield _parse(f"{prefix}.{name}={Override._get_value_element_as_str(inner)}")
    else:
        yield override


def expand(texts: Sequence[str], multirun: bool, options: Callable[[str], list[str]]) -> list[Point]:
    """`options` lists those of a config group."""
    choices: dict[str, list[str]] = {}
    swept = []
    for override in (each for text in texts for each in _dotted(_parse(text))):
        key = override.key_or_group
        if override.is_sweep_override():
            if not multirun:
                raise InputError(
                    f"{key} has several values; sweep them with `crnpf run -m`, or write a list as [a,b]"
                )
            if key.split(".")[0] in ("cluster", "out", "overwrite", "report"):
                raise InputError(f"{key} cannot be swept: a sweep runs on one cluster, into one folder")
            try:
                if isinstance(pattern := override._value, Glob):
                    values = pattern.filter(options(key))
                else:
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
    if isinstance(given.get("model"), list):
        raise InputError("model takes one name; sweep several with `crnpf run -m model=a,b`")
    # Models have a reader of their own, so Hydra never sees their contents change.
    kept = [line for line, key in zip(lines, given, strict=True) if not key.startswith("model.")]
    return Point(kept, given, {key: given[key] for key in swept if key in given})
