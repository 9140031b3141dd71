"""The standard normal distribution in NumPy: its log density, and the log probability of a range.

The second gives the probability of a censored or rounded normal reading. `vector/elementary.py` has the same
as vector code.
"""

import math
from typing import Any

import numpy as np

LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
MAX_Z = 37.0  # the probability of a larger standard normal number underflows
# Below this width, scaled by the density's slope, a series is more accurate than the difference of two tails.
_NARROW = 2e-3


def standard_normal_log_density(z: np.ndarray) -> np.ndarray:
    return -0.5 * z**2 - LOG_ROOT_TWO_PI


@np.errstate(all="ignore")  # both forms are computed, and the one that is not used may overflow
def normal_between(low: Any, high: Any, width: Any) -> Any:
    """Return log P(low < Z < high), accurately even far out in a tail or for a very narrow range.

    `width` is high - low, with the digits that this difference would lose.
    """
    from scipy.special import log_ndtr

    # The range is mirrored if need be, so that it lies mostly above 0.
    near = np.maximum(low, -high)
    far = np.maximum(high, -low)
    middle = (near + far) / 2
    narrow = np.log(width / np.sqrt(2 * np.pi)) - middle**2 / 2 + np.log1p(width**2 * (middle**2 - 1) / 24)
    # The log of the tail falls by at least this over the range, even where rounding hides that.
    min_fall = np.fmax(width * near, 0.0)
    wide = log_ndtr(-near) + np.log(-np.expm1(np.fmin(log_ndtr(-far) - log_ndtr(-near), -min_fall)))
    return np.where(width * (1 + middle) < _NARROW, narrow, wide)
