"""Approximate the posterior around a mode by a normal distribution, from a quadratic fit to the log density.

The quadratic is fitted by weighted least squares, in the coordinates z in which the priors are standard
normal (`space.py`). Its maximum gives the mean, and its Hessian the covariance, as in Laplace's
approximation. Estimating those as weighted moments would need many effective points for each entry. A
regression needs little more than one point for each coefficient, however far off the first guess is, and it
averages out noise.

`search.py` alternates between drawing points around a mode and fitting again here.
"""

import numpy as np
import scipy

from .pool import Pool
from .proposals import NormalMixture
from .space import log_prior_of
from .weights import flattened, normalized

_NEAR = 1e-6  # points beyond the ellipsoid that leaves out this much of the normal's mass are not fitted
_MIN_POINTS_PER_TERM = 1.25  # a fit needs this many points for each coefficient of the quadratic
_MAX_POINTS_PER_TERM = 10  # the latest ones are used: more would add only cost
_CHEAP_POINTS = 500  # the cap on points is never below this, as so few cost next to nothing
_MAX_WIDENING = 3.0  # of a standard deviation in one fit, which also covers a flat or convex direction
_MAX_NARROWING = 10.0  # likewise, so that one wild point cannot collapse it
_MAX_SD = 1.2  # a little more than the prior's 1
_MAX_STEP = 3.0  # of the centre, in standard deviations, times the square root of the number of parameters
_RIDGE = 1e-6  # keeps the regression solvable


def quadratic_terms(size: int) -> int:
    """Return the number of coefficients of a quadratic in `size` variables."""
    return (size + 1) * (size + 2) // 2


def refitted(normal: NormalMixture, pool: Pool) -> tuple[NormalMixture, float]:
    """Fit a mode's approximation, a mixture of one component, again to the pool's points near it.

    Returns the new one, and the Kullback-Leibler divergence KL(old || new). With too few points near, it is
    only narrowed, and the divergence is infinite.
    """
    centre, root = normal.centres[0], normal.roots[0]
    size = centre.size
    whitened = (pool.points.z - centre) @ np.linalg.inv(root).T
    is_near = np.square(whitened).sum(axis=1) < scipy.special.chdtri(size, _NEAR)
    max_points = max(_MAX_POINTS_PER_TERM * quadratic_terms(size), _CHEAP_POINTS)
    near = np.flatnonzero(is_near)[-max_points:]
    if near.size < _MIN_POINTS_PER_TERM * quadratic_terms(size):
        return normal._replace(roots=normal.roots / 2), np.inf
    log_densities = pool.log_likelihood[near] + log_prior_of(pool.points.z[near])
    # The square roots of the importance weights, tempered until the effective sample size is half the points,
    # make the fit follow the posterior's bulk without resting on a few points.
    weights = normalized(flattened(pool.log_weights()[near] / 2, near.size))
    gradient, curvature = _fit_quadratic(whitened[near], log_densities - log_densities.max(), weights)

    precisions, axes = np.linalg.eigh(curvature)
    precisions = np.clip(precisions, _MAX_WIDENING**-2, _MAX_NARROWING**2)
    step = axes @ (gradient @ axes / precisions)
    longest = _MAX_STEP * np.sqrt(size)
    step *= longest / max(np.linalg.norm(step), longest)
    rotation, sds, _ = np.linalg.svd(root @ axes / np.sqrt(precisions))
    new_root = rotation * np.minimum(sds, _MAX_SD)

    change = np.linalg.solve(new_root, np.column_stack([root, root @ step]))
    divergence = (np.square(change).sum() - size) / 2 - np.linalg.slogdet(change[:, :-1])[1]
    return normal._replace(centres=(centre + root @ step)[None], roots=new_root[None]), float(divergence)


def _fit_quadratic(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Regress `y` on a quadratic in the rows of `x`. Return its gradient and its negative Hessian at 0."""
    size = x.shape[1]
    rows, columns = np.triu_indices(size)
    terms = np.column_stack([np.ones(len(x)), x, x[:, rows] * x[:, columns]])
    weighted = terms * np.sqrt(weights)[:, None]
    normal_matrix = weighted.T @ weighted + _RIDGE * np.eye(terms.shape[1])
    solution = np.linalg.solve(normal_matrix, weighted.T @ (y * np.sqrt(weights)))
    upper = np.zeros((size, size))
    upper[rows, columns] = solution[size + 1 :]
    return solution[1 : size + 1], -(upper + upper.T)
