"""The `Distribution` type: all that crnpf knows about a family of probability distributions.

A model file names a family in four places: a reading's measurement model, a prior, a random initial count,
and a draw in an event. `families.py` defines each family once, as a subclass, and says which of the first
three uses it has. Any of those can be drawn. All other code asks the definition, and never tests its name.

The parts in capitals are mostly *formulas*: text in the syntax of model files, which may name the arguments
and `inf`. A density may also name `y` and `magnitude`, and a range's probability `low`, `high`, `strict` and
`magnitude`. A formula is evaluated with NumPy, and for a reading it is also compiled into the kernels, so the
two cannot disagree. The methods are plain NumPy.
"""

import enum
import inspect
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, ClassVar, TypeVar

import numpy as np

from ..base.errors import InputError, quoted
from .censoring import Range, counts_in
from .expression import Expression, Number, evaluate, names_in
from .parser import formula, parsed_formula

Dimensions = int | tuple[int, ...]
_Argument = TypeVar("_Argument")

RECIPROCAL = "rate"  # the one synonym that stands for 1 over an argument
# The random numbers that compiled code can draw (`vector/samplers.py`), each with its number of arguments.
VARIATES = {"uniform": 0, "normal": 0, "gamma": 1, "poisson": 1, "binomial": 2}

# In a sum over a falling tail, a term whose logarithm is this far below the sum's is the last that counts.
NEGLIGIBLE_LOG_TERM = 45.0
_COUNTS_AT_ONCE = 64  # in such a sum with NumPy, whose arrays have this many entries for each state
_RESERVED_NAMES = {"y", "magnitude", *Range._fields}  # in the formulas of a reading


class Variate:
    """A step of a family's `DRAW` that is one of the VARIATES, with a formula for each of its arguments.

    The uniform number lies in (0, 1), the normal one is standard, and the gamma one has the scale 1.
    """

    def __init__(self, sampler: str, *arguments: str) -> None:
        if VARIATES.get(sampler) != len(arguments):
            raise TypeError(f"there is no variate {sampler} of {len(arguments)} argument(s)")
        self.sampler, self.arguments = sampler, arguments


class Use(enum.Enum):
    """A place in a model file where a family may be named."""

    READING = "a reading"
    PRIOR = "a prior"
    INITIAL_COUNT = "an initial count"


class Kind(enum.Enum):
    """What sort of value a family gives."""

    COUNTS = enum.auto()  # whole numbers from 0 on; the density is a probability
    CONTINUOUS = enum.auto()
    NOISELESS = enum.auto()  # the first argument itself


class Scale(enum.Enum):
    """The transformation of a parameter under which its prior is evenly spread or bell-shaped."""

    LINEAR = enum.auto()
    LOG = enum.auto()
    LOGIT = enum.auto()


