"""All that the sampler knows of a likelihood."""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np


class Estimates(NamedTuple):
    log_likelihood: np.ndarray  # NaN where it was given up
    seconds: np.ndarray  # reckoned from the work done, not read from a clock
    cut: np.ndarray  # the share by which each may be too low, as work was cut short


class Estimator(ABC):
    """It adds all its work to the fit's Meter, and tunes itself on hints that it is free to ignore.

    `values` are (value, parameter).
    """

    @abstractmethod
    def __call__(self, values: np.ndarray, log_weights: np.ndarray) -> Estimates:
        """As terms of a sum with these weights: one that is surely negligible may come out too low."""

    def begin(self, values: np.ndarray) -> None:  # noqa: B027
        """The search starts at values like these."""

    def tune(self, values: np.ndarray, noise: float) -> None:  # noqa: B027
        """The next values will be like these, and their log-likelihoods may have this much `noise`."""

    def try_harder(self, values: np.ndarray) -> None:  # noqa: B027
        """Almost no value like these has explained the data."""

    def end_search(self, values: np.ndarray) -> None:  # noqa: B027
        """The next values will be like these, and make the result: each likelihood must be unbiased."""

    def glimpse(self, values: np.ndarray) -> np.ndarray:
        """Rough log-likelihoods of a few values that were given up, at far more cost. NaN if it cannot."""
        return np.full(len(values), np.nan)

    def give_up_later(self) -> bool:
        """Too much was given up or cut short. False if it cannot do better."""
        return False
