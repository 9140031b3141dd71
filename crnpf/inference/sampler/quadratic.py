"""Approximate the posterior around a mode by a normal distribution, from a quadratic fit to the log density.

The quadratic is fitted by weighted least squares, in the coordinates z in which the priors are standard
normal (`space.py`). Its maximum gives the mean, and its Hessian the covariance, as in Laplace's
approximation. Estimating those as weighted moments would need many effective points for each entry. A
regression needs little more than one point for each coefficient, however far off the first guess is, and it
averages out noise.

`adaptation.py` alternates between drawing points around a mode and fitting again here.
"""

import numpy as np
import scipy

from ..regression import Quadratic, divergence, quadratic_terms, with_curvature
from ..space import log_prior_of
from .pool import Pool
from .proposals import NormalMixture
from .weights import normalized, tempered

_NEAR = 1e-6  # points beyond the ellipsoid that leaves out this much of the normal's mass are not fitted
_MIN_POINTS_PER_TERM = 1.25  # a fit needs this many points for each coefficient of the quadratic
_MAX_POINTS_PER_TERM = 10  # the latest ones are used: more would add only cost
_CHEAP_POINTS = 500  # the cap on points is never below this, as so few cost next to nothing
_CHANGE_OF_AN_SD = 0.1, 3.0  # the limits in one fit, so that one wild point cannot collapse it
_SHAPE_SD = 0.3  # how far each entry of the curvature is expected to be from the last fit's, relative to 1
_MAX_SD = 1.2  # a little more than the prior's 1
_MAX_STEP = 3.0  # of the centre, in standard deviations, times the square root of the number of parameters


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
    weights = normalized(tempered(pool.log_weights()[near] / 2, near.size))
    weights /= weights.max()
    x, y = whitened[near], log_densities - log_densities.max()
    plain = Quadratic(x, y, weights)
    variance = weights @ plain.residuals**2 / plain.freedom
    fit = Quadratic(x, y, weights, shrinkage=variance / _SHAPE_SD**2)
    new_root = with_curvature(root, fit.curvature, _CHANGE_OF_AN_SD, _MAX_SD)

    in_old_sds = np.linalg.solve(root, new_root)
    step = in_old_sds @ (in_old_sds.T @ fit.gradient)  # Newton's
    longest = _MAX_STEP * np.sqrt(size)
    move = root @ step * longest / max(np.linalg.norm(step), longest)
    moved = normal._replace(centres=(centre + move)[None], roots=new_root[None])
    return moved, divergence(root, new_root, move)
