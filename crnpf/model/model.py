"""The model object that every verb takes."""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from types import EllipsisType
from typing import Any

import numpy as np

from ..base.errors import InputError, quoted, suggestion
from .bounds import drifts
from .counts import InitialCount, parts_of
from .document import checked_sections, model_parts
from .events import Event
from .expression import CLOCK, Expression, Name, names_in
from .plain import items_of, mapping_of
from .priors import Prior
from .reaction import Reaction, jump_groups
from .readings import Reading


@dataclass(frozen=True, repr=False)
class Model:
    """A checked reaction network. Build one with `load_model`; vary it with `replace`."""

    initial: Mapping[str, InitialCount]
    parameters: Mapping[str, float]
    reactions: tuple[Reaction, ...]
    observed: tuple[str, ...]
    priors: Mapping[str, Prior]
    _document: dict[str, Any] = field(repr=False, compare=False)
    readings: Mapping[str, Reading] = field(default_factory=dict)
    resets: tuple[str, ...] = ()
    derived: Mapping[str, Expression] = field(default_factory=dict)
    events: tuple[Event, ...] = ()
    # What events keep in the state beside the counts, each with its value at the start.
    variables: Mapping[str, Expression] = field(default_factory=dict)
    inputs: tuple[str, ...] = ()
    stationary: bool = False
    reset_columns: Mapping[str, str] = field(default_factory=dict)  # the others are reset after every row
    negative_inputs: tuple[str, ...] = ()  # in the data; see `observations.read.facing`
    step: float | None = None  # the longest, if it moves in steps and not event by event

    def __repr__(self) -> str:
        document = self._document
        sections = {
            "species": [f"{name} = {start}" for name, start in document["species"].items()],
            "parameters": [f"{name} = {value}" for name, value in document["parameters"].items()],
            "reactions": [
                f"{each['equation']}  at {'rate ' + each['rate'] if 'rate' in each else each['propensity']}"
                + (f", with noise {each['noise']}" if "noise" in each else "")
                for each in document["reactions"]
            ],
            "events": [
                (f"at {each['at']}: " if "at" in each else f"when {each['when']}: ")
                + ", ".join(f"{name} = {value}" for name, value in each["set"].items())
                for each in document.get("events", ())
            ],
            "derived": [f"{name} = {value}" for name, value in document.get("derived", {}).items()],
            "observed": self.observed,
            "readings": [f"{name}: {law}" for name, law in document.get("readings", {}).items()],
            "resets": [
                f"{name} after {self.reset_columns[name]}" if name in self.reset_columns else name
                for name in self.resets
            ],
            "inputs": self.inputs,
            "start": [document["start"]] if self.stationary else [],
            "step": [document["step"]] if self.step else [],
            "priors": [f"{name} ~ {prior}" for name, prior in self.priors.items()],
        }
        lines = [f"Model of {len(self.species)} species and {len(self.reactions)} reactions"]
        for heading, entries in sections.items():
            if entries:
                between = "\n" + " " * 14 if heading in ("reactions", "events", "readings") else ", "
                lines.append(f"  {heading + ':':12}{between.join(entries)}")
        return "\n".join(lines)

    @cached_property
    def timed(self) -> bool:
        """Whether the dynamics need a clock."""
        return bool(self.events) or any(CLOCK in names_in(each) for each in self.rate_terms)

    @property
    def rate_terms(self) -> list[Expression]:
        """Each reaction's law, and any noise on it."""
        return [part for each in self.reactions for part in (each.law, each.noise) if part]

    @cached_property
    def drifts(self) -> bool:
        """Whether a rate changes with time other than in steps."""
        return any(drifts(reaction.law) for reaction in self.reactions)

    @cached_property
    def remembers(self) -> bool:
        """Whether events keep a memory of the hidden path in the `variables`."""
        kept = [*self.variables.values(), *(event.condition for event in self.events)]
        kept += [
            value for event in self.events for name, value in event.assignments if name not in self.species
        ]
        return any(names_in(each) & {*self.hidden} for each in kept)

    @cached_property
    def driving_inputs(self) -> tuple[str, ...]:
        """Those on which the reactions or the events depend."""
        used = self.rate_terms
        for event in self.events:
            used += [event.condition, *dict(event.assignments).values()]
        return self._inputs_in(used)

    @cached_property
    def starting_inputs(self) -> tuple[str, ...]:
        """Those on whose first value the path depends."""
        used = [part for law in self.initial.values() for part in parts_of(law)]
        return self._inputs_in([*used, *self.variables.values(), *map(Name, self.driving_inputs)])

    def _inputs_in(self, expressions: Iterable[Expression]) -> tuple[str, ...]:
        names = set().union(*map(names_in, expressions))
        return tuple(name for name in self.inputs if name in names)

    @cached_property
    def species(self) -> tuple[str, ...]:
        return tuple(self.initial)

    @cached_property
    def hidden(self) -> tuple[str, ...]:
        return tuple(name for name in self.species if name not in self.observed)

    @cached_property
    def jumps(self) -> tuple[tuple[int, ...], ...]:
        """The changes that reactions make to the observed counts."""
        return tuple(jump_groups(self.reactions, self.observed))

    def stoichiometry(self, species: Iterable[str] | None = None) -> np.ndarray:
        """The change that each reaction (row) makes to each of `species` (column)."""
        columns = self.species if species is None else species
        return self._stoichiometry[:, [self.species.index(name) for name in columns]].copy()

    @cached_property
    def _stoichiometry(self) -> np.ndarray:
        changes = [[reaction.change(name) for name in self.species] for reaction in self.reactions]
        return np.array(changes, dtype=np.int64)

    def to_dict(self) -> dict[str, Any]:
        """The model in the form of a model file; `load_model` takes it back."""
        return copy.deepcopy(self._document)

    def replace(
        self,
        *,
        values: Mapping[str, Any] | None = None,
        priors: Mapping[str, str] | None = None,
        observed: Iterable[str] | None = None,
        readings: Mapping[str, str | None] | None = None,
        inputs: Iterable[str] = (),
        step: float | str | EllipsisType | None = ...,
    ) -> "Model":
        """A copy with other values, initial counts or observed species, or more priors, readings or inputs.

        A parameter named in `values` becomes known, unless `priors` names it too.
        A reading of None is removed, and with a `step` of None the model moves event by event.
        """
        return build_model(edited(self._document, values, priors, observed, readings, inputs, step))


