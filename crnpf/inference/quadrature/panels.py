"""The quadrature nodes along one parameter: Gauss-Legendre panels, split until the posterior is resolved.

The panels are even on a scale that suits the prior: linear, logarithmic or logistic. The posterior masses at
a panel's 12 nodes give the Legendre series of the density there, and the size of its last two terms says
whether the panel is fine enough. Panels are also added where the posterior presses against the tail of an
unbounded prior. `grid.py` takes the product of these axes.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy
from numpy.polynomial import legendre
from numpy.typing import ArrayLike

from crnpf.model.distribution import Scale
from crnpf.model.expression import names_in, subterms
from crnpf.model.model import Model
from crnpf.model.priors import Prior
from crnpf.model.time_dependence import STEPS

ORDER = 12  # nodes in a panel
_POINTS, _WEIGHTS = legendre.leggauss(ORDER)
# From a panel's masses to the Legendre series of its density.
_TO_SERIES = legendre.legvander(_POINTS, ORDER - 1) * (np.arange(ORDER) + 0.5)
_FINE = np.linspace(-1, 1, 65)[1:]  # the points of a panel between which quantiles are interpolated
_TO_CUMULATIVE = legendre.legval(_FINE, legendre.legint(_TO_SERIES.T, lbnd=-1))

# The last two terms of a panel's series, as a share of the whole mass. The rule is exact for twice
# as many terms, so its own error is about the square of this.
ROUGHNESS = 3e-3
ROUGHNESS_IF_DISCONTINUOUS = 2e-5  # across a discontinuity, the error is as large as the roughness itself
_TAIL = 1e-8  # the prior mass beyond each end of the first panels
_MIN_PANELS = 3  # for a prior that is not flat: one for its bulk, and one for each tail
_MEETS = 1e-8  # a border within this share of a panel from an edge is taken to lie on it
_MAX_WIDTH_RATIO = 4.5  # of a panel to its neighbour: two halvings apart, with a margin for rounding
_PRESSING = 1e-6  # if an outermost node has this share of the posterior, a panel is added beyond it


class _Scale(NamedTuple):
    """A transformation of the parameter, in which the panels are even."""

    position: Callable[[np.ndarray], np.ndarray]
    value: Callable[[np.ndarray], np.ndarray]
    stretch: Callable[[np.ndarray], np.ndarray]  # d value / d position, as a function of the value
    ends: tuple[float, float]  # past these, numbers no longer tell values apart


_LINEAR = _Scale(np.asarray, np.asarray, np.ones_like, (-np.inf, np.inf))
_LOGARITHMIC = _Scale(np.log, np.exp, np.asarray, (-690.0, 690.0))
_LOGISTIC = _Scale(
    lambda values: scipy.special.logit(values),
    lambda positions: scipy.special.expit(positions),
    lambda values: values * (1 - values),
    (-690.0, 25.0),
)
_SCALES = {Scale.LINEAR: _LINEAR, Scale.LOG: _LOGARITHMIC, Scale.LOGIT: _LOGISTIC}


class Axis:
    """The panels for one parameter, with at least this many `nodes`.

    A panel is split if the last two terms of its Legendre series exceed `roughness`. The likelihood has a
    discontinuity at each of the `borders`, so a panel ends there.
    """

    def __init__(
        self, prior: Prior, nodes: int, roughness: float = ROUGHNESS, borders: ArrayLike = ()
    ) -> None:
        self.prior, self.roughness = prior, roughness
        self.scale = _SCALES[prior.scale]
        panels = max(-(-nodes // ORDER), 1 if prior.is_flat else _MIN_PANELS)
        with np.errstate(divide="ignore"):
            support = self.scale.position(np.array([prior.lowest, prior.highest]))
        self._outermost = np.clip(support, *self.scale.ends)
        bulk = np.clip(self.scale.position(np.array(prior.span(_TAIL))), *self._outermost)
        # A flat prior, and one that is truncated in or near its bulk, has its outer edge at the end.
        reaches_end = prior.is_flat | (np.abs(support - bulk) < np.ptp(bulk) / panels)
        low, high = np.where(reaches_end, support, bulk)
        self._borders = self.scale.position(np.asarray(borders, float))
        self.edges = self._with_borders(np.linspace(low, high, panels + 1))

    def _with_borders(self, edges: np.ndarray) -> np.ndarray:
        """Return the `edges` of the panels, with the borders that lie between them added."""
        gaps = np.abs(self._borders[:, None] - edges).min(axis=1)
        is_new = (
            (gaps > _MEETS * np.diff(edges).min()) & (edges[0] < self._borders) & (self._borders < edges[-1])
        )
        return np.union1d(edges, self._borders[is_new])

    def _across_panels(self, points: np.ndarray) -> np.ndarray:
        spread = self.edges[:-1, None] + np.diff(self.edges)[:, None] * (points + 1) / 2
        return self.scale.value(spread.ravel())

    @property
    def size(self) -> int:
        return ORDER * (self.edges.size - 1)

    @property
    def nodes(self) -> np.ndarray:
        return self._across_panels(_POINTS)

    @property
    def widths(self) -> np.ndarray:
        """The quadrature weight of each node."""
        return np.outer(np.diff(self.edges) / 2, _WEIGHTS).ravel() * self.scale.stretch(self.nodes)

    @property
    def log_prior_mass(self) -> np.ndarray:
        """The log of the prior mass that each node stands for.

        A vague prior can have half its mass past the ends of the scale. The outer nodes stand for that too.
        """
        logs = self._log_mass_of_panels()
        for end, sign in ((0, 1), (-1, -1)):
            if self.edges[end] == self.scale.ends[end]:
                normal_quantile = self.prior.normal_quantiles(self.scale.value(self.edges[end]))
                logs[end] = np.logaddexp(logs[end], scipy.special.log_ndtr(sign * normal_quantile))
        return logs

    def _log_mass_of_panels(self) -> np.ndarray:
        return np.log(self.widths) + self.prior.log_density(self.nodes)

    def refine(self, masses: np.ndarray) -> bool:
        """Improve the panels for posteriors with these `masses`, as (posterior, node).

        Return whether they changed.
        """
        masses = masses * np.exp(self._log_mass_of_panels() - self.log_prior_mass)
        series = masses.reshape(len(masses), -1, ORDER) @ _TO_SERIES
        rough = np.abs(series[..., -2:]).sum(axis=-1).max(axis=0) > self.roughness
        edges = self._split(self.edges, rough)
        if not self.prior.is_flat:  # data can pull the posterior beyond the prior's bulk
            presses = masses[:, [0, -1]].max(axis=0) > _PRESSING
            beyond = np.clip(2 * self.edges[[0, -1]] - self.edges[[1, -2]], *self._outermost)
            edges = self._with_borders(np.union1d(edges, beyond[presses]))
        # A peak can hide between the nodes of a wide panel next to narrow ones.
        while (wide := self._wider_than_neighbours(np.diff(edges))).any():
            edges = self._split(edges, wide)
        changed, self.edges = edges.size > self.edges.size, edges
        return changed

    def halve_panels(self) -> None:
        self.edges = self._split(self.edges, np.ones(self.edges.size - 1, bool))

    @staticmethod
    def _split(edges: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        return np.union1d(edges, ((edges[:-1] + edges[1:]) / 2)[chosen])

    @staticmethod
    def _wider_than_neighbours(widths: np.ndarray) -> np.ndarray:
        padded = np.pad(widths, 1, mode="edge")
        return widths > _MAX_WIDTH_RATIO * np.minimum(padded[:-2], padded[2:])

    def quantiles(self, masses: np.ndarray, levels: tuple[float, ...]) -> np.ndarray:
        """Return the quantiles of a posterior with these `masses` at the nodes, by integrating its series."""
        panels = masses.reshape(-1, ORDER)
        before = np.cumsum(panels.sum(axis=1)) - panels.sum(axis=1)
        cumulative = np.maximum.accumulate((panels @ _TO_CUMULATIVE + before[:, None]).ravel())
        return np.interp(levels, cumulative, self._across_panels(_FINE))


def discontinuous_parameters(model: Model) -> list[str]:
    """Return the unknown parameters along which the likelihood may be discontinuous."""
    steps = [
        term
        for each in model.expressions
        for term in subterms(each)
        if getattr(term, "function", "") in STEPS
    ]
    return [name for name in model.priors if any({name, f"@{name}"} & names_in(step) for step in steps)]
