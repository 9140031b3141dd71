"""Find the values of the unknown parameters that the model cannot take in any state, such as a negative rate.

A prior may reach such values, as a normal one does. They count as impossible: their likelihood is zero, and
the prior is not renormalized. The conditions are read off the expressions of the rates, the noise, the
readings and the initial counts. A value that is invalid only in some states is left to the kernels. So is one
that an event sets, and an argument of a triggered event's draw, as the event may never fire.

The filters and `infer` use a `Domain` to give such values no weight and to warn of them, `simulate` to draw
again, and quadrature to end its panels at the borders.
"""

import itertools
from collections.abc import Iterator, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..base.errors import InputError
from ..base.normal import MAX_Z
from .counts import FromFamily, how_to_round, upper_end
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
)
from .model import Model
from .parser import formula
from .readings import Reading

_PRIOR_DRAWS = 100_000  # which estimate a share of the priors' mass to about 0.1%
_MIN_IMPOSSIBLE_SHARE = 1e-3  # that gets a warning: less changes the log evidence by less than its error
_MIN_EARLY_SHARE = 0.01  # of events before the start that gets a warning: more than a normal prior's far tail
# The normal quantiles, 0.01 apart, between which a border is looked for.
_BORDER_GRID = np.linspace(-MAX_Z, MAX_Z, 7401)
_BISECTIONS = 50  # which then find it to the last digit
_MAX_REDRAWS = 1000  # after which almost all of the priors' mass must be impossible
_FRACTIONAL = 1e-6  # a distance from a whole number that is beyond any rounding error


class _Rule(NamedTuple):
    """One condition that the parameters must meet."""

    holds: Expression  # in the parameters alone
    otherwise: str  # what is wrong if it does not hold, for a message


def _factors(term: Expression) -> list[Expression]:
    """Return the factors and divisors of a term, whose signs multiply to the term's sign."""
    if isinstance(term, Call) and term.function in ("*", "/"):
        return [factor for each in term.arguments for factor in _factors(each)]
    return [term]


