"""Emit kernels that draw exact binomial, Poisson, gamma, normal and uniform numbers, a block at a time.

A count with a small mean comes by inversion: probabilities are subtracted from a uniform number until it is
used up. One with a large mean comes by Hörmann's transformed rejection ("The generation of binomial random
variates", 1993), and a gamma number by Marsaglia and Tsang's method ("A simple method for generating gamma
variables", 2000).

A kernel fills a block of *places*, which are positions in its arrays. Each stage lists the places that it
leaves open in a `Worklist`, so that a rejection in one lane does not hold up the others. Tau-leaping
(`kernels/leap.py`) and the draws of events (`kernels/draws.py`) call these kernels.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from llvmlite import ir

from . import elementary
from .arrays import Integers, Reals
from .declaration import declare
from .elementary import FastStream, log_of_normal, log_ratio, stirling_error, wait_and_choice
from .lanes import BIT, INDEX, INTEGER, REAL, WIDTH, Array, Kernel, Value, Variable
from .machine import Library
from .worklist import Chosen, Worklist

BLOCK = 1024  # the most places in one call; a multiple of WIDTH
LARGE = 24.0  # the mean from which rejection costs less than inversion
SURE = 0.43  # the |u| within which the squeeze of `Hat` holds
# Rounding may leave inversion a remainder that no term will use up, so its search has two limits.
_MAX_TERMS = 128
_MIN_TERM = 1e-19
_MIN_EXPONENT = -600.0  # keeps a squared probability from underflow; one so small is rejected anyway
_GAMMA_SQUEEZE = 0.0331  # Marsaglia and Tsang's quick test accepts below 1 - this * normal^4
_TERMS_AT_ONCE = 4  # of a search, between two looks at whether it is over
_REGISTERS = 2  # side by side in a long chain of arithmetic: one would wait, and more would spill


@declare
def binomial(trials: Reals, probabilities: Reals, size: int, generators: Integers, out: Reals) -> None:
    """Write binomial counts to `out`. `size` is a multiple of WIDTH; `generators` is a FastStream's."""


@declare
def poisson(means: Reals, size: int, generators: Integers, out: Reals) -> None:
    """Write Poisson counts to `out`, as `binomial` does. The means must be finite."""


@declare
def gamma(shapes: Reals, size: int, generators: Integers, out: Reals) -> None:
    """Write gamma numbers of scale 1 to `out`, as `binomial` does. The shapes must be finite and positive."""


@declare
def normal(size: int, generators: Integers, out: Reals) -> None:
    """Write standard normal numbers to `out`, as `binomial` does."""


@declare
def uniform(size: int, generators: Integers, out: Reals) -> None:
    """Write uniform numbers to `out`, as `binomial` does. None is 0 or 1."""


SAMPLERS = (binomial, poisson, gamma, normal, uniform)


@functools.cache
def load_samplers() -> Library:
    """Compile or load the samplers. This must come before the loading of any kernel that calls them."""
    library = Library("samplers", emit_samplers)
    for sampler in SAMPLERS:
        library.export(sampler.kernel_name)
    return library


def emit_samplers(module: ir.Module) -> None:
    """Emit the kernels into `module`."""
    kernel = Kernel(module, binomial)
    _emit_counts(kernel, lambda read: _Binomial(read(kernel.given.trials), read(kernel.given.probabilities)))
    kernel = Kernel(module, poisson)
    _emit_counts(kernel, lambda read: _Poisson(read(kernel.given.means)))
    _emit_gamma(Kernel(module, gamma))
    _emit_transformed(Kernel(module, normal), elementary.normal_of)
    _emit_transformed(Kernel(module, uniform), lambda word: elementary.uniform_of(word) + 2.0**-53)


def _emit_transformed(kernel: Kernel, transform: Callable[[Value], Value]) -> None:
    """Emit a sampler that makes each number from one random word."""
    words = kernel.scratch(BLOCK, INTEGER)
    with kernel.narrowed():
        _fill(kernel, words, kernel.given.size)
    with kernel.narrowed(_REGISTERS), kernel.loop(0, kernel.given.size) as i:
        kernel.given.out[i] = transform(words[i])
    kernel.finish()


