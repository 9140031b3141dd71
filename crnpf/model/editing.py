"""Edit the content of a model file, before it is checked: new values, priors, readings and so on.

An indexed model keeps its entries as they were written. An edit of one element, such as `b[1]`, adds an entry
that overrides the general one. `Model.replace`, `load_model` and the command line call `edited`.
"""

from collections.abc import Iterable, Mapping
from types import EllipsisType
from typing import Any

from ..base import limits
from ..base.errors import InputError, quoted, suggestion
from .document import checked_sections
from .indices import read_indices
from .plain import at, items_of, mapping_of, text_of
from .subscripts import by_stem, split_name, with_subscripts
from .templates import Repetitions, TemplateReader


class Editor:
    """Changes the entries of a model's `sections` in place, by the names that their keys stand for."""

    def __init__(self, sections: dict[str, Any]) -> None:
        self._sections = sections
        self._reader = TemplateReader(read_indices(sections.get("indices")))
        self._names: dict[str, frozenset[str]] = {}

    def with_brackets(self, key: str) -> str:
        """Return a key such as `E.0-4.1` as `E[0-4,1]`, and any other as it is. A label may hold dots."""
        stem, *parts = key.split(".")
        known = {*self._reader.indices}.union(*self._reader.indices.values())
        subscripts = []
        while parts:
            lengths = [length for length in range(1, len(parts) + 1) if ".".join(parts[:length]) in known]
            if not lengths:
                return key
            subscripts.append(".".join(parts[: lengths[-1]]))
            del parts[: lengths[-1]]
        return with_subscripts(stem, subscripts) if subscripts else key

    def names_of(self, key: str) -> frozenset[str]:
        """Return the names that a key stands for, as `b[k]` does for `b[1]` and `b[2]`."""
        if key not in self._names:
            with at(key):
                template = self._reader.name(str(key), may_have_unit=True)
                repetitions = Repetitions([template], {})
                if repetitions.count > limits.PARAMETERS:
                    raise InputError(f"{key} stands for more than the limit of {limits.PARAMETERS:,} names")
            self._names[key] = frozenset(map(template.fill, repetitions))
        return self._names[key]

    def names_in(self, *sections: str) -> list[str]:
        """Return all the names that these sections define."""
        keys = (key for section in sections for key in self._keys(section))
        return [name for key in keys for name in sorted(self.names_of(key))]

    def _keys(self, section: str) -> list[str]:
        entries = self._sections.get(section) or []
        return list(entries) if isinstance(entries, Mapping) else list(map(text_of, items_of(entries)))

    def has(self, key: str, *sections: str) -> bool:
        """Return whether the sections define every name that the key stands for."""
        stem = split_name(str(key))[0]
        keys = (each for section in sections for each in self._keys(section) if str(each).startswith(stem))
        return self.names_of(key) <= frozenset().union(*map(self.names_of, keys))

    def hint(self, key: str, *sections: str) -> str:
        """Return the end of a message about a key that the sections do not have."""
        groups = by_stem(str(each) for section in sections for each in self._keys(section))
        if key in groups:
            return f"; it has subscripts, as in {groups[key][0]}"
        return suggestion(str(key), self.names_in(*sections))

    def assign(self, section: str, key: str, value: Any) -> None:
        """Give the key this value, in place of all the entries that define only names of its own."""
        names = self.names_of(key)
        entries = self._sections[section]
        replaced = [each for each in entries if self.names_of(each) <= names]
        # The new entry takes the place of the first of those, since a value may use only the names above it.
        keys = [key if replaced[:1] == [each] else each for each in entries if each not in replaced[1:]]
        self._sections[section] = {each: entries.get(each) for each in keys} | {key: value}

    def remove(self, section: str, key: str) -> None:
        """Remove the names of the key. A more general entry gets an override that has no value."""
        names = self.names_of(key)
        kept = {
            each: value for each, value in self._sections[section].items() if not self.names_of(each) <= names
        }
        is_still_defined = any(self.names_of(each) & names for each in kept)
        self._sections[section] = kept | {key: None} if is_still_defined else kept


def edited(
    document: object,
    values: Mapping[str, Any] | None = None,
    priors: Mapping[str, str] | None = None,
    observed: Iterable[str] | None = None,
    readings: Mapping[str, str | None] | None = None,
    inputs: Iterable[str] = (),
    step: float | str | EllipsisType | None = ...,
) -> dict[str, Any]:
    """Return the content of a model file with the changes of `Model.replace`. It need not be valid yet."""
    sections = dict(checked_sections(document))
    for name in ("species", "parameters", "priors", "readings"):
        sections[name] = dict(mapping_of(sections.get(name) or {}, name))
    new_inputs = [inputs] if isinstance(inputs, str) else list(inputs)
    sections["inputs"] = items_of(sections.get("inputs") or []) + new_inputs
    editor = Editor(sections)
    settable = "parameters", "priors", "species", "inputs"
    for key in values or {}:
        if not editor.has(key, *settable):
            raise InputError(f"the model has no {quoted(key)} to set{editor.hint(key, *settable)}")
    for key, value in (values or {}).items():
        section = "species" if editor.has(key, "species") else "parameters"
        # A parameter that had only a prior goes first, since any other may be defined from it.
        if not editor.has(key, section):
            sections[section] = {key: None, **sections[section]}
        editor.assign(section, key, value)
        editor.remove("priors", key)
    for key, prior in (priors or {}).items():
        editor.assign("priors", key, prior)
    for key, reading in (readings or {}).items():
        if reading is not None:
            editor.assign("readings", key, reading)
        elif editor.has(key, "readings"):
            editor.remove("readings", key)
        else:
            raise InputError(f"the model has no reading {quoted(key)} to remove")
    if observed is not None:
        sections["observed"] = observed if isinstance(observed, str) else list(observed)
    if step is not ...:
        sections["step"] = step
    return sections