@dataclass(frozen=True)
class Distribution:
    """A subclass is a family, whose fields are its arguments. An instance is one member, or an array of them.

    A part without a default must be given if the family's uses need it, or `check_definition` raises.
    Override IS_POINT_MASS, PRIOR_VALID and COUNT_ARGUMENTS wherever they apply, since no check can tell that
    they are missing. The other defaults are right for any family, and are overridden only to be faster or
    tighter. Methods and formulas need be right only for valid arguments.
    """

    # Every use.
    KIND: ClassVar[Kind]
    SUPPORT: ClassVar[tuple[str, str]]  # formulas for the two ends
    VALID: ClassVar[str]  # a formula that is not 0 where the arguments are valid, limiting cases included
    NEEDS: ClassVar[str]  # the same in words, to follow "needs" or "with" in a message
    MEAN: ClassVar[str]
    # The formula for the log density at `y`. It is not consulted above the support. A family that is only a
    # prior may override `log_density` instead.
    LOG_DENSITY: ClassVar[str]
    # How compiled code draws a value, in named steps. Each is a `Variate` or a formula, and may name the
    # arguments and the steps before it. The last is the value.
    DRAW: ClassVar[Mapping[str, Variate | str]]
    # The arguments that mean nothing without each other, such as two ends. They are checked only together.
    CHECKED_TOGETHER: ClassVar[tuple[str, ...]] = ()

    # Readings.
    # For an argument, the formula for its value that maximizes the density at `y`, given the other arguments.
    # An entry declares that the density is unimodal in that argument, so that over an interval it is largest
    # at the point nearest to this value. That gives the exact solver its bound on the density. The first
    # argument's entry must be exact; the others may be rough, as the bound counts as an estimate whenever
    # they depend on the state. A count family may leave arguments out. If one of those depends on the state,
    # the bound is a probability of 1: exact solves are then slower, and the particle filter warns too readily
    # that no particle came near the data.
    MAXIMIZERS: ClassVar[Mapping[str, str]] = {}
    # The formula for the log probability of a censored observation, from `low` to `high` and without those
    # ends if `strict`. A count family may leave it empty, and its densities are then summed.
    LOG_RANGE_PROBABILITY: ClassVar[str] = ""
    MAX_LOG_RANGE_PROBABILITY: ClassVar[str] = "0"  # an upper bound on that, whatever the first argument is
    # Declares that the densities only fall beyond the mean, and far out nearly geometrically, so that a sum
    # of them may stop early. Otherwise a sum runs to the end of the support, which must then be finite.
    FALLS_BEYOND_MEAN: ClassVar[bool] = False
    IS_POINT_MASS: ClassVar[str] = "0"  # a formula that is not 0 where a continuous family degenerates

    # Priors.
    SCALE: ClassVar[Scale]  # on which quadrature spaces its nodes
    PRIOR_VALID: ClassVar[str] = "1"  # what a prior needs beyond VALID, such as a spread that is not 0
    PRIOR_NEEDS: ClassVar[str] = ""  # in words, if NEEDS does not say it
    IS_FLAT: ClassVar[bool] = False  # it is uniform on its scale, between two ends that the user chose
    MAY_BE_INFINITE: ClassVar[tuple[str, ...]] = ()  # its arguments that need not be finite
    SYNONYMS: ClassVar[Mapping[str, str]] = {}  # other names for arguments; "rate" stands for a reciprocal

    # Initial counts. The first argument must be the one that grows in proportion to the system's size.
    COUNT_ARGUMENTS: ClassVar[tuple[str, ...]] = ()  # those that must be whole numbers
    ARGUMENT_LIMITS: ClassVar[Mapping[str, int]]  # each of the others must lie from 0 to this

    @classmethod
    def family_name(cls) -> str:
        """Return the name in model files, which is the class's in lower case."""
        return cls.__name__.lower()

    @classmethod
    def argument_names(cls) -> tuple[str, ...]:
        return tuple(each.name for each in fields(cls))

    @classmethod
    def signature(cls) -> str:
        """Return how to write the family, such as `binomial(n, p)`."""
        return f"{cls.family_name()}({', '.join(cls.argument_names())})"

    @classmethod
    def in_order(cls, given: Sequence[tuple[str, _Argument]], how: str) -> list[tuple[_Argument, bool]]:
        """Put arguments in order, each with whether it was given by its reciprocal, as a rate.

        They are `given` as (name, value). Those that go by position have an empty name, and come first. `how`
        tells the user how to write the family, in the InputError for any other arguments.
        """
        names = cls.argument_names()
        if len(given) != len(names):
            raise InputError(how)
        found: dict[str, tuple[_Argument, bool]] = {}
        for position, (written, value) in enumerate(given):
            name = cls.SYNONYMS.get(written, written) or names[position]
            if name not in names:
                others = f"; it also takes {', '.join(cls.SYNONYMS)}" if cls.SYNONYMS else ""
                raise InputError(f"{cls.family_name()} has no argument {quoted(written)}: {how}{others}")
            if name in found:
                raise InputError(f"its {name} is given twice: {how}")
            found[name] = value, written == RECIPROCAL
        return [found[name] for name in names]

    @classmethod
    def valid_with(cls, known: Mapping[int, Expression]) -> Expression:
        """Return an expression that is 0 if the arguments `known`, by position, are invalid.

        The others are taken as 1, which every family accepts, unless they are CHECKED_TOGETHER.
        """
        names = cls.argument_names()
        if any(names.index(name) not in known for name in cls.CHECKED_TOGETHER):
            return Number(1.0)
        return cls.tree(cls.VALID, [known.get(position, Number(1.0)) for position in range(len(names))])

    @classmethod
    def is_continuous(cls) -> bool:
        return cls.KIND is Kind.CONTINUOUS

    @classmethod
    def has_upper_end(cls) -> bool:
        return cls.SUPPORT[1] != "inf"

    @classmethod
    def log_density_formula(cls) -> str:
        """Return `LOG_DENSITY`, extended with -inf above the support."""
        if cls.has_upper_end():
            return f"if(y > ({cls.SUPPORT[1]}), -inf, {cls.LOG_DENSITY})"
        return cls.LOG_DENSITY

    @classmethod
    def tree(cls, template: str, arguments: Collection[Expression]) -> Expression:
        """Return one of the family's formulas as an expression, with `arguments` in place of their names."""
        return formula(template, **dict(zip(cls.argument_names(), arguments, strict=True)))

    def evaluate(self, template: str, **others: Any) -> np.ndarray:
        """Evaluate one of the family's formulas at these arguments. `others` gives further names."""
        arguments = {name: getattr(self, name) for name in self.argument_names()}
        return evaluate(parsed_formula(template), arguments | others)

    def draw(self, rng: np.random.Generator, dimensions: Dimensions) -> np.ndarray:
        """Draw an array of values, to whose `dimensions` the arguments broadcast. It has no default."""
        raise NotImplementedError

    def log_density(self, values: Any, magnitude: Any = 0.0) -> np.ndarray:
        """Return the log density at `values`, which are not below the support.

        `magnitude` sets the rounding error in the first argument (see `expression.magnitude`), within which a
        point mass counts as met.
        """
        return self.evaluate(self.log_density_formula(), y=values, magnitude=magnitude)

    def log_range_probability(self, cell: Range, magnitude: Any = 0.0) -> np.ndarray:
        """Return the log probability of one censored observation, as `kernels/ranges.py` does."""
        if self.LOG_RANGE_PROBABILITY:
            return self.evaluate(self.LOG_RANGE_PROBABILITY, magnitude=magnitude, **cell._asdict())
        first, last = counts_in(cell)
        return self.log_probability_of_counts(float(first), float(last))

    def log_probability_of_counts(self, first: float, last: float) -> np.ndarray:
        """Return log P(first <= Y <= last) for a count family, by summing. `last` may be infinite."""
        is_valid = self.evaluate(self.VALID) != 0
        mean = self.evaluate(self.MEAN)
        upper_ends = np.where(is_valid, self.evaluate(self.SUPPORT[1]), -1.0)
        last = min(last, upper_ends.max(initial=-1.0))
        shape = np.broadcast_shapes(*(np.shape(getattr(self, name)) for name in self.argument_names()))
        total = np.full(shape, -np.inf)
        while first <= last:
            counts = np.arange(first, min(first + _COUNTS_AT_ONCE, last + 1))
            terms = self.log_density(counts.reshape(-1, *[1] * len(shape)))
            terms = np.where(is_valid, terms, -np.inf)
            total = np.logaddexp(total, np.logaddexp.reduce(terms, axis=0))
            may_add_more = is_valid & ((counts[-1] <= mean) | (terms[-1] > total - NEGLIGIBLE_LOG_TERM))
            if self.FALLS_BEYOND_MEAN and not may_add_more.any():
                break
            first += _COUNTS_AT_ONCE
        return total

    def draw_as_prior(self, rng: np.random.Generator, size: int) -> np.ndarray:
        """Draw `size` values of an unknown parameter."""
        return self.draw(rng, size)

    def log_prior_density(self, values: np.ndarray) -> np.ndarray:
        """Return `log_density` for a prior, whose arguments are plain numbers and never a limiting case.

        The sampler calls this often, so a family with a long formula may override it with a shorter way.
        """
        return self.log_density(values)

    def normal_quantiles(self, values: np.ndarray) -> np.ndarray:
        """Return z with Phi(z) = F(value), accurately in both tails. A prior must define it.

        F is the family's distribution function, and Phi is the standard normal one.
        """
        raise NotImplementedError

    def from_normal_quantiles(self, z: np.ndarray) -> np.ndarray:
        """Return the quantiles at the probabilities Phi(z). A prior must define it."""
        raise NotImplementedError

    def in_scipy(self) -> Any:
        """Return the same distribution as a frozen one of `scipy.stats`. A prior must define it."""
        raise NotImplementedError

    def tail_distance(self, minus_log_threshold: float) -> np.ndarray:
        """Return a distance from the mean beyond which each tail holds at most exp(-minus_log_threshold).

        An initial count must define it, as the exact solver lists the counts within that distance.
        """
        raise NotImplementedError


