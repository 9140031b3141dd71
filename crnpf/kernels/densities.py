"""The log density of a row of readings: in a given state, and in the best of all states."""

import functools
import math
import operator
from collections.abc import Mapping, Sequence

from ..model import bounds
from ..model.expression import CLOCK, Expression, Name, names_in, substitute
from ..model.parser import formula
from ..model.readings import Reading
from ..model.steps import LARGEST_COUNT
from ..vector.lanes import Value
from .ranges import log_chance, most_log_chance
from .structure import Structure, value_of
from .terms import Terms

Box = Mapping[str, tuple[Value, Value]]  # the least and the most of each hidden count


def at_stop(expression: Expression) -> Expression:
    """At a stop, all particles share the clock."""
    return substitute(expression, {CLOCK: Name(bounds.UNTIL)})


def row_density(terms: Terms, readings: Sequence[Reading]) -> Value:
    densities = [_density(terms, reading, column) for column, reading in enumerate(readings)]
    return functools.reduce(operator.add, densities)


def _density(terms: Terms, reading: Reading, column: int) -> Value:
    """A formula repeats its parts many times, so those that vary between lanes enter it as mere names."""
    parts = {name: at_stop(part) for name, part in reading.parts.items()}
    computed = {}
    for name, part in parts.items():
        if not terms.is_shared(part):
            computed[f"@part {name}"] = terms(part)
            parts[name] = Name(f"@part {name}")
    terms = terms.anew(**computed)
    density = terms(reading.log_density(Name(value_of(column)), parts))
    return density + log_chance(terms, reading, parts, column) if reading.ranged else density


def best_row_density(terms: Terms, structure: Structure, box: Box | None = None) -> Value:
    """Each argument that depends on the hidden path is set in turn to suit the row best, within its range.

    Where only the first does, no state in the `box`, or at all, gives a higher density. Otherwise this is an
    estimate, which starts from the state that `terms` has.
    """
    if box is None:
        any_count = terms.kernel.constant(0.0), terms.kernel.constant(LARGEST_COUNT)
        box = dict.fromkeys(structure.hidden, any_count)
    readings: list[Reading] = []
    known: dict[str, Value] = {}
    state, of_ranges = {*structure.hidden, *structure.random_variables}, []
    for column, reading in enumerate(structure.readings):
        arguments = dict(zip(reading.law.arguments, map(at_stop, reading.arguments), strict=True))
        for name, argument, likeliest in zip(
            reading.law.arguments, reading.arguments, reading.law.likeliest, strict=True
        ):
            if names_in(argument) & state:
                least, most = _range_over(box, terms, structure, argument)
                best = terms.anew(**known)(formula(likeliest, y=Name(value_of(column)), **arguments))
                arguments[name] = Name(f"@best {name} {column}")
                known[f"@best {name} {column}"] = terms.kernel.minimum(
                    terms.kernel.maximum(best, least), most
                )
        readings.append(Reading(reading.family, tuple(arguments.values())))
        if reading.ranged and not names_in(reading.arguments[-1]) & state:
            of_ranges.append(most_log_chance(terms, reading.law, arguments, column))
    return sum(of_ranges, row_density(terms.anew(**known), readings))


def _range_over(box: Box, terms: Terms, structure: Structure, term: Expression) -> tuple[Value, Value]:
    """By interval arithmetic."""
    kernel = terms.kernel
    if names_in(term) & {*structure.random_variables}:
        return kernel.constant(-math.inf), kernel.constant(math.inf)
    ranges: dict[str, Value] = {}
    for name, (low, high) in box.items():
        ranges |= zip(bounds.ranged(name), (low, low, high), strict=True)
    term = substitute(at_stop(term), {name: Name(bounds.ranged(name)[0]) for name in box})
    least, most = (terms.anew(**ranges)(bounds.bound(side, term)) for side in bounds.SIDES)
    return kernel.maximum(least, -math.inf), kernel.minimum(most, math.inf)  # no bound where they are NaN