class _Candidate(NamedTuple):
    """A proposal in rejection sampling."""

    value: Value
    is_sure: Value  # a quick test, the squeeze, accepts it
    is_accepted: Callable[[], Value]  # emits the full test


class Hat(NamedTuple):
    """The envelope of transformed rejection, which lies over a Poisson or binomial distribution.

    A uniform number u from -1/2 to 1/2 proposes the count floor(at(u)), with the density 1 / slope(u). A
    count's probability times that slope is never above `ceiling / width`. Where |u| is below `SURE`, it is
    never below `floor / width`, which is the squeeze. All of this works on NumPy's arrays too, which is how a
    test checks the two bounds and so the numbers in the formulas.
    """

    centre: Value
    width: Value
    tails: Value

    @classmethod
    def around(cls, mean: Value, sd: Value, probability: Value | float) -> "Hat":
        """Return the hat for that mean and standard deviation. The `probability` is 0 for a Poisson count."""
        width = sd * 2.53 + 1.15
        return cls(mean + 0.5, width, width * 0.0248 + (probability * 0.01 - 0.0873))

    def at(self, u: Value, rest: Value) -> Value:
        """Transform u into a real-valued proposal. `rest` is 1/2 - |u|."""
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
    """Emits what inversion and rejection need to know about a vector of Poisson distributions."""

    def __init__(self, mean: Value) -> None:
        self.kernel, self.mean = mean.kernel, mean

    def outcome(self, count: Value) -> Value:
        """Emit the result that a sampled count stands for."""
        return count

    def first_terms(self) -> tuple[Value, Value, Value]:
        """Emit P(0), and the a and b of the recursion P(k) = (a / k - b) P(k - 1)."""
        return elementary.exp_in_range(-self.mean), self.mean, self.kernel.constant(0.0)

    def hat(self) -> Hat:
        return Hat.around(self.mean, self.kernel.intrinsic("sqrt", self.mean), 0.0)

    def is_possible(self, count: Value) -> Value:
        return count >= 0

    def saddle_point(self, count: Value) -> tuple[Value, Value]:
        """Emit e and v such that the count has the probability exp(e) / sqrt(2 pi v)."""
        return _saddle_point(count, self.mean)

    def candidate(self, word: Value) -> _Candidate:
        """Emit a proposal of transformed rejection, from one random word."""
        kernel = self.kernel
        hat = self.hat()
        height, u = wait_and_choice(word)
        height = height * hat.ceiling
        u = u - 0.5
        rest = 0.5 - kernel.intrinsic("fabs", u)
        count = kernel.intrinsic("floor", hat.at(u, rest))

        def is_accepted() -> Value:
            is_possible = self.is_possible(count)
            exponent, variance = self.saddle_point(
                kernel.where(is_possible, count, kernel.intrinsic("floor", self.mean))
            )
            # The test is reached <= reach * probability. Both sides are squared, which saves a root.
            reached = height * (rest * rest)
            reach = hat.width * hat.slope_times_rest_squared(rest)
            limit = reach * reach * elementary.exp_in_range(kernel.maximum(exponent * 2.0, _MIN_EXPONENT))
            return is_possible & (reached * reached * variance * (2 * math.pi) <= limit)

        return _Candidate(self.outcome(count), (rest >= 0.5 - SURE) & (height <= hat.floor), is_accepted)


