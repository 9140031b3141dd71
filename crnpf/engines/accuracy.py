"""How accurately each purpose needs a log-likelihood, and how long an exact engine may take over it.

A caller passes one of the presets below in its request. Errors are absolute, in units of log-likelihood.
Seconds are computed from the operations that were done, never read from a clock, so every run decides alike.
A particle filter has no use for these: its error is set by the number of particles.
"""

import math
from typing import NamedTuple

# Parameter values among which one time limit is divided; with more, each would get too little.
_MAX_SHARING = 10


class Accuracy(NamedTuple):
    """The errors that an exact engine may make."""

    tolerance: float  # between the lower and the upper bound on the log-likelihood
    # From truncating all of uniformization's Poisson sums in a solve on a closed set of states.
    poisson_sum_error: float
    # The difference allowed from a coarser solve, where the bounds are no proof; the finer one errs far less.
    agreement: float
    # Seconds for one solve. Past these, the upper bound allows only for the worst-fitting observation, and
    # the log-likelihood is marked as possibly too low.
    time_limit: float
    # Seconds for one solve, past which the engine stops looking for a state that explains the data at all.
    search_limit: float
    is_final: bool = True  # if not, the log-likelihood only guides a search: one rough solve will do
    log_smallest_probability: float = -34.0  # that a distribution of hidden states shows: about 1e-15

    def shared_by(self, values: int) -> "Accuracy":
        """Return the accuracy for each of many parameter values solved at once: each gets less time."""
        return self._replace(time_limit=self.time_limit / min(values, _MAX_SHARING))


# docs/exact.md promises users the tolerances for a filter, a likelihood, a sampler and a maximum.
FOR_A_FILTER = Accuracy(1e-8, poisson_sum_error=1e-12, agreement=1e-4, time_limit=10.0, search_limit=3.0)
FOR_A_LIKELIHOOD = Accuracy(1e-7, poisson_sum_error=1e-8, agreement=1e-4, time_limit=2.0, search_limit=1.0)
# Hidden states at a posterior's draws are averaged with a Monte Carlo error of about 0.03 standard
# deviations.
FOR_A_DRAW = Accuracy(1e-4, poisson_sum_error=1e-6, agreement=1e-3, time_limit=1.0, search_limit=1.0)
# An error of 1% in a weight is far below the Monte Carlo error of importance sampling.
FOR_A_SAMPLER = Accuracy(1e-2, poisson_sum_error=1e-4, agreement=1e-2, time_limit=0.01, search_limit=0.1)
# The smallest second difference that the maximizer takes is 0.01.
FOR_A_MAXIMUM = Accuracy(1e-5, poisson_sum_error=1e-6, agreement=1e-3, time_limit=0.05, search_limit=0.1)
SPOT_CHECK_TIME_LIMIT = 3.0  # see spot_check.py
FOR_A_SEARCH = Accuracy(
    0.5, poisson_sum_error=1e-2, agreement=0.5, time_limit=0.01, search_limit=0.01, is_final=False
)
# The predictive distribution must reach well past the probability at which a row counts as an outlier.
FOR_AN_OUTLIER = FOR_A_SAMPLER._replace(log_smallest_probability=-40.0)


class CostLimit(NamedTuple):
    """The seconds after which an exact engine gives up on the coarsest solve of one parameter value."""

    seconds: float = math.inf
    max_seconds: float = 0.0  # to which that may be raised for a value that turns out to matter
