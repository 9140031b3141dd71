"""The model object that every verb takes."""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..base.errors import InputError, quoted, suggestion
from .counts import InitialCount
from .priors import Prior
from .reaction import Reaction


@dataclass(frozen=True)
class Model:
    """A checked reaction network. Build one with `load_model`; vary it with `replace`."""

    initial: Mapping[str, InitialCount]
    parameters: Mapping[str, float]
    reactions: tuple[Reaction, ...]
    observed: tuple[str, ...]
    priors: Mapping[str, Prior]
    _document: dict[str, Any] = field(repr=False, compare=False)

    @cached_property
    def species(self) -> tuple[str, ...]:
        return tuple(self.initial)

    @cached_property
    def hidden(self) -> tuple[str, ...]:
        return tuple(name for name in self.species if name not in self.observed)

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
    ) -> "Model":
        """A copy with other parameter values or initial counts, more priors, or other observed species.

        A parameter named in `values` becomes known, unless `priors` names it too.
        """
        from .document import build_model

        document = self.to_dict()
        settable = [*document["parameters"], *self.priors, *self.species]
        for name, value in (values or {}).items():
            if name not in settable:
                raise InputError(f"the model has no {quoted(name)} to set{suggestion(name, settable)}")
            document["species" if name in self.species else "parameters"][name] = value
            document["priors"].pop(name, None)
        document["priors"].update(priors or {})
        if observed is not None:
            document["observed"] = observed if isinstance(observed, str) else list(observed)
        return build_model(document)
