"""The log probability of every row of one condition, from as many circles as that takes.

Each parameter value first gets the circle that suits all the rows best. While its error is too large, the row
that adds most to it gets a circle of its own, and every row keeps its best estimate. If the same row is the
worst again, its circle gets more points. What that cannot mend, such as a row in a deep valley between two
modes or an impossible one, leaves the value *stuck*.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .evaluation import Condition, GeneratingFunction
from .inversion import Circle, Goal, Probabilities
from .tilting import USUAL_SIZE, Choice, FirstCircles, circle_for_a_row, shape_of

_NEGLIGIBLE_SHARE = 0.1  # of the error that is allowed: rows that stay within it need no further circle
_MAX_CIRCLES = 12  # for one value
_MAX_TRIES = 4  # for one row
_MAX_POINTS = 4_000_000  # of one circle
_POINTS_AT_ONCE = 80_000  # of all the values in one call of the kernel, which then stays in the cache

# Applies a function to each part of a batch, perhaps on several threads.
Map = Callable[[Callable[[Any], Probabilities], Sequence[Any]], Sequence[Probabilities]]


class Rows:
    """What is known so far of the rows of a `condition`, at the parameter values of a `function`.

    A row that `is_wanted` does not mark, as (value, row), counts as certain.

    Attributes
    ----------
    logs, errors : (value, row), as in `Probabilities`
    seconds, is_stuck : for each value
    """

    def __init__(
        self,
        function: GeneratingFunction,
        condition: Condition,
        is_wanted: np.ndarray,
        first: FirstCircles,
        goal: Goal,
        map_: Map,
    ) -> None:
        self._function, self._condition, self._goal, self._map = function, condition, goal, map_
        size = function.steps.size
        self.logs, self.errors = np.where(is_wanted, np.nan, 0.0), np.where(is_wanted, np.inf, 0.0)
        self.seconds = np.zeros(size)
        self.is_stuck = ~function.is_valid
        self._divisions = np.zeros(size, int)  # the most that each value has needed
        self._tries = np.zeros(self.logs.shape, int)  # the circles that each row has had of its own
        if (values := np.flatnonzero(function.is_valid)).size:
            self._add_circles(values, first(function, values, goal.error))

    @property
    def falls_short(self) -> np.ndarray:
        """Whether each value's error is larger than this condition's goal allows."""
        return ~(self.errors @ self._condition.copies <= self._goal.error)

    @property
    def highest(self) -> np.ndarray:
        """An upper bound on each value's log-likelihood, or NaN."""
        return (self.logs + np.where(np.isinf(self.errors), 0.0, self.errors)) @ self._condition.copies

    def improve(self, values: np.ndarray) -> None:
        """Give the worst row of each of these `values` a circle of its own, or find the value stuck."""
        condition, errors = self._condition, self.errors[values]
        # Of the rows of which nothing is known, the highest comes first.
        is_unknown = np.isinf(errors)
        highest_unknown = np.argmax(is_unknown * (1 + condition.counts.sum(axis=1)), axis=1)
        worst = np.where(
            is_unknown.any(axis=1), highest_unknown, np.argmax(errors * condition.copies, axis=1)
        )
        tries = self._tries[values, worst]
        self.is_stuck[values] |= (tries >= _MAX_TRIES) | (self._tries[values].sum(axis=1) >= _MAX_CIRCLES)
        self._tries[values, worst] += 1
        plans = np.column_stack([worst, USUAL_SIZE + tries, self._divisions[values]])
        for plan in np.unique(plans[~self.is_stuck[values]], axis=0):
            chosen = values[(plans == plan).all(axis=1) & ~self.is_stuck[values]]
            row, size, divisions = plan.tolist()
            self._add_circles(
                chosen,
                circle_for_a_row(self._function, chosen, condition, row, size, divisions, self._goal.error),
            )

    def _add_circles(self, values: np.ndarray, choice: Choice) -> None:
        self.seconds[values] += choice.seconds
        wanted = self.errors[values] * self._condition.copies.sum() > _NEGLIGIBLE_SHARE * self._goal.error
        parts = []
        for size in np.unique(choice.size).tolist():
            shape, own = shape_of(self._condition, size), np.flatnonzero(choice.size == size)
            if math.prod(shape) > _MAX_POINTS:
                self.is_stuck[values[own]] = True
                continue
            at_once = max(_POINTS_AT_ONCE // math.prod(shape), 1)
            parts += [(shape, own[first : first + at_once]) for first in range(0, own.size, at_once)]

        def solve(part: tuple[tuple[int, ...], np.ndarray]) -> Probabilities:
            shape, own = part
            with np.errstate(all="ignore"):
                circle = Circle(self._function, self._condition, shape, values[own], choice.log_radii[own])
                return circle.probabilities(wanted[own], self._goal)

        for (_, own), found in zip(parts, self._map(solve, parts), strict=True):
            self._keep_the_best(values[own], found)

    def _keep_the_best(self, values: np.ndarray, found: Probabilities) -> None:
        logs, errors = self.logs[values], self.errors[values]
        logs = np.where(np.isinf(errors), np.fmin(logs, found.logs), logs)  # the lower of two upper bounds
        self.logs[values] = np.where(found.errors < errors, found.logs, logs)
        self.errors[values] = np.fmin(errors, found.errors)
        self.seconds[values] += found.seconds
        self._divisions[values] = np.maximum(self._divisions[values], found.divisions)
        self.is_stuck[values] |= np.isnan(found.logs).all(axis=1) | (
            self.seconds[values] > self._goal.max_seconds
        )
