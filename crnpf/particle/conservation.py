"""Conservation laws: the few hidden counts that, with the observed ones, fix all the others."""

import functools
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from ..model.model import Model
from .state import MOST_AXES

Directions = tuple[tuple[int, ...], ...]


class Axes(NamedTuple):
    """Two particles differ by `lift` @ (their difference in `rows`)."""

    rows: np.ndarray
    lift: np.ndarray


def free_axes(model: Model, initial: np.ndarray) -> Axes | None:
    """`initial` is (hidden species, particle). None if there are too many axes to bin."""
    observed, names = len(model.observed), model.observed + model.hidden
    overwritten = {*model.resets, *(name for event in model.events for name, _ in event.assignments)}
    directions = tuple(map(tuple, model.stoichiometry(names).tolist()))
    directions += tuple(tuple(int(name == each) for name in names) for each in names if each in overwritten)
    differences = initial - initial[:, :1] if np.ptp(initial, axis=1).any() else initial[:, :0]
    while (found := _reduce(directions, observed)) is not None:
        axes, lift = found
        unexplained = (np.abs(lift @ differences[axes] - differences) > 1e-6).any(axis=0)
        if not unexplained.any():
            break
        direction = (0,) * observed + tuple(map(int, differences[:, np.argmax(unexplained)]))
        if direction in directions:  # counts so large that rounding hides the law
            return None
        directions += (direction,)
    return found


@functools.lru_cache(maxsize=256)
def _reduce(directions: Directions, observed: int) -> Axes | None:
    """Exact Gauss-Jordan elimination. Its rows that start among the hidden columns move no observed count."""
    if np.linalg.matrix_rank(np.array(directions, dtype=float)) - observed > MOST_AXES:
        return None
    waiting = [[Fraction(amount) for amount in direction] for direction in directions]
    basis: dict[int, list[Fraction]] = {}
    for column in range(len(directions[0])):
        if (found := next((row for row in waiting if row[column]), None)) is None:
            continue
        pivot = [amount / found[column] for amount in found]
        for row in (*waiting, *basis.values()):
            if factor := row[column]:
                row[:] = [
                    amount - factor * other if other else amount
                    for amount, other in zip(row, pivot, strict=True)
                ]
        if column >= observed:
            basis[column] = pivot
    if len(basis) > MOST_AXES:
        return None
    lift = np.array([row[observed:] for row in basis.values()], dtype=float)
    lift = lift.reshape(len(basis), len(directions[0]) - observed).T.copy()
    return Axes(np.array(list(basis), dtype=np.int64) - observed, lift)
