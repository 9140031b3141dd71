"""Parse text into an expression tree, by recursive descent.

The grammar, from the loosest binding to the tightest, has one method of `_Parser` for each line:

    comparison = sum [("<" | "<=" | ">" | ">=" | "==" | "!=") sum]
    sum        = product {("+" | "-") product}
    product    = signed {("*" | "/") signed}
    signed     = ("+" | "-") signed | atom [("^" | "**") signed]
    atom       = number | name ["[" labels "]"] | name "(" arguments ")" | "(" comparison ")"

Indices and sums have been written out before, by `templates.py`.

Python's own parser would not do, since `lambda` is a fine name for a rate. `parse` reads what users write,
and `formula` reads the package's own formulas.
"""

import functools
import math
import re
from collections.abc import Callable, Collection, Mapping
from types import MappingProxyType

from ..base import limits
from ..base.errors import InputError, quoted, suggestion
from .expression import COMPARISONS, FUNCTIONS, INTERNAL_FUNCTIONS, Expression, Name, Number, call, substitute
from .subscripts import SUBSCRIPTED_NAME, SUBSCRIPTS

Named = list[tuple[str, Expression]]  # the arguments of a call, each with its name, or "" if it has none
Draws = Mapping[str, Callable[[Named], Expression]]  # builds the call of each distribution that may be drawn

NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_TOKEN = re.compile(
    rf"\s*(?:(?P<number>{NUMBER})|(?P<name>{SUBSCRIPTED_NAME})"
    r"|(?P<symbol>\*\*|[<>=!]=|[-+*/^()<>,])|(?P<other>\S))"
)
_NO_DRAWS: Draws = MappingProxyType({})
_TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "÷": "/", "≤": "<=", "≥": ">="})
_MAX_CHARACTERS = 100 * limits.EXPRESSION_TERMS  # so that absurdly long text is refused before it is split
_SYNONYMS = {"ln": "log", "ceiling": "ceil"}
_ARITIES = {name: arity for name, (_, arity) in FUNCTIONS.items()} | {"pow": 2, "round": 1}
_INTERNAL_ARITIES = _ARITIES | {name: arity for name, (_, arity) in INTERNAL_FUNCTIONS.items()}


class UnknownFunction(InputError):
    """The error for a call of a function that the text may not use. `function` is its name."""

    function = ""


def parse(text: str, also: Collection[str] = (), draws: Draws = _NO_DRAWS, written: str = "") -> Expression:
    """Parse arithmetic, or raise an InputError, which quotes the text as it was `written`.

    The whole text may instead call a distribution in `also`. Those in `draws` may be called anywhere in it.
    """
    return _Parser(text, also, _ARITIES, draws, written).whole()


def parse_named(text: str, families: Collection[str], written: str = "") -> tuple[str, Named] | None:
    """Parse one call of a family whose arguments may have names, as in `gamma(2, rate=4)`.

    Returns the family, and each argument's name (empty if it has none) and tree. Returns None if the text is
    no call of one of the `families`.
    """
    head, bracket, rest = text.partition("(")
    family = re.sub(r"[\s_-]", "", head).lower()  # as in log-uniform or Half_Normal
    if not bracket or family not in families:
        return None
    parser = _Parser(f"{family}({rest}", (), _ARITIES, written=written)
    parser.position = 2  # past the family's name and the bracket
    arguments = parser.named_arguments()
    parser.expect("")
    return family, arguments


def formula(template: str, **parts: Expression) -> Expression:
    """Parse an internal formula, and put `parts` in place of its names.

    Unlike a model file, it may use `inf`, `nan` and the functions in `INTERNAL_FUNCTIONS`.
    """
    tree = _Parser(template, (), _INTERNAL_ARITIES).whole()
    return substitute(tree, {"inf": Number(math.inf), "nan": Number(math.nan), **parts})


@functools.cache
def parsed_formula(template: str) -> Expression:
    """Return `formula(template)`, which is parsed only the first time."""
    return formula(template)


def at_start(name: str) -> str:
    """Return the name that `initial(NAME)` is parsed to."""
    return f"initial({name})"


