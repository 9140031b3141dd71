"""The standard normal density."""

import math

import numpy as np

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2
FARTHEST_SCORE = 37.0  # the probability of a farther one underflows


def log_normal_density(scores: np.ndarray) -> np.ndarray:
    return -0.5 * scores**2 - _LOG_ROOT_TWO_PI
