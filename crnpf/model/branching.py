"""See a linear network as a multitype branching process, whose generating function solves a small equation.

If every reaction has at most one molecule as its cause, all molecules act independently. Each is then an
*individual* of some *type*, which at some rate is replaced by offspring. A gene with few states need not be
written so: all the species that take part in other kinds of reaction together make one individual, whose
types are their joint states. Reactions with no cause at all are *immigration*.

The types fall into *classes*, within each of which they can turn into each other. An individual may leave at
most one *heir* in its own class, and any offspring in later ones. So translation is allowed, and
self-replication is not. `engines/pgf/` solves the process, and `problem/support.py` asks whether there is
one.
"""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..base.errors import InputError
from .counts import FromFamily, parts_of
from .expression import CLOCK, Expression, Name, Number, affine, evaluate, names_in, substitute
from .initial import list_initial
from .model import Model
from .reaction import Reaction
from .readings import Reading
from .steps import used_up, without_factor
from .time_dependence import turning_times

MAX_GENE_STATES = 16  # and types in one class: the code that solves a class grows as the cube of their number
MAX_COLUMNS = 3  # of readings; the grid has an axis for each
IMMIGRATION = -1  # in place of a parent
_MAX_TYPES = 40
_TEST_VALUES = 64  # of the parameters, inputs and time, to see which of a gene's reactions can ever fire

Offspring = tuple[tuple[int, int], ...]  # types, each with its number


class NotBranching(Exception):
    """The model is no such process. The message says why, as a phrase that follows "it has"."""


@dataclass(frozen=True)
class Rule:
    """At its `rate`, an individual of the type `parent` is replaced by the `heir` and the `others`.

    With a `burst`, the others come a geometric number of times, of that mean.
    """

    parent: int
    rate: Expression
    heir: int | None
    others: Offspring
    burst: Expression | None


class Detection(NamedTuple):
    """A reading that counts each individual independently.

    With a `probability`, it is binomial, out of a sum of whole `weights` over the individuals and a
    `background`. Without, it is Poisson, and that sum is its mean.
    """

    weights: tuple[Expression, ...]  # of each species
    background: Expression
    probability: Expression | None


@dataclass(frozen=True, eq=False)
class BranchingProcess:
    """The types that can affect a reading, and their rules."""

    counts: np.ndarray  # (type, species): the molecules that one individual stands for
    gene: tuple[str, ...]  # the species whose joint states are types
    gene_states: Mapping[tuple[float, ...], int | None]  # the type of each, or None if it affects nothing
    classes: tuple[tuple[int, ...], ...]  # offspring come before their parents
    rules: tuple[Rule, ...]
    never: tuple[Expression, ...]  # rates of the gene that were taken to be 0
    detections: tuple[Detection, ...]  # of each reading
    poisson_starts: tuple[str, ...]  # species whose initial count is an independent Poisson number
    turning_times: tuple[Expression, ...]  # at which a rate jumps, or has a kink

    @property
    def terms(self) -> list[Expression]:
        """The rate of each rule, and then the mean of each burst."""
        return [each.rate for each in self.rules] + [each.burst for each in self.rules if each.burst]

    @cached_property
    def immortal(self) -> tuple[int, ...]:
        """The types of the classes in which an individual always has an heir, as a gene does."""
        dying = {each.parent for each in self.rules if each.heir is None}
        return tuple(kind for members in self.classes if dying.isdisjoint(members) for kind in members)


def branching_process(model: Model) -> BranchingProcess:
    """Return the model as a branching process, or raise NotBranching."""
    features = {"events": model.events, "resets": model.resets, "steps": model.step}
    for feature in (name for name, has in {**features, "observed species": model.observed}.items() if has):
        raise NotBranching(feature)
    if len(model.readings) > MAX_COLUMNS:
        raise NotBranching(f"more than {MAX_COLUMNS} readings")
    if (times := turning_times(model.rate_terms)) is None or any(
        names_in(each) & {*model.species} for each in times
    ):
        raise NotBranching("a rate that jumps at times which are not plainly stated")
    detections = tuple(_detection(model, name, reading) for name, reading in model.readings.items())
    gene = _gene_species(model)
    molecules = [name for name in model.species if name not in gene]
    if len(molecules) > _MAX_TYPES:
        raise NotBranching("too many species")
    builder = _Rules(model, gene, molecules)
    read = [
        any(each.weights[column] != Number(0.0) for each in detections)
        for column in range(len(model.species))
    ]
    kept, classes = _classes(builder.births, builder.counts[:, read].sum(axis=1) > 0)
    process = BranchingProcess(
        counts=builder.counts[list(kept)],
        gene=gene,
        gene_states={state: kept.get(kind) for state, kind in builder.gene_states.items()},
        classes=tuple(tuple(kept[kind] for kind in members) for members in classes),
        rules=tuple(_rules(builder.births, kept, classes)),
        never=tuple(builder.never),
        detections=detections,
        poisson_starts=_poisson_starts(model, molecules),
        turning_times=tuple(times),
    )
    if model.stationary and any(
        kind in process.immortal for each in process.rules for kind, _ in each.others
    ):
        raise NotBranching("a stationary start, and molecules that pile up for ever")
    return process


