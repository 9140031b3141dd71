"""Fill one piece of text with the labels of its indices, and write out its sums.

With `age` at 65+, `stage` at 2 and `k` over 1..2, the parts of a text become:

    E[age, stage + 1]    E[65+,3]               a subscript, with an offset in the order of the labels
    stage - 1            2 - 1                  outside brackets, an index of whole numbers is that number
    sum(k, b[k])         ((b[1]) + (b[2]))      without the terms in which an offset leaves the range

The result is text again, which `parser.py` reads like any other. `expansion.py` is the caller.
"""

import itertools
import math
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

from ..base import limits
from ..base.errors import InputError, quoted, suggestion
from .indices import OFFSET, WHOLE_NUMBER, Indices
from .parser import NUMBER
from .subscripts import NAME, SUBSCRIPTS, split_name, with_subscripts

Positions = Mapping[str, int]  # for each index, the position of its present label

_TOKEN = re.compile(
    rf"(?P<number>{NUMBER})|(?P<sum>sum\s*\()|(?P<subscripted>{NAME}\s*{SUBSCRIPTS})"
    rf"|(?P<function>{NAME}(?=\s*(?:\(|=(?![=>]))))"  # or the name of an argument, as in rate=2
    rf"|(?P<name>{NAME})|(?P<open>\()|(?P<close>\))"
)
_SUMMED = re.compile(rf"\s*({NAME})\s*,")


class Offset(NamedTuple):
    """A subscript that is an index, moved on by some labels."""

    index_name: str
    by: int


class _Subscripted(NamedTuple):
    stem: str
    subscripts: tuple[Offset | str, ...]  # a text is one label


class _Number(NamedTuple):
    """An index outside brackets."""

    index_name: str


class _Sum(NamedTuple):
    index_name: str
    term: "Template"


_Part = str | _Subscripted | _Number | _Sum


class Template:
    """A text with indices, in parts.

    `ranges` has, for each index that it mentions and does not sum over, the positions at which no offset
    outside a sum leaves the labels.
    """

    def __init__(self, parts: Iterable[_Part], indices: Indices) -> None:
        self._parts, self._indices = list(parts), indices
        self.ranges: dict[str, range] = {}
        for offset in self._offsets():
            size = len(indices[offset.index_name])
            allowed = range(max(-offset.by, 0), min(size - offset.by, size))
            self.ranges[offset.index_name] = _overlap(self.ranges.get(offset.index_name, allowed), allowed)

    def _offsets(self) -> Iterator[Offset]:
        for part in self._parts:
            match part:
                case _Subscripted(_, subscripts):
                    yield from (each for each in subscripts if isinstance(each, Offset))
                case _Number(index):
                    yield Offset(index, 0)
                case _Sum(index, term):
                    yield from (Offset(each, 0) for each in term.ranges if each != index)

    @property
    def terms(self) -> int:
        """At most how many terms its sums have, once they are written out."""
        sums = (part for part in self._parts if isinstance(part, _Sum))
        return sum(len(self._indices[index]) * max(term.terms, 1) for index, term in sums)

    @property
    def length(self) -> int:
        """Roughly how many characters it has once it is filled."""
        total = 0
        for part in self._parts:
            match part:
                case str():
                    total += len(part)
                case _Subscripted(stem, subscripts):
                    total += len(stem) + 3 * len(subscripts)
                case _Sum(index, term):
                    total += len(self._indices[index]) * (term.length + len("() + "))
        return total

    def fits(self, positions: Positions) -> bool:
        """Return whether no offset leaves its labels at these positions."""
        return all(positions[index] in allowed for index, allowed in self.ranges.items())

    def fill(self, positions: Positions) -> str:
        """Return the text at `positions` that it `fits`."""
        filled = []
        for part in self._parts:
            match part:
                case str():
                    filled.append(part)
                case _Subscripted(stem, subscripts):
                    filled.append(
                        with_subscripts(stem, (self._label(each, positions) for each in subscripts))
                    )
                case _Number(index):
                    number = int(self._indices[index][positions[index]])
                    filled.append(f"({number})" if number < 0 else str(number))
                case _Sum(index, term):
                    every = ({**positions, index: at} for at in range(len(self._indices[index])))
                    terms = [f"({term.fill(each)})" for each in every if term.fits(each)]
                    filled.append(f"({' + '.join(terms) or 0})")
        return "".join(filled)

    def _label(self, subscript: Offset | str, positions: Positions) -> str:
        if isinstance(subscript, str):
            return subscript
        return self._indices[subscript.index_name][positions[subscript.index_name] + subscript.by]


def _overlap(first: range, second: range) -> range:
    return range(max(first.start, second.start), min(first.stop, second.stop))


class Repetitions:
    """The positions at which some templates are filled together: all for which every one of them `fits`.

    The indices in `fixed` keep their positions there. `ranges` has the others.
    """

    def __init__(self, templates: Iterable[Template], fixed: Positions) -> None:
        self._fixed = fixed
        self.ranges: dict[str, range] = {}
        for template in templates:
            for index, allowed in template.ranges.items():
                self.ranges[index] = _overlap(self.ranges.get(index, allowed), allowed)
        self._is_left_out = any(at not in self.ranges.pop(index, [at]) for index, at in fixed.items())

    @property
    def count(self) -> int:
        return 0 if self._is_left_out else math.prod(map(len, self.ranges.values()))

    def __iter__(self) -> Iterator[Positions]:
        for positions in itertools.product(*self.ranges.values()) if self.count else ():
            yield {**self._fixed, **dict(zip(self.ranges, positions, strict=True))}


