"""Interpolate a log-likelihood between the nodes of a lattice, with an estimate of the error.

However sharp the likelihood of a random effect is, its logarithm is mostly close to a polynomial of low
degree. So a few solves give it at many more nodes. The method is Newton's divided differences, on the nearest
nodes first. The last two terms estimate the error, which is thus that of a polynomial with two degrees fewer.
`lattice.py` solves at any node where that estimate is too large.
"""

import numpy as np

# The distances of the nodes that may be used, in spacings; the nearest first.
OFFSETS = np.array([sign * distance for distance in range(1, 12, 2) for sign in (1, -1)])
_MIN_NODES, _MAX_NODES = 4, 10  # with more, those on one side would amplify the solver's own errors


def interpolate(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the value at each point and its error, from the `values` around it, as (OFFSETS, point).

    Values that are not finite are passed over. The error is infinite unless both neighbours have one.
    """
    is_known = np.isfinite(values)
    nearest = np.argsort(~is_known, axis=0, kind="stable")[:_MAX_NODES]
    positions = OFFSETS[nearest]
    differences = np.take_along_axis(np.where(is_known, values, np.nan), nearest, axis=0)
    total, product, last_term = differences[0], np.ones(values.shape[1]), differences[0]
    best, least_error = total, np.full(values.shape[1], np.inf)
    for degree in range(1, _MAX_NODES):
        differences = np.diff(differences, axis=0) / (positions[degree:] - positions[:-degree])
        product = product * -positions[degree - 1]
        term = differences[0] * product
        total, error, last_term = total + term, np.abs(term) + np.abs(last_term), term
        is_better = (error < least_error) & (degree + 1 >= _MIN_NODES)
        best, least_error = np.where(is_better, total, best), np.where(is_better, error, least_error)
    return best, np.where(is_known[:2].all(axis=0), least_error, np.inf)
