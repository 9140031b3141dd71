"""Values of the unknown parameters that the model cannot take in any state, such as a negative rate.

A prior may reach into them, as a normal one does. They count as impossible. What an event sets is
part of the state, as the event may never fire.
"""

import itertools
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..base.errors import InputError
from .counts import Random, parts_of
from .expression import (
    CLOCK,
    ROUNDING,
    Call,
    Expression,
    Number,
    call,
    evaluate,
    is_never_negative,
    magnitude,
    names_in,
    substitute,
    to_text,
)
from .laws import LAWS
from .model import Model
from .parser import formula
from .prior_laws import FARTHEST_SCORE

_SAMPLE = 100_000  # draws from the priors, which give a share to about 0.1%
_WORTH_A_NOTE = 1e-3  # of the priors: less changes the log evidence by less than its error
_OFTEN_EARLY = 0.01  # of the priors: more than the far tail of a normal one
_SEARCHED = np.linspace(-FARTHEST_SCORE, FARTHEST_SCORE, 7401)  # for a border, a hundredth of a score apart
_BISECTIONS = 50  # and then to the last digit
_MOST_REDRAWS = 1000
_WHOLE = 1e-6  # from a whole number, beyond any rounding error


class _Rule(NamedTuple):
    holds: Expression  # of the parameters alone
    otherwise: str


def _factors(term: Expression) -> list[Expression]:
    """Whose signs multiply to the term's."""
    if isinstance(term, Call) and term.function in ("*", "/"):
        return [factor for each in term.arguments for factor in _factors(each)]
    return [term]


