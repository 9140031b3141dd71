"""Emit the log density of a row of readings in a given state, and its largest value over many states.

A row of the data has one reading in each column. They are independent given the state, so their log densities
add up. Both filters weight states by `row_density`. `best_row_density` gives the exact solver the largest
density in its truncation error bound, and lets the particle filter notice that no particle came near a row.
All that is known of a family comes from its `Distribution`.
"""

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
from .ranges import log_range_probability, max_log_range_probability
from .structure import Structure, value_of
from .terms import Terms

Box = Mapping[str, tuple[Value, Value]]  # the lower and the upper end of each hidden count


def at_stop(expression: Expression) -> Expression:
    """Return an expression with the clock replaced by the end of the interval.

    That is every particle's time at a stop, where the engine halts for the readings.
    """
    return substitute(expression, {CLOCK: Name(bounds.UNTIL)})


def row_density(terms: Terms, readings: Sequence[Reading]) -> Value:
    """Emit the log density of the row of readings that the constants hold, in the states of `terms`."""
    densities = [_density(terms, reading, column) for column, reading in enumerate(readings)]
    return functools.reduce(operator.add, densities)


def _density(terms: Terms, reading: Reading, column: int) -> Value:
    """Emit one column's log density, or the log probability of its range. An empty cell gives 0."""
    # A family's formula repeats its arguments many times, so those that vary between lanes (states in a SIMD
    # vector) are computed first, and enter it as mere names.
    parts = {name: at_stop(part) for name, part in reading.parts.items()}
    computed = {}
    for name, part in parts.items():
        if not terms.is_shared(part):
            computed[f"@part {name}"] = terms(part)
            parts[name] = Name(f"@part {name}")
    terms = terms.anew(**computed)
    density = terms(reading.log_density(Name(value_of(column)), parts))
    if reading.ranged:
        return density + log_range_probability(terms, reading.distribution, parts, column)
    return density


def best_row_density(terms: Terms, structure: Structure, box: Box | None = None) -> Value:
    """Emit the largest log density that the row can have in a `box` of hidden counts, or in any state.

    Each argument that depends on the hidden path is set in turn to its `Distribution.MAXIMIZERS`, within its
    range over the box. If only first arguments depend on that path, the result is a true upper bound.
    Otherwise it is an estimate, which starts from the state that `terms` has.
    """
    kernel = terms.kernel
    if box is None:
        any_count = kernel.constant(0.0), kernel.constant(LARGEST_COUNT)
        box = dict.fromkeys(structure.hidden, any_count)
    random = {*structure.hidden, *structure.random_variables}
    at_best: dict[int, Reading] = {}  # by column
    best_values: dict[str, Value] = {}
    of_ranges = []
    for column, reading in enumerate(structure.readings):
        definition = reading.distribution
        original = dict(zip(definition.argument_names(), reading.arguments, strict=True))
        varying = [name for name, argument in original.items() if names_in(argument) & random]
        if not set(varying) <= definition.MAXIMIZERS.keys():
            continue  # only a count family can lack one, and its log density is at most 0
        arguments = {name: at_stop(argument) for name, argument in original.items()}
        for name in varying:
            low, high = _range_over(box, terms, structure, original[name])
            maximizer = formula(definition.MAXIMIZERS[name], y=Name(value_of(column)), **arguments)
            best = terms.anew(**best_values)(maximizer)
            best_values[f"@best {name} {column}"] = kernel.minimum(kernel.maximum(best, low), high)
            arguments[name] = Name(f"@best {name} {column}")
        at_best[column] = Reading(reading.family, tuple(arguments.values()))
        # The family's bound on a range holds over its first argument alone. Without it, the bound is 0.
        if reading.ranged and not set(varying) & set(definition.argument_names()[1:]):
            of_ranges.append(max_log_range_probability(terms, definition, arguments, column))
    terms = terms.anew(**best_values)
    of_values = [_density(terms, reading, column) for column, reading in at_best.items()]
    return functools.reduce(operator.add, of_values + of_ranges or [kernel.constant(0.0)])


def _range_over(box: Box, terms: Terms, structure: Structure, term: Expression) -> tuple[Value, Value]:
    """Emit a lower and an upper bound on `term` over a box of counts, by interval arithmetic."""
    kernel = terms.kernel
    if names_in(term) & {*structure.random_variables}:
        return kernel.constant(-math.inf), kernel.constant(math.inf)
    box = {name: box[name] for name in sorted(names_in(term)) if name in box}
    ranges: dict[str, Value] = {}
    for name, (low, high) in box.items():
        ranges |= zip(bounds.ranged(name), (low, low, high), strict=True)
    term = substitute(at_stop(term), {name: Name(bounds.ranged(name)[0]) for name in box})
    lower, upper = (terms.anew(**ranges)(bounds.bound(side, term)) for side in bounds.SIDES)
    return kernel.maximum(lower, -math.inf), kernel.minimum(upper, math.inf)  # no bound where they are NaN
