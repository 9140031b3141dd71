"""Find the few hidden counts that, with the observed ones, fix all the others by conservation laws.

Two particles that have made the same observed jumps differ by a combination of reactions, and of the
differences that they started with. Gauss-Jordan elimination in exact fractions gives a basis of those
directions. Its pivots are the axes of the histogram by which `loop/binning.py` merges equal particles.
`population.py` and `batch.py` call `free_axes`.
"""

import functools
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from crnpf.model.model import Model

from .loop.state import MAX_AXES

_ROUNDING = 1e-6  # molecules; a larger difference between two particles is real

Directions = tuple[tuple[int, ...], ...]


class Axes(NamedTuple):
    """The hidden species, `rows`, that fix the others.

    Two particles differ by `lift` @ (their difference in `rows`).
    """

    rows: np.ndarray
    lift: np.ndarray


def free_axes(model: Model, initial: np.ndarray) -> Axes | None:
    """Return the axes for particles that start at `initial`, (hidden species, particle); None if too many."""
    if not model.hidden and not model.observed:
        return None
    observed, names = len(model.observed), model.observed + model.hidden
    overwritten = {*model.resets, *(name for event in model.events for name, _ in event.assignments)}
    directions = tuple(map(tuple, model.stoichiometry(names).tolist())) or ((0,) * len(names),)
    directions += tuple(tuple(int(name == each) for name in names) for each in names if each in overwritten)
    differences = initial - initial[:, :1] if np.ptp(initial, axis=1).any() else initial[:, :0]
    while (found := _reduce(directions, observed)) is not None:
        axes, lift = found
        unexplained = (np.abs(lift @ differences[axes] - differences) > _ROUNDING).any(axis=0)
        if not unexplained.any():
            break
        direction = (0,) * observed + tuple(map(int, differences[:, np.argmax(unexplained)]))
        if direction in directions:  # counts so large that rounding hides the conservation law
            return None
        directions += (direction,)
    return found


@functools.lru_cache(maxsize=256)
def _reduce(directions: Directions, observed: int) -> Axes | None:
    """Return the axes that span the `directions`, by row reduction, or None if there are too many.

    The first `observed` entries of a direction are observed counts. The reduced directions whose pivots lie
    among the hidden counts move no observed count, and give the axes.
    """
    if np.linalg.matrix_rank(np.array(directions, dtype=float)) - observed > MAX_AXES:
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
    if len(basis) > MAX_AXES:
        return None
    lift = np.array([row[observed:] for row in basis.values()], dtype=float)
    lift = lift.reshape(len(basis), len(directions[0]) - observed).T.copy()
    return Axes(np.array(list(basis), dtype=np.int64) - observed, lift)
