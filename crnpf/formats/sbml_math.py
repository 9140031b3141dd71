"""Translate SBML's MathML, as libSBML parses it, into crnpf's expression trees.

Calls of the model's own function definitions are expanded in place. Truth values are the numbers 0 and 1, so
`and` becomes a product, `or` a maximum, and `piecewise` a chain of `if`. `sbml.Translator` owns one
`MathReader`, and tells it what each symbol stands for.
"""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any

import libsbml

from ..base import limits
from ..base.errors import InputError, quoted
from ..model.expression import CLOCK, Expression, Name, Number, call, substitute
from ..model.parser import formula

_UNARY = {
    getattr(libsbml, f"AST_FUNCTION_{name.upper()}"): name
    for name in ("abs", "exp", "floor", "factorial", "sin", "cos", "tan", "sinh", "cosh", "tanh")
} | {libsbml.AST_FUNCTION_LN: "log", libsbml.AST_FUNCTION_CEILING: "ceil"}
_BINARY = {libsbml.AST_DIVIDE: "/", libsbml.AST_POWER: "^", libsbml.AST_FUNCTION_POWER: "^"}
# The operator, and its value without arguments.
_VARIADIC = {
    libsbml.AST_PLUS: ("+", 0.0),
    libsbml.AST_TIMES: ("*", 1.0),
    libsbml.AST_FUNCTION_MIN: ("min", math.nan),
    libsbml.AST_FUNCTION_MAX: ("max", math.nan),
}
_RELATIONS = {
    getattr(libsbml, f"AST_RELATIONAL_{name}"): symbol
    for name, symbol in {"LT": "<", "LEQ": "<=", "GT": ">", "GEQ": ">=", "EQ": "==", "NEQ": "!="}.items()
}
_CONSTANTS = {
    libsbml.AST_CONSTANT_E: math.e,
    libsbml.AST_CONSTANT_PI: math.pi,
    libsbml.AST_CONSTANT_TRUE: 1.0,
    libsbml.AST_CONSTANT_FALSE: 0.0,
    libsbml.AST_NAME_AVOGADRO: 6.02214179e23,  # the value that the SBML specification fixes
}
_REFUSED = {
    libsbml.AST_FUNCTION_DELAY: "delays are not supported",
    libsbml.AST_FUNCTION_RATE_OF: "rateOf is not supported",
}

Resolve = Callable[[str], Expression]  # returns the expression that a symbol stands for


def _variadic(function: str, empty: float, operands: list[Expression]) -> Expression:
    """Apply an operator to any number of operands. With none, the result is `empty`."""
    if len(operands) > 1:
        return call(function, *operands)
    return operands[0] if operands else Number(empty)


class MathReader:
    """Translates the formulas of one model, given its libSBML function definitions by id."""

    def __init__(self, functions: Mapping[str, Any]) -> None:
        self.functions = functions
        self.bodies: dict[str, Expression | None] = {}  # None marks one in progress, which detects recursion
        self.depth = 0

    def read(self, node: Any, resolve: Resolve) -> Expression:
        """Return the expression tree of a libSBML AST node, in which `resolve` has replaced each symbol."""
        if node is None:
            raise InputError("its formula is missing")
        self.depth += 1
        try:
            if self.depth > limits.EXPRESSION_DEPTH:
                raise InputError(f"a formula is nested deeper than the limit of {limits.EXPRESSION_DEPTH}")
            return self._read(node, resolve)
        finally:
            self.depth -= 1

    def _read(self, node: Any, resolve: Resolve) -> Expression:
        kind = node.getType()
        if kind in _REFUSED:
            raise InputError(_REFUSED[kind])
        if kind in _CONSTANTS or node.isNumber():
            return Number(_CONSTANTS[kind] if kind in _CONSTANTS else float(node.getValue()))
        if kind == libsbml.AST_NAME_TIME:
            return Name(CLOCK)
        if kind == libsbml.AST_NAME:
            return resolve(node.getName())
        operands = [self.read(child, resolve) for child in _children(node)]
        if kind == libsbml.AST_FUNCTION:
            return self._expand_call(node.getName(), operands)
        result = _operation(kind, operands)
        if result is None:
            name = node.getName() or node.getOperatorName()
            raise InputError(f"the function {quoted(name)} of {len(operands)} argument(s) is not supported")
        return result

    def _expand_call(self, name: str, operands: list[Expression]) -> Expression:
        """Return the body of the function definition `name`, with `operands` in place of its arguments."""
        function = self.functions.get(name)
        if function is None:
            raise InputError(f"the function {quoted(name)} is not defined")
        arguments = [function.getArgument(index).getName() for index in range(function.getNumArguments())]
        if len(arguments) != len(operands):
            raise InputError(f"the function {name} takes {len(arguments)} argument(s), not {len(operands)}")

        def argument(symbol: str) -> Expression:
            if symbol not in arguments:
                raise InputError(f"the function {name} uses {quoted(symbol)}, which is not its argument")
            return Name(symbol)

        if name not in self.bodies:
            self.bodies[name] = None
            self.bodies[name] = self.read(function.getBody(), argument)
        body = self.bodies[name]
        if body is None:
            raise InputError(f"the function {name} calls itself")
        return substitute(body, dict(zip(arguments, operands, strict=True)))