class _Binomial(_Poisson):
    """Emits the same for binomial distributions. It samples the count of the rarer of the two outcomes."""

    def __init__(self, trials: Value, probability: Value) -> None:
        self.trials = trials
        self.is_mirrored = probability > 0.5
        self.probability = trials.kernel.minimum(1.0 - probability, probability)
        super().__init__(trials * self.probability)

    def outcome(self, count: Value) -> Value:
        count = self.kernel.minimum(count, self.trials)
        return self.kernel.where(self.is_mirrored, self.trials - count, count)

    def first_terms(self) -> tuple[Value, Value, Value]:
        other = 1.0 - self.probability
        odds = self.probability / other
        log_other = log_ratio(other, self.kernel.constant(1.0), -self.probability)
        return elementary.exp_in_range(self.trials * log_other), (self.trials + 1.0) * odds, odds

    def hat(self) -> Hat:
        sd = self.kernel.intrinsic("sqrt", self.mean * (1.0 - self.probability))
        return Hat.around(self.mean, sd, self.probability)

    def is_possible(self, count: Value) -> Value:
        return (count >= 0) & (count <= self.trials)

    def saddle_point(self, count: Value) -> tuple[Value, Value]:
        """Emit e and v, as for two independent Poisson counts that are conditioned on their sum."""
        exponent, variance = _saddle_point(count, self.mean)
        of_the_others, others = _saddle_point(self.trials - count, self.trials - self.mean)
        return exponent + of_the_others + stirling_error(self.trials), variance * others / self.trials


def _saddle_point(count: Value, mean: Value) -> tuple[Value, Value]:
    some = count.kernel.maximum(count, 1.0)
    excess = count - mean
    return excess - count * log_ratio(some, mean, some - mean) - stirling_error(count), some


def _emit_counts(kernel: Kernel, distribution_at: Callable[[Callable[..., Value]], _Poisson]) -> None:
    """Emit a sampler of counts, which treats the places with small and with large means in turn.

    `distribution_at(read)` gives the distributions of one vector, where `read` loads that vector from an
    argument.
    """
    given = kernel.given
    words = kernel.scratch(BLOCK + WIDTH, INTEGER)
    small, large = Worklist(kernel, BLOCK), Worklist(kernel, BLOCK)
    with kernel.narrowed():
        _fill(kernel, words, given.size)
        with kernel.loop(0, given.size) as i:
            distribution = distribution_at(lambda array: array[i])
            places = kernel.lane_numbers() + i
            given.out[i] = distribution.outcome(kernel.constant(0.0))
            # The probability of 0 is at least 1 - mean, and that settles most draws of a rare event.
            may_be_more = 1.0 - elementary.uniform_of(words[i]) <= distribution.mean
            small.append(may_be_more & (distribution.mean < LARGE), places)
            large.append(distribution.mean >= LARGE, places)
    _by_inversion(kernel, small, words, lambda chosen: distribution_at(chosen.of))
    _by_rejection(kernel, large, [words], lambda chosen, drawn: distribution_at(chosen.of).candidate(*drawn))
    kernel.finish()


def _fill(kernel: Kernel, words: Array, count: Value) -> None:
    """Emit a loop that writes `count` random words."""
    for i, word in FastStream(kernel, kernel.given.generators).words(count):
        words[i] = word


def _by_inversion(
    kernel: Kernel, places: Worklist, words: Array, distribution_at: Callable[[Chosen], _Poisson]
) -> None:
    """Emit inversion at the listed places: the count is how many terms fit under the uniform number.

    The searches have a loop of their own, as the processor cannot look past their ends to the next exp.
    """
    columns = [kernel.scratch(BLOCK + WIDTH) for _ in range(4)]
    with kernel.narrowed(_REGISTERS), places.vectors() as chosen:
        first, *ratio = distribution_at(chosen).first_terms()
        beyond = elementary.uniform_of(chosen.of(words)) - first
        for column, values in zip(columns, (beyond, first, *ratio), strict=True):
            column[chosen.position] = values
    inverses = kernel.table("inverses", [1 / k for k in range(1, _MAX_TERMS + 1)])
    with places.vectors() as chosen:
        beyond, term, a, b = (kernel.where(chosen.is_real, each[chosen.position], -1.0) for each in columns)
        left = Variable(beyond)  # the uniform number less the probabilities so far
        probability = Variable(term)
        terms = Variable(kernel.integer(0))
        # The terms at which `left` was negative, by its sign bit.
        found = Variable(kernel.constant(0, INTEGER))
        with kernel.repeat() as again:
            for _ in range(_TERMS_AT_ONCE):
                found.value += left.value.view(INTEGER) >> 63
                probability.value *= kernel.fma(a, inverses.item(terms.value), -b)
                left.value -= probability.value
                terms.value += 1
            goes_on = (left.value >= 0) & (probability.value > _MIN_TERM)
            again.value = goes_on.any() & (terms.value < _MAX_TERMS)
        columns[0][chosen.position] = (terms.value - found.value).to(INDEX).to(REAL)
    with kernel.narrowed(), places.vectors() as chosen:
        chosen.set(kernel.given.out, distribution_at(chosen).outcome(columns[0][chosen.position]))


