"""Arithmetic expression trees, with their evaluation by NumPy and a little symbolic analysis.

Every rate, initial count, reading and event of a model is such a tree of `Number`, `Name` and `Call` nodes.
Nothing that a user writes is ever run as code: `parser.py` turns it into these. Trees are immutable and
hashable, so `kernels/terms.py` compiles equal subtrees once.
"""

import functools
import math
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..base import limits
from ..base.errors import InputError
from ..base.normal import normal_between


@dataclass(frozen=True)
class Number:
    """A constant."""

    value: float


@dataclass(frozen=True)
class Name:
    """A species, a parameter, the clock or a variable of the state."""

    name: str


@dataclass(frozen=True)
class Call:
    """An operator or function applied to arguments. Building one enforces the size limits."""

    function: str
    arguments: tuple["Expression", ...]
    depth: int = field(init=False, compare=False, repr=False)
    terms: int = field(init=False, compare=False, repr=False)

    def __post_init__(self) -> None:
        depth = 1 + max(getattr(argument, "depth", 0) for argument in self.arguments)
        terms = sum(getattr(argument, "terms", 1) for argument in self.arguments)
        if depth > limits.EXPRESSION_DEPTH:
            raise InputError(f"an expression is nested deeper than the limit of {limits.EXPRESSION_DEPTH}")
        if terms > limits.EXPRESSION_TERMS:
            raise InputError(f"an expression has more than the limit of {limits.EXPRESSION_TERMS:,} terms")
        object.__setattr__(self, "depth", depth)
        object.__setattr__(self, "terms", terms)

    # One subtree, such as a sum over all groups, may stand in every rate. So a node works these out only
    # once.
    @functools.cached_property
    def names(self) -> frozenset[str]:
        """The names that it uses."""
        leaves = (each.name for each in self.arguments if isinstance(each, Name))
        return frozenset(leaves).union(*(each.names for each in self.arguments if isinstance(each, Call)))

    @functools.cached_property
    def functions(self) -> frozenset[str]:
        """The operators and functions that it applies."""
        inner = (each.functions for each in self.arguments if isinstance(each, Call))
        return frozenset([self.function]).union(*inner)

    @functools.cached_property
    def _hash(self) -> int:
        return hash((self.function, self.arguments))

    def __hash__(self) -> int:
        return self._hash

    def __reduce__(self) -> tuple[type["Call"], tuple[str, tuple["Expression", ...]]]:
        return Call, (self.function, self.arguments)  # without the hash, which differs between processes


Expression = Number | Name | Call

# Names that start with @ are internal: no model file can spell them.
CLOCK = "@time"
ROUNDING = 1e-12  # of `magnitude`: how far from zero a result may be and still mean zero


_DEVIANCE_SERIES_BELOW = 0.1  # |s|, below which nine terms of the series give the last digit
_STIRLING_FROM = 100  # the n from which three terms of Stirling's series give the last digit


def call(function: str, *arguments: Expression) -> Call:
    """Return the node that applies an operator or a function to the `arguments`."""
    return Call(function, arguments)


def _folded(operation: Callable[..., Any]) -> Callable[..., Any]:
    """Extend a function of two arguments to any number, from the left."""
    return lambda *values: functools.reduce(operation, values)


def _factorial(value: Any) -> Any:
    from scipy.special import gamma

    return gamma(value + 1.0)


# A comparison is 1 or 0, and any number but 0 is true.
OPERATORS: dict[str, Callable[..., Any]] = {
    "+": _folded(np.add),
    "*": _folded(np.multiply),
    "/": np.divide,
    "^": np.power,
    "negative": np.negative,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
    "==": np.equal,
    "!=": np.not_equal,
}

COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")