def _children(node: Any) -> list[Any]:
    """Return a node's operands, flattening the chain of pairs that libSBML makes of a long sum or product."""
    later: list[Any] = []
    while True:
        children = [node.getChild(index) for index in range(node.getNumChildren())]
        is_chain = children and node.getType() in _VARIADIC and children[0].getType() == node.getType()
        if not is_chain:
            return children + later
        node = children[0]
        later = children[1:] + later


def _operation(kind: int, operands: list[Expression]) -> Expression | None:
    """Apply the built-in MathML operator with libSBML's code `kind`, or return None if it is unsupported."""
    if kind in _VARIADIC:
        return _variadic(*_VARIADIC[kind], operands)
    if kind in _RELATIONS:
        return _variadic("*", 1.0, [call(_RELATIONS[kind], *pair) for pair in itertools.pairwise(operands)])
    truths: list[Expression] = [call("!=", operand, Number(0.0)) for operand in operands]
    match kind, operands:
        case _, [only] if kind in _UNARY:
            return call(_UNARY[kind], only)
        case _, [left, right] if kind in _BINARY:
            return call(_BINARY[kind], left, right)
        case libsbml.AST_MINUS, [only]:
            return call("negative", only)
        case libsbml.AST_MINUS, [left, right]:
            return call("+", left, call("negative", right))
        case libsbml.AST_FUNCTION_ROOT, [degree, radicand]:
            return call(
                "^", radicand, Number(0.5) if degree == Number(2.0) else call("/", Number(1.0), degree)
            )
        case libsbml.AST_FUNCTION_LOG, [base, value]:
            return (
                call("log10", value)
                if base == Number(10.0)
                else call("/", call("log", value), call("log", base))
            )
        case libsbml.AST_FUNCTION_QUOTIENT | libsbml.AST_FUNCTION_REM, [top, bottom]:
            quotient = "if(a / b < 0, ceil(a / b), floor(a / b))"
            return formula(
                quotient if kind == libsbml.AST_FUNCTION_QUOTIENT else f"a - b * {quotient}", a=top, b=bottom
            )
        case libsbml.AST_LOGICAL_IMPLIES, [premise, conclusion]:
            return formula("max(a == 0, b != 0)", a=premise, b=conclusion)
        case libsbml.AST_LOGICAL_NOT, [only]:
            return call("==", only, Number(0.0))
        case libsbml.AST_LOGICAL_AND, _:
            return _variadic("*", 1.0, truths)
        case libsbml.AST_LOGICAL_OR, _:
            return _variadic("max", 0.0, truths)
        case libsbml.AST_LOGICAL_XOR, _:
            odd: Expression = Number(0.0)
            for truth in truths:
                odd = call("!=", odd, truth)
            return odd
        case libsbml.AST_FUNCTION_PIECEWISE, _:
            # Where no piece applies and there is no `otherwise`, the value is undefined.
            result = operands[-1] if len(operands) % 2 else Number(math.nan)
            for value, condition in reversed(list(zip(operands[::2], operands[1::2], strict=False))):
                result = call("if", condition, value, result)
            return result
    return None
