"""The two coordinates in which the sampler can see a parameter.

Its *score* makes the prior a standard normal law, however vague or bounded that is. Its *plain* coordinate
is its logarithm, or its value if that can be negative: there, a ridge on which a product or a ratio of
rates is constant is straight. A *chart* says for each parameter whether it is plain.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from ...model.prior_laws import FARTHEST_SCORE, log_normal_density
from ...model.priors import LEAST_VALUE, MOST_VALUE, Prior


class Points(NamedTuple):
    """Each part is (point, parameter)."""

    values: np.ndarray
    scores: np.ndarray
    plain: np.ndarray
    log_plain_prior: np.ndarray  # infinite where the plain coordinate has run out of digits

    @property
    def size(self) -> int:
        return len(self.values)

    def take(self, chosen: np.ndarray) -> "Points":
        return Points(*(part[chosen] for part in self))

    def coordinates(self, chart: np.ndarray) -> np.ndarray:
        return np.where(chart, self.plain, self.scores)

    def log_priors(self, chart: np.ndarray) -> np.ndarray:
        """The density of each coordinate. It is infinite where no draw in that chart can land."""
        of_scores = np.where(np.abs(self.scores) < FARTHEST_SCORE, log_normal_density(self.scores), np.inf)
        return np.where(chart, self.log_plain_prior, of_scores)


def log_prior_of(scores: np.ndarray) -> np.ndarray:
    return log_normal_density(scores).sum(axis=-1)


def joined(parts: Sequence[Points]) -> Points:
    return Points(*map(np.concatenate, zip(*parts, strict=True)))


class Space:
    def __init__(self, priors: Iterable[Prior]) -> None:
        self.priors = list(priors)
        self.size = len(self.priors)
        self.all_scores = np.zeros(self.size, bool)

    def at(self, coordinates: np.ndarray, chart: np.ndarray) -> tuple[Points, np.ndarray]:
        """The points that the priors allow, and which of the `coordinates` those are."""
        columns = [
            _column(prior, column, is_plain)
            for prior, column, is_plain in zip(self.priors, coordinates.T, chart, strict=True)
        ]
        points = Points(*map(np.column_stack, zip(*columns, strict=True)))
        allowed = np.isfinite(points.log_priors(chart)).all(axis=1)
        return points.take(allowed), allowed


def _column(prior: Prior, coordinates: np.ndarray, is_plain: bool) -> tuple[np.ndarray, ...]:
    is_logarithm = prior.lowest >= 0
    if is_plain:
        with np.errstate(over="ignore"):
            values = np.exp(coordinates) if is_logarithm else coordinates
        values = np.clip(values, LEAST_VALUE if is_logarithm else -MOST_VALUE, MOST_VALUE)
        scores = np.clip(prior.scores(values), -FARTHEST_SCORE, FARTHEST_SCORE)
    else:
        values, scores = prior.values(coordinates), coordinates
    plain = np.log(values) if is_logarithm else values
    log_prior = prior.log_density(values) + (plain if is_logarithm else 0.0)
    has_digits = np.isfinite(log_prior) & (values != LEAST_VALUE) & (np.abs(values) < MOST_VALUE)
    return values, scores, plain, np.where(has_digits, log_prior, np.inf)
