"""`Model`, the checked reaction network that every public function takes, and the ways to build and edit one.

A model is immutable. It keeps a plain copy of the document that it was built from, and `replace` edits that
copy and builds again, so that every change goes through the same checks as a model file.
"""

import copy
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from types import EllipsisType
from typing import Any

import numpy as np

from . import conflicts
from .counts import InitialCount, parts_of
from .description import describe_sections
from .document import model_parts
from .draws import Draw, first_value_of
from .editing import edited
from .events import Event, Period
from .expression import CLOCK, Expression, Name, names_in
from .indices import Indices
from .priors import Prior
from .reaction import Reaction, jump_groups
from .readings import Reading
from .time_dependence import varies_smoothly


@dataclass(frozen=True, repr=False)
class Model:
    """A checked stochastic reaction network, with what is observed of it and the priors of its parameters.

    Build one with `load_model`, and vary it with `replace`. A model cannot be changed in place. `print` shows
    all its sections.

    Attributes
    ----------
    species : tuple of str
        The names of all species, in the order of the model file.
    observed : tuple of str
        The species whose every jump is in the data.
    hidden : tuple of str
        The other species, whose counts the filters estimate.
    parameters : mapping of str to float
        The parameters that have a stated value. One that is defined from others is written out wherever it is
        used, and is not listed.
    priors : mapping of str to Prior
        The unknown parameters, each with its prior. `prior.distribution()` is a frozen SciPy distribution.
    effects : tuple of str
        The random effects: parameters whose value holds a draw, so that each series has its own.
    inputs : tuple of str
        The covariates: parameters whose values come from the data.
    step : float or None
        The longest step of tau-leaping, or None if the model moves event by event.
    indices : mapping of str to tuple of str
        The labels of each index. The names in the other attributes are expanded, as in ``E[0-4,1]``.

    See Also
    --------
    load_model : Build a model from a file, a built-in name or a mapping.

    Examples
    --------
    >>> import crnpf
    >>> model = crnpf.load_model("seir")
    >>> model.species
    ('S', 'E', 'R', 'I')
    >>> model.observed, model.hidden
    (('I',), ('S', 'E', 'R'))
    """

    initial: Mapping[str, InitialCount]  # by species
    parameters: Mapping[str, float]
    reactions: tuple[Reaction, ...]
    observed: tuple[str, ...]
    priors: Mapping[str, Prior]
    _document: dict[str, Any] = field(repr=False, compare=False)
    readings: Mapping[str, Reading] = field(default_factory=dict)  # the measurement model of each column
    resets: tuple[str, ...] = ()  # the accumulators: species that go back to 0 after a row
    derived: Mapping[str, Expression] = field(default_factory=dict)
    events: tuple[Event, ...] = ()
    # What the state holds beside the counts, each with its value at the start: what events keep, and then the
    # `effect_variables`.
    variables: Mapping[str, Expression] = field(default_factory=dict)
    inputs: tuple[str, ...] = ()
    stationary: bool = False  # the initial state is drawn from the stationary distribution
    # For a species that is reset only after a reading of one column, that column.
    reset_columns: Mapping[str, str] = field(default_factory=dict)
    # The inputs that are negative somewhere in the data. `observations.read.specialize_to_data` sets this.
    negative_inputs: tuple[str, ...] = ()
    step: float | None = None
    periods: tuple[Period, ...] = ()  # of each of the `scheduled_events`
    effect_draws: tuple[Draw, ...] = ()  # in the parameters' values; each needs only those before it
    # These three describe the model, and change no path. First, the parameters that are expressions of others
    # and that no event changes.
    defined: Mapping[str, Expression] = field(default_factory=dict, compare=False)
    indices: Indices = field(default_factory=dict, compare=False)
    # For each indexed reading and input, by its stem: the indices whose columns data in long form have.
    column_indices: Mapping[str, tuple[str, ...]] = field(default_factory=dict, compare=False)

    def __repr__(self) -> str:
        heading = f"Model of {len(self.species)} species and {len(self.reactions)} reactions"
        return "\n".join([heading, *describe_sections(self._document)])

    @cached_property
    def timed(self) -> bool:
        """Whether the model has events or a rate that depends on time, so that its start time matters."""
        return bool(self.events) or self.needs_clock

    @cached_property
    def needs_clock(self) -> bool:
        """Whether each path must keep its own time: for a triggered event, or a rate that depends on time."""
        is_triggered = len(self.scheduled_events) < len(self.events)
        return is_triggered or any(CLOCK in names_in(each) for each in self.rate_terms)

    @cached_property
    def scheduled_events(self) -> tuple[Event, ...]:
        """The periodic events whose times are known numbers."""
        return tuple(event for event in self.events if event.due)

    @cached_property
    def effects(self) -> tuple[str, ...]:
        """The names of the random effects. Their first values are among the `derived` quantities."""
        return tuple(dict.fromkeys(draw.parameter for draw in self.effect_draws))

    @cached_property
    def effect_variables(self) -> tuple[str, ...]:
        """The last `variables`, which keep the draws of the random effects and never change."""
        ours = {*(draw.name for draw in self.effect_draws), *map(first_value_of, self.effects)}
        return tuple(name for name in self.variables if name in ours)

    @cached_property
    def signed_draws(self) -> frozenset[str]:
        """The names of those `effect_draws` that may be negative."""
        signed = {name for name, value in self.parameters.items() if value < 0}
        signed |= {name for name, prior in self.priors.items() if prior.lowest < 0} | {*self.inputs}
        for draw in self.effect_draws:
            if not draw.is_never_negative(signed):
                signed.add(draw.name)
        return frozenset(signed & {*self.effect_variables})

    @cached_property
    def given_effects(self) -> "Model":
        """The model of one series, in which the draws of the random effects are the last unknown parameters.

        Their priors are placeholders, which say only whether a draw may be negative.
        """
        if not self.effects:
            return self
        placeholders = {
            draw.name: Prior("normal" if draw.name in self.signed_draws else "uniform", 0.0, 1.0)
            for draw in self.effect_draws
        }
        return replace(
            self,
            priors={**self.priors, **placeholders},
            variables={
                name: each for name, each in self.variables.items() if name not in self.effect_variables
            },
            derived={},
            effect_draws=(),
        )

    @cached_property
    def derived_parameters(self) -> dict[str, Expression]:
        """The defined parameters and derived quantities that parameters alone decide, some unknown."""
        constant = {*self.parameters, *self.priors} - {*self.inputs}
        return {
            name: tree
            for name, tree in {**self.defined, **self.derived}.items()
            if names_in(tree) <= constant and names_in(tree) & self.priors.keys()
        }

    @property
    def rate_terms(self) -> list[Expression]:
        """The expression of each reaction's rate, and of any noise or burst size that goes with it."""
        return [part for each in self.reactions for part in (each.rate, each.noise, each.burst) if part]

    @property
    def expressions(self) -> list[Expression]:
        """Every expression on which the probability of the data depends."""
        return [
            *(part for count in self.initial.values() for part in parts_of(count)),
            *self.rate_terms,
            *(argument for reading in self.readings.values() for argument in reading.arguments),
            *(part for event in self.events for part in (event.condition, *event.values)),
            *(part for draw in self.effect_draws for part in draw.parts),
            *self.variables.values(),
        ]

    @cached_property
    def names_in_readings(self) -> frozenset[str]:
        """The names on which the measurement models depend."""
        parts = (part for reading in self.readings.values() for part in reading.arguments)
        return frozenset().union(*map(names_in, parts))

    @cached_property
    def bursts(self) -> tuple[Reaction, ...]:
        """The reactions that fire in bursts, and change some count."""
        return tuple(each for each in self.reactions if each.burst and any(each.changes.values()))

    @cached_property
    def drifts(self) -> bool:
        """Whether a rate changes continuously with time, and not only in jumps."""
        return any(varies_smoothly(reaction.rate) for reaction in self.reactions)

    @cached_property
    def remembers(self) -> bool:
        """Whether the `variables` can be random: drawn, or dependent on the hidden path."""
        if self.effects:
            return True
        kept = [*self.variables.values(), *(event.condition for event in self.events)]
        kept += [
            value for event in self.events for name, value in event.assignments if name not in self.species
        ]
        random = {*self.hidden, *(draw.name for event in self.events for draw in event.draws)}
        return any(names_in(each) & random for each in kept)

    @cached_property
    def driving_inputs(self) -> tuple[str, ...]:
        """The inputs on which the reactions or the events depend."""
        used = self.rate_terms
        for event in self.events:
            used += [event.condition, *event.values]
        return self._inputs_in(used)

    @cached_property
    def inputs_of_effects(self) -> tuple[str, ...]:
        """The inputs on whose first value the distribution of the random effects depends."""
        return self._inputs_in(part for draw in self.effect_draws for part in draw.parts)

    @cached_property
    def starting_inputs(self) -> tuple[str, ...]:
        """The inputs on whose first value the path depends."""
        used = [part for initial in self.initial.values() for part in parts_of(initial)]
        used += map(Name, (*self.inputs_of_effects, *self.driving_inputs))
        return self._inputs_in([*used, *self.variables.values()])

    def _inputs_in(self, expressions: Iterable[Expression]) -> tuple[str, ...]:
        names = set().union(*map(names_in, expressions))
        return tuple(name for name in self.inputs if name in names)

    @cached_property
    def species(self) -> tuple[str, ...]:
        """The names of all species."""
        return tuple(self.initial)

    @cached_property
    def hidden(self) -> tuple[str, ...]:
        """The species that are not observed at every jump."""
        return tuple(name for name in self.species if name not in self.observed)

    @cached_property
    def jumps(self) -> tuple[tuple[int, ...], ...]:
        """The distinct nonzero changes that the reactions make to the observed counts."""
        return tuple(jump_groups(self.reactions, self.observed))

    def stoichiometry(self, species: Iterable[str] | None = None) -> np.ndarray:
        """Return the net change that each reaction makes to each species.

        Parameters
        ----------
        species : iterable of str, optional
            The species to give, in this order. By default, all of `Model.species`.

        Returns
        -------
        numpy.ndarray
            Integers, as (reaction, species). A reversible equation has two rows, the forward one first. A
            burst makes its reaction's change a random number of times.

        Raises
        ------
        ValueError
            If a name is no species of the model.

        Examples
        --------
        >>> import crnpf
        >>> crnpf.load_model("seir").stoichiometry(["E", "I"]).tolist()
        [[1, 0], [-1, 1], [0, -1]]
        """
        columns = self.species if species is None else species
        try:
            return self._stoichiometry[:, [self._columns[name] for name in columns]]
        except KeyError as error:
            raise ValueError(f"{error} is no species of the model") from None

    @cached_property
    def _stoichiometry(self) -> np.ndarray:
        changes = np.zeros((len(self.reactions), len(self.species)), np.int64)
        for row, reaction in enumerate(self.reactions):
            for name, change in reaction.changes.items():
                changes[row, self._columns[name]] = change
        return changes

    @cached_property
    def _columns(self) -> dict[str, int]:
        return {name: column for column, name in enumerate(self.species)}

    def to_dict(self) -> dict[str, Any]:
        """Return the model in the form of a model file.

        Returns
        -------
        dict
            A new copy, made of plain dicts, lists, text and numbers. It can be edited, saved as YAML or JSON,
            and given to `load_model`. Indices stay as they were written, and a table's values are included.

        Examples
        --------
        >>> import crnpf
        >>> model = crnpf.load_model("seir")
        >>> document = model.to_dict()
        >>> document["reactions"][1]
        {'equation': 'E -> I', 'rate': 'kappa'}
        >>> crnpf.load_model(document) == model
        True
        """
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
        """Return a changed copy of the model, checked as a model file is.

        Parameters
        ----------
        values : mapping of str to number or str, optional
            New values of parameters and inputs, and new initial counts of species, in any form that a model
            file takes. A parameter named here becomes known, unless `priors` names it too or its new value
            holds a draw. With indices, a name may stand for one element, as ``"b[1]"``, or for all, as
            ``"b[k]"``.
        priors : mapping of str to str, optional
            Priors to add or replace, such as ``{"kappa": "uniform(0.1, 0.3)"}``.
        observed : iterable of str, optional
            The species whose every jump is in the data, in place of the present ones.
        readings : mapping of str to str or None, optional
            Measurement models to add or replace, by column, such as ``{"cases": "poisson(I)"}``. None removes
            one.
        inputs : iterable of str, optional
            More parameters whose values come from the data.
        step : float, str or None, optional
            The longest step of tau-leaping, as a number or an expression. With None the model moves event by
            event. By default it stays as it is.

        Returns
        -------
        Model
            The new model. This one is left unchanged.

        Raises
        ------
        InputError
            If a name is unknown, or if the changed model is not valid.

        Examples
        --------
        >>> import crnpf
        >>> model = crnpf.load_model("seir")
        >>> other = model.replace(values={"beta": 0.1}, priors={"kappa": "uniform(0.1, 0.3)"})
        >>> other.parameters["beta"]
        0.1
        >>> print(other.priors["kappa"])
        uniform(0.1, 0.3)
        >>> model.replace(observed=[], readings={"cases": "poisson(I)"}).hidden
        ('S', 'E', 'R', 'I')
        """
        return build_model(edited(self._document, values, priors, observed, readings, inputs, step))


def by_name(model: Model, values: np.ndarray) -> dict[str, np.ndarray]:
    """Split an array of (value, unknown parameter), or one row of it, into a column for each parameter."""
    return dict(zip(model.priors, values.T, strict=True))


def build_model(document: object) -> Model:
    """Build a model from the content of a model file. Any fault raises an InputError."""
    model = Model(**model_parts(document))
    conflicts.check_model(model)
    return model