class Domain:
    def __init__(self, model: Model) -> None:
        self.model, self._parameters = model, {*model.parameters, *model.priors} - {*model.inputs}
        rules = itertools.chain(self._of_reactions(), self._of_laws())
        distinct = dict.fromkeys(rules if model.priors else ())
        self._rules = [each for each in distinct if names_in(each.holds) & model.priors.keys()]

    def allows(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        allowed = np.ones(np.broadcast_shapes(*map(np.shape, values.values())), bool)
        for rule in self._rules:
            allowed &= self._holds(rule, values)
        return allowed

    def draw(self, names: list[str], size: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """From their priors, given that the model can take them."""
        drawn = {name: self.model.priors[name].draw(size, rng) for name in names}
        for _ in range(_MOST_REDRAWS):
            again = ~self.allows(drawn)
            if not again.any():
                return drawn
            for name in names:
                drawn[name][again] = self.model.priors[name].draw(int(again.sum()), rng)
        raise InputError(f"under almost all of the priors, {self._survey()[1]}")

    def check(self, start: float) -> list[str]:
        """Notes on what the priors reach, for data that begin at `start`. An error if all is impossible."""
        self._check_counts_are_whole()
        return [*self._impossible_share(), *self._early_events(start)]

    def borders(self, name: str) -> np.ndarray:
        """The values of one parameter at which it turns impossible, whatever the others are."""
        rules = [each for each in self._rules if names_in(each.holds) & self.model.priors.keys() == {name}]
        if not rules:
            return np.zeros(0)

        def allows(values: np.ndarray) -> np.ndarray:
            return np.all([self._holds(rule, {name: values}) for rule in rules], axis=0)

        grid = self.model.priors[name].values(_SEARCHED)
        changes = np.flatnonzero(np.diff(allows(grid)))
        low, high = grid[changes], grid[changes + 1]
        for _ in range(_BISECTIONS if changes.size else 0):
            middle = (low + high) / 2
            is_low = allows(middle) == allows(low)
            low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
        return high

    @property
    def entangled(self) -> list[str]:
        """The parameters whose border moves with another's value."""
        names = [names_in(rule.holds) & self.model.priors.keys() for rule in self._rules]
        pairs = zip(names, self._rules, strict=True)
        return sorted(set().union(*(each for each, rule in pairs if len(each) > 1 and self._cuts(rule))))

    def _cuts(self, rule: _Rule) -> bool:
        return not self._holds(rule, self._sample).all()

    def _check_counts_are_whole(self) -> None:
        """Every prior is continuous, so an initial count must round it."""
        model = self.model
        for name, law in model.initial.items():
            count, *_ = parts_of(law) or [Number(0.0)]
            if getattr(law, "family", "") == "poisson" or not names_in(count) & model.priors.keys():
                continue
            others = dict.fromkeys([*model.species, *model.inputs], 1.0)
            values = evaluate(count, {**others, **model.parameters, **self._sample})
            if np.mean(np.abs(values - np.rint(values)) > _WHOLE) > 0.5:
                raise InputError(
                    f"the initial count of {name} follows a prior, so it is not a whole number; write "
                    f"round({to_text(count)}), or poisson({to_text(count)}) for a random count of that mean"
                )

    def _impossible_share(self) -> Iterator[str]:
        share, cause = self._survey()
        if share == 1:
            raise InputError(f"under all of the priors, {cause}")
        if share >= _WORTH_A_NOTE:
            yield (
                f"under {share:.1%} of the priors, {cause}; such values count as impossible, and the priors "
                "are not scaled up to make good for them"
            )

    def _early_events(self, start: float) -> Iterator[str]:
        """An event whose time is past at the start never fires, which is seldom what such a prior means."""
        model = self.model
        for event in model.events:
            is_past = substitute(model.variables[event.memory], model.variables)
            names = names_in(is_past)
            if not (CLOCK in names and names & model.priors.keys() and names <= {CLOCK, *self._parameters}):
                continue
            share = np.mean(evaluate(is_past, {**model.parameters, **self._sample, CLOCK: start}) != 0)
            if share >= _OFTEN_EARLY:
                unknown = " and ".join(sorted(names & model.priors.keys()))
                yield (
                    f"the prior of {unknown} reaches before the start: under {share:.0%} of it, the event "
                    f"{event} comes before time {start:g}, and then it never fires; give it `at_start: true` "
                    "to fire at the start instead, or give an earlier --t-start"
                )

    @cached_property
    def _sample(self) -> dict[str, np.ndarray]:
        rng = np.random.default_rng(0)
        return {name: prior.draw(_SAMPLE, rng) for name, prior in self.model.priors.items()}

    def _survey(self) -> tuple[float, str]:
        """The share that is impossible, and its main cause."""
        if not self._rules:
            return 0.0, ""
        broken = np.array([~self._holds(rule, self._sample) for rule in self._rules])
        return float(broken.any(axis=0).mean()), self._rules[np.argmax(broken.sum(axis=1))].otherwise

    def _holds(self, rule: _Rule, values: Mapping[str, np.ndarray]) -> np.ndarray:
        return evaluate(rule.holds, {**self.model.parameters, **values}) != 0

    def _of_reactions(self) -> Iterator[_Rule]:
        signed = {name for name, prior in self.model.priors.items() if prior.lowest < 0}
        for reaction in self.model.reactions:
            for what, term in (("rate", reaction.law), ("noise", reaction.noise)):
                if term and not is_never_negative(sign := self._sign(term), signed):
                    holds = formula(f"1 - (x < -{ROUNDING} * size)", x=sign, size=magnitude(sign))
                    yield _Rule(holds, f"the {what} of reaction {reaction} is negative")

    def _of_laws(self) -> Iterator[_Rule]:
        model = self.model
        laws = [(f"the reading {name}", each.family, each.arguments) for name, each in model.readings.items()]
        for name, start in model.initial.items():
            if isinstance(start, Random):
                laws.append((f"the start of {name}", start.family, start.arguments))
        for what, family, arguments in laws:
            if law := LAWS.get(family):
                # A rule for each argument, with 1 for the others: every law takes that.
                ones = dict.fromkeys(law.arguments, Number(1.0))
                for name, argument in zip(law.arguments, arguments, strict=True):
                    holds = formula(law.valid, **ones | {name: self._stand_in(argument)})
                    yield _Rule(holds, f"{what} does not get {law.needs}")

    def _sign(self, term: Expression) -> Expression:
        """The parameters' factor of a term, where that decides its sign. Otherwise 1."""
        ours = [each for each in _factors(term) if names_in(each) <= self._parameters]
        signed = {CLOCK, *self._parameters, *self.model.variables, *self.model.negative_inputs}
        if all(each in ours or is_never_negative(each, signed) for each in _factors(term)):
            return call("*", Number(1.0), *ours)
        return Number(1.0)

    def _stand_in(self, argument: Expression) -> Expression:
        """If it depends on the state, 1 or -1 by its sign."""
        if names_in(argument) <= self._parameters:
            return argument
        return formula("if(x < 0, -1, 1)", x=self._sign(argument))