def _detection(model: Model, name: str, reading: Reading) -> Detection:
    total, *more = reading.arguments
    species = {*model.species}
    lines = [affine(total, each) for each in model.species]
    weights = [line[0] for line in lines if line]
    is_linear = len(weights) == len(lines) and not any(names_in(each) & species for each in (*weights, *more))
    if (
        reading.ranged
        or not is_linear
        or not (reading.is_noiseless or reading.family in ("binomial", "poisson"))
    ):
        raise NotBranching(f"a reading, {name}, that is not an exact, binomial or Poisson count of molecules")
    weights = [each if names_in(each) else Number(float(evaluate(each, {}))) for each in weights]
    background = substitute(total, dict.fromkeys(species, Number(0.0)))
    if reading.family == "poisson":
        return Detection(tuple(weights), background, None)
    if not all(isinstance(each, Number) and each.value >= 0 and each.value.is_integer() for each in weights):
        raise NotBranching(f"a reading, {name}, that is not a plain sum of counts")
    return Detection(tuple(weights), background, more[0] if more else Number(1.0))


def _causes(model: Model, reaction: Reaction) -> set[str]:
    """Return the species on whose counts a reaction depends."""
    return names_in(reaction.flux) & {*model.species} | {name for name, _ in reaction.reactants}


def _rate_per_cause(model: Model, reaction: Reaction) -> Expression | None:
    """Return the rate for each molecule of a reaction's one cause, or its whole rate if it has none."""
    causes = _causes(model, reaction)
    if len(causes) > 1 or any(order > 1 for _, order in reaction.reactants):
        return None
    rate = without_factor(Name(min(causes)), reaction.propensity) if causes else reaction.propensity
    is_free = rate and not (names_in(rate) | names_in(reaction.burst or rate)) & causes
    return rate if is_free else None


def _gene_species(model: Model) -> tuple[str, ...]:
    """Return the species whose molecules do not act independently, and those that act on them."""
    gene: set[str] = set()
    while True:
        size = len(gene)
        for reaction in model.reactions:
            if _rate_per_cause(model, reaction) is None or any(map(reaction.change, gene)):
                gene |= _causes(model, reaction)
        if len(gene) == size:
            return tuple(name for name in model.species if name in gene)


def passive_species(model: Model) -> tuple[str, ...]:
    """Return the species whose molecules only decay or turn into one other such, and affect nothing."""
    passive = {*model.hidden}
    while True:
        size = len(passive)
        for reaction in model.reactions:
            causes = _causes(model, reaction)
            made = [name for name, by in reaction.changes.items() for _ in range(min(by, 2))]
            is_its_end = _rate_per_cause(model, reaction) and used_up(reaction).keys() == causes
            if not (is_its_end and len(made) <= 1 and {*made} <= passive):
                passive -= causes
        if len(passive) == size:
            return tuple(name for name in model.hidden if name in passive)


def _poisson_starts(model: Model, molecules: Sequence[str]) -> tuple[str, ...]:
    used = set().union(*(names_in(part) for each in model.initial.values() for part in parts_of(each)))
    return tuple(
        name
        for name in molecules
        if isinstance(initial := model.initial[name], FromFamily)
        and initial.family == "poisson"
        and name not in used
        and not names_in(initial.arguments[0]) & {*model.species}
    )


class _Birth(NamedTuple):
    """A rule, before the classes are known."""

    parent: int
    rate: Expression
    successor: int | None  # what the parent itself becomes
    products: Mapping[int, int]
    burst: Expression | None

    @property
    def offspring(self) -> Counter[int]:
        """The products and the successor."""
        return Counter(self.products) + Counter([] if self.successor is None else [self.successor])


