"""The effective sample size of weighted samples, for particles, paths and importance samples alike."""

from typing import Any

import numpy as np

# With fewer effective samples, a mean is off by about a seventh of a standard deviation or more.
MIN_EFFECTIVE = 50


def effective_sample_size(weights: np.ndarray, copies: np.ndarray | float = 1.0) -> Any:
    """Return Kish's (sum of w)^2 / (sum of w^2) along the last axis, or 0 where all weights are 0.

    The weights need not be normalized, but the largest should be near 1. Each stands for this many `copies`.
    """
    total = (weights * copies).sum(axis=-1)
    squares = (np.square(weights) * copies).sum(axis=-1)
    return np.square(total) / np.maximum(squares, np.finfo(float).tiny)
