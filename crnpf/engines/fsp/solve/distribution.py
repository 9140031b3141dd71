"""A distribution over a list of states, as the Python side of the solver passes it around."""

from typing import NamedTuple

import numpy as np


class ListedDistribution(NamedTuple):
    """A distribution for each lane (parameter value), on states that all lanes share.

    It need not sum to 1.
    """

    states: np.ndarray  # (component, state)
    log_mass: np.ndarray  # (state, lane), or with one column that stands for all lanes
    lost: np.ndarray  # for each such column, the log of a bound on the mass that is not listed


class Refused(Exception):
    """A distribution could not be found within the limits."""

    def __init__(self, status: int) -> None:
        super().__init__(status)
        self.status = status  # from `step/status.py`