class _Parser:
    """The tokens of one text, and a position in them. `arities` has the functions that it may call."""

    def __init__(
        self,
        text: str,
        also: Collection[str],
        arities: Mapping[str, int | None],
        draws: Draws = _NO_DRAWS,
        written: str = "",
    ) -> None:
        self.text = written or text
        self.also = also
        self.draws = draws
        self.arities = arities
        if len(text) > _MAX_CHARACTERS:
            raise self.error("it is too long")
        # The odd pieces are subscripts, whose labels keep their dashes.
        pieces = re.split(f"({SUBSCRIPTS})", text.strip())
        pieces[::2] = [piece.translate(_TYPOGRAPHY) for piece in pieces[::2]]
        found = _TOKEN.finditer("".join(pieces))
        self.tokens = [(token.lastgroup, token.group().strip()) for token in found] + [("end", "")]
        self.position = 0
        self.depth = 0

    def error(self, cause: str) -> InputError:
        return InputError(f"cannot read {quoted(self.text)}: {cause}")

    def unexpected(self) -> InputError:
        kind, token = self.tokens[self.position]
        if kind == "end":
            return self.error("it ends too early")
        if token == ",":
            return self.error("unexpected ','; write decimals with a point")
        hint = "; write products with *" if kind in ("name", "number") or token == "(" else ""
        return self.error(f"unexpected {quoted(token)}{hint}")

    def take(self, *symbols: str) -> str | None:
        """Consume and return the next token if it is one of `symbols`. Otherwise return None."""
        token = self.tokens[self.position][1]
        if token not in symbols:
            return None
        self.position += 1
        return token

    def expect(self, symbol: str) -> None:
        if self.take(symbol) is None:
            raise self.unexpected()

    def whole(self) -> Expression:
        """Parse the whole text, up to its end."""
        first = self.tokens[0][1]
        if first.lower() in self.also and self.tokens[1][1] == "(":
            self.position = 2
            result: Expression = call(first.lower(), *self.arguments())
        else:
            result = self.comparison()
        self.expect("")
        return result

    def comparison(self) -> Expression:
        left = self.sum()
        return call(symbol, left, self.sum()) if (symbol := self.take(*COMPARISONS)) else left

    def sum(self) -> Expression:
        terms = [self.product()]
        while sign := self.take("+", "-"):
            terms.append(self.product() if sign == "+" else call("negative", self.product()))
        return _joined("+", terms)

    def product(self) -> Expression:
        factors = [self.signed()]
        while symbol := self.take("*", "/"):
            if symbol == "*":
                factors.append(self.signed())
            else:
                factors = [call("/", _joined("*", factors), self.signed())]
        return _joined("*", factors)

    def signed(self) -> Expression:
        self.depth += 1
        if self.depth > limits.EXPRESSION_DEPTH:
            raise self.error(f"it is nested deeper than the limit of {limits.EXPRESSION_DEPTH}")
        if sign := self.take("+", "-"):
            result = self.signed() if sign == "+" else call("negative", self.signed())
        else:
            result = self.atom()
            if self.take("^", "**"):
                result = call("^", result, self.signed())
        self.depth -= 1
        return result

    def atom(self) -> Expression:
        if self.take("("):
            inner = self.comparison()
            self.expect(")")
            return inner
        kind, token = self.tokens[self.position]
        if kind not in ("number", "name"):
            raise self.unexpected()
        self.position += 1
        if kind == "number":
            return Number(float(token))
        return self.function(token) if self.take("(") else Name(token)

    def function(self, written: str) -> Expression:
        """Parse a call, whose name and opening bracket have been consumed."""
        name = _SYNONYMS.get(written, written)
        if name == "initial":
            match self.arguments():
                case [Name(inner)] if not inner.endswith(")"):
                    return Name(at_start(inner))
            raise self.error("initial takes the name of one species or parameter")
        if name.lower() in self.draws:
            return self.draws[name.lower()](self.named_arguments())
        if name.lower() in self.also:
            raise self.error(
                f"the distribution {name} must be the whole of it, with the rest among its arguments, as in "
                "poisson(2 * N + 3)"
            )
        if name not in self.arities:
            choices = [*self.also, *self.draws, *self.arities]
            error = UnknownFunction(
                *self.error(f"unknown function {quoted(name)}{suggestion(name, choices)}").args
            )
            error.function = name
            raise error
        arguments = self.arguments()
        wanted = self.arities[name]
        if len(arguments) != (wanted or max(len(arguments), 2)):
            raise self.error(f"{written} takes {wanted or 'two or more'} argument(s), not {len(arguments)}")
        if name == "round":  # halves go up
            return call("floor", call("+", *arguments, Number(0.5)))
        return call("^" if name == "pow" else name, *arguments)

    def named_arguments(self) -> Named:
        found: Named = []
        while not found or self.take(","):
            kind, name = self.tokens[self.position]
            if kind == "name" and self.tokens[self.position + 1][1] == "=":
                self.position += 2
            elif found and found[-1][0]:
                raise self.error("an argument without a name cannot follow one with a name")
            else:
                name = ""
            found.append((name, self.comparison()))
        self.expect(")")
        return found

    def arguments(self) -> list[Expression]:
        arguments = [self.comparison()]
        while self.take(","):
            arguments.append(self.comparison())
        self.expect(")")
        return arguments


def _joined(operator: str, operands: list[Expression]) -> Expression:
    return operands[0] if len(operands) == 1 else call(operator, *operands)
