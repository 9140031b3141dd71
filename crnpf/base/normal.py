"""The chance of a range under the standard normal law, in NumPy. vector/elementary.py has it as a kernel."""

from typing import Any

import numpy as np

NARROW = 2e-3  # a range whose two tails would cancel worse than its series errs


def normal_between(low: Any, high: Any, width: Any) -> Any:
    """log P(low < Z < high). The `width` is high - low, with the digits that this difference would lose."""
    from scipy.special import log_ndtr

    near, far = np.maximum(low, -high), np.maximum(high, -low)  # mirrored, to lie mostly above 0
    middle = (near + far) / 2
    narrow = np.log(width / np.sqrt(2 * np.pi)) - middle**2 / 2 + np.log1p(width**2 * (middle**2 - 1) / 24)
    least_fall = np.fmax(width * near, 0.0)  # of the log of the tail
    wide = log_ndtr(-near) + np.log(-np.expm1(np.fmin(log_ndtr(-far) - log_ndtr(-near), -least_fall)))
    return np.where(width * (1 + middle) < NARROW, narrow, wide)