def by_name(model: Model, values: np.ndarray) -> dict[str, np.ndarray]:
    """Values of the unknown parameters, from (value, parameter) or from one row of that."""
    return dict(zip(model.priors, values.T, strict=True))


def build_model(document: object) -> Model:
    return Model(**model_parts(document))


def edited(
    document: object,
    values: Mapping[str, Any] | None = None,
    priors: Mapping[str, str] | None = None,
    observed: Iterable[str] | None = None,
    readings: Mapping[str, str | None] | None = None,
    inputs: Iterable[str] = (),
    step: float | str | EllipsisType | None = ...,
) -> dict[str, Any]:
    """The content of a model file, with the changes of `Model.replace`. It need not be a valid model yet."""
    sections = dict(checked_sections(document))
    for name in ("species", "parameters", "priors", "readings"):
        sections[name] = dict(mapping_of(sections.get(name) or {}, name))
    sections["inputs"] = items_of(sections.get("inputs") or []) + (
        [inputs] if isinstance(inputs, str) else list(inputs)
    )
    settable = [*sections["parameters"], *sections["priors"], *sections["species"], *sections["inputs"]]
    for name, value in (values or {}).items():
        if name not in settable:
            raise InputError(f"the model has no {quoted(name)} to set{suggestion(name, settable)}")
        section = "species" if name in sections["species"] else "parameters"
        # A parameter that had only a prior goes first, since any other may be defined from it.
        sections[section] = (
            sections[section] if name in sections[section] else {name: None, **sections[section]}
        )
        sections[section][name] = value
        sections["priors"].pop(name, None)
    sections["priors"].update(priors or {})
    for name, law in (readings or {}).items():
        if law is not None:
            sections["readings"][name] = law
        elif sections["readings"].pop(name, None) is None:
            raise InputError(f"the model has no reading {quoted(name)} to remove")
    if observed is not None:
        sections["observed"] = observed if isinstance(observed, str) else list(observed)
    if step is not ...:
        sections["step"] = step
    return sections
