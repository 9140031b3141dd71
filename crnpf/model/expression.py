"""Arithmetic expression trees. Nothing that a user writes is ever run: it is parsed into these."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..base import limits
from ..base.errors import InputError


@dataclass(frozen=True)
class Number:
    value: float


@dataclass(frozen=True)
class Name:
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


Expression = Number | Name | Call


def call(function: str, *arguments: Expression) -> Call:
    return Call(function, arguments)


def _folded(operation: Callable[..., Any]) -> Callable[..., Any]:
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


def evaluate(expression: Expression, values: Mapping[str, Any]) -> np.ndarray:
    """Evaluate with NumPy. A domain error gives NaN or infinity, for the caller to report."""
    with np.errstate(all="ignore"):
        return _evaluate(expression, values)


def _evaluate(expression: Expression, values: Mapping[str, Any]) -> np.ndarray:
    match expression:
        case Number(value):
            result: Any = value
        case Name(name):
            result = values[name]
        case Call(function, arguments):
            operation = OPERATORS.get(function) or FUNCTIONS[function][0]
            result = operation(*(_evaluate(argument, values) for argument in arguments))
    return np.asarray(result, dtype=float)


def names_in(expression: Expression) -> set[str]:
    if isinstance(expression, Call):
        return set().union(*map(names_in, expression.arguments))
    return {expression.name} if isinstance(expression, Name) else set()


def substitute(expression: Expression, replacements: Mapping[str, Expression]) -> Expression:
    if isinstance(expression, Call):
        return call(expression.function, *(substitute(each, replacements) for each in expression.arguments))
    return replacements.get(expression.name, expression) if isinstance(expression, Name) else expression


def to_text(expression: Expression) -> str:
    """Text that parses to an expression of the same value."""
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