# name: (implementation, number of arguments, or None for two or more)
FUNCTIONS: dict[str, tuple[Callable[..., Any], int | None]] = {
    **{
        name: (getattr(np, name), 1)
        for name in ("exp", "log", "log2", "log10", "sqrt", "abs", "floor", "ceil")
    },
    **{name: (getattr(np, name), 1) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    "factorial": (_factorial, 1),
    "min": (_folded(np.minimum), None),
    "max": (_folded(np.maximum), None),
    "if": (lambda condition, yes, no: np.where(condition != 0, yes, no), 3),
}


def _deviance(x: Any, excess: Any, log_ratio: Any) -> Any:
    """Return x log(x / m) - (x - m), from the `excess` x - m and from log(x / m).

    Near m the two terms cancel, so there it uses the series of log(x / m) = 2 atanh(s), s = (x - m) / (x +
    m).
    """
    s = excess / (x + (x - excess))
    near = s * (excess + 2 * x * s**2 * np.polyval(1 / np.arange(19, 1, -2), s**2))
    far = np.where(x > 0, x * log_ratio, 0.0) - excess
    return np.where(np.abs(s) < _DEVIANCE_SERIES_BELOW, near, far)


def _factorial_rest(n: Any) -> Any:
    """Return log(n!) - n log(n) + n, which stays small however large n is."""
    from scipy.special import gammaln, xlogy

    stirling = np.log(2 * np.pi * n) / 2 + (1 / 12 - (1 / 360 - 1 / (1260 * n**2)) / n**2) / n
    return np.where(n < _STIRLING_FROM, gammaln(n + 1) - xlogy(n, n) + n, stirling)


def _normal_tail_quantile(log_probability: Any) -> Any:
    """Return the z at which a standard normal Z has log P(Z > z) = `log_probability`."""
    from scipy.special import ndtri_exp

    return -ndtri_exp(log_probability)


# Functions that internal formulas may use, and model files may not. `formulas.py` describes them.
INTERNAL_FUNCTIONS: dict[str, tuple[Callable[..., Any], int | None]] = {
    "deviance": (_deviance, 3),
    "factorial_rest": (_factorial_rest, 1),
    "normal_between": (normal_between, 3),
    "normal_tail_quantile": (_normal_tail_quantile, 1),
}


def evaluate(expression: Expression, values: Mapping[str, Any]) -> np.ndarray:
    """Evaluate an expression to an array of floats, given numbers or arrays for its names.

    A domain error gives NaN or infinity, for the caller to report.
    """
    with np.errstate(all="ignore"):
        return _evaluate(expression, values)


def _evaluate(expression: Expression, values: Mapping[str, Any]) -> np.ndarray:
    match expression:
        case Number(value):
            result: Any = value
        case Name(name):
            result = values[name]
        case Call("log", (Call("factorial", (argument,)),)):
            from scipy.special import gammaln

            result = gammaln(_evaluate(argument, values) + 1)
        case Call(function, arguments):
            operation = (
                OPERATORS.get(function) or (FUNCTIONS.get(function) or INTERNAL_FUNCTIONS[function])[0]
            )
            result = operation(*(_evaluate(argument, values) for argument in arguments))
    return np.asarray(result, dtype=float)


def names_in(expression: Expression) -> set[str]:
    """Return the set of names that an expression uses."""
    if isinstance(expression, Call):
        return set(expression.names)
    return {expression.name} if isinstance(expression, Name) else set()


def substitute(expression: Expression, replacements: Mapping[str, Expression]) -> Expression:
    """Return the expression with each name in `replacements` replaced by its tree."""
    if isinstance(expression, Call):
        if replacements.keys().isdisjoint(expression.names):
            return expression
        return call(expression.function, *(substitute(each, replacements) for each in expression.arguments))
    return replacements.get(expression.name, expression) if isinstance(expression, Name) else expression


def subterms(expression: Expression) -> Iterator[Expression]:
    """Yield the expression and every node within it, parents first."""
    yield expression
    for argument in getattr(expression, "arguments", ()):
        yield from subterms(argument)


def magnitude(expression: Expression) -> Expression:
    """Return an expression for the size of the terms that this one adds and subtracts.

    The rounding error of the result is about that size times the machine precision, however small the result
    is.
    """
    match expression:
        case Call("+" | "*" as function, arguments):
            return call(function, *map(magnitude, arguments))
        case Call("negative", (argument,)):
            return magnitude(argument)
        case Call("/", (top, bottom)):
            return call("/", magnitude(top), call("abs", bottom))
        case Call("if", (condition, yes, no)):
            return call("if", condition, magnitude(yes), magnitude(no))
        case Call("min" | "max", arguments):
            return call("max", *map(magnitude, arguments))
        case Call("log", _):
            return call("+", call("abs", expression), Number(1.0))
    return call("abs", expression)


def subtracts(expression: Expression) -> bool:
    """Return whether terms may cancel in the expression, so that a true 0 can come out slightly off."""
    return any(
        term.value < 0 if isinstance(term, Number) else getattr(term, "function", "") in ("negative", "log")
        for term in subterms(expression)
    )


def is_never_negative(expression: Expression, signed: Collection[str]) -> bool:
    """Return whether its form shows an expression never to be negative, if only `signed` names are."""
    match expression:
        case Number(value):
            return value >= 0
        case Name(name):
            return name not in signed
        case Call("+" | "*" | "/" | "min" | "max" | "floor" | "ceil" | "tanh" | "sinh", arguments):
            return all(is_never_negative(each, signed) for each in arguments)
        case Call("^", (base, _)):
            return is_never_negative(base, signed)
        case Call("if", (_, yes, no)):
            return is_never_negative(yes, signed) and is_never_negative(no, signed)
    return expression.function in (*COMPARISONS, "exp", "abs", "sqrt", "cosh")


def evaluate_cleanly(expression: Expression, values: Mapping[str, Any]) -> np.ndarray:
    """Evaluate an expression, with exactly 0 where it is zero but for rounding, as 0.3 - 0.1 * 3 is."""
    result = evaluate(expression, values)
    if not subtracts(expression):
        return result
    return np.where(np.abs(result) < ROUNDING * evaluate(magnitude(expression), values), 0.0, result)


def affine(expression: Expression, name: str) -> tuple[Expression, Expression] | None:
    """Return the slope and the intercept of an expression in `name`, or None if it is not plainly linear."""
    if name not in names_in(expression):
        return Number(0.0), expression
    if not isinstance(expression, Call):
        return Number(1.0), Number(0.0)
    function, arguments = expression.function, expression.arguments
    varying = [index for index, argument in enumerate(arguments) if name in names_in(argument)]
    if function in ("+", "negative"):
        lines = [line for argument in arguments if (line := affine(argument, name))]
        if len(lines) == len(arguments):
            slopes, intercepts = zip(*lines, strict=True)
            return call(function, *slopes), call(function, *intercepts)
    elif (function == "*" and len(varying) == 1) or (function == "/" and varying == [0]):
        position = varying[0]
        before, after = arguments[:position], arguments[position + 1 :]
        if line := affine(arguments[position], name):
            slope, intercept = line
            return call(function, *before, slope, *after), call(function, *before, intercept, *after)
    return None


def to_text(expression: Expression) -> str:
    """Return text that parses to an expression of the same value."""
    match expression:
        case Number(value):
            if math.isnan(value):
                return "(0 / 0)"
            return f"({math.copysign(1, value):g} / 0)" if math.isinf(value) else repr(float(value))
        case Name(name):
            return name
        case Call("negative", (argument,)):
            return f"-{_operand(argument)}"
        case Call(function, arguments) if function in OPERATORS:
            return f" {function} ".join(map(_operand, arguments))
    return f"{expression.function}({', '.join(map(to_text, expression.arguments))})"


def _operand(expression: Expression) -> str:
    text = to_text(expression)
    loose = text.startswith("-") or (isinstance(expression, Call) and expression.function in OPERATORS)
    return f"({text})" if loose else text
