"""The centre and the curvature of a peak, from a quadratic that is fitted by regression to the log density.

Weighted moments need many effective points for each of their numbers. A regression needs little more than one
point for each, however far off the first guess is, and it averages out noise.
"""

import numpy as np
import scipy

from .pool import Pool
from .proposals import Normals
from .space import log_prior_of
from .weights import flattened, normalized

_NEAR = 1e-6  # the chance of a greater distance under the peak's law: such a point belongs to something else
_POINTS_PER_TERM = 1.25  # that a fit needs at least
_MOST_PER_TERM = 10  # the latest ones: more would add only cost
_ANY_FIT = 500  # points, that cost next to nothing
_MOST_WIDENING, _MOST_NARROWING = 3.0, 10.0  # of a deviation in one refit
_WIDEST = 1.2  # deviation, next to the prior's 1
_LONGEST_STEP = 3.0  # deviations, for each root of a parameter
_RIDGE = 1e-6  # keeps the regression solvable


def terms_of(size: int) -> int:
    return (size + 1) * (size + 2) // 2


def refitted(peak: Normals, pool: Pool) -> tuple[Normals, float]:
    """A peak is one normal law of the scores. Also the divergence of the new one from the old."""
    centre, root, size = peak.centres[0], peak.roots[0], peak.centres.shape[1]
    white = (pool.points.scores - centre) @ np.linalg.inv(root).T
    distances = np.square(white).sum(axis=1)
    reach = scipy.special.chdtri(size, _NEAR)
    near = np.flatnonzero(distances < reach)[-max(_MOST_PER_TERM * terms_of(size), _ANY_FIT) :]
    if near.size < _POINTS_PER_TERM * terms_of(size):
        return peak._replace(roots=peak.roots / 2), np.inf
    heights = pool.log_likelihood[near] + log_prior_of(pool.points.scores[near])
    # The fit should follow the posterior's mass, and not the cliffs around it, as far as the points allow.
    weights = normalized(flattened(pool.log_weights()[near] / 2, near.size))
    slope, curvature = _quadratic(white[near], heights - heights.max(), weights)

    bends, axes = np.linalg.eigh(curvature)
    bends = np.clip(bends, _MOST_WIDENING**-2, _MOST_NARROWING**2)
    step = axes @ (slope @ axes / bends)
    longest = _LONGEST_STEP * np.sqrt(size)
    step *= longest / max(np.linalg.norm(step), longest)
    turn, widths, _ = np.linalg.svd(root @ axes / np.sqrt(bends))
    new_root = turn * np.minimum(widths, _WIDEST)
    change = np.linalg.solve(new_root, np.column_stack([root, root @ step]))
    divergence = (np.square(change).sum() - size) / 2 - np.linalg.slogdet(change[:, :-1])[1]
    return peak._replace(centres=(centre + root @ step)[None], roots=new_root[None]), float(divergence)


def _quadratic(white: np.ndarray, heights: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Its gradient and its negative Hessian at 0, by weighted least squares."""
    size = white.shape[1]
    rows, columns = np.triu_indices(size)
    terms = np.column_stack([np.ones(len(white)), white, white[:, rows] * white[:, columns]])
    weighted = terms * np.sqrt(weights)[:, None]
    normal_matrix = weighted.T @ weighted + _RIDGE * np.eye(terms.shape[1])
    solution = np.linalg.solve(normal_matrix, weighted.T @ (heights * np.sqrt(weights)))
    upper = np.zeros((size, size))
    upper[rows, columns] = solution[size + 1 :]
    return solution[1 : size + 1], -(upper + upper.T)
