"""Binomial, Poisson and gamma numbers from their exact laws, for a block of places with a law each.

A small count comes by inversion. A large one comes by Hörmann's transformed rejection ("The generation of
binomial random variates", 1993), and a gamma number by Marsaglia and Tsang's ("A simple method for generating
gamma variables", 2000). Each stage packs the places that it leaves open, so none waits for another's luck.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from llvmlite import ir

from . import elementary
from .arrays import Integers, Reals
from .declaration import declare
from .elementary import FastStream, log_of_normal, log_ratio, stirling_error, wait_and_choice
from .lanes import BIT, INDEX, INTEGER, REAL, WIDTH, Array, Kernel, Value, Variable
from .machine import Library
from .worklist import Chosen, Worklist

BLOCK = 1024  # places, at most; a multiple of WIDTH
LARGE = 24.0  # the mean from which rejection costs less than inversion
SURE = 0.43  # see Hat
_LAST_TERM, _NO_CHANCE = 128, 1e-19  # rounding may leave a search a remainder that no term will use up
_TERMS_AT_ONCE = 4  # of a search, between two looks at whether it is over
_REGISTERS = 2  # side by side in a long chain of arithmetic: one would wait, and more would spill


@declare
def binomial(trials: Reals, chances: Reals, size: int, generators: Integers, out: Reals) -> None:
    """`size` is a multiple of WIDTH, and `generators` are those of a FastStream."""


@declare
def poisson(means: Reals, size: int, generators: Integers, out: Reals) -> None:
    """The means are finite."""


@declare
def gamma(shapes: Reals, size: int, generators: Integers, out: Reals) -> None:
    """Of scale 1. The shapes are finite and positive."""


SAMPLERS = (binomial, poisson, gamma)


@functools.cache
def sampler_addresses() -> np.ndarray:
    """In the order of SAMPLERS."""
    library = Library("samplers", emit_samplers)
    return np.array([library.address(each.kernel_name) for each in SAMPLERS])


def emit_samplers(module: ir.Module) -> None:
    kernel = Kernel(module, binomial)
    _emit_counts(kernel, lambda read: _Binomial(read(kernel.given.trials), read(kernel.given.chances)))
    kernel = Kernel(module, poisson)
    _emit_counts(kernel, lambda read: _Poisson(read(kernel.given.means)))
    _emit_gamma(Kernel(module, gamma))


class _Candidate(NamedTuple):
    value: Value
    is_sure: Value  # to be accepted, by a quick test
    is_accepted: Callable[[], Value]


class Hat(NamedTuple):
    """A uniform number u from -1/2 to 1/2 proposes the count `at(u)`, with a density of 1 / `slope(u)`.

    A count's chance times that slope is never above `ceiling / width`. Where |u| is below `SURE`, it is never
    below `floor / width`. Any of this works on NumPy's arrays too, which is how a test holds it to that.
    """

    centre: Value
    width: Value
    tails: Value

    @classmethod
    def around(cls, mean: Value, sd: Value, chance: Value | float) -> "Hat":
        width = sd * 2.53 + 1.15
        return cls(mean + 0.5, width, width * 0.0248 + (chance * 0.01 - 0.0873))

    def at(self, u: Value, rest: Value) -> Value:
        """`rest` is 1/2 - |u|."""
        return (self.tails * 2.0 / rest + self.width) * u + self.centre

    def slope_times_rest_squared(self, rest: Value) -> Value:
        return self.tails + self.width * (rest * rest)

    @property
    def ceiling(self) -> Value:
        return self.width * 1.125 + 1.8

    @property
    def floor(self) -> Value:
        return self.width * 1.043 - 3.8


class _Poisson:
    def __init__(self, mean: Value) -> None:
        self.kernel, self.mean = mean.kernel, mean

    def outcome(self, count: Value) -> Value:
        return count

    def first_terms(self) -> tuple[Value, Value, Value]:
        """The chance of 0; and a and b, such that each count k has a / k - b times the chance of k - 1."""
        return elementary.exp_in_range(-self.mean), self.mean, self.kernel.constant(0.0)

    def hat(self) -> Hat:
        return Hat.around(self.mean, self.kernel.intrinsic("sqrt", self.mean), 0.0)

    def is_possible(self, count: Value) -> Value:
        return count >= 0

    def saddle_point(self, count: Value) -> tuple[Value, Value]:
        """e and v, such that the count has the chance exp(e) / sqrt(2 pi v)."""
        return _saddle_point(count, self.mean)

    def candidate(self, word: Value) -> _Candidate:
        kernel, hat = self.kernel, self.hat()
        height, u = wait_and_choice(word)
        height, u = height * hat.ceiling, u - 0.5
        rest = 0.5 - kernel.intrinsic("fabs", u)
        count = kernel.intrinsic("floor", hat.at(u, rest))

        def is_accepted() -> Value:
            is_possible = self.is_possible(count)
            exponent, variance = self.saddle_point(
                kernel.where(is_possible, count, kernel.intrinsic("floor", self.mean))
            )
            reached, reach = height * (rest * rest), hat.width * hat.slope_times_rest_squared(rest)
            # Both sides are squared, which saves a root.
            most = reach * reach * elementary.exp_in_range(kernel.maximum(exponent * 2.0, -600.0))
            return is_possible & (reached * reached * variance * (2 * math.pi) <= most)

        return _Candidate(self.outcome(count), (rest >= 0.5 - SURE) & (height <= hat.floor), is_accepted)


class _Binomial(_Poisson):
    """It counts the rarer of the two outcomes."""

    def __init__(self, trials: Value, chance: Value) -> None:
        self.trials, self.is_mirrored = trials, chance > 0.5
        self.chance = trials.kernel.minimum(1.0 - chance, chance)
        super().__init__(trials * self.chance)

    def outcome(self, count: Value) -> Value:
        count = self.kernel.minimum(count, self.trials)
        return self.kernel.where(self.is_mirrored, self.trials - count, count)

    def first_terms(self) -> tuple[Value, Value, Value]:
        other = 1.0 - self.chance
        odds, log_other = self.chance / other, log_ratio(other, self.kernel.constant(1.0), -self.chance)
        return elementary.exp_in_range(self.trials * log_other), (self.trials + 1.0) * odds, odds

    def hat(self) -> Hat:
        sd = self.kernel.intrinsic("sqrt", self.mean * (1.0 - self.chance))
        return Hat.around(self.mean, sd, self.chance)

    def is_possible(self, count: Value) -> Value:
        return (count >= 0) & (count <= self.trials)

    def saddle_point(self, count: Value) -> tuple[Value, Value]:
        """That of two Poisson counts, given their sum."""
        exponent, variance = _saddle_point(count, self.mean)
        of_the_others, others = _saddle_point(self.trials - count, self.trials - self.mean)
        return exponent + of_the_others + stirling_error(self.trials), variance * others / self.trials


def _saddle_point(count: Value, mean: Value) -> tuple[Value, Value]:
    some, excess = count.kernel.maximum(count, 1.0), count - mean
    return excess - count * log_ratio(some, mean, some - mean) - stirling_error(count), some


def _emit_counts(kernel: Kernel, law_at: Callable[[Callable[..., Value]], _Poisson]) -> None:
    given, words = kernel.given, kernel.scratch(BLOCK + WIDTH, INTEGER)
    small, large = Worklist(kernel, BLOCK), Worklist(kernel, BLOCK)
    with kernel.narrowed():
        _fill(kernel, words, given.size)
        with kernel.loop(0, given.size) as i:
            law, places = law_at(lambda array: array[i]), kernel.lane_numbers() + i
            given.out[i] = law.outcome(kernel.constant(0.0))
            # The chance of 0 is at least 1 - mean, and that settles most draws of a rare event.
            may_be_more = 1.0 - elementary.uniform_of(words[i]) <= law.mean
            small.append(may_be_more & (law.mean < LARGE), places)
            large.append(law.mean >= LARGE, places)
    _by_inversion(kernel, small, words, lambda chosen: law_at(chosen.of))
    _by_rejection(kernel, large, [words], lambda chosen, drawn: law_at(chosen.of).candidate(*drawn))
    kernel.finish()


def _fill(kernel: Kernel, words: Array, count: Value) -> None:
    for i, word in FastStream(kernel, kernel.given.generators).words(count):
        words[i] = word


def _by_inversion(
    kernel: Kernel, places: Worklist, words: Array, law_at: Callable[[Chosen], _Poisson]
) -> None:
    """The searches have a loop of their own: the processor cannot see past their ends, to the next exp."""
    columns = [kernel.scratch(BLOCK + WIDTH) for _ in range(4)]
    with kernel.narrowed(_REGISTERS), places.vectors() as chosen:
        first, *ratio = law_at(chosen).first_terms()
        beyond = elementary.uniform_of(chosen.of(words)) - first
        for column, values in zip(columns, (beyond, first, *ratio), strict=True):
            column[chosen.position] = values
    inverses = kernel.table("inverses", [1 / k for k in range(1, _LAST_TERM + 1)])
    with places.vectors() as chosen:
        beyond, term, top, less = (
            kernel.where(chosen.is_real, each[chosen.position], -1.0) for each in columns
        )
        left, chance = Variable(beyond), Variable(term)
        terms, found = Variable(kernel.integer(0)), Variable(kernel.constant(0, INTEGER))
        with kernel.repeat() as again:
            for _ in range(_TERMS_AT_ONCE):
                found.value += left.value.view(INTEGER) >> 63
                chance.value *= kernel.fma(top, inverses.item(terms.value), -less)
                left.value -= chance.value
                terms.value += 1
            goes_on = (left.value >= 0) & (chance.value > _NO_CHANCE)
            again.value = goes_on.any() & (terms.value < _LAST_TERM)
        columns[0][chosen.position] = (terms.value - found.value).to(INDEX).to(REAL)
    with kernel.narrowed(), places.vectors() as chosen:
        chosen.set(kernel.given.out, law_at(chosen).outcome(columns[0][chosen.position]))


def _by_rejection(
    kernel: Kernel,
    open_: Worklist,
    words: Sequence[Array],
    propose: Callable[[Chosen, list[Value]], _Candidate],
) -> None:
    """A candidate is written out at once. If it is then rejected, the next round overwrites it."""
    doubtful = Worklist(kernel, BLOCK, len(words))
    with kernel.when(open_.count > 0), kernel.repeat() as again:
        with kernel.narrowed():
            for each in words:
                _fill(kernel, each, open_.count)
        doubtful.clear()
        with kernel.narrowed(_REGISTERS), open_.vectors() as chosen:
            drawn = [each[chosen.position] for each in words]
            candidate = propose(chosen, drawn)
            chosen.set(kernel.given.out, candidate.value)
            doubtful.append(chosen.is_real & ~candidate.is_sure, chosen.places, *drawn)
        open_.clear()
        with kernel.narrowed(_REGISTERS), doubtful.vectors() as chosen:
            candidate = propose(chosen, [each[chosen.position] for each in doubtful.extras])
            open_.append(chosen.is_real & ~candidate.is_accepted(), chosen.places)
        again.value = open_.count > 0


def _emit_gamma(kernel: Kernel) -> None:
    places, words = Worklist(kernel, BLOCK), [kernel.scratch(BLOCK + WIDTH, INTEGER) for _ in range(2)]
    with kernel.narrowed(), kernel.loop(0, kernel.given.size) as i:
        places.append(kernel.constant(1, BIT), kernel.lane_numbers() + i)
    _by_rejection(kernel, places, words, lambda chosen, drawn: _gamma(chosen.of(kernel.given.shapes), *drawn))
    kernel.finish()


def _gamma(shape: Value, first: Value, second: Value) -> _Candidate:
    """Below a shape of 1, it is one of the shape + 1, times a uniform number to the power of 1 / shape."""
    kernel, is_small = shape.kernel, shape < 1
    centre = kernel.where(is_small, shape + 2 / 3, shape - 1 / 3)
    normal, (height, other) = elementary.normal_of(first), wait_and_choice(second)
    shift, square = normal / kernel.intrinsic("sqrt", centre * 9.0), normal * normal
    root = shift + 1.0
    shrunk = kernel.where(is_small, elementary.exp(log_of_normal(1.0 - other) / shape), 1.0)

    def is_accepted() -> Value:
        # 1 - root^3 + 3 log(root), without the terms that cancel
        falls = (log_ratio(root, kernel.constant(1.0), shift) - shift) * 3.0 - shift * shift * (shift + 3.0)
        return (root > 0) & (log_of_normal(height) < square * 0.5 + centre * falls)

    is_sure = (root > 0) & (height < 1.0 - square * square * 0.0331)
    return _Candidate(centre * root * root * root * shrunk, is_sure, is_accepted)
