"""Where to try next: a mixture, in one chart, whose components have Student's t law along each axis.

The axes are independent. A multivariate t law would stretch them all at once, and so reach no one tail.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from .space import Points, Space
from .weights import log_sum

_NORMAL = 1e6  # degrees of freedom, at which a t law is a normal one
# Each axis loses a few draws to its tails, so with more axes the tails are lighter: about a quarter is lost.
_LEAST_FREEDOM, _FREEDOM_FOR_EACH = 4.0, 0.25
_BLOCK = 4096  # points at once, which bounds the memory
_WIDE_SHARE = 0.08  # of the draws: they guard against what the other components have missed
_WIDE_REACH = 2.0  # the deviations that the wide draws add, shared among the parameters
_EVEN_SHARE = 0.2  # is spread evenly over the components, in case a small one's mass was underestimated


class Normals(NamedTuple):
    """A mixture of normal laws."""

    shares: np.ndarray
    centres: np.ndarray
    roots: np.ndarray  # of the covariances

    def white(self, coordinates: np.ndarray) -> np.ndarray:
        """(component, point, axis), in deviations from the centre."""
        return (coordinates - self.centres[:, None]) @ np.linalg.inv(self.roots).transpose(0, 2, 1)

    def log_heights(self) -> np.ndarray:
        """Each component's share over its volume, as a column."""
        return (np.log(self.shares) - np.linalg.slogdet(self.roots)[1])[:, None]

    def log_densities(self, coordinates: np.ndarray) -> np.ndarray:
        """(component, point)"""
        constant = coordinates.shape[1] * math.log(2 * math.pi) / 2
        white = self.white(coordinates)
        return self.log_heights() - np.einsum("kni,kni->kn", white, white) / 2 - constant


def together(parts: Sequence[Normals]) -> Normals:
    return Normals(*map(np.concatenate, zip(*parts, strict=True)))


class Proposal(NamedTuple):
    chart: np.ndarray
    parts: Normals
    freedom: float

    def draw(self, space: Space, count: int, rng: np.random.Generator) -> Points:
        """Of `count` draws, those that the priors allow."""
        shares, centres, roots = self.parts
        chosen = rng.choice(shares.size, count, p=shares)
        coordinates = rng.standard_t(self.freedom, (count, space.size))
        for component in range(shares.size):
            ours = chosen == component
            coordinates[ours] = centres[component] + coordinates[ours] @ roots[component].T
        return space.at(coordinates, self.chart)[0]

    def log_density(self, points: Points) -> np.ndarray:
        """Over that of the priors, so that it is the same in every chart."""
        constant = -math.log(self.freedom) / 2 - scipy.special.betaln(0.5, self.freedom / 2)
        coordinates = points.coordinates(self.chart)
        blocks = np.array_split(coordinates, points.size // _BLOCK + 1)
        densities = np.concatenate([self._unscaled(block) for block in blocks]) + self.chart.size * constant
        return densities - points.log_priors(self.chart).sum(axis=1)

    def _unscaled(self, coordinates: np.ndarray) -> np.ndarray:
        white = self.parts.white(coordinates)
        falls = (self.freedom + 1) / 2 * np.log1p(white**2 / self.freedom).sum(axis=2)
        return log_sum(self.parts.log_heights() - falls)


def _widened(size: int) -> float:
    return 1 + _WIDE_REACH / math.sqrt(size)


def the_priors(space: Space, wide_share: float) -> Proposal:
    """The wide draws reach the tails, where most of a vague prior's useful values lie."""
    roots = np.array([1.0, _widened(space.size)])[:, None, None] * np.eye(space.size)
    parts = Normals(np.array([1 - wide_share, wide_share]), np.zeros((2, space.size)), roots)
    return Proposal(space.all_scores, parts, _NORMAL)


def around(fit: Normals, chart: np.ndarray) -> Proposal:
    """With heavier tails, which keep the weights bounded, and one wide component over all of it."""
    size = chart.size
    freedom = _LEAST_FREEDOM + _FREEDOM_FOR_EACH * size
    shares = (1 - _EVEN_SHARE) * fit.shares + _EVEN_SHARE / fit.shares.size
    bulk = Normals(
        shares * (1 - _WIDE_SHARE), fit.centres, np.array([_along_ridges(each) for each in fit.roots])
    )
    centre = fit.shares @ fit.centres
    spreads = np.concatenate([fit.roots, (fit.centres - centre)[:, :, None]], axis=2)
    root = _along_ridges(np.hstack(spreads * np.sqrt(fit.shares)[:, None, None]))
    wide = Normals(np.array([_WIDE_SHARE]), centre[None], root[None] * _widened(size))
    return Proposal(chart, together([bulk, wide]), freedom)


def _along_ridges(root: np.ndarray) -> np.ndarray:
    """A square root of the same covariance, whose axes are where a tail is likely to be.

    It is triangular, with the most correlated parameters first: so the first axis runs along their ridge, and
    an independent parameter keeps an axis to itself.
    """
    unit = root / np.linalg.norm(root, axis=1, keepdims=True)
    order = np.argsort(-np.square(unit @ unit.T).sum(axis=1), kind="stable")
    return np.linalg.qr(root[order].T).R.T[np.argsort(order)]
