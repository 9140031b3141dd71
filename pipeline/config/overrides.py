"""Parse the KEY=VALUE overrides of a command line, and expand a sweep into its points.

The grammar is Hydra's, and so is the parser. Values that it would misread, such as a prior `uniform(1, 5)` or
a path with spaces, are quoted first. A sweep is the Cartesian product of the keys that have several values.
`jobs.plan` calls `expand`.
"""

import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, NoReturn

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Glob, Override, Quote, QuotedString
from hydra.errors import HydraException

from crnpf import InputError
from crnpf.base.errors import quoted
from crnpf.model.families import INITIAL_COUNTS, PRIORS, READINGS
from crnpf.model.subscripts import SUBSCRIPTS

from .schema import escaped

MAX_POINTS = 10_000  # each point has a store of its own, so a larger sweep is surely a mistake
# The config groups, which are the folders of conf/ whose option an override can choose.
GROUPS = ("experiment", "model", "filter", "cluster", "scale")

# Values that Hydra's grammar would take for a function call, or refuse, are quoted for the user.
_FAMILY = "|".join({**PRIORS, **READINGS, **INITIAL_COUNTS})
_DISTRIBUTION = re.compile(rf"(\+*model\.\w+\.[\w.]+)=((?:{_FAMILY})\((?:[^()']|\([^()']*\))*\))")
_PATH = re.compile(
    r"(out)=([^'\"].*)|(model_file|data_file|t_start|experiment\.(?:series|count|sheet|date_format))=([^'\",\[][^,]*)"
)
_WORD = re.compile(rf"\w++(?:{SUBSCRIPTS})?")
# Lists of names are quoted too, or the grammar would take a species called Inf for a number.
_NAMES = re.compile(
    r"(\+*(?:model\.observed|model\.resets|model\.inputs|one_way|experiment(?:\.parts\.\w+)?\.(?:targets|observed)))"
    rf"=((?:{_WORD.pattern}|[\s,\[\]])++)"
)
# The grammar refuses most labels in a key, as in model.parameters.size.65+=1700. Hydra never applies an edit
# of the model, so such a name passes through its parser as hexadecimal digits.
_MODEL_EDIT = re.compile(rf"([+~]*model\.\w+\.)((?:{SUBSCRIPTS}|[^=\[\]])++)(=.*|)", re.DOTALL)
_PLAIN_NAME = re.compile(r"[A-Za-z_]\w*", re.ASCII)
_ENCODED = re.compile(r"_hex_((?:[0-9a-f]{2})+)$")


class Point(NamedTuple):
    """One combination of values in a sweep. A command without a sweep has a single point."""

    overrides: list[str]  # those to pass to Hydra, which leaves out the edits of the model
    given: dict[str, Any]  # every key that the user set, with its value
    swept: dict[str, Any]  # the keys among those that the sweep varies


def _with_quotes(text: str) -> str:
    """Quote the value of an override if it is a distribution, a path or a list of names, and not null."""
    found = _DISTRIBUTION.fullmatch(text) or _PATH.fullmatch(text)
    if found:
        key, value = filter(None, found.groups())
        return text if value == "null" else f"{key}={quote(value)}"
    found = _NAMES.fullmatch(text)
    if found and found[2] != "null":
        key, names = found.groups()
        return f"{key}={re.sub(_WORD, lambda name: quote(name[0]), names)}"
    return text


def _with_encoded_name(text: str) -> str:
    found = _MODEL_EDIT.fullmatch(text)
    if not found or _PLAIN_NAME.fullmatch(found[2]):
        return text
    return f"{found[1]}_hex_{found[2].encode(errors='replace').hex()}{found[3]}"


def _key_of(override: Override) -> str:
    """Return the key as the user wrote it."""
    return _ENCODED.sub(lambda found: bytes.fromhex(found[1]).decode(errors="replace"), override.key_or_group)


def _parse(text: str) -> Override:
    try:
        return OverridesParser.create().parse_overrides([_with_quotes(_with_encoded_name(text))])[0]
    except HydraException as error:
        cause = str(error).splitlines()[0] if "=" in text else "write KEY=VALUE"
        raise InputError(f"cannot read the override {quoted(text)}: {cause}") from None


def quote(text: str) -> str:
    """Return `text` as a quoted string of Hydra's grammar, in which nothing is interpolated."""
    return QuotedString(text=escaped(text), quote=Quote.single).with_quotes()


def refuse_hydra_key(key: str) -> NoReturn:
    """Raise an InputError for one of Hydra's own settings, naming any option of crnpf that replaces it."""
    hint = ""
    if "sweeper" in key:
        hint = "; sweep with `crnpf run -m KEY=a,b`"
    elif "dir" in key:
        hint = "; choose the folder with out="
    raise InputError(f"{key} is not supported, since crnpf uses only Hydra's composition{hint}")


def _as_dotted_overrides(override: Override) -> Iterator[Override]:
    """Split a mapping given for a config group into one override for each key, and pass others on.

    For example, `filter={resample:never}` becomes `filter.resample=never`.
    """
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
    """Return the points of the sweep that the overrides `texts` describe.

    A key may have several values only if `multirun` is true. `options` returns the options of a config group,
    for a sweep such as `model=glob(*)`. If a key is given twice, the last override counts.
    """
    choices: dict[str, list[str]] = {}  # for each key, one override for each of its values
    swept = []
    for override in (each for text in texts for each in _as_dotted_overrides(_parse(text))):
        key = _key_of(override)
        if override.is_sweep_override():
            if not multirun:
                raise InputError(
                    f"{key} has several values; sweep them with `crnpf run -m`, or write a list as [a,b]"
                )
            choices[key] = [
                f"{override.get_key_element()}={value}" for value in _swept_values(override, options)
            ]
            if key != "experiment":  # experiments share no measure, so each is reported alone
                swept.append(key)
        elif override.value() == "preset" and key in ("trials", "particles", "t_end"):
            choices.pop(key, None)  # DVC's params.yaml has no other way to leave a size as the preset has it
        else:
            choices[key] = [str(override.input_line)]
    combinations = list(itertools.islice(itertools.product(*choices.values()), MAX_POINTS + 1))
    if not 0 < len(combinations) <= MAX_POINTS:
        raise InputError(f"a sweep must have from 1 to {MAX_POINTS:,} points")
    return [_point(lines, swept) for lines in combinations]


def _swept_values(override: Override, options: Callable[[str], list[str]]) -> list[str]:
    """Return the distinct values of a swept key as text, stopping once there are too many for a sweep."""
    key = _key_of(override)
    if key.split(".")[0] in ("cluster", "out", "overwrite", "report"):
        raise InputError(f"{key} cannot be swept: a sweep runs on one cluster, into one folder")
    try:
        if isinstance(override._value, Glob):
            values = override._value.filter(options(key))
        else:
            values = list(itertools.islice(override.sweep_string_iterator(), MAX_POINTS + 1))
    except HydraException:
        raise InputError(f"{key} must be swept over a list of values or a range") from None
    return list(dict.fromkeys(values))


def _point(lines: Sequence[str], swept: Sequence[str]) -> Point:
    parsed = OverridesParser.create().parse_overrides(list(lines))
    given = {_key_of(override): None if override.is_delete() else override.value() for override in parsed}
    if isinstance(given.get("model"), list):
        raise InputError("model takes one name; sweep several with `crnpf run -m model=a,b`")
    # Edits of the model are applied by `models`, so they are kept from Hydra.
    kept = [line for line, key in zip(lines, given, strict=True) if not key.startswith("model.")]
    return Point(kept, given, {key: given[key] for key in swept if key in given})
