"""Expand a model file's indices: repeat each entry for every label of the indices that it mentions.

The result is the content of a plain model, with names such as `E[0-4,1]`, so nothing that follows knows of
indices. Each copy remembers how its entry was written, for messages. The size of an entry's copies is worked
out before they are made. `document.py` calls `expanded` first of all.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

from ..base import limits
from ..base.errors import InputError, quoted, suggestion
from .indices import Indices, read_indices
from .overriding import Expanded, in_order_of_use, merged, winners
from .plain import Numbered, at, copy_of, is_list, items_of, mapping_of, reaction_entries, text_of
from .subscripts import by_stem, split_name
from .templates import Offset, Positions, Repetitions, Template, TemplateReader

TRIGGERS = ("at", "every", "when")  # the keys of an event whose indices repeat it

# The sections of `name: value` entries, with how many copies one entry may have.
_MAX_COPIES = {
    "species": limits.SPECIES,
    "parameters": limits.PARAMETERS,
    **dict.fromkeys(("derived", "readings", "priors"), limits.ENTRIES),
}
_LISTS_OF_NAMES = ("observed", "inputs", "resets")
_FREE_TEXT = ("name", "tie", "at_start")  # keys of a reaction or an event whose values are no expressions


def expanded(sections: Mapping[str, Any]) -> Mapping[str, Any]:
    """Return the sections with every index expanded. Raise an InputError that names the entry as written."""
    indices = read_indices(sections.get("indices"))
    expander = _Expander(indices)
    if not indices:
        expander.refuse_subscripts(sections)
        return sections
    result = dict(sections)
    for section, max_copies in _MAX_COPIES.items():
        entries = mapping_of(sections.get(section) or {}, section)
        result[section] = expander.named_entries(entries, section, max_copies)
    for section in ("species", "parameters"):
        result[section] = in_order_of_use(result[section])
    # An override without a value takes one label out of the general entry.
    for section in ("priors", "readings", "derived"):
        result[section] = {
            name: value for name, value in result[section].items() if value is not None or "[" not in name
        }
    for section in _LISTS_OF_NAMES:
        result[section] = expander.names(sections.get(section) or [], section)
    result["reactions"] = expander.reactions(reaction_entries(sections.get("reactions") or []))
    if is_list(sections.get("events")):
        result["events"] = expander.events(sections["events"])
    if sections.get("step") is not None:
        result["step"] = expander.step(sections["step"])
    _check_names_of_indices(result, indices)
    return result


def indices_of_columns(sections: Mapping[str, Any]) -> dict[str, tuple[str, ...]]:
    """Return the indices over which each indexed reading or input is written, by its stem.

    Data in long form have a column for each of those. An entry for one label names no index, and stands for
    the first that has the label.
    """
    indices = read_indices(sections.get("indices"))
    reader = TemplateReader(indices)
    names = [*(sections.get("readings") or ()), *items_of(sections.get("inputs") or [])]
    found: dict[str, tuple[str, ...]] = {}
    for stem, group in by_stem(map(text_of, names if indices else ())).items():
        positions = zip(*filter(None, map(reader.subscripts_of, group)), strict=False)
        if named := tuple(_index_of(subscripts, indices) for subscripts in positions):
            found[stem] = named
    return found


def _index_of(subscripts: Sequence[Offset | str], indices: Indices) -> str:
    """Return the index that the `subscripts` at one position stand for."""
    if named := [each.index_name for each in subscripts if isinstance(each, Offset)]:
        return max(named, key=lambda index: len(indices[index]))
    return max(indices, key=lambda index: sum(each in indices[index] for each in subscripts))


def _check_names_of_indices(sections: Mapping[str, Any], indices: Indices) -> None:
    for section in ("species", "parameters", "derived", "priors", "inputs"):
        for name in sections[section]:
            if name in indices:
                with at(name):
                    raise InputError(f"{name} is both an index and a name in {section}; rename one")


def _texts_in(content: Any) -> Iterator[str]:
    """Yield every text in nested lists and in the values of mappings."""
    if isinstance(content, str):
        yield content
    elif isinstance(content, Mapping) or is_list(content):
        for item in content.values() if isinstance(content, Mapping) else content:
            yield from _texts_in(item)


class _Expander:
    """Expands the entries of one model, within one budget for their total size."""

    def __init__(self, indices: Indices) -> None:
        self._indices = indices
        self._reader = TemplateReader(indices)
        self._templates: dict[str, Template] = {}  # of the expressions, by their text
        self._characters = 0

    def refuse_subscripts(self, sections: Mapping[str, Any]) -> None:
        """Refuse names with subscripts in a model that has no indices."""
        for section in ("species", "parameters", "derived", "priors"):
            for name in mapping_of(sections.get(section) or {}, section):
                with at(name):
                    self._reader.name(str(name))

    def named_entries(
        self, entries: Mapping[str, Any], what: str, max_copies: int, fixed: Positions | None = None
    ) -> dict[str, Any]:
        """Expand `name: value` entries, with the indices in `fixed` held. `what` names them in an error."""
        copies = []
        for key, value in entries.items():
            with at(key, f"{key} in {what}"):
                name = self._reader.name(text_of(key), may_have_unit=what == "readings")
                copies.append(self._named_entry(key, name, value, max_copies, fixed or {}))
        self._check_subscripts(entries, what)
        return merged(copies)

    def _named_entry(
        self, key: str, name: Template, value: Any, max_copies: int, fixed: Positions
    ) -> tuple[dict[str, Any], int]:
        """Return the copies of one entry, and how many indices it is repeated over."""
        free = [index for index in name.ranges if index not in fixed]
        if isinstance(value, Mapping) and "file" in value:
            raise InputError("a table is read only as a file is loaded, and for a name that has an index")
        copies: dict[str, Any] = {}
        if is_list(value) and free:
            self._check_shape(value, free)
            for positions in self._repetitions([name], fixed, max_copies):
                item = value
                for index in free:
                    item = item[positions[index]]
                copies |= self._copies(key, name, item, max_copies, positions)
        else:
            copies = self._copies(key, name, value, max_copies, fixed)
        return copies, len(free)

    def _copies(
        self, key: str, name: Template, value: Any, max_copies: int, fixed: Positions
    ) -> dict[str, Any]:
        templates = self._templates_in(value)
        mentioned = {index for template in templates for index in template.ranges}
        for index in sorted(mentioned - {*name.ranges, *fixed}):
            raise InputError(
                f"its value mentions the index {index}, but its name does not; add [{index}] to the name, or "
                f"write sum({index}, ...)"
            )
        return {
            self._copy(key, name, positions): self._filled(value, positions)
            for positions in self._repetitions([name, *templates], fixed, max_copies)
        }

    def _check_shape(self, value: Any, free: Sequence[str]) -> None:
        """Refuse a list, or nested lists, without exactly one value for each label."""
        if not free:
            if is_list(value):
                raise InputError("its lists are nested deeper than it has indices")
            return
        wanted = len(self._indices[free[0]])
        if not is_list(value) or len(value) != wanted:
            found = f"has {len(value)}" if is_list(value) else f"has the single value {quoted(value)}"
            raise InputError(f"it needs a list of {wanted} values, one for each {free[0]}, but {found}")
        for item in value:
            self._check_shape(item, free[1:])

    def _check_subscripts(self, entries: Iterable[str], what: str) -> None:
        """Refuse an override that fits no general entry, since it would define a new name in silence."""
        for stem, keys in by_stem(map(text_of, entries)).items():
            written = {key: found for key in keys if (found := self._reader.subscripts_of(key))}
            general = [each for each in written.values() if any(isinstance(one, Offset) for one in each)]
            for key in (each for each in entries if each in written):
                with at(key, f"{key} in {what}"):
                    self._check_against(stem, written[key], general)

    def _check_against(
        self, stem: str, subscripts: Sequence[Offset | str], general: Sequence[Sequence[Offset | str]]
    ) -> None:
        if any(len(each) != len(subscripts) for each in general):
            raise InputError(f"the entries for {stem} must all have the same number of subscripts")
        for position, label in enumerate(subscripts):
            named = [each[position].index_name for each in general if isinstance(each[position], Offset)]  # type: ignore[union-attr]
            usual = {one: None for index in named for one in self._indices[index]}
            related = (labels for labels in self._indices.values() if not usual.keys().isdisjoint(labels))
            if isinstance(label, str) and usual and not any(label in labels for labels in related):
                raise InputError(f"{quoted(label)} is no label of {named[0]}{suggestion(label, usual)}")

    def names(self, listed: Any, what: str) -> Any:
        """Expand a list of names, or the mapping of each reset species to its column."""
        if isinstance(listed, Mapping):
            return self._reset_columns(listed)
        found = []
        for item in items_of(listed):
            with at(item if is_list(listed) else listed, what):
                name = self._reader.name(text_of(item))
                found += [
                    self._copy(item, name, each) for each in self._repetitions([name], {}, limits.ENTRIES)
                ]
        return found

    def _reset_columns(self, section: Mapping[str, Any]) -> dict[str, Any]:
        copies = []
        for key, column in section.items():
            with at(key, f"{key} in resets"):
                name = self._reader.name(text_of(key))
                reading = self._reader.name("" if column is None else text_of(column), may_have_unit=True)
                if not reading.ranges.keys() <= name.ranges.keys():
                    raise InputError(f"its column {quoted(column)} has an index that the species lacks")
                entry = {
                    self._copy(key, name, each): column and self._copy(column, reading, each)
                    for each in self._repetitions([name, reading], {}, limits.SPECIES)
                }
                copies.append((entry, len(name.ranges)))
        return merged(copies)

    def reactions(self, entries: Sequence[Any]) -> list[Numbered]:
        """Expand the reactions. One overrides others only by its name, such as `recovery[65+]`."""
        copies, summaries = [], []
        for number, entry in enumerate(entries, 1):
            fields = mapping_of(entry, f"reaction {number}")
            with at(next(iter(fields), None), f"reaction {number}"):
                templates = self._templates_in([fields[key] for key in fields if key not in _FREE_TEXT])
                repetitions = self._repetitions(templates, {}, limits.REACTIONS)
                copies.append([Numbered(self._fields(fields, each), number) for each in repetitions])
            names = [str(each.get("name")) for each in copies[-1]]
            summaries.append(
                Expanded([name for name in names if split_name(name)[1]], len(repetitions.ranges))
            )
        chosen = winners(summaries)
        return [
            each
            for position, entry in enumerate(copies)
            for each in entry
            if position in chosen.get(str(each.get("name")), [position])
        ]

    def events(self, entries: Sequence[Any]) -> list[Numbered]:
        """Expand the events: each for the indices of its trigger, and its `set` for any others."""
        copies = []
        for number, entry in enumerate(entries, 1):
            fields = mapping_of(entry, f"event {number}")
            assignments = mapping_of(fields.get("set") or {}, "an event's `set`")
            with at(next(iter(fields), None), f"event {number}"):
                templates = self._templates_in([fields.get(key) for key in TRIGGERS])
                for positions in self._repetitions(templates, {}, limits.ENTRIES):
                    own = self._fields({key: fields[key] for key in fields if key != "set"}, positions)
                    own["set"] = self.named_entries(assignments, "`set`", limits.ENTRIES, positions)
                    if own["set"] or not assignments:
                        copies.append(Numbered(own, number))
        return copies

    def step(self, value: Any) -> Any:
        with at(value, "step"):
            if any(template.ranges for template in self._templates_in(value)):
                raise InputError("it must be one number, so it cannot mention an index outside a sum")
            return self._filled(value, {})

    def _fields(self, fields: Mapping[str, Any], positions: Positions) -> dict[str, Any]:
        """Return one copy of the fields of a reaction or an event."""
        return {
            key: self._free_text(value, positions) if key in _FREE_TEXT else self._filled(value, positions)
            for key, value in fields.items()
        }

    def _free_text(self, value: Any, positions: Positions) -> Any:
        """Fill in the subscripts of a name such as `infection[age]`. Any other text stays as it is."""
        if not isinstance(value, str):
            return value
        name = self._reader.name(value, may_have_unit=True)
        return (
            name.fill(positions) if name.ranges.keys() <= positions.keys() and name.fits(positions) else value
        )

    def _templates_in(self, content: Any) -> list[Template]:
        for text in _texts_in(content):
            if text not in self._templates:
                with at(text):
                    self._templates[text] = self._reader.expression(text)
        return [self._templates[text] for text in _texts_in(content)]

    def _repetitions(self, templates: Sequence[Template], fixed: Positions, max_copies: int) -> Repetitions:
        """Return the positions at which to fill the templates, unless that would pass a limit."""
        repetitions = Repetitions(templates, fixed)
        if repetitions.count > max_copies:
            over = " and ".join(repetitions.ranges)
            raise InputError(
                f"repeated over {over}, it would have {repetitions.count:,} copies, more than the limit of "
                f"{max_copies:,}"
            )
        self._characters += repetitions.count * sum(template.length for template in templates)
        if self._characters > limits.MODEL_BYTES:
            raise InputError(
                f"written out, the model would be larger than the limit of {limits.MODEL_BYTES // 10**6} MB"
            )
        return repetitions

    def _filled(self, content: Any, positions: Positions) -> Any:
        """Return one copy of content whose templates have been read."""
        if isinstance(content, str):
            return self._copy(content, self._templates[content], positions)
        if isinstance(content, Mapping):
            return {key: self._filled(item, positions) for key, item in content.items()}
        return [self._filled(item, positions) for item in content] if is_list(content) else content

    def _copy(self, written: str, template: Template, positions: Positions) -> str:
        labels = ", ".join(f"{index} = {self._indices[index][at]}" for index, at in positions.items())
        return copy_of(written, template.fill(positions), labels)