class Domain:
    """The set of values of a model's unknown parameters that are not impossible in every state."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._parameters = {*model.parameters, *model.priors} - {*model.inputs}
        rules = itertools.chain(
            self._rules_of_reactions(), self._rules_of_distributions(), self._rules_of_draws()
        )
        distinct = dict.fromkeys(rules if model.priors else ())
        self._rules = [each for each in distinct if names_in(each.holds) & model.priors.keys()]

    def allows(self, values: Mapping[str, np.ndarray]) -> np.ndarray:
        """Return whether the model can take each point, given an array for each unknown parameter."""
        allowed = np.ones(np.broadcast_shapes(*map(np.shape, values.values())), bool)
        for rule in self._rules:
            allowed &= self._holds(rule, values)
        return allowed

    def why_not(self, values: Mapping[str, np.ndarray]) -> str:
        """Return what is wrong at some point that is not allowed."""
        return next(rule.otherwise for rule in self._rules if not self._holds(rule, values).all())

    def draw(self, names: list[str], size: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Draw `size` values of the named parameters from their priors, rejecting impossible ones."""
        drawn = {name: self.model.priors[name].draw(size, rng) for name in names}
        for _ in range(_MAX_REDRAWS):
            again = ~self.allows(drawn)
            if not again.any():
                return drawn
            for name in names:
                drawn[name][again] = self.model.priors[name].draw(int(again.sum()), rng)
        raise InputError(f"under almost all of the priors, {self._estimate_impossible_share()[1]}")

    def check(self, start: float) -> list[str]:
        """Return warnings about priors that reach impossible values, or event times before `start`.

        Raises an InputError if all of the priors' mass is impossible, or if a prior makes an initial count
        fractional.
        """
        self._check_counts_are_whole()
        return [*self._impossible_values_warning(), *self._early_event_warnings(start)]

    def borders(self, name: str) -> np.ndarray:
        """Return the values at which one parameter turns impossible, whatever the others are."""
        rules = [each for each in self._rules if names_in(each.holds) & self.model.priors.keys() == {name}]
        if not rules:
            return np.zeros(0)

        def allows(values: np.ndarray) -> np.ndarray:
            return np.all([self._holds(rule, {name: values}) for rule in rules], axis=0)

        grid = self.model.priors[name].from_normal_quantiles(_BORDER_GRID)
        changes = np.flatnonzero(np.diff(allows(grid)))
        low, high = grid[changes], grid[changes + 1]
        for _ in range(_BISECTIONS if changes.size else 0):
            middle = (low + high) / 2
            is_low = allows(middle) == allows(low)
            low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
        return high

    @property
    def entangled(self) -> list[str]:
        """The parameters that have a border which moves with another parameter's value."""
        found: set[str] = set()
        for rule in self._rules:
            names = names_in(rule.holds) & self.model.priors.keys()
            if len(names) > 1 and self._is_ever_broken(rule):
                found |= names
        return sorted(found)

    def _is_ever_broken(self, rule: _Rule) -> bool:
        return not self._holds(rule, self._prior_draws).all()

    def _check_counts_are_whole(self) -> None:
        """Refuse an initial count that uses an unknown parameter unrounded: every prior is continuous."""
        model = self.model
        for name, initial in model.initial.items():
            count = upper_end(initial)  # the count itself, or a number of trials
            if not names_in(count) & model.priors.keys() or names_in(count) & {*model.effect_variables}:
                continue
            others = dict.fromkeys([*model.species, *model.inputs], 1.0)
            values = evaluate(count, {**others, **model.parameters, **self._prior_draws})
            if np.mean(np.abs(values - np.rint(values)) > _FRACTIONAL) > 0.5:
                raise InputError(
                    f"the initial count of {name} follows a prior or a continuous random effect, so it is "
                    f"not a whole number; {how_to_round(count)}"
                )

    def _impossible_values_warning(self) -> Iterator[str]:
        share, cause = self._estimate_impossible_share()
        if share == 1:
            raise InputError(f"under all of the priors, {cause}")
        if share >= _MIN_IMPOSSIBLE_SHARE:
            yield (
                f"under {share:.1%} of the priors, {cause}; such values count as impossible, and the priors "
                "are not scaled up to make good for them"
            )

    def _early_event_warnings(self, start: float) -> Iterator[str]:
        """Warn of an event whose unknown time may lie before the start, where it would never fire."""
        model = self.model
        for event in (each for each in model.events if each.memory):
            is_past = substitute(model.variables[event.memory], model.variables)
            names = names_in(is_past)
            if not (CLOCK in names and names & model.priors.keys() and names <= {CLOCK, *self._parameters}):
                continue
            share = np.mean(evaluate(is_past, {**model.parameters, **self._prior_draws, CLOCK: start}) != 0)
            if share >= _MIN_EARLY_SHARE:
                unknown = " and ".join(sorted(names & model.priors.keys()))
                yield (
                    f"the prior of {unknown} reaches before the start: under {share:.0%} of it, the event "
                    f"{event} comes before time {start:g}, and then it never fires; give it `at_start: true` "
                    "to fire at the start instead, or give an earlier --t-start"
                )

    @cached_property
    def _prior_draws(self) -> dict[str, np.ndarray]:
        rng = np.random.default_rng(0)
        return {name: prior.draw(_PRIOR_DRAWS, rng) for name, prior in self.model.priors.items()}

    def _estimate_impossible_share(self) -> tuple[float, str]:
        """Return the share of the priors' mass that is impossible, and its main cause."""
        if not self._rules:
            return 0.0, ""
        broken = np.array([~self._holds(rule, self._prior_draws) for rule in self._rules])
        return float(broken.any(axis=0).mean()), self._rules[np.argmax(broken.sum(axis=1))].otherwise

    def _holds(self, rule: _Rule, values: Mapping[str, np.ndarray]) -> np.ndarray:
        return evaluate(rule.holds, {**self.model.parameters, **values}) != 0

    def _rules_of_reactions(self) -> Iterator[_Rule]:
        signed = {name for name, prior in self.model.priors.items() if prior.lowest < 0}
        for reaction in self.model.reactions:
            for what, term in (("rate", reaction.rate), ("noise", reaction.noise), ("burst", reaction.burst)):
                if term and not is_never_negative(sign := self._sign(term), signed):
                    holds = formula(f"1 - (x < -{ROUNDING} * size)", x=sign, size=magnitude(sign))
                    yield _Rule(holds, f"the {what} of reaction {reaction} is negative")

    def _rules_of_distributions(self) -> Iterator[_Rule]:
        """Yield a rule for each argument of each noisy reading and random initial count.

        The other arguments are taken as 1, which every family accepts.
        """
        model = self.model
        uses: list[tuple[str, Reading | FromFamily]] = [
            (f"the reading {name}", each) for name, each in model.readings.items() if not each.is_noiseless
        ]
        uses += [
            (f"the start of {name}", each)
            for name, each in model.initial.items()
            if isinstance(each, FromFamily)
        ]
        for what, use in uses:
            definition = use.distribution
            ones = dict.fromkeys(definition.argument_names(), Number(1.0))
            for name, argument in zip(ones, use.arguments, strict=True):
                holds = formula(definition.VALID, **ones | {name: self._stand_in(argument)})
                yield _Rule(holds, f"{what} does not get {definition.NEEDS}")

    def _rules_of_draws(self) -> Iterator[_Rule]:
        """Yield a rule, on its constant arguments, for each draw that is always made.

        Those are the draws of random effects and of scheduled events.
        """
        places = [(draw, draw.parameter) for draw in self.model.effect_draws]
        places += [
            (draw, f"the event {event}") for event in self.model.scheduled_events for draw in event.draws
        ]
        for draw, place in places:
            constant = {
                position: argument
                for position, argument in enumerate(draw.arguments)
                if names_in(argument) <= self._parameters
            }
            if draw.is_always_used:
                otherwise = f"{draw.family} in {place} does not get {draw.distribution.NEEDS}"
                yield _Rule(draw.distribution.valid_with(constant), otherwise)

    def _sign(self, term: Expression) -> Expression:
        """Return the factor of `term` that has only parameters if it decides the sign, or else 1."""
        ours = [each for each in _factors(term) if names_in(each) <= self._parameters]
        signed = {CLOCK, *self._parameters, *self.model.variables, *self.model.negative_inputs}
        signed -= {draw.name for draw in self.model.effect_draws} - self.model.signed_draws
        if all(each in ours or is_never_negative(each, signed) for each in _factors(term)):
            return call("*", Number(1.0), *ours)
        return Number(1.0)

    def _stand_in(self, argument: Expression) -> Expression:
        """Return an argument that has only parameters as it is, and any other as 1 or -1, by its sign."""
        if names_in(argument) <= self._parameters:
            return argument
        return formula("if(x < 0, -1, 1)", x=self._sign(argument))