_REQUIRED_OF_ALL = ("KIND", "SUPPORT", "VALID", "NEEDS", "MEAN", "draw")
_REQUIRED = {
    Use.READING: ("LOG_DENSITY", "DRAW"),
    Use.PRIOR: ("DRAW", "SCALE", "normal_quantiles", "from_normal_quantiles", "in_scipy"),
    Use.INITIAL_COUNT: ("LOG_DENSITY", "DRAW", "ARGUMENT_LIMITS", "tail_distance"),
}


def check_definition(family: type[Distribution], uses: Collection[Use]) -> None:
    """Raise a TypeError if a family lacks a part that its `uses` need, or has a faulty formula."""

    def require(holds: object, what: str) -> None:
        if not holds:
            raise TypeError(f"the distribution {family.__name__} {what}")

    def defines(part: str) -> bool:
        return inspect.getattr_static(family, part, None) is not vars(Distribution).get(part)

    for part in _REQUIRED_OF_ALL:
        require(defines(part), f"must define {part}")
    for use in uses:
        for part in _REQUIRED[use]:
            require(defines(part), f"must define {part} to be {use.value}")
    require(defines("LOG_DENSITY") or defines("log_density"), "must define LOG_DENSITY or log_density")

    arguments = set(family.argument_names())
    of_the_arguments = [*family.SUPPORT, family.VALID, family.PRIOR_VALID, family.MEAN, family.IS_POINT_MASS]
    of_a_value = [getattr(family, "LOG_DENSITY", "0"), *family.MAXIMIZERS.values()]
    of_a_range = [family.LOG_RANGE_PROBABILITY or "0", family.MAX_LOG_RANGE_PROBABILITY]
    steps = getattr(family, "DRAW", {})
    of_a_draw = [each for step in steps.values() for each in getattr(step, "arguments", [step])]
    for templates, others in (
        (of_a_draw, tuple(steps)),
        (of_the_arguments, ()),
        (of_a_value, ("y", "magnitude")),
        (of_a_range, (*Range._fields, "magnitude")),
    ):
        names = set().union(*(names_in(parsed_formula(template)) for template in templates))
        unknown = sorted(names - arguments - set(others))
        require(not unknown, f"has formulas with the unknown names {unknown}")

    is_count = family.KIND is Kind.COUNTS
    if Use.READING in uses:
        require(not arguments & _RESERVED_NAMES, f"cannot call an argument any of {sorted(_RESERVED_NAMES)}")
        require(family.MAXIMIZERS.keys() <= arguments, "has MAXIMIZERS for what is no argument")
        require(
            is_count or family.MAXIMIZERS.keys() == arguments, "must give MAXIMIZERS for all its arguments"
        )
        can_be_summed = is_count and (family.has_upper_end() or family.FALLS_BEYOND_MEAN)
        require(
            family.LOG_RANGE_PROBABILITY or can_be_summed,
            "must define LOG_RANGE_PROBABILITY, unless it gives counts and has a finite SUPPORT or "
            "FALLS_BEYOND_MEAN",
        )
    if Use.PRIOR in uses:
        require(family.KIND is Kind.CONTINUOUS, "must be continuous to be a prior")
    if Use.INITIAL_COUNT in uses:
        require(is_count, "must give counts to be an initial count")
        checked = {*family.COUNT_ARGUMENTS, *family.ARGUMENT_LIMITS}
        require(checked == arguments, "must list each argument in COUNT_ARGUMENTS or ARGUMENT_LIMITS")
    if uses and not family.CHECKED_TOGETHER:
        # The checks of a model put 1 in the place of any argument whose value is not yet known.
        require(family(*[1.0] * len(arguments)).evaluate(family.VALID), "must accept 1 for all its arguments")