class TemplateReader:
    """Reads texts as templates over one model's indices."""

    def __init__(self, indices: Indices) -> None:
        self.indices = indices
        self._labels = set().union(*indices.values())
        self._numeric = {name for name, labels in indices.items() if all(map(WHOLE_NUMBER.fullmatch, labels))}

    def expression(self, text: str) -> Template:
        """Read an expression or an equation."""
        template, end = self._up_to_closing(text, 0, depth=0)
        if template.terms > limits.EXPRESSION_TERMS:
            raise InputError(
                f"the sums in {quoted(text)} have {template.terms:,} terms, more than the limit of "
                f"{limits.EXPRESSION_TERMS:,}"
            )
        if end < len(text):
            raise InputError(f"cannot read {quoted(text)}: unexpected ')'")
        return template

    def name(self, text: str, may_have_unit: bool = False) -> Template:
        """Read a name. If it `may_have_unit`, as a column's may, brackets without an index or label stay."""
        subscripts = split_name(text)[1]
        is_a_unit = may_have_unit and not any(map(self._is_subscript, subscripts))
        if not subscripts or is_a_unit:
            return Template([text], self.indices)
        return Template([self._subscripted(text)], self.indices)

    def subscripts_of(self, name: str) -> tuple[Offset | str, ...]:
        """Return the subscripts of a name, or none if it is plain or its brackets hold a unit."""
        is_subscripted = any(map(self._is_subscript, split_name(name)[1]))
        return self._subscripted(name).subscripts if is_subscripted else ()

    def _up_to_closing(self, text: str, start: int, depth: int) -> tuple[Template, int]:
        """Read from `start` up to an unmatched closing bracket or the end. Return also where that is."""
        parts: list[_Part] = []
        copied = position = start
        open_brackets = 0
        while (token := _TOKEN.search(text, position)) and (open_brackets or token.lastgroup != "close"):
            open_brackets += (token.lastgroup == "open") - (token.lastgroup == "close")
            position = token.end()
            part: _Part
            if token.lastgroup == "subscripted":
                part = self._subscripted(token[0])
            elif token.lastgroup == "sum":
                part, position = self._sum(text, position, depth + 1)
            elif token.lastgroup == "name" and token[0] in self.indices:
                part = self._number(text, token)
            else:
                continue
            parts += [text[copied : token.start()], part]
            copied = position
        end = token.start() if token else len(text)
        return Template([*parts, text[copied:end]], self.indices), end

    def _sum(self, text: str, start: int, depth: int) -> tuple[_Sum, int]:
        """Read a sum from after its opening bracket. Return it, and the position after its closing one."""
        if depth > limits.EXPRESSION_DEPTH:
            raise InputError(f"an expression is nested deeper than the limit of {limits.EXPRESSION_DEPTH}")
        summed = _SUMMED.match(text, start)
        if not summed or summed[1] not in self.indices:
            hint = suggestion(summed[1], self.indices) if summed else ""
            raise InputError(f"in {quoted(text)}, a sum must name an index first, as in sum(k, X[k]){hint}")
        term, end = self._up_to_closing(text, summed.end(), depth)
        if end == len(text):
            raise InputError(f"cannot read {quoted(text)}: the bracket of its sum is never closed")
        if (second := _SUMMED.match(text, summed.end())) and second[1] in self.indices:
            raise InputError(f"a sum takes one index; write sum({summed[1]}, sum({second[1]}, ...))")
        return _Sum(summed[1], term), end + 1

    def _number(self, text: str, token: re.Match[str]) -> _Number:
        if token[0] not in self._numeric:
            raise InputError(
                f"in {quoted(text)}, the index {token[0]} stands outside brackets, but its labels are not "
                f"whole numbers; give them values in a parameter, such as value[{token[0]}]"
            )
        if re.search(r"[\d.]$", text[: token.start()]) or text[token.end() :].startswith("."):
            raise InputError(f"cannot read {quoted(text)}: write products with *")
        return _Number(token[0])

    def _is_subscript(self, text: str) -> bool:
        return text in self._labels or bool((found := OFFSET.fullmatch(text)) and found[1] in self.indices)

    def _subscripted(self, name: str) -> _Subscripted:
        stem, written = split_name(name)
        subscripts: list[Offset | str] = []
        for each in written:
            if not self._is_subscript(each):
                choices = [*self.indices, *itertools.chain(*dict.fromkeys(self.indices.values()))]
                hint = suggestion(each, choices) or "; the model has no section `indices`"
                raise InputError(
                    f"in {quoted(name)}, {quoted(each)} is no index, no index plus or minus a whole number, "
                    f"and no label{hint}"
                )
            if each in self._labels:
                subscripts.append(each)
            elif found := OFFSET.fullmatch(each):
                index, sign, by = found.groups()
                subscripts.append(Offset(index, int(by or 0) * (1 if sign == "+" else -1)))
        return _Subscripted(stem, tuple(subscripts))