def _by_rejection(
    kernel: Kernel,
    open_: Worklist,
    words: Sequence[Array],
    propose: Callable[[Chosen, list[Value]], _Candidate],
) -> None:
    """Emit rejection sampling at the open places, in rounds until none is left.

    Each candidate is written out at once. Those that the squeeze does not accept get the full test, and the
    next round overwrites those that fail it.
    """
    undecided = Worklist(kernel, BLOCK, len(words))
    with kernel.when(open_.count > 0), kernel.repeat() as again:
        with kernel.narrowed():
            for each in words:
                _fill(kernel, each, open_.count)
        undecided.clear()
        with kernel.narrowed(_REGISTERS), open_.vectors() as chosen:
            drawn = [each[chosen.position] for each in words]
            candidate = propose(chosen, drawn)
            chosen.set(kernel.given.out, candidate.value)
            undecided.append(chosen.is_real & ~candidate.is_sure, chosen.places, *drawn)
        open_.clear()
        with kernel.narrowed(_REGISTERS), undecided.vectors() as chosen:
            candidate = propose(chosen, [each[chosen.position] for each in undecided.extras])
            open_.append(chosen.is_real & ~candidate.is_accepted(), chosen.places)
        again.value = open_.count > 0


def _emit_gamma(kernel: Kernel) -> None:
    places = Worklist(kernel, BLOCK)
    words = [kernel.scratch(BLOCK + WIDTH, INTEGER) for _ in range(2)]
    with kernel.narrowed(), kernel.loop(0, kernel.given.size) as i:
        places.append(kernel.constant(1, BIT), kernel.lane_numbers() + i)
    _by_rejection(kernel, places, words, lambda chosen, drawn: _gamma(chosen.of(kernel.given.shapes), *drawn))
    kernel.finish()


def _gamma(shape: Value, first: Value, second: Value) -> _Candidate:
    """Emit Marsaglia and Tsang's proposal d (1 + Z / sqrt(9 d))^3, with d = shape - 1/3.

    For a shape below 1, it takes a gamma number of shape + 1 times a uniform number to the power 1 / shape.
    """
    kernel = shape.kernel
    is_small = shape < 1
    centre = kernel.where(is_small, shape + 2 / 3, shape - 1 / 3)
    z = elementary.normal_of(first)
    height, other = wait_and_choice(second)
    shift = z / kernel.intrinsic("sqrt", centre * 9.0)
    square = z * z
    root = shift + 1.0
    shrunk = Variable(kernel.constant(1.0))
    with kernel.when(is_small.any()):
        shrunk.value = kernel.where(is_small, elementary.exp(log_of_normal(1.0 - other) / shape), 1.0)

    def is_accepted() -> Value:
        # 1 - root^3 + 3 log(root), without the terms that cancel
        falls = (log_ratio(root, kernel.constant(1.0), shift) - shift) * 3.0 - shift * shift * (shift + 3.0)
        return (root > 0) & (log_of_normal(height) < square * 0.5 + centre * falls)

    is_sure = (root > 0) & (height < 1.0 - square * square * _GAMMA_SQUEEZE)
    return _Candidate(centre * root * root * root * shrunk.value, is_sure, is_accepted)