class _Rules:
    """Lists the `births` of a model. The types are the `molecules`, and then the `gene_states`."""

    def __init__(self, model: Model, gene: Sequence[str], molecules: Sequence[str]) -> None:
        self._model, self._gene = model, gene
        self._type_of = {name: kind for kind, name in enumerate(molecules)}
        self.births: list[_Birth] = []
        self.never: list[Expression] = []
        self.gene_states: dict[tuple[float, ...], int] = {}
        of_the_gene = [
            each for each in model.reactions if _causes(model, each) & {*gene} or any(map(each.change, gene))
        ]
        for reaction in (each for each in model.reactions if each not in of_the_gene):
            self._add_reaction_of_a_molecule(reaction)
        if gene:
            self._explore_the_gene(of_the_gene)
        self.counts = np.zeros((len(molecules) + len(self.gene_states), len(model.species)))
        for name, kind in self._type_of.items():
            self.counts[kind, model.species.index(name)] = 1
        for state, kind in self.gene_states.items():
            self.counts[kind, [model.species.index(name) for name in gene]] = state

    def _products(self, reaction: Reaction) -> dict[int, int]:
        return {kind: by for name, kind in self._type_of.items() if (by := reaction.change(name)) > 0}

    def _add_reaction_of_a_molecule(self, reaction: Reaction) -> None:
        rate = _rate_per_cause(self._model, reaction)
        assert rate
        parent = next((self._type_of[name] for name in _causes(self._model, reaction)), IMMIGRATION)
        survives = parent != IMMIGRATION and not used_up(reaction)
        self.births.append(
            _Birth(parent, rate, parent if survives else None, self._products(reaction), reaction.burst)
        )

    def _explore_the_gene(self, reactions: Sequence[Reaction]) -> None:
        """Find the states that the gene can reach, by breadth-first search."""
        model, gene = self._model, self._gene
        if any(each.burst and any(map(each.change, gene)) for each in reactions):
            raise NotBranching("feedback")
        values = self._test_values()
        waiting = self._first_gene_states(values)
        for state in waiting:
            parent = self._type_of_state(state)
            counts = {name: Number(count) for name, count in zip(gene, state, strict=True)}
            for reaction in reactions:
                if any(counts[name].value < needed for name, needed in reaction.reactants):
                    continue
                rate = substitute(reaction.propensity, counts)
                if not evaluate(rate, values).any():
                    if not names_in(rate) <= model.parameters.keys() - {*model.priors, *model.inputs}:
                        self.never.append(rate)
                    continue
                after = tuple(count + reaction.change(name) for name, count in zip(gene, state, strict=True))
                if after not in waiting:
                    waiting.append(after)
                burst = reaction.burst and substitute(reaction.burst, counts)
                self.births.append(
                    _Birth(parent, rate, self._type_of_state(after), self._products(reaction), burst)
                )

    def _type_of_state(self, state: tuple[float, ...]) -> int:
        kind = self.gene_states.setdefault(state, len(self._type_of) + len(self.gene_states))
        if len(self.gene_states) > MAX_GENE_STATES:
            raise NotBranching(f"feedback, or a gene with more than {MAX_GENE_STATES} states")
        return kind

    def _test_values(self) -> dict[str, np.ndarray | float]:
        model, rng = self._model, np.random.default_rng(0)
        varying = {name: 10 ** rng.uniform(-3, 6, _TEST_VALUES) for name in (*model.inputs, CLOCK)}
        drawn = {name: prior.draw(_TEST_VALUES, rng) for name, prior in model.priors.items()}
        return {**model.parameters, **varying, **drawn}

    def _first_gene_states(self, values: Mapping[str, np.ndarray | float]) -> list[tuple[float, ...]]:
        model = self._model
        used = set().union(*(names_in(part) for name in self._gene for part in parts_of(model.initial[name])))
        if used & {CLOCK, *model.inputs, *self._type_of}:
            raise NotBranching("a gene whose first state depends on the data, or on other species")
        unknown = {name: np.asarray(values[name]) for name in used & model.priors.keys()}
        try:
            listing = list_initial(model, self._gene, unknown, {}, {})
        except (OverflowError, InputError):
            raise NotBranching("feedback, or a gene with no short list of first states") from None
        states = np.column_stack([listing.columns[name] for name in self._gene])
        return list(map(tuple, np.unique(states, axis=0)[: MAX_GENE_STATES + 1].tolist()))


def _classes(births: Sequence[_Birth], is_read: np.ndarray) -> tuple[dict[int, int], list[list[int]]]:
    """Return new numbers for the types that lead to one that `is_read`, and the classes of those."""
    leads_to = np.eye(is_read.size, dtype=bool)
    for birth in (each for each in births if each.parent != IMMIGRATION):
        leads_to[birth.parent, list(birth.offspring)] = True
    for kind in range(is_read.size):  # Warshall's transitive closure
        leads_to |= leads_to[:, [kind]] & leads_to[kind]
    kept = sorted(np.flatnonzero(leads_to @ is_read).tolist(), key=lambda kind: leads_to[kind].sum())
    classes = dict.fromkeys(
        tuple(np.flatnonzero(leads_to[kind] & leads_to[:, kind]).tolist()) for kind in kept
    )
    if any(len(members) > MAX_GENE_STATES for members in classes):
        raise NotBranching(f"more than {MAX_GENE_STATES} species that turn into each other")
    return {kind: number for number, kind in enumerate(kept)}, list(map(list, classes))


def _rules(
    births: Sequence[_Birth], kept: Mapping[int, int], classes: Sequence[Sequence[int]]
) -> Iterator[Rule]:
    for birth in (each for each in births if each.parent in kept or each.parent == IMMIGRATION):
        own = next((members for members in classes if birth.parent in members), ())
        offspring = birth.offspring
        heirs = [kind for kind in offspring.elements() if kind in own]
        if len(heirs) > 1:
            raise NotBranching("a species that makes more of itself")
        others = tuple(
            (kept[kind], count) for kind, count in offspring.items() if kind in kept and kind not in own
        )
        rule = Rule(
            kept.get(birth.parent, IMMIGRATION), birth.rate, kept[heirs[0]] if heirs else None, others, None
        )
        if others:
            yield replace(rule, burst=birth.burst)
        elif birth.parent != IMMIGRATION and rule.heir != rule.parent:
            yield rule
